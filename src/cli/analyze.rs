//! `pagecap analyze`: what cap, and which policy, a trace calls for.

use std::fs::File;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Value, json};

use super::input::Input;
use super::usage;
use crate::analysis::{curve, working_set};
use crate::report::html::Page;
use crate::report::output::{Output, write_json};
use crate::report::plot::{Axis, Plot, Unit};
use crate::sim;
use crate::trace::Reference;
use crate::units::Bytes;

const SIZES: usize = 16;
/// References simulated for each policy in the search for Belady's anomaly, unless told more.
const ANOMALY_WORK: usize = 20_000_000;
const ANOMALIES_SHOWN: usize = 10;
const PLOT_POINTS: usize = 500;

/// Find a trace's miss-ratio curves, working set and anomalies, and the cap to choose
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pagecap analyze app.trace.gz --target-rate 0.01 --html app.html"
)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// Policies to compare, or all
    #[arg(long, value_delimiter = ',', default_value = "opt,lru,clock,fifo")]
    policy: Vec<String>,
    /// The working set's window, in references [default: a hundredth of the trace, at least 5]
    #[arg(long, visible_alias = "delta")]
    window: Option<NonZeroUsize>,
    /// Find the smallest cap whose fault rate is at most this
    #[arg(long, value_name = "RATE", default_value_t = 0.01)]
    target_rate: f64,
    /// Look for Belady's anomaly at every size up to this [default: as many as are quick]
    #[arg(long, value_name = "FRAMES")]
    anomalies_to: Option<usize>,
    /// Also write a self-contained page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Analysis {
    references: usize,
    distinct_pages: usize,
    /// LRU's faults with 1, 2, ... frames.
    lru_faults: Vec<u64>,
    /// The frame counts at which every policy was simulated.
    frames: Vec<usize>,
    policies: Vec<PolicyAnalysis>,
    anomalies_checked_to: usize,
    target_rate: f64,
    window: usize,
    working_set: WorkingSet,
    optimal_working_set: WorkingSet,
}

#[derive(Serialize)]
struct PolicyAnalysis {
    policy: &'static str,
    faults: Vec<u64>,
    anomalies: Vec<usize>,
    /// `None` if first touches alone exceed the target.
    frames_for_target: Option<usize>,
}

#[derive(Serialize)]
struct WorkingSet {
    mean: f64,
    peak: u32,
    last: u32,
    /// Pairs of a reference's number and the size there.
    samples: Vec<(usize, u32)>,
}

impl WorkingSet {
    fn of(sizes: &[u32]) -> Self {
        Self {
            mean: sizes.iter().copied().map(f64::from).sum::<f64>() / sizes.len() as f64,
            peak: sizes.iter().copied().max().unwrap_or(0),
            last: sizes.last().copied().unwrap_or(0),
            samples: (1..)
                .zip(sizes.iter().copied())
                .step_by(sizes.len().div_ceil(PLOT_POINTS))
                .collect(),
        }
    }

    fn points(&self) -> Vec<(f64, f64)> {
        self.samples.iter().map(|(at, size)| (*at as f64, f64::from(*size))).collect()
    }
}

impl Analysis {
    fn new(args: &Args, names: &[&'static str], trace: &[Reference]) -> Result<Self> {
        let lru_faults = curve::lru(trace);
        let distinct_pages = lru_faults.len();
        let frames = curve::sample_sizes(distinct_pages, SIZES);
        let checked = args.anomalies_to.unwrap_or(ANOMALY_WORK / trace.len()).min(distinct_pages);
        let allowed = (args.target_rate * trace.len() as f64) as u64;
        let mut policies = Vec::new();
        for &policy in names {
            // Stack policies cannot show the anomaly.
            let searched = if matches!(policy, "lru" | "opt") { 0 } else { checked };
            let every_size: Vec<usize> = (1..=searched).collect();
            let reachable = distinct_pages as u64 <= allowed;
            let smallest =
                reachable.then(|| curve::smallest(policy, distinct_pages, allowed, trace));
            policies.push(PolicyAnalysis {
                policy,
                faults: curve::simulated(policy, &frames, trace)?,
                anomalies: curve::anomalies(&curve::simulated(policy, &every_size, trace)?)
                    .collect(),
                frames_for_target: smallest.transpose()?,
            });
        }
        let window = args.window.map_or((trace.len() / 100).max(5), NonZeroUsize::get);
        Ok(Self {
            references: trace.len(),
            distinct_pages,
            lru_faults,
            frames,
            policies,
            anomalies_checked_to: checked,
            target_rate: args.target_rate,
            window,
            working_set: WorkingSet::of(&working_set::backward(trace, window)),
            optimal_working_set: WorkingSet::of(&working_set::forward(trace, window)),
        })
    }

    fn rate(&self, faults: u64) -> f64 {
        faults as f64 / self.references as f64
    }

    /// One row a size, with each policy's fault rate.
    fn rows(&self) -> Vec<Value> {
        let row = |(index, frames): (usize, &usize)| {
            let mut row = json!({ "frames": frames });
            self.policies.iter().for_each(|p| row[p.policy] = self.rate(p.faults[index]).into());
            row
        };
        self.frames.iter().enumerate().map(row).collect()
    }

    fn facts(&self, page_size: usize) -> Vec<String> {
        let (Self { references, distinct_pages, window, target_rate, .. }, set) =
            (self, &self.working_set);
        let mut facts = vec![
            format!("{references} references to {distinct_pages} pages."),
            format!(
                "Working set over {window} references: mean {:.1} pages, peak {}, {} at the end.",
                set.mean, set.peak, set.last
            ),
        ];
        let caps = self.policies.iter().filter_map(|p| {
            let frames = p.frames_for_target?;
            Some(format!("{} {frames} frames ({})", p.policy, Bytes((frames * page_size) as u64)))
        });
        facts.push(match caps.collect::<Vec<_>>().join(", ") {
            none if none.is_empty() => format!(
                "No cap gives a fault rate of {target_rate}: first touches alone give {:.4}.",
                self.rate(*distinct_pages as u64)
            ),
            caps => format!("Smallest cap for a fault rate of {target_rate}: {caps}."),
        });
        let anomalies = self.policies.iter().filter(|p| !p.anomalies.is_empty());
        let list = anomalies.map(|p| match p.anomalies.split_at_checked(ANOMALIES_SHOWN) {
            Some((first, [_, ..])) => {
                format!("{} at {} sizes, first {first:?}", p.policy, p.anomalies.len())
            }
            _ => format!("{} at {:?}", p.policy, p.anomalies),
        });
        let list: Vec<String> = list.collect();
        let list = if list.is_empty() { "none".into() } else { list.join("; ") };
        facts
            .push(format!("Belady's anomaly, up to {} frames: {list}.", self.anomalies_checked_to));
        facts
    }

    fn plots(&self) -> [Plot; 2] {
        let curves = self.policies.iter().map(|p| {
            let points = self.frames.iter().zip(&p.faults);
            (
                p.policy.into(),
                points.map(|(frames, faults)| (*frames as f64, self.rate(*faults))).collect(),
            )
        });
        let sets = vec![
            ("looking back".into(), self.working_set.points()),
            ("looking forward".into(), self.optimal_working_set.points()),
        ];
        [
            Plot {
                title: "Miss-ratio curves",
                x: Axis::log("frames (log scale)", Unit::Count),
                y: Axis::linear("fault rate", Unit::Share),

                lines: curves.collect(),
            },
            Plot {
                title: "Working set",
                x: Axis::linear("references", Unit::Count),
                y: Axis::linear("pages", Unit::Count),
                lines: sets,
            },
        ]
    }
}

pub fn run(args: Args) -> Result<()> {
    if !(0.0..=1.0).contains(&args.target_rate) {
        return Err(usage("--target-rate is a share of references, from 0 to 1; try 0.01"));
    }
    let names = sim::policies_named(&args.policy)?;
    let trace = args.input.load()?;
    if trace.is_empty() {
        return Err(usage("the trace has no references; give some, like 7,0,1w"));
    }
    let create =
        |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {path:?}"));
    let page = args.html.as_ref().map(create).transpose()?;
    let analysis = Analysis::new(&args, &names, &trace)?;
    let facts = analysis.facts(args.input.page_size);
    if let Some(mut file) = page {
        let mut page = Page::new("Trace analysis");
        facts.iter().for_each(|fact| page.paragraph(fact));
        analysis.plots().iter().try_for_each(|plot| page.plot(plot))?;
        file.write_all(page.finish().as_bytes())?;
    }
    let mut out = std::io::stdout().lock();
    if args.output.json {
        return Ok(write_json(&mut out, &analysis)?);
    }
    if args.output.for_people() {
        writeln!(out, "{}\n\nFault rate by number of frames:", facts.join("\n"))?;
    }
    Ok(args.output.write(&mut out, &analysis.rows())?)
}
