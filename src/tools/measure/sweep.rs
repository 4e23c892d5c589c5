//! Runs a program with no cap, and then under each cap and policy.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::counters::Counters;
use super::launch::{Ended, Launcher};
use super::references::{Method, References, Source, without_counters};
use crate::sys::children;
use crate::units::{Bytes, Nanos};

/// Unless the user sets a time limit, a capped run has this many times the uncapped time, or a minute.
const MOST_SLOWDOWN: u32 = 100;
const LEAST_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub enum Cap {
    /// Of the uncapped peak.
    Share(f64),
    Bytes(u64),
}

pub struct Plan {
    pub command: Vec<OsString>,
    pub caps: Vec<Cap>,
    pub least_cap: u64,
    pub policies: Vec<&'static str>,
    /// For `pagecap run`.
    pub flags: Vec<String>,
    pub runs: u32,
    pub limit: Option<Duration>,
    pub references: Method,
}

pub struct Run {
    pub ended: Ended,
    /// What `run --stats` wrote, or as much of that as is known without it.
    pub stats: Value,
}

impl Run {
    fn new(ended: Ended, stats: Option<Value>) -> Self {
        let own = json!({
            "exit_code": ended.status.code(),
            "signal": ended.status.signal(),
            "elapsed_ns": ended.elapsed.as_nanos() as u64,
            "peak_rss_bytes": ended.peak_rss_bytes,
        });
        Self { ended, stats: stats.unwrap_or(own) }
    }

    pub fn nanos(&self) -> f64 {
        self.stats["elapsed_ns"].as_f64().unwrap_or_default()
    }

    /// What went wrong, if anything did.
    pub fn failure(&self) -> Option<String> {
        let Ended { status, timed_out, .. } = self.ended;
        let failed = || format!("failed ({status}){}", self.ended.complaint());
        timed_out.then(|| "timed out".into()).or_else(|| (!status.success()).then(failed))
    }
}

/// The runs of one cap and policy, or those with no cap. Only the last can have failed.
pub struct Row {
    pub setting: Option<(u64, &'static str)>,
    pub runs: Vec<Run>,
}

impl Row {
    fn has_failed(&self) -> bool {
        self.runs.last().is_some_and(|run| run.failure().is_some())
    }

    /// The run that failed, or else the one of median time.
    pub fn typical(&self) -> Option<&Run> {
        let mut runs: Vec<&Run> = self.runs.iter().collect();
        runs.sort_by(|a, b| a.nanos().total_cmp(&b.nanos()));
        if self.has_failed() { self.runs.last() } else { runs.get(runs.len() / 2).copied() }
    }

    fn name(&self) -> String {
        self.setting
            .map_or("no cap".into(), |(cap, policy)| format!("{} under {policy}", Bytes(cap)))
    }
}

pub struct Sweep {
    /// The uncapped one is first.
    pub rows: Vec<Row>,
    /// The most memory that the first uncapped run had resident.
    pub peak_bytes: u64,
    /// Or why there is no count.
    pub references: Result<References, String>,
}

/// The anonymous and shared memory of some processes, with the pages that they share counted once.
fn memory_of(processes: &[i32]) -> u64 {
    let kib = |process: &i32| {
        let text = fs::read_to_string(format!("/proc/{process}/smaps_rollup")).ok()?;
        let field = |name: &str| {
            let line = text.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse::<u64>().ok()
        };
        Some(field("Pss_Anon:")? + field("Pss_Shmem:")?)
    };
    // Each of these reports all of its parent's memory as its own.
    let sharing: Vec<i32> =
        processes.iter().copied().flat_map(children::sharing_memory_with).collect();
    processes.iter().filter(|process| !sharing.contains(process)).filter_map(kib).sum::<u64>() << 10
}

impl Plan {
    /// The run, and the peak of all its processes together.
    fn uncapped(&self, launcher: &mut Launcher) -> Result<(Run, u64)> {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]);
        let (mut peak, mut next) = (0, Instant::now());
        let ended = launcher.run(command, self.limit, |descendants| {
            let start = Instant::now();
            // The kernel keeps one process's peak itself.
            if let Some(all) =
                (start >= next).then(|| descendants.all()).filter(|all| all.len() > 1)
            {
                peak = peak.max(memory_of(&all));
                // A look holds the program's mappings still, and must add next to nothing to its time.
                next = start + start.elapsed() * 30;
            }
        })?;
        let peak = peak.max(ended.peak_rss_bytes);
        Ok((Run::new(ended, None), peak))
    }

    fn capped(
        &self,
        (cap, policy): (u64, &str),
        limit: Duration,
        launcher: &mut Launcher,
    ) -> Result<Run> {
        let stats = launcher.scratch().join("stats.json");
        let _ = fs::remove_file(&stats);
        let mut command =
            Command::new(std::env::current_exe().context("cannot find pagecap itself")?);
        command.args(["run", "--quiet", "--references=off", "--stats"]).arg(&stats);
        command.args([format!("--cap={cap}"), format!("--policy={policy}")]).args(&self.flags);
        command.arg("--").args(&self.command);
        let ended = launcher.run(command, Some(limit), |_| ())?;
        Ok(Run::new(
            ended,
            fs::read(stats).ok().and_then(|text| serde_json::from_slice(&text).ok()),
        ))
    }

    fn settings(&self, peak: u64) -> impl Iterator<Item = (u64, &'static str)> {
        let bytes = move |cap: &Cap| match *cap {
            Cap::Share(share) => ((peak as f64 * share) as u64 & !0xffff).max(self.least_cap),
            Cap::Bytes(bytes) => bytes,
        };
        self.caps
            .iter()
            .map(bytes)
            .flat_map(|cap| self.policies.iter().map(move |policy| (cap, *policy)))
    }
}

impl Sweep {
    pub fn new(plan: &Plan) -> Self {
        let references = match plan.references {
            Method::Given(count) => Ok(References { count, source: Source::Given }),
            _ => Err("they were not counted".into()),
        };
        Self { rows: vec![Row { setting: None, runs: Vec::new() }], peak_bytes: 0, references }
    }

    /// After an error, it has what was measured until then.
    pub fn measure(
        &mut self,
        plan: &Plan,
        launcher: &mut Launcher,
        progress: &ProgressBar,
    ) -> Result<()> {
        let rows = 1 + plan.caps.len() * plan.policies.len();
        progress.set_length(rows as u64 * u64::from(plan.runs));
        // A round at a time, so that a change in the machine's speed falls on all rows alike.
        for _ in 0..plan.runs {
            for index in 0..rows {
                progress.inc(1);
                if self.rows[index].has_failed() {
                    continue;
                }
                let name = self.rows[index].name();
                progress.set_message(name.clone());
                let run = self.run_row(index, plan, launcher)?;
                let result = run.failure().unwrap_or_else(|| Nanos(run.nanos()).to_string());
                let (done, all) = (progress.position(), progress.length().unwrap_or_default());
                progress.suspend(|| eprintln!("pagecap: run {done} of {all}, {name}: {result}"));
                self.rows[index].runs.push(run);
            }
        }
        // It takes longest, and the times do not depend on it.
        if plan.references == Method::Valgrind && !self.rows[0].has_failed() {
            progress.set_message("Valgrind");
            progress.suspend(|| eprintln!("pagecap: counting references under Valgrind"));
            let counted = References::under_valgrind(&plan.command, launcher);
            self.references = counted.as_ref().copied().map_err(|error| format!("{error:#}"));
            counted?;
        }
        Ok(())
    }

    fn run_row(&mut self, index: usize, plan: &Plan, launcher: &mut Launcher) -> Result<Run> {
        if let Some((setting, uncapped)) = self.rows[index].setting.zip(self.rows[0].runs.first()) {
            let usual = (uncapped.ended.elapsed * MOST_SLOWDOWN).max(LEAST_LIMIT);
            return plan.capped(setting, plan.limit.unwrap_or(usual), launcher);
        }
        let is_first = self.rows[0].runs.is_empty();
        let counts = is_first && matches!(plan.references, Method::Auto | Method::Counters);
        let counters = counts.then(Counters::open);
        let (run, peak) = plan.uncapped(launcher)?;
        if let Some(counters) = counters.filter(|_| run.failure().is_none()) {
            let counters = counters.map_err(|why| without_counters(&why));
            self.references =
                counters.and_then(|it| References::from_counters(it, Source::Counters));
        }
        if is_first {
            self.peak_bytes = peak;
            let row = |setting| Row { setting: Some(setting), runs: Vec::new() };
            self.rows.extend(plan.settings(peak).map(row));
        }
        Ok(run)
    }
}
