//! Gathers a pager's options, and checks them.

use std::path::PathBuf;
use std::sync::Arc;

use super::Pager;
use super::budget::Budget;
use super::engine::Parts;
use crate::options::Options;
use crate::policy::{self, Policy};
use crate::store::Store;
use crate::sys::uffd::Uffd;
use crate::{OnSwapFull, Result, Tracking};

/// The options of a [`Pager`]. Only the cap is required. Errors are reported by [`build`](Self::build).
#[must_use]
pub struct Builder {
    options: Result<Options>,
    policy: Option<Box<dyn Policy>>,
    store: Option<Arc<dyn Store>>,
    uffd: Option<Result<Uffd>>,
}

impl Builder {
    fn new(options: Result<Options>) -> Self {
        Self { options, policy: None, store: None, uffd: None }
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
        self.with(|options| options.cap = Some(bytes))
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
        self.policy = Some(make());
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

    /// How many bytes a stream may read ahead. The default is 4 MiB, and 0 turns it off.
    pub fn readahead(self, bytes: usize) -> Self {
        self.with(|options| options.readahead = bytes)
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

    /// Starts the pager.
    pub fn build(self) -> Result<Pager> {
        let options = self.options?;
        let budget = Budget::new(options.cap_bytes()?, options.page_bytes()?, options.readahead);
        let policy =
            self.policy.map_or_else(|| policy::live(options.policy).map(|(_, make)| make()), Ok)?;
        Pager::start(Parts {
            options,
            budget,
            policy,
            store: self.store,
            uffd: self.uffd.transpose()?,
        })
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
        let (done, outcome) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let uffd = userfaultfd::UffdBuilder::new().user_mode_only(true).create().unwrap();
            let pager = crate::Pager::builder().cap(1 << 20).uffd(uffd).build().unwrap();
            let mut region = pager.region(4 << 20).unwrap();
            region.fill(7);
            done.send(region.iter().all(|byte| *byte == 7) && pager.stats().pages_read > 0)
        });
        assert_eq!(outcome.recv_timeout(Duration::from_secs(60)), Ok(true));
    }
}
