//! What an engine is made from.

use std::sync::Arc;

use super::steering::OnThrashing;
use crate::error::Result;
use crate::options::Options;
use crate::paging::budget::Budget;
use crate::paging::replacement::{PolicyMaker, Replacement};
use crate::policy::catalogue;
use crate::store::Store;
use crate::sys::host::Host;
use crate::sys::uffd::Uffd;
use crate::tenancy::link::RunKey;
use crate::tenancy::membership::Membership;

pub struct Parts {
    pub options: Options,
    pub budget: Budget,
    pub replacement: Replacement,
    pub store: Option<Arc<dyn Store>>,
    pub uffd: Option<Uffd>,
    pub on_thrashing: Option<OnThrashing>,
    pub host: Host,
    /// The run whose supervisor sets the cap.
    pub run_key: Option<RunKey>,
    /// The key to the helper, if that serves the store.
    pub helper: Option<RunKey>,
    /// If the process has joined that run already.
    pub membership: Option<Membership>,
}

impl Parts {
    pub fn new(options: Options, budget: Budget, replacement: Replacement) -> Self {
        let (store, uffd, on_thrashing, run_key, helper, membership) = Default::default();
        Self {
            options,
            budget,
            replacement,
            store,
            uffd,
            on_thrashing,
            host: Host::Library,
            run_key,
            helper,
            membership,
        }
    }

    /// `policy` takes the place of the one that the options name.
    pub fn from_options(options: Options, policy: Option<PolicyMaker>) -> Result<Self> {
        let budget = Budget::new(options.cap_bytes()?, options.page_bytes()?, options.readahead);
        let named =
            || catalogue::live(options.policy()).map(|(_, make)| Arc::new(make) as PolicyMaker);
        let maker = policy.map_or_else(named, Ok)?;
        Ok(Self::new(options, budget, Replacement::new(maker(), Some(maker))))
    }

    /// `options` have been through [`Options::for_heap`]. In a run, the supervisor does the dividing.
    pub fn for_heap(mut options: Options, run_key: Option<RunKey>, host: Host) -> Result<Self> {
        if run_key.is_some() {
            (options.auto_cap, options.load_control, options.allocation) = (false, false, None);
            options.cap = options.cap.map(|cap| cap.min(options.tenant_max));
            (options.tenant_min, options.tenant_max) = (0, usize::MAX);
        }
        Ok(Self { host, run_key, ..Self::from_options(options, None)? })
    }
}
