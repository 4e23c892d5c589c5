//! A pager, and the builder that gathers its options and checks them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use super::handle::Handle;
use super::region::{Region, Source};
use crate::error::{Error, Result};
use crate::options::{Allocation, Compress, Feature, OnSwapFull, Options, Serve, Tracking};
use crate::paging::replacement::PolicyMaker;
use crate::policy::interface::Policy;
use crate::runtime::engine::Engine;
use crate::runtime::parts::Parts;
use crate::runtime::steering::OnThrashing;
use crate::stats::{Counters, Stats};
use crate::store::Store;
use crate::store::source::{FileMode, Filler, MappedFile};
use crate::sys::{self, uffd::Uffd};
use crate::tenancy::governor::Thrashing;

/// A capped pool of frames and a swap file, shared by any number of [`Region`]s.
///
/// Clones are handles to one pager. It runs until the last handle and the last region are dropped.
/// A forked child gets a pager of its own, with the same cap and a snapshot of every region.
#[derive(Clone)]
pub struct Pager(pub(crate) Arc<Handle>);

fn say_once(notice: &String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    // A forked child may find it locked for good.
    let mut said = SAID.try_lock();
    if !said.as_ref().is_ok_and(|said| said.contains(notice)) {
        sys::stderr::say(notice);
        said.iter_mut().for_each(|said| said.push(notice.clone()));
    }
}

impl Pager {
    /// Starts from the defaults, as changed by any `PAGECAP_*` variables.
    pub fn builder() -> Builder {
        Builder::from_env()
    }

    pub(crate) fn start(parts: Parts) -> Result<Self> {
        Handle::start(parts).map(Self)
    }

    pub(crate) fn say_notices(self) -> Self {
        self.0.notices.iter().for_each(say_once);
        self
    }

    /// Reserves `len` bytes of zeroed memory. Only the pages that are touched cost anything.
    pub fn region(&self, len: usize) -> Result<Region> {
        Region::new(self.0.clone(), len, Source::Zeros)
    }

    /// A region whose bytes come from `fill`, which is given an offset and the buffer for it.
    ///
    /// A page that was not written is dropped when evicted, and filled again, so `fill` must always
    /// give the same bytes. Written pages go to swap. It runs on several of the pager's threads at
    /// once, on whole pages but for the region's last, and must not touch this pager's regions.
    /// If it keeps failing, or gives other bytes than before, the thread that touched the page gets
    /// SIGBUS.
    ///
    /// ```
    /// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
    /// let region = pager.region_with(1 << 40, |offset, bytes| {
    ///     (offset..).zip(bytes).for_each(|(at, byte)| *byte = (at % 251) as u8);
    ///     Ok(())
    /// })?;
    /// assert_eq!(region[251 * 1_000_000 + 7], 7);
    /// # Ok::<(), pagecap::Error>(())
    /// ```
    pub fn region_with(
        &self,
        len: usize,
        fill: impl Fn(usize, &mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Region> {
        Region::new(self.0.clone(), len, Source::Function(Arc::new(Filler { len, fill })))
    }

    /// A region that holds a file's bytes, and is as long as the file is now. The file must not be
    /// changed in any other way while it is mapped: a page that is read again, and is not what it
    /// was, raises SIGBUS.
    ///
    /// ```
    /// # let path = tempfile::NamedTempFile::new()?.into_temp_path();
    /// std::fs::write(&path, "stressed")?;
    /// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
    /// let mut file = pager.map_file(&path, pagecap::FileMode::Shared)?;
    /// file.reverse();
    /// file.flush()?;
    /// assert_eq!(std::fs::read(&path)?, b"desserts");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn map_file(&self, path: impl AsRef<Path>, mode: FileMode) -> Result<Region> {
        let direct = self.call(|engine| engine.options().allows(Feature::DirectIo))?;
        let file = Arc::new(MappedFile::open(path.as_ref(), mode == FileMode::Shared, direct)?);
        Region::new(self.0.clone(), file.len, Source::File(file, mode))
    }

    /// What the pager has counted so far.
    pub fn stats(&self) -> Stats {
        self.counters().snapshot()
    }

    pub(crate) fn counters(&self) -> &Counters {
        self.0.counters()
    }

    /// An error from when the store refuses a write until the pager is under its cap with nothing
    /// left to write, or while a page that could not be read back has not been discarded.
    pub fn health(&self) -> Result<()> {
        self.call(|engine| engine.health())?
    }

    /// Changes the cap, and returns once the pager is under it. An automatic cap ends.
    pub fn set_cap(&self, bytes: usize) -> Result<()> {
        self.call(move |engine| engine.set_cap(bytes))?
    }

    /// The fallbacks that this pager had to take. Each is also printed on stderr, once a process.
    pub fn notices(&self) -> &[String] {
        &self.0.notices
    }

    /// Runs `work` on the engine's thread, and waits for its result.
    pub(crate) fn call<T: Send>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        self.0.call(work)
    }
}

impl fmt::Debug for Pager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pager").field("cap_bytes", &self.stats().cap_bytes).finish_non_exhaustive()
    }
}

/// The options of a [`Pager`]. Only the cap is required. Errors are reported by [`build`](Self::build).
///
/// ```
/// use pagecap::{Compress, Pager};
///
/// let builder = Pager::builder().cap(64 << 20).policy("arc").compress(Compress::Off);
/// let pager = builder.option("swap-limit", "1G").build()?;
/// assert_eq!(pager.stats().cap_bytes, 64 << 20);
/// # Ok::<(), pagecap::Error>(())
/// ```
#[must_use]
pub struct Builder {
    options: Result<Options>,
    policy: Option<PolicyMaker>,
    on_thrashing: Option<OnThrashing>,
    store: Option<Arc<dyn Store>>,
    uffd: Option<Result<Uffd>>,
}

impl Builder {
    fn new(options: Result<Options>) -> Self {
        Self { options, policy: None, on_thrashing: None, store: None, uffd: None }
    }

    fn from_env() -> Self {
        Self::new(Options::from_env())
    }

    fn with(mut self, change: impl FnOnce(&mut Options)) -> Self {
        let _ = self.options.as_mut().map(change);
        self
    }

    /// Sets any option by the name and text of its flag, such as `("swap-dir", "/a:/b")`.
    pub fn option(mut self, name: &str, value: &str) -> Self {
        self.options =
            self.options.and_then(|mut options| options.set(name, value).map(|()| options));
        self
    }

    /// The most memory to keep resident, in bytes: at least 1 MiB, and 32 pages.
    pub fn cap(self, bytes: usize) -> Self {
        self.with(|options| (options.cap, options.auto_cap) = (Some(bytes), false))
    }

    /// Lets the pager find the smallest cap, up to `ceiling`, that keeps stalls under the option
    /// `stall-target`.
    pub fn auto_cap(self, ceiling: usize) -> Self {
        self.with(|options| (options.cap, options.auto_cap) = (Some(ceiling), true))
    }

    /// The replacement policy, by name.
    pub fn policy(mut self, name: &str) -> Self {
        self.policy = None;
        self.option("policy", name)
    }

    /// A replacement policy of the program's own. It runs on the pager's thread, so it must not
    /// touch the pager's regions.
    pub fn custom_policy(
        mut self,
        make: impl Fn() -> Box<dyn Policy> + Send + Sync + 'static,
    ) -> Self {
        self.policy = Some(Arc::new(make));
        self
    }

    /// How R and M bits are gathered. The default is [`Tracking::Uffd`].
    pub fn tracking(self, tracking: Tracking) -> Self {
        self.with(|options| options.tracking = tracking)
    }

    /// Which thread serves a fault. The default is [`Serve::Thread`].
    pub fn serve(self, serve: Serve) -> Self {
        self.with(|options| options.serve = serve)
    }

    /// Lets any system call take the regions' memory, for any user and under either tracker, by having
    /// every call of the process pass through a gate. That lasts until the process execs, and needs
    /// glibc. Ask for it before any other pager is built; it interrupts other threads once.
    ///
    /// ```
    /// use std::io::Read;
    ///
    /// let mut region = pagecap::Pager::builder().cap(4 << 20).gate(true).build()?.region(16 << 20)?;
    /// region.fill(1);
    /// std::fs::File::open("/dev/zero")?.read_exact(&mut region)?;
    /// assert!(region.iter().all(|byte| *byte == 0));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn gate(self, on: bool) -> Self {
        self.with(|options| options.gate = on)
    }

    /// The folder for the unnamed swap file. The default is `/var/tmp`, or the next best on a disk.
    pub fn swap_dir(self, dir: impl Into<PathBuf>) -> Self {
        self.with(|options| {
            (options.swap_dirs, options.may_choose_folder) = (vec![dir.into()], false)
        })
    }

    /// The most bytes to keep in the store. With 0, evicted pages are only compressed.
    pub fn swap_limit(self, bytes: usize) -> Self {
        self.with(|options| options.swap_limit = Some(bytes))
    }

    /// What to do when the store takes no more. The default is [`OnSwapFull::Continue`].
    pub fn on_swap_full(self, action: OnSwapFull) -> Self {
        self.with(|options| options.on_swap_full = action)
    }

    /// The unit of paging: a power of two, from the system's page size (the default) to 2 MiB.
    pub fn page_size(self, bytes: usize) -> Self {
        self.with(|options| options.page_size = Some(bytes))
    }

    /// How many bytes a stream may read ahead. The default is 8 MiB, and 0 turns it off.
    pub fn readahead(self, bytes: usize) -> Self {
        self.with(|options| options.readahead = bytes)
    }

    /// Whether evicted pages are kept compressed first. The default is [`Compress::Auto`].
    pub fn compress(self, compress: Compress) -> Self {
        self.with(|options| options.compress = compress)
    }

    /// How the regions share the cap. The default is [`Allocation::Global`].
    pub fn allocation(self, allocation: Allocation) -> Self {
        self.with(|options| options.allocation = Some(allocation))
    }

    /// Lets regions take turns when their working sets together exceed the cap. A thread that
    /// faults in a suspended region waits for seconds, so give each region threads of its own.
    pub fn load_control(self, on: bool) -> Self {
        self.with(|options| options.load_control = on)
    }

    /// Calls `callback`, on a thread of its own, each time that thrashing sets in.
    pub fn on_thrashing(mut self, callback: impl Fn(Thrashing) + Send + Sync + 'static) -> Self {
        self.on_thrashing = Some(Arc::new(callback));
        self
    }

    /// Keeps evicted pages in `store`, instead of a swap file.
    pub fn store(mut self, store: impl Store + 'static) -> Self {
        self.store = Some(Arc::new(store));
        self
    }

    /// Uses a userfaultfd that this process opened itself, say before it dropped privileges. It must
    /// have no event features, and nothing else may read it.
    #[cfg(feature = "userfaultfd")]
    pub fn uffd(mut self, uffd: userfaultfd::Uffd) -> Self {
        self.uffd = Some(Uffd::adopt(uffd));
        self
    }

    fn parts(self) -> Result<Parts> {
        let options = self.options?;
        if self.uffd.is_some() && options.serve == Serve::Inline {
            let text =
                "a userfaultfd that is already open cannot be served inline; use Serve::Thread";
            return Err(Error::Invalid(text.into()));
        }
        let plain = Parts::from_options(options, self.policy)?;
        let (store, uffd, on_thrashing) = (self.store, self.uffd.transpose()?, self.on_thrashing);
        Ok(Parts { store, uffd, on_thrashing, ..plain })
    }

    /// Starts the pager.
    pub fn build(self) -> Result<Pager> {
        let parts = self.parts()?;
        if parts.options.gate {
            #[cfg(not(standalone))]
            crate::gate::start_for_regions(&parts.options)?;
        }
        Pager::start(parts).map(Pager::say_notices)
    }
}

#[cfg(feature = "cli")]
impl Pager {
    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        Builder::new(Ok(options.clone())).build()
    }
}

#[cfg(all(test, feature = "userfaultfd"))]
mod tests {
    use std::time::Duration;

    #[test]
    fn a_userfaultfd_opened_by_the_program_pages() {
        // That crate wants `/dev/userfaultfd`, where there is one.
        if !crate::common::has_userfaultfd() || !crate::common::has_kernel_faults() {
            return;
        }
        let (done, outcome) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let uffd = userfaultfd::UffdBuilder::new().user_mode_only(true).create().unwrap();
            let builder = super::Pager::builder().cap(1 << 20).compress(super::Compress::Off);
            let pager = builder.uffd(uffd).build().unwrap();
            let mut region = pager.region(4 << 20).unwrap();
            region.fill(7);
            done.send(region.iter().all(|byte| *byte == 7) && pager.stats().pages_read > 0)
        });
        assert_eq!(outcome.recv_timeout(Duration::from_secs(60)), Ok(true));
    }
}
