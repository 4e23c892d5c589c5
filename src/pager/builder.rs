//! Gathers a pager's options, and checks them.

use std::path::PathBuf;
use std::sync::Arc;

use super::Pager;
use super::budget::Budget;
use super::engine::{Parts, PolicyMaker};
use super::tenants::OnThrashing;
use crate::options::Options;
use crate::policy::{self, Policy};
use crate::store::Store;
use crate::sys::uffd::Uffd;
use crate::tenancy::link::Invitation;
use crate::{Allocation, Compress, OnSwapFull, Result, Thrashing, Tracking};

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

    pub(super) fn from_env() -> Self {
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

    /// The folder for the unnamed swap file. The default is `/var/tmp`.
    pub fn swap_dir(self, dir: impl Into<PathBuf>) -> Self {
        self.with(|options| options.swap_dirs = vec![dir.into()])
    }

    /// The most bytes to keep in the store.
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
        let budget = Budget::new(options.cap_bytes()?, options.page_bytes()?, options.readahead);
        let named = || policy::live(options.policy).map(|(_, make)| Arc::new(make) as PolicyMaker);
        let maker = self.policy.map_or_else(named, Ok)?;
        let plain = Parts::new(options, budget, maker());
        let (store, uffd, on_thrashing) = (self.store, self.uffd.transpose()?, self.on_thrashing);
        Ok(Parts { maker: Some(maker), store, uffd, on_thrashing, ..plain })
    }

    /// Starts the pager.
    pub fn build(self) -> Result<Pager> {
        Pager::start(self.parts()?).map(Pager::say_notices)
    }
}

impl Pager {
    #[cfg(feature = "cli")]
    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        Builder::new(Ok(options.clone())).build()
    }

    /// A pager for a whole heap. With an invitation, the run's supervisor does the talking.
    pub(crate) fn for_heap(options: Options, invitation: Option<Invitation>) -> Result<Self> {
        let mut builder = Builder::new(options.for_heap());
        if invitation.is_some() {
            builder = builder.with(|options| {
                (options.auto_cap, options.load_control, options.allocation) = (false, false, None);
                options.cap = options.cap.map(|cap| cap.min(options.tenant_max));
                (options.tenant_min, options.tenant_max) = (0, usize::MAX);
            });
            return Self::start(Parts { heap: true, invitation, ..builder.parts()? });
        }
        Self::start(Parts { heap: true, ..builder.parts()? }).map(Self::say_notices)
    }
}

#[cfg(all(test, feature = "userfaultfd"))]
mod tests {
    use std::time::Duration;

    #[test]
    fn a_userfaultfd_opened_by_the_program_pages() {
        let (done, outcome) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let uffd = userfaultfd::UffdBuilder::new().user_mode_only(true).create().unwrap();
            let builder = crate::Pager::builder().cap(1 << 20).compress(crate::Compress::Off);
            let pager = builder.uffd(uffd).build().unwrap();
            let mut region = pager.region(4 << 20).unwrap();
            region.fill(7);
            done.send(region.iter().all(|byte| *byte == 7) && pager.stats().pages_read > 0)
        });
        assert_eq!(outcome.recv_timeout(Duration::from_secs(60)), Ok(true));
    }
}
