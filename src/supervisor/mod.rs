//! The process behind `pagecap run`: it starts a program with the library preloaded, and divides the
//! cap among the program's processes. Each of them pages itself, so they outlive this one unharmed.

pub mod child;
mod coordinator;
mod headroom;
mod library;
mod process_table;
pub mod program;
mod rss_scan;
mod stall;
mod standby;
mod witness;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::child::Child;
use self::coordinator::{Coordinator, IDLE};
use self::headroom::Headroom;
use self::library::Library;
use self::program::Refusal;
use self::rss_scan::RssScan;
use self::stall::{Sample, StallWatch};
use self::standby::Standby;
use crate::options::{Options, uncapped_without_gate};
use crate::stats::Stats;
use crate::store::layers::Backend;
use crate::sys;
use crate::sys::host::Host;
use crate::tenancy::governor::PERIOD;
use crate::tenancy::link::RunKey;
use crate::timeline::Timeline;
use crate::units::Bytes;
use crate::vm::interface::Capabilities;
use crate::vm::kernel::Mechanism;

/// The time to the first count of the memory outside the cap.
const FIRST_SCAN: Duration = Duration::from_millis(20);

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
    /// Notices about the options that have yet to be printed.
    pub notices: Vec<String>,
}

pub struct Outcome {
    pub status: ExitStatus,
    pub stats: Stats,
    pub timeline: Timeline,
    pub elapsed: Duration,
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
        let text: Vec<String> = [run_key.to_text()].into_iter().chain(settings).collect();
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
        Coordinator::new(&plan.options, cap, run_key, library, Headroom::new(has_userfaultfd))?;
    coordinator.table.governor.follows_room = plan.follows_limit;
    let standby = Standby::start(coordinator.fds(), |cap| {
        raise_descriptor_limit();
        let _ = coordinator.take_over(cap);
    });
    let standby = standby.context("cannot start a process (check ulimit -u)")?;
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
    coordinator.program = Some(child.id);
    coordinator.listen(Some(&child))?;
    Ok(supervise(&plan, coordinator, standby, &mut child, has_userfaultfd))
}

fn supervise(
    plan: &Plan,
    mut run: Coordinator,
    standby: Standby,
    child: &mut Child,
    has_userfaultfd: bool,
) -> Outcome {
    let (start, mut rss_scan, mut timeline) = (Instant::now(), RssScan::default(), Timeline::new());
    let (mut counted, mut gap) = (start, FIRST_SCAN);
    let (mut timeout, mut stalls) = (FIRST_SCAN, StallWatch::default());
    let (mut told_of_stall, mut told_of_limit) = (plan.quiet, plan.quiet || plan.follows_limit);
    let (status, peak_rss_bytes) = loop {
        run.wait(timeout).inspect(|cap| standby.set_cap(*cap));
        if let Some(ending) = child.forward_signals() {
            break ending;
        }
        let (pause, total) = (run.rebalance(), run.total().clone());
        let stall = stalls.note(Sample {
            elapsed: start.elapsed(),
            stalled: Duration::from_nanos(total.wall_stall_ns),
            working_set: run.table.working_set(),
        });
        if let Some((share, working_set)) = stall.filter(|_| !told_of_stall) {
            sys::stderr::say(&run.table.governor.report(share, working_set).to_string());
            told_of_stall = true;
        }
        let usable = run.table.governor.usable() as u64;
        if usable < total.cap_bytes && total.evictions > 0 && !told_of_limit {
            sys::stderr::say(&format!(
                "the cgroup's memory limit leaves room for a cap of only {} just now; the cap \
                 follows that room",
                Bytes(usable)
            ));
            told_of_limit = true;
        }
        timeline.note(|| total);
        if counted.elapsed() >= gap {
            let began = Instant::now();
            run.table.measure_dormant();
            rss_scan.take(child.id, &run.table.paged(), &run.library);
            run.maintain();
            // Scans are spaced by how long one takes, so that they use little CPU even with many threads.
            let longest = (began.elapsed() * 500).max(2 * PERIOD).max(pause).min(IDLE);
            (counted, gap) = (Instant::now(), (gap * 3 / 2).min(longest));
        }
        timeout = pause.min(gap.saturating_sub(counted.elapsed()));
    };
    let elapsed = start.elapsed();
    if run.has_ended(false) {
        standby.stop();
        run.clean_up();
    }
    let mut stats = run.table.final_total();
    // Processes do not know of each other's stalls, which may overlap.
    stats.wall_stall_ns = stats.wall_stall_ns.min(elapsed.as_nanos() as u64);
    run.table.hand_over();
    timeline.close(stats.clone());
    if run.table.joined == 0 && run.uncapped.is_empty() && status.code() != Some(125) {
        rss_scan.uncapped.insert(child.id, plan.command[0].to_string_lossy().into());
    }
    Outcome {
        status,
        elapsed,
        timeline,
        outside_bytes: rss_scan.outside(peak_rss_bytes, run.table.largest),
        peak_rss_bytes,
        processes: run.table.joined,
        limited: run.table.limited,
        has_userfaultfd,
        uncapped: rss_scan.with_reported(run.uncapped),
        stats,
    }
}
