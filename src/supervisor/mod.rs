//! The process behind `pagecap run`: it starts a program with the library preloaded, and divides the
//! cap among the program's processes. Each of them pages itself, so they outlive this one unharmed.

pub mod child;
mod coordinator;
mod demand;
mod headroom;
mod kills;
mod ledger_file;
mod library;
mod member;
mod process_table;
pub mod program;
mod rss_scan;
mod stall;
mod standby;
mod watch;
mod witness;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::child::Child;
use self::coordinator::Coordinator;
use self::headroom::Headroom;
use self::kills::{KillWatch, Kills};
use self::library::Library;
use self::program::Refusal;
use self::standby::Standby;
use self::watch::Watch;
use crate::options::{Options, uncapped_without_gate};
use crate::stats::Stats;
use crate::store::layers::Backend;
use crate::sys;
use crate::sys::host::Host;
use crate::tenancy::link::RunKey;
use crate::timeline::Timeline;
use crate::vm::interface::Capabilities;
use crate::vm::kernel::Mechanism;

pub struct Plan {
    pub options: Options,
    /// The same options as text, for the program's processes.
    pub settings: Vec<(&'static str, String)>,
    /// The file to run, checked.
    pub program: std::path::PathBuf,
    pub command: Vec<OsString>,
    pub quiet: bool,
    /// Whether its processes can have the gate.
    pub gated: bool,
    /// Whether the user gave no cap, so that it is whatever the cgroup's limit leaves.
    pub follows_limit: bool,
    /// The memory limit, where the user has given one.
    pub limit: Option<u64>,
    /// Whether the program goes on if it cannot be capped.
    pub best_effort: bool,
    pub give_up_after: Option<Duration>,
    /// Notices about the options that have yet to be printed.
    pub notices: Vec<String>,
}

pub struct Outcome {
    pub status: ExitStatus,
    pub gave_up: bool,
    pub kills: Kills,
    /// The memory limit that it would need, or why that is not known. That reads on from "as".
    pub suggested_limit: Result<u64, &'static str>,
    pub stats: Stats,
    pub timeline: Timeline,
    pub elapsed: Duration,
    /// For how long threads waited for their process's turn. That is no part of the stall.
    pub waited: Duration,
    /// The most anonymous and shared memory that was resident outside the cap.
    pub outside_bytes: u64,
    pub peak_rss_bytes: u64,
    /// Programs started and processes forked.
    pub processes: u64,
    pub limited: bool,
    pub has_userfaultfd: bool,
    /// The programs that ran outside the cap, each with a reason that reads on from "it".
    pub uncapped: BTreeMap<String, String>,
}

impl Plan {
    /// `libraries` are the names of the library, best first.
    fn to_command(&self, run_key: RunKey, libraries: &[String]) -> Command {
        // Under another run, this one's library takes the place of that one's.
        let outer = std::env::var(RunKey::VARIABLE).unwrap_or_default();
        let outer: Vec<&str> = RunKey::libraries(&outer).collect();
        let others = std::env::var("LD_PRELOAD").unwrap_or_default();
        let others = others.split([' ', ':']).filter(|name| {
            !name.is_empty() && !RunKey::names_library(name.as_bytes(), outer.iter().copied())
        });
        let preloads: Vec<&str> = [libraries[0].as_str()].into_iter().chain(others).collect();
        let settings = self.settings.iter().map(|(name, value)| (*name, value));
        let settings = settings.chain(libraries.iter().map(|name| (RunKey::LIBRARY, name)));
        let settings = settings.map(|(name, value)| format!("{name}={value}"));
        let ledger = run_key.ledger.map(|(holder, fd)| format!("{}={holder}/{fd}", RunKey::LEDGER));
        let limited = run_key.is_limited.then(|| format!("{}=1", RunKey::IS_LIMITED));
        let text = [run_key.to_text()].into_iter().chain(settings).chain(ledger).chain(limited);
        let text: Vec<String> = text.collect();
        let mut command = Command::new(&self.program);
        command.arg0(&self.command[0]).args(&self.command[1..]);
        command.env("LD_PRELOAD", preloads.join(":"));
        command.env(RunKey::VARIABLE, text.join(RunKey::SEPARATOR));
        command
    }
}

/// Each process of the run takes a descriptor here.
fn raise_descriptor_limit() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

pub fn run(plan: Plan) -> Result<Outcome> {
    let heap_options = plan.options.clone().for_heap(plan.gated)?;
    let cap = heap_options.cap_bytes()?;
    // What each process would fail at is better reported once, and before the program starts.
    let (run_key, mut notices) = (RunKey::new(), plan.notices.clone());
    Backend::open(&plan.options, run_key.run, Host::Library, &mut notices)?;
    // Behind the gate a heap can page with whatever a region can.
    let host = if plan.gated { Host::Library } else { Host::Wrappers };
    let Capabilities { userfaultfd: has_userfaultfd, kernel_faults, .. } =
        Mechanism::open(&heap_options, host)?.capabilities();
    notices.extend((!plan.gated).then(|| uncapped_without_gate(kernel_faults, true).into()));
    notices.iter().filter(|_| !plan.quiet).for_each(|notice| sys::stderr::say(notice));

    let embedded = if plan.gated { library::GATE } else { library::INTERPOSE };
    let library = Library::unpack(embedded, &plan.options.swap_dirs)?;
    let mut coordinator =
        Coordinator::new(&plan.options, cap, run_key, library, Headroom::new(plan.limit))?;
    coordinator.table.governor.follows_room = plan.follows_limit;
    let is_limited = coordinator.measure_now().is_some();
    let standby = Standby::start(coordinator.fds(), |cap| {
        raise_descriptor_limit();
        let _ = coordinator.take_over(cap);
    });
    let standby = standby.context("cannot start a process (check ulimit -u)")?;
    let ledger = coordinator.table.ledger.fd().map(|fd| (standby.id.as_raw(), fd));
    let (mut run_key, kills) = (run_key, KillWatch::new());
    (run_key.ledger, run_key.is_limited) = (ledger, is_limited);
    let command = plan.to_command(run_key, &coordinator.library.names(standby.id.as_raw()));
    let mut child = match Child::spawn(command) {
        Ok(child) => child,
        Err(cause) => {
            standby.stop();
            let text = format!("cannot run {:?}: {cause}", plan.program);
            let missing = cause.kind() == std::io::ErrorKind::NotFound;
            return Err(if missing { Refusal::Missing(text) } else { Refusal::Unfit(text) }.into());
        }
    };
    raise_descriptor_limit();
    coordinator.program = Some(child.id).filter(|_| !plan.best_effort);
    coordinator.listen(Some(&child))?;
    Ok(Watch::new(&plan, coordinator, kills, child.id).until_end(
        standby,
        &mut child,
        has_userfaultfd,
    ))
}
