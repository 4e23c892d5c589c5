//! Watches a run until its program ends: it keeps the cap divided, tells the user of trouble, and gives up if
//! it was told to.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::child::Child;
use super::coordinator::{Coordinator, IDLE};
use super::keeper;
use super::kills::KillWatch;
use super::plan::{Outcome, Plan};
use super::rss_scan::{self, RssScan};
use super::stall::{Sample, StallWatch};
use super::standby::Standby;
use crate::stats::Stats;
use crate::sys::stderr::say;
use crate::tenancy::governor::PERIOD;
use crate::timeline::Timeline;
use crate::units::{Bytes, Nanos};

/// The time to the first count of the memory outside the cap.
const FIRST_SCAN: Duration = Duration::from_millis(20);
/// How long a run must have stalled, or have stood still, for the user to be told.
const TROUBLE: Duration = Duration::from_secs(10);
/// How long processes have between SIGTERM and SIGKILL.
const TIME_TO_END: Duration = Duration::from_secs(3);

/// Which notices have been given, or are not wanted.
struct Told {
    of_stall: bool,
    of_room: bool,
    of_readers: bool,
}

pub struct Watch<'a> {
    plan: &'a Plan,
    run: Coordinator,
    program: i32,
    start: Instant,
    rss_scan: RssScan,
    kills: KillWatch,
    /// The shared memory that the cgroup had before the run.
    shared_before: u64,
    timeline: Timeline,
    stalls: StallWatch,
    patience: Option<StallWatch>,
    /// When it was given up, and the processes that it had.
    given_up: Option<(Instant, Vec<i32>)>,
    told: Told,
}

impl<'a> Watch<'a> {
    pub fn new(plan: &'a Plan, run: Coordinator, kills: KillWatch, program: i32) -> Self {
        let Plan { quiet, follows_limit, .. } = *plan;
        Self {
            plan,
            shared_before: run.table.room.map_or(0, |room| room.shared),
            run,
            program,
            start: Instant::now(),
            rss_scan: RssScan::default(),
            kills,
            timeline: Timeline::new(),
            stalls: StallWatch::new(TROUBLE),
            patience: plan.give_up_after.map(StallWatch::new),
            given_up: None,
            told: Told { of_stall: quiet, of_room: quiet || follows_limit, of_readers: quiet },
        }
    }

    pub fn until_end(
        mut self,
        standby: Standby,
        child: &mut Child,
        has_userfaultfd: bool,
    ) -> Outcome {
        let (mut scanned, mut gap, mut timeout) = (self.start, FIRST_SCAN, FIRST_SCAN);
        let (status, peak_rss_bytes) = loop {
            self.run.wait(timeout).inspect(|cap| standby.set_cap(*cap));
            if let Some(ending) = child.forward_signals() {
                break ending;
            }
            let (pause, total) = (self.run.rebalance(), self.run.total().clone());
            if let Some(room) = self.run.table.room {
                self.kills.note_room(room);
                self.run.newcomers.iter().for_each(|process| self.kills.note_process(*process, 0));
            }
            self.run.newcomers.clear();
            self.look_for_trouble(&total);
            self.timeline.note(|| total);
            if scanned.elapsed() >= gap {
                let began = Instant::now();
                self.scan();
                // Scans are spaced by how long one takes, so that they use little CPU even with many threads.
                let longest = (began.elapsed() * 500).max(2 * PERIOD).max(pause).min(IDLE);
                (scanned, gap) = (Instant::now(), (gap * 3 / 2).min(longest));
            }
            timeout = pause.min(gap.saturating_sub(scanned.elapsed()));
            if self.given_up.is_some() {
                timeout = timeout.min(PERIOD);
            }
        };
        let elapsed = self.start.elapsed();
        while self.given_up.is_some() && self.end_the_rest() {
            self.run.wait(PERIOD / 10);
            self.run.rebalance();
        }
        let is_over = self.run.has_ended(false);
        let (lingers, shared_memory) = match self.run.table.ledger.shared_memory().is_used {
            true => keeper::end(self.run.run_key, is_over),
            false => Default::default(),
        };
        if is_over && !lingers {
            standby.stop();
            self.run.clean_up();
        }
        Outcome {
            shared_memory,
            ..self.outcome((status, peak_rss_bytes), elapsed, has_userfaultfd)
        }
    }

    fn scan(&mut self) {
        let run = &mut self.run;
        run.table.measure_dormant();
        let sizes = self.rss_scan.take(
            self.program,
            (&run.table.paged(), run.table.shared_in_ram()),
            &run.library,
        );
        run.table.outside = self.rss_scan.last;
        if run.table.room.is_some() {
            sizes.into_iter().for_each(|(process, bytes)| self.kills.note_process(process, bytes));
            self.kills.look();
        }
        run.maintain();
    }

    fn look_for_trouble(&mut self, total: &Stats) {
        let table = &self.run.table;
        let sample = Sample {
            elapsed: self.start.elapsed(),
            stalled: table.stalled.0,
            working_set: table.working_set(),
        };
        if let Some((share, working_set)) = self.stalls.note(sample).filter(|_| !self.told.of_stall)
        {
            let report = table.governor.report(share, working_set);
            say(&if table.governor.usable() < table.governor.cap {
                format!(
                    "thrashing: stalled {:.0}% of the time; {}",
                    share * 100.0,
                    self.advice(total)
                )
            } else {
                report.to_string()
            });
            self.told.of_stall = true;
        }
        let usable = table.governor.usable() as u64;
        if usable < total.cap_bytes && total.evictions > 0 && !self.told.of_room {
            say(&format!(
                "the cgroup's memory limit leaves room for a cap of only {} just now; the cap \
                 follows that room",
                Bytes(usable)
            ));
            self.told.of_room = true;
        }
        let is_near_limit = table.room.is_some_and(|room| total.resident_bytes > room.limit / 2);
        if is_near_limit && self.run.idle_time() > TROUBLE {
            self.name_limit_readers("has stood still");
        }
        if self.given_up.is_some() {
            self.end_the_rest();
        } else if self.patience.as_mut().and_then(|watch| watch.note(sample)).is_some() {
            self.give_up(total);
        }
    }

    /// The limit that the run has needed so far.
    fn advice(&self, total: &Stats) -> String {
        match self.run.table.demand.limit(total) {
            Ok(limit) => {
                format!("what it has used so far needs a memory limit of {}M", limit >> 20)
            }
            Err(reason) => format!("the memory limit that it needs is not known, as {reason}"),
        }
    }

    fn name_limit_readers(&mut self, what_the_run_did: &str) {
        let names: Vec<String> =
            self.run.limit_readers.iter().map(|it| format!("{it:?}")).collect();
        if !names.is_empty() && !std::mem::replace(&mut self.told.of_readers, true) {
            say(&format!(
                "the run {what_the_run_did}, and {} read the memory limit. A program that keeps below that \
                 by itself is never paged; if it ran out of memory or paused, try --apparent-limit 4x",
                names.join(", ")
            ));
        }
    }

    fn give_up(&mut self, total: &Stats) {
        let time = Nanos(self.plan.give_up_after.unwrap_or_default().as_nanos() as f64);
        say(&format!("giving up, as the run has thrashed for {time}; {}", self.advice(total)));
        let roots = self.run.table.paged().into_keys().chain([self.program]).collect();
        // A process in another namespace may have no number here.
        let processes = rss_scan::with_descendants(roots).into_iter();
        let processes: Vec<i32> = processes.filter(|process| *process > 0).collect();
        processes.iter().for_each(|process| _ = kill(Pid::from_raw(*process), Signal::SIGTERM));
        self.given_up = Some((Instant::now(), processes));
    }

    /// After giving up: kills what has had its time to end. Returns whether to wait for any.
    fn end_the_rest(&mut self) -> bool {
        let Some((since, processes)) = &mut self.given_up else { return false };
        processes.retain(|process| rss_scan::resident(*process).is_some());
        if since.elapsed() >= TIME_TO_END {
            for process in rss_scan::with_descendants(std::mem::take(processes)) {
                let _ = kill(Pid::from_raw(process), Signal::SIGKILL);
            }
        }
        !processes.is_empty()
    }

    fn outcome(
        mut self,
        (status, peak_rss_bytes): (ExitStatus, u64),
        elapsed: Duration,
        has_userfaultfd: bool,
    ) -> Outcome {
        let was_killed = status.signal() == Some(libc::SIGKILL) && self.given_up.is_none();
        if was_killed || self.run.table.room.is_some() {
            // Files in RAM outlive whoever wrote them, perhaps too fast to be seen.
            self.run.measure_now().into_iter().for_each(|room| self.kills.note_room(room));
            let name = self.plan.program.path.file_name().unwrap_or_default().to_string_lossy();
            self.kills.note_end(self.program, was_killed.then_some(&*name));
            self.kills.look();
        }
        if !status.success() && self.kills.kills.count == 0 && self.given_up.is_none() {
            self.name_limit_readers("failed");
        }
        let Self { plan, mut run, mut rss_scan, mut timeline, .. } = self;
        let mut stats = run.table.final_total();
        // Processes do not know of each other's stalls, which may overlap, or be waits for their turn.
        let longest = if run.table.waited.is_zero() { elapsed } else { run.table.stalled.0 };
        for stall in [&mut stats.stall_ns, &mut stats.pager_stall_ns] {
            *stall = stall.saturating_sub(run.table.waited.as_nanos() as u64);
        }
        stats.wall_stall_ns = stats.wall_stall_ns.min(longest.min(elapsed).as_nanos() as u64);
        run.table.hand_over();
        timeline.close(stats.clone());
        if run.table.joined == 0 && run.uncapped.is_empty() && status.code() != Some(125) {
            rss_scan.uncapped.insert(self.program, plan.command[0].to_string_lossy().into());
        }
        let (uncapped, mut kills) = (rss_scan.with_reported(run.uncapped), self.kills.kills);
        (kills.swap_full, kills.uncapped) =
            (run.table.swap_full, uncapped.keys().cloned().collect());
        let in_reserve = run.table.room.map_or(0, |room| room.reserve);
        let outside = rss_scan
            .outside(peak_rss_bytes, run.table.largest + in_reserve + run.table.most_shared);
        let was_cut_short = kills.count > 0 || self.given_up.is_some();
        let suggested_limit = run.table.demand.limit(&stats);
        Outcome {
            status,
            gave_up: self.given_up.is_some(),
            elapsed,
            waited: run.table.waited,
            timeline,
            outside_bytes: outside.max(
                kills.shared_bytes().saturating_sub(self.shared_before + run.table.most_shared),
            ),
            peak_rss_bytes,
            processes: run.table.joined,
            has_userfaultfd,
            uncapped,
            shared_memory: Vec::new(),
            shared_on_disk_bytes: run.table.most_shared_on_disk,
            kills,
            suggested_limit: if was_cut_short {
                Err("the run was cut short")
            } else {
                suggested_limit
            },
            stats,
        }
    }
}
