//! `pagecap sim`: a trace under each policy, without memory.

use anyhow::Result;

use super::trial::{Case, Row, SHORT_TRACE, Trial, simulate};
use crate::options::Options;
use crate::policy::catalogue::OPT;
use crate::tools::sim::Simulator;
use crate::tools::trace::{Reference, Trace};

/// Count a trace's faults under each policy, without using memory
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap sim --refs 1,2,3,4,1,2,5,1,2,3,4,5 --frames 3,4 --policy fifo
  pagecap sim --refs 7,0,1w,2,0,3 --frames 3 --policy clock --steps
  pagecap sim gcc.trace.gz --frames 64 --policy all --t-mem 100ns --t-fault 8ms")]
pub struct Args {
    #[command(flatten)]
    trial: Trial,
}

pub fn run(Args { trial }: Args) -> Result<()> {
    let cases = trial.cases()?;
    let times = trial.timing.times(Options::from_env)?;
    if trial.steps || cases.iter().any(|case| case.policy == OPT) {
        let (trace, tuning) = trial.load(&cases)?;
        let rows = cases.iter().map(|&case| simulate(case, &trace.references, &tuning));
        return trial.report(&rows.collect::<Result<Vec<Row>>>()?, Some((trace, tuning)), times);
    }

    let mut tuning = trial.tuning();
    let start = |case: &Case| Simulator::new(tuning.policy(case.policy)?, case.frames);
    let mut simulators =
        cases.iter().map(start).collect::<crate::error::Result<Vec<Simulator>>>()?;
    let mut short = Some(Vec::new());
    let play = |batch: &[Reference]| {
        simulators.iter_mut().for_each(|simulator| simulator.run(batch));
        short.take_if(|trace| trace.len() + batch.len() > SHORT_TRACE);
        if let Some(trace) = &mut short {
            trace.extend_from_slice(batch);
        }
    };
    let about = trial.input.stream(play)?;
    let row =
        |(case, simulator): (Case, Simulator)| Row { case, counts: simulator.counts, real: None };
    let rows: Vec<Row> = cases.into_iter().zip(simulators).map(row).collect();
    let kept = short.map(|references| {
        tuning.set_future(&references);
        (Trace { references, about }, tuning)
    });
    trial.report(&rows, kept, times)
}
