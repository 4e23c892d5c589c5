//! The process behind `pagecap run`: it starts a program with pagecap's library in it, and divides the
//! cap among the program's processes. Each of them pages itself, so they outlive this one unharmed.

pub mod child;
mod coordinator;
mod demand;
mod headroom;
mod keeper;
mod kills;
mod ledger_file;
mod library;
mod member;
mod plan;
mod process_table;
pub mod program;
mod rss_scan;
mod stall;
mod standby;
mod watch;
mod witness;

use anyhow::{Context, Result};

use self::child::Child;
use self::coordinator::Coordinator;
use self::headroom::Headroom;
use self::keeper::Keeper;
use self::kills::KillWatch;
use self::library::Library;
pub use self::plan::{Outcome, Plan};
use self::program::Refusal;
use self::standby::Standby;
use self::watch::Watch;
use crate::store::layers::Backend;
use crate::sys;
use crate::sys::host::Host;
use crate::tenancy::helper::Helper;
use crate::tenancy::link::RunKey;
use crate::vm::kernel::Mechanism;

pub fn run(mut plan: Plan) -> Result<Outcome> {
    let heap_options = plan.options.clone().for_heap()?;
    let cap = heap_options.cap_bytes()?;
    // What each process would fail at is better reported once, and before the program starts.
    let (run_key, mut notices) = (RunKey::new(), plan.notices.clone());
    let remote = plan.options.store.as_deref();
    let helper = remote.map(|url| Helper::new(url, run_key)).transpose()?;
    match &helper {
        Some(helper) => {
            plan.settings.retain(|(name, _)| *name != "store");
            plan.settings.push((RunKey::STORE_NAME, helper.store_name().into()));
        }
        None => drop(Backend::open(&plan.options, run_key.run, Host::Library, &mut notices)?),
    }
    // A heap can page with whatever a region can.
    let has_userfaultfd = Mechanism::open(&heap_options, Host::Library)?.capabilities().userfaultfd;
    notices.iter().filter(|_| !plan.quiet).for_each(|notice| sys::stderr::say(notice));

    let library = Library::unpack(&plan.options.swap_dirs)?;
    let mut coordinator =
        Coordinator::new(&plan.options, cap, run_key, library, Headroom::new(plan.limit))?;
    coordinator.table.governor.follows_room = plan.follows_limit;
    coordinator.helper = helper;
    let room = coordinator.measure_now();
    let folder = plan
        .options
        .swap_dirs
        .first()
        .and_then(|it| std::path::absolute(it).ok())
        .unwrap_or_default();
    let mut keeper = Keeper::new(run_key, coordinator.table.ledger.reopen(), folder)
        .context("cannot open a local socket")?;
    keeper.memory_limit = room.map(|room| room.limit);
    keeper.kernel_reclaims = plan.follows_limit && plan.limit.is_none();
    let kept = coordinator.fds().into_iter().chain(keeper.fds()).collect();
    let standby = Standby::start(
        kept,
        || keeper.start(),
        |keeper, cap| {
            sys::fds::raise_limit();
            let _ = coordinator.take_over(cap);
            if coordinator.table.ledger.shared_memory().is_used && keeper::end(run_key, true).0 {
                keeper.map(std::thread::JoinHandle::join);
            }
        },
    );
    let standby = standby.context("cannot start a process (check ulimit -u)")?;
    let ledger = coordinator.table.ledger.fd().map(|fd| (standby.id.as_raw(), fd));
    let (mut run_key, kills) = (run_key, KillWatch::new());
    (run_key.ledger, run_key.is_limited) = (ledger, room.is_some());
    let mut command = plan.to_command(run_key, &coordinator.library.names(standby.id.as_raw()));
    room.inspect(|room| child::prefer_as_victim(&mut command, room.limit));
    let mut child = match Child::spawn(command, coordinator.library.loader()) {
        Ok(child) => child,
        Err(cause) => {
            standby.stop();
            let text = format!("cannot run {:?}: {cause}", plan.program.path);
            let missing = cause.kind() == std::io::ErrorKind::NotFound;
            return Err(if missing { Refusal::Missing(text) } else { Refusal::Unfit(text) }.into());
        }
    };
    plan.program.close();
    // Each process of the run takes a descriptor here.
    sys::fds::raise_limit();
    coordinator.program = Some(child.id).filter(|_| !plan.best_effort);
    coordinator.listen(Some(&child))?;
    Ok(Watch::new(&plan, coordinator, kills, child.id).until_end(
        standby,
        &mut child,
        has_userfaultfd,
    ))
}
