//! The arguments and the report that `pagecap sim` and `pagecap replay` share.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::io::{self, Write};
use std::num::NonZeroU64;

use anyhow::Result;
use serde_json::{Value, json};

use super::common::usage;
use super::input::Input;
use super::timing::{Times, Timing};
use crate::policy::catalogue::OPT;
use crate::tools::report::output::{Output, write_table};
use crate::tools::report::steps;
use crate::tools::sim::{self, Counts, MAX_FRAMES, Simulator, Tuning};
use crate::tools::trace::{Reference, Trace};
use crate::units::Nanos;

/// The most frame counts in one call.
const MAX_SIZES: usize = 1024;
/// A trace up to this long is kept, and compared with OPT unasked.
pub const SHORT_TRACE: usize = 1 << 16;

/// The trace, and the policies and frame counts to try it with.
#[derive(clap::Args)]
pub struct Trial {
    #[command(flatten)]
    pub input: Input,
    /// Frame counts and ranges, like 3,4 or 1-8
    #[arg(long, value_name = "LIST", required = true, value_delimiter = ',')]
    #[arg(value_parser = parse_frames)]
    frames: Vec<(usize, usize)>,
    #[arg(long, value_name = "LIST", value_delimiter = ',', help = policy_help())]
    #[arg(default_value = "fifo,lru,clock,enhanced-clock")]
    policy: Vec<String>,
    /// Draw the frame table, reference by reference (on stderr with --json or --csv)
    #[arg(long)]
    pub steps: bool,
    #[command(flatten)]
    pub timing: Timing,
    /// The seed of the random policy
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Halve lfu's counts every N references [default: never]
    #[arg(long, value_name = "N")]
    decay: Option<NonZeroU64>,
    #[command(flatten)]
    output: Output,
}

fn policy_help() -> String {
    format!("Policies, or all: {}", sim::policy_names().collect::<Vec<_>>().join(", "))
}

/// Reads `3` or `1-8` as its first and last count.
fn parse_frames(text: &str) -> Result<(usize, usize), String> {
    let count = |text: &str| text.trim().parse().ok().filter(|n| (1..=MAX_FRAMES).contains(n));
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = count(first).zip(count(last)).filter(|(first, last)| first <= last);
    range.ok_or_else(|| format!("give counts from 1 to {MAX_FRAMES}, like 3,4 or 1-8"))
}

/// One policy at one frame count.
#[derive(Clone, Copy)]
pub struct Case {
    pub policy: &'static str,
    pub frames: usize,
}

/// What a case cost.
pub struct Row {
    pub case: Case,
    pub counts: Counts,
    /// What only real pages can tell.
    pub real: Option<Real>,
}

#[derive(Clone, Copy)]
pub struct Real {
    pub tracking_traps: u64,
    pub eat_ns: f64,
}

impl Trial {
    /// Each policy at each frame count, once.
    pub fn cases(&self) -> Result<Vec<Case>> {
        let sizes = self.frames.iter().flat_map(|&(first, last)| first..=last);
        let sizes: Vec<usize> = sizes.take(MAX_SIZES + 1).collect();
        if sizes.len() > MAX_SIZES {
            return Err(usage(format!(
                "--frames takes at most {MAX_SIZES} counts; `pagecap analyze` gives whole curves"
            )));
        }
        if self.steps && sizes.iter().any(|&frames| frames > steps::MAX_FRAMES) {
            return Err(usage(format!("--steps draws at most {} frames", steps::MAX_FRAMES)));
        }
        let policies = sim::policies_named(&self.policy)?;
        let sizes = distinct(sizes);
        let at_each_size = |policy| sizes.iter().map(move |&frames| Case { policy, frames });
        Ok(policies.into_iter().flat_map(at_each_size).collect())
    }

    /// Reads the whole trace. `opt` gets to see it if it is among `cases`, or if that is cheap.
    pub fn load(&self, cases: &[Case]) -> Result<(Trace, Tuning)> {
        let trace = self.input.load(drop)?;
        let length = trace.references.len();
        if self.steps && length > steps::MAX_REFERENCES {
            return Err(usage(format!(
                "--steps draws at most {} references, and this trace has {length}",
                steps::MAX_REFERENCES
            )));
        }
        let mut tuning = self.tuning();
        if length <= SHORT_TRACE || cases.iter().any(|case| case.policy == OPT) {
            tuning.set_future(&trace.references);
        }
        Ok((trace, tuning))
    }

    pub fn tuning(&self) -> Tuning {
        Tuning { seed: self.seed, decay: self.decay, future: None }
    }

    /// Prints the results. `kept` is the trace, unless it was only streamed.
    pub fn report(
        &self,
        rows: &[Row],
        kept: Option<(Trace, Tuning)>,
        times: Option<Times>,
    ) -> Result<()> {
        let mut out = io::stdout().lock();
        let mut optimal = HashMap::new();
        let kept = kept.filter(|(_, tuning)| tuning.future.is_some());
        if let Some((trace, tuning)) = &kept {
            if self.steps && self.output.for_people() {
                draw_steps(&mut out, rows, trace, tuning)?;
            } else if self.steps {
                draw_steps(&mut io::stderr().lock(), rows, trace, tuning)?;
            }
            let known = rows.iter().filter(|row| row.case.policy == OPT);
            optimal.extend(known.map(|row| (row.case.frames, row.counts.faults)));
            for frames in distinct(rows.iter().map(|row| row.case.frames).collect()) {
                if let Entry::Vacant(entry) = optimal.entry(frames) {
                    entry.insert(
                        simulate(Case { policy: OPT, frames }, &trace.references, tuning)?
                            .counts
                            .faults,
                    );
                }
            }
        }
        let for_people = self.output.for_people();
        let cells = |row: &Row| {
            let opt_faults = optimal.get(&row.case.frames).copied();
            row.cells(opt_faults, times, for_people)
        };
        let table: Vec<Value> = rows.iter().map(cells).collect();
        if !for_people {
            return Ok(self.output.write(&mut out, &table)?);
        }
        write_table(&mut out, &table)?;
        for (fewer, more) in anomalies(rows) {
            writeln!(
                out,
                "Belady's anomaly: {} faults {} times with {} frames, and {} times with {}.",
                fewer.case.policy,
                fewer.counts.faults,
                fewer.case.frames,
                more.counts.faults,
                more.case.frames
            )?;
        }
        if kept.is_none() {
            writeln!(out, "Add opt to --policy to compare with it; that takes more memory.")?;
        }
        Ok(())
    }
}

impl Row {
    fn cells(&self, opt_faults: Option<u64>, times: Option<Times>, for_people: bool) -> Value {
        let Counts { references, faults, writebacks } = self.counts;
        let rate = self.counts.fault_rate();
        let over_opt = opt_faults.map(|least| faults as f64 / least.max(1) as f64 - 1.0);
        let mut cells = json!({
            "policy": self.case.policy,
            "frames": self.case.frames,
            "references": references,
            "faults": faults,
            "writebacks": writebacks,
            "fault_rate": rate,
            "opt_faults": opt_faults,
            "over_opt": over_opt,
        });
        if for_people {
            cells["fault_rate"] = format!("{:.3}%", rate * 100.0).into();
            cells["over_opt"] = over_opt.map(|share| format!("{:+.1}%", share * 100.0)).into();
        }
        if let Some(real) = self.real {
            cells["tracking_traps"] = real.tracking_traps.into();
        }
        let model = times.map(|times| times.eat(rate));
        let measured = self.real.map(|real| real.eat_ns);
        for (key, label, nanos) in
            [("eat_model_ns", "model EAT", model), ("eat_measured_ns", "measured EAT", measured)]
        {
            match nanos {
                Some(nanos) if for_people => cells[label] = Nanos(nanos).to_string().into(),
                Some(nanos) => cells[key] = nanos.into(),
                None => {}
            }
        }
        cells
    }
}

/// The items in the order of their first appearance.
fn distinct<T: Copy + Eq + Hash>(mut items: Vec<T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.retain(|&item| seen.insert(item));
    items
}

/// Neighbouring rows of one policy in which more frames gave more faults.
fn anomalies(rows: &[Row]) -> impl Iterator<Item = (&Row, &Row)> {
    rows.iter().zip(rows.iter().skip(1)).filter(|(fewer, more)| {
        fewer.case.policy == more.case.policy
            && fewer.case.frames < more.case.frames
            && fewer.counts.faults < more.counts.faults
    })
}

fn draw_steps(out: &mut impl Write, rows: &[Row], trace: &Trace, tuning: &Tuning) -> Result<()> {
    writeln!(out, "{}\n", steps::LEGEND)?;
    for Case { policy, frames } in rows.iter().map(|row| row.case) {
        writeln!(out, "{policy}, {frames} frames")?;
        steps::write(out, Simulator::new(tuning.policy(policy)?, frames)?, frames, trace)?;
        writeln!(out)?;
    }
    Ok(())
}

pub fn simulate(case: Case, trace: &[Reference], tuning: &Tuning) -> Result<Row> {
    let mut simulator = Simulator::new(tuning.policy(case.policy)?, case.frames)?;
    simulator.run(trace);
    Ok(Row { case, counts: simulator.counts, real: None })
}
