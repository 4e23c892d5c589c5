//! `pagecap analyze`: what cap, and which policy, a trace calls for.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::common::{create, usage};
use super::input::Input;
use super::timing::{Timing, parse_time};
use crate::options::Options;
use crate::policy::catalogue::OPT;
use crate::policy::{self};
use crate::tools::analysis::predict::{self, Prediction};
use crate::tools::analysis::summary::{Analysis, Questions};
use crate::tools::report::analysis as report;
use crate::tools::report::output::{Output, write_json, write_table};
use crate::tools::sim;
use crate::tools::trace::{Event, Recording};
use crate::units::{Bytes, Nanos, parse_share, parse_size};

/// Find a trace's miss-ratio curves, working set and anomalies, and the cap to choose
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap analyze app.trace.gz --target-rate 0.01 --html app.html
  pagecap analyze app.trace.gz --target-eat 200ns --t-mem 100ns --t-fault 60us
  pagecap analyze recorded.trace --cap 256M,512M")]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// Policies to compare, or all
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "opt,lru,clock,fifo")]
    policy: Vec<String>,
    /// The working set's window, in references [default: a hundredth of the trace, at least 5]
    #[arg(long, visible_alias = "delta")]
    window: Option<NonZeroUsize>,
    /// Find the smallest cap whose fault rate is at most this, like 0.01 or 1%
    #[arg(long, value_name = "RATE", default_value = "0.01", value_parser = parse_share)]
    target_rate: f64,
    /// Find the smallest cap whose effective access time is at most this; needs --t-fault or
    /// --measure
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with = "target_rate")]
    target_eat: Option<f64>,
    #[command(flatten)]
    timing: Timing,
    /// For a recording: the caps to predict major faults at [default: from its own cap up]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_size)]
    cap: Vec<usize>,
    /// Look for Belady's anomaly at every size up to this [default: as many as are quick]
    #[arg(long, value_name = "FRAMES|all", value_parser = parse_limit)]
    anomalies_to: Option<usize>,
    /// Also write a self-contained page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

fn parse_limit(text: &str) -> Result<usize, &'static str> {
    if text.eq_ignore_ascii_case("all") {
        return Ok(usize::MAX);
    }
    text.parse().map_err(|_| "give a number of frames, or all")
}

impl Args {
    /// The fault rate to meet, given as such or as an effective access time.
    fn target_rate(&self) -> Result<f64> {
        let times = self.timing.times(Options::from_env)?;
        match (self.target_eat, times) {
            (None, None) => Ok(self.target_rate),
            (None, Some(_)) => {
                Err(usage("the times serve a target; add one, like --target-eat 1us"))
            }
            (Some(_), None) => {
                Err(usage("--target-eat needs times; add --t-fault 60us or --measure"))
            }
            (Some(eat), Some(times)) if eat < times.memory => Err(usage(format!(
                "--target-eat is less than a memory access takes; ask for at least {}",
                Nanos(times.memory)
            ))),
            (Some(eat), Some(times)) if eat >= times.fault => Ok(1.0),
            (Some(eat), Some(times)) => Ok((eat - times.memory) / (times.fault - times.memory)),
        }
    }

    /// Major faults at each cap, under each of `policies` that can run live.
    fn predict(
        &self,
        recording: Recording,
        events: &[Event],
        policies: &[&'static str],
    ) -> Result<Vec<Prediction>> {
        let events = predict::with_exits(events);
        let mut caps = self.cap.clone();
        caps.sort_unstable();
        caps.dedup();
        match caps.first() {
            None => caps = predict::usual_caps(recording, predict::peak_pages(&events)),
            Some(&cap) if cap < recording.page_bytes => {
                return Err(usage(format!("--cap {cap} is less than a page; try {cap}M")));
            }
            Some(&cap) if cap < recording.cap_bytes => eprintln!(
                "pagecap: predictions below the recording's cap of {} are too low; record under \
                 the smallest cap of interest",
                Bytes(recording.cap_bytes as u64)
            ),
            Some(_) => {}
        }
        let mut live: Vec<&str> = policies.iter().copied().filter(|name| *name != OPT).collect();
        if live.is_empty() {
            live.push(policy::catalogue::DEFAULT);
        }
        let cases = caps.iter().flat_map(|cap| live.iter().map(move |policy| (*cap, *policy)));
        let one = |(cap, policy)| predict::major_faults(&events, policy, cap, recording.page_bytes);
        Ok(cases.map(one).collect::<crate::error::Result<_>>()?)
    }
}

pub fn run(args: Args) -> Result<()> {
    let (policies, target_rate) = (sim::policies_named(&args.policy)?, args.target_rate()?);
    let mut events = Vec::new();
    let trace = args.input.load(|event| events.push(event))?;
    let recording = trace.about.recording;
    if recording.is_none() && !args.cap.is_empty() {
        return Err(usage("--cap needs a trace from --record; for others, use `sim --frames`"));
    }
    if recording.is_some() && args.target_eat.is_some() {
        return Err(usage(
            "a recording lacks the references that did not fault, so it has no EAT; use --cap",
        ));
    }
    let page = create(args.html.as_ref())?;
    let predictions = recording.map(|it| args.predict(it, &events, &policies)).transpose()?;
    let questions = Questions {
        policies,
        page_bytes: recording.map_or(args.input.page_size, |it| it.page_bytes),
        window: args.window.map(NonZeroUsize::get),
        target_rate,
        target_eat_ns: args.target_eat,
        // At the small sizes that a quick search reaches, a recording tells nothing.
        anomalies_to: args.anomalies_to.or(recording.map(|_| 0)),
    };
    let found = Analysis {
        recorded_cap_bytes: recording.map(|it| it.cap_bytes),
        predictions: predictions.unwrap_or_default(),
        ..Analysis::new(&questions, &trace.references)?
    };
    if let Some(mut file) = page {
        let html = report::page(&format!("Analysis of {}", args.input.name()), &found)?;
        file.write_all(html.as_bytes()).context("cannot write the --html page")?;
    }
    Ok(print(&found, args.output)?)
}

fn print(found: &Analysis, output: Output) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let predicted = report::prediction_rows(found, output.for_people());
    if output.json {
        return write_json(&mut out, found);
    }
    if output.csv {
        let rows = if predicted.is_empty() { report::rate_rows(found, false) } else { predicted };
        return output.write(&mut out, &rows);
    }
    writeln!(out, "{}\n", report::facts(found).join("\n"))?;
    if predicted.is_empty() {
        writeln!(out, "Fault rate by number of frames:")?;
        return write_table(&mut out, &report::rate_rows(found, true));
    }
    writeln!(out, "Predicted major faults by cap, with --readahead off:")?;
    write_table(&mut out, &predicted)
}
