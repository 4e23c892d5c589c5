//! `pagecap replay`: a trace on real pages, with counts taken from real faults.

use std::time::Instant;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish};
use rustc_hash::FxHashSet;

use super::timing::nanos_each;
use super::trial::{Case, Real, Row, Trial};
use crate::options::Options;
use crate::options::Tracking;
use crate::tools::replay::Replayer;
use crate::tools::sim::{Counts, Tuning};
use crate::tools::trace::Reference;

/// References between updates of the progress bar.
const CHUNK: usize = 4096;

/// Play a trace on real pages, and count the real faults
#[derive(clap::Args)]
#[group(id = "replay")]
#[command(after_help = "Examples:
  pagecap replay --refs 1,2,3,4,1,2,5,1,2,3,4,5 --frames 3,4 --policy fifo
  pagecap replay gcc.trace.gz --frames 64 --policy clock,lru --tracking uffd")]
pub struct Args {
    #[command(flatten)]
    trial: Trial,
    /// How R and M bits are gathered
    #[arg(long, value_name = "mprotect|uffd", default_value = "mprotect")]
    #[arg(env = "PAGECAP_TRACKING", hide_env_values = true)]
    tracking: Tracking,
    /// Where the unnamed swap file goes [default: PAGECAP_SWAP_DIR, or /var/tmp]
    #[arg(long, value_name = "DIR")]
    swap_dir: Option<String>,
    /// Act as on a kernel without these, such as userfaultfd
    #[arg(long, value_name = "FEATURE,...")]
    disable: Option<String>,
}

pub fn run(Args { trial, tracking, swap_dir, disable }: Args) -> Result<()> {
    let cases = trial.cases()?;
    let mut options = Options::from_env()?;
    options.tracking = tracking;
    for (name, text) in [("swap-dir", swap_dir), ("disable", disable)] {
        text.map(|text| options.set(name, &text)).transpose()?;
    }
    let (trace, tuning) = trial.load(&cases)?;
    let times = trial.timing.times(|| Ok(options.clone()))?;
    let (dense, pages) = renumber(&trace.references);
    let progress =
        ProgressBar::new((cases.len() * dense.len()) as u64).with_finish(ProgressFinish::AndClear);
    let play = |&case: &Case| {
        replay(&options, case, &tuning, &dense, pages, &progress)
            .with_context(|| format!("replaying {} with {} frames", case.policy, case.frames))
    };
    let rows = cases.iter().map(play).collect::<Result<Vec<Row>>>()?;
    drop(progress);
    trial.report(&rows, Some((trace, tuning)), times)
}

/// Numbers pages from 0, so that any trace fits one small region. Their order stays, as a policy may use it.
fn renumber(trace: &[Reference]) -> (Vec<Reference>, usize) {
    let distinct: FxHashSet<u64> = trace.iter().map(|reference| reference.page).collect();
    let mut pages: Vec<u64> = distinct.into_iter().collect();
    pages.sort_unstable();
    let renumbered = |&Reference { page, write }: &Reference| Reference {
        page: pages.partition_point(|other| *other < page) as u64,
        write,
    };
    (trace.iter().map(renumbered).collect(), pages.len().max(1))
}

fn replay(
    options: &Options,
    case: Case,
    tuning: &Tuning,
    trace: &[Reference],
    pages: usize,
    progress: &ProgressBar,
) -> Result<Row> {
    // Frames beyond the number of pages would never be used.
    let frames = case.frames.min(pages);
    let mut replayer = Replayer::new(options, tuning.policy(case.policy)?, frames, pages)?;
    let start = Instant::now();
    for chunk in trace.chunks(CHUNK) {
        for reference in chunk {
            replayer.touch(reference.page as usize, reference.write)?;
        }
        progress.inc(chunk.len() as u64);
    }
    let eat_ns = nanos_each(start, trace.len());
    let stats = replayer.stats();
    let counts = Counts {
        references: trace.len() as u64,
        faults: stats.faults,
        writebacks: stats.writebacks,
    };
    Ok(Row { case, counts, real: Some(Real { tracking_traps: stats.tracking_traps, eat_ns }) })
}
