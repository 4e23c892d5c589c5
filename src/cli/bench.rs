//! `pagecap bench`: a self-checking workload, with its fault rate and effective access time.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::common::{create, start_recording, usage};
use super::settings::Settings;
use crate::options::{Options, Serve, minimum_cap};
use crate::tools::report::output::{Output, STATS_VERSION, write_json, write_table};
use crate::tools::workload::job::{MINIMUM_PART, Pattern};
use crate::tools::workload::model::{Costs, run_calibrated};
use crate::tools::workload::runner::{Outcome, Spec};
use crate::tools::{report, sim};
use crate::units::{Bytes, Nanos, Rate, parse_share, parse_size};

/// Run a workload that checks its own data, and report its fault rate and effective access time
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap bench random --size 512M --cap 128M --threads 8 --writes 0.5
  pagecap bench zipf --policy clock,enhanced-clock,lru
  pagecap bench loop --size 96M --cap 24M,48M --json")]
pub struct Args {
    /// The order in which memory is touched
    #[arg(ignore_case = true)]
    pattern: Pattern,
    /// The memory to work on
    #[arg(long, default_value = "128M", value_parser = parse_size)]
    size: usize,
    /// The most memory to keep resident; several are compared [default: a quarter of the size]
    #[arg(long, value_name = "SIZE|auto[:CEILING],...", value_delimiter = ',')]
    cap: Vec<String>,
    /// The replacement policy; several, or `all`, are compared
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    policy: Vec<String>,
    /// Operations, over all threads; sort ignores it [default: one or two for each page]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    ops: Option<u64>,
    /// Threads, each on its own part of the memory
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// The share of operations that write [default: 0 for seq, stride and loop, otherwise 0.3]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    writes: Option<f64>,
    /// Chooses the data and the random order
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write a page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the references that the pager sees, from the fill on, for `analyze`, `sim` and `replay`
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    fn spec(&self) -> Result<Spec> {
        let Self { pattern, size, ops, seed, .. } = *self;
        let threads = usize::from(self.threads);
        if size < threads * MINIMUM_PART {
            return Err(usage(format!(
                "a size of {} is too small for --threads {threads}; use a --size of at least {}K",
                Bytes(size as u64),
                (threads * MINIMUM_PART) >> 10,
            )));
        }
        let scans = matches!(pattern, Pattern::Seq | Pattern::Stride | Pattern::Loop);
        let writes = self.writes.unwrap_or(if scans { 0.0 } else { 0.3 });
        Ok(Spec { pattern, size, ops, threads, writes, seed })
    }

    /// Each cap with each policy, all checked before the first one runs.
    fn variants(&self) -> Result<Vec<Options>> {
        let mut base = self.settings.options()?;
        if base.serve == Serve::Auto {
            base.serve = Serve::Inline;
        }
        let with_cap = |text: &String| {
            let mut options = base.clone();
            options.set("cap", text).map(|()| options)
        };
        let mut caps =
            self.cap.iter().map(with_cap).collect::<crate::error::Result<Vec<Options>>>()?;
        if caps.is_empty() {
            let quarter = (self.size / 4).max(minimum_cap(base.page_bytes()?));
            caps.push(Options { cap: base.cap.or(Some(quarter)), ..base.clone() });
        }
        let mut policies = sim::live_policies_named(&self.policy)?;
        if policies.is_empty() {
            policies.push(Options { record: self.record.clone(), ..base.clone() }.policy());
        }
        let mut variants = Vec::new();
        for capped in caps {
            for &policy in &policies {
                let options =
                    Options { policy: Some(policy), record: self.record.clone(), ..capped.clone() };
                options.cap_bytes()?;
                variants.push(options);
            }
        }
        Ok(variants)
    }
}

/// One workload under one cap and policy.
struct Run {
    spec: Spec,
    options: Options,
    costs: Costs,
    outcome: Outcome,
}

impl Run {
    fn measure(spec: Spec, options: Options) -> Result<Self> {
        let progress = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{prefix} {msg:11} {wide_bar} {percent:>3}%")?)
            .with_prefix(format!("{} in {}", options.policy(), Bytes(options.cap_bytes()? as u64)))
            .with_finish(ProgressFinish::AndClear);
        let (outcome, costs) = run_calibrated(&spec, &options, &progress)?;
        Ok(Self { spec, options, costs, outcome })
    }

    fn pattern(&self) -> String {
        let value = self.spec.pattern.to_possible_value();
        value.map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// For programs.
    fn record(&self) -> Value {
        let Self { spec, options, costs, outcome } = self;
        let mut record = json!({
            "format_version": STATS_VERSION,
            "pattern": self.pattern(),
            "policy": options.policy(),
            "tracking": options.tracking.to_string(),
            "serve": options.serve.to_string(),
            "size_bytes": spec.size,
            "threads": spec.threads,
            "writes": spec.writes,
            "seed": spec.seed,
            "references": outcome.references,
            "elapsed_ns": outcome.elapsed.as_nanos() as u64,
            "fault_rate": outcome.fault_rate(),
            "eat_measured_ns": outcome.eat(),
            "eat_model_ns": self.model_eat(),
            "t_mem_ns": costs.t_mem(),
            "t_fault_ns": costs.t_fault(&outcome.stats),
            "t_trap_ns": costs.t_trap(),
            "t_read_ns": costs.t_read(),
        });
        for (name, value) in outcome.stats.fields() {
            record[name] = value.into();
        }
        record
    }

    fn model_eat(&self) -> f64 {
        self.costs.eat(self.outcome.references, &self.outcome.stats)
    }

    fn model_error(&self) -> String {
        format!("{:+.1}%", (self.model_eat() / self.outcome.eat() - 1.0) * 100.0)
    }

    /// For a table of several runs.
    fn row(&self) -> Value {
        let (outcome, stats) = (&self.outcome, &self.outcome.stats);
        json!({
            "policy": self.options.policy(),
            "cap": Bytes(stats.cap_bytes).to_string(),
            "faults": stats.faults,
            "major": stats.major_faults,
            "traps": stats.tracking_traps,
            "writebacks": stats.writebacks,
            "fault rate": outcome.fault_rate(),
            "EAT": Nanos(outcome.eat()).to_string(),
            "model EAT": Nanos(self.model_eat()).to_string(),
            "difference": self.model_error(),
        })
    }

    fn write_heading(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "{} on {}, {} thread{}, {} tracking, served {}: {} references, every byte right\n",
            self.pattern(),
            Bytes(self.spec.size as u64),
            self.spec.threads,
            if self.spec.threads == 1 { "" } else { "s" },
            self.options.tracking,
            if self.options.serve == Serve::Inline { "inline" } else { "by thread" },
            self.outcome.references,
        )
    }

    fn write_details(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { options, costs, outcome, .. } = self;
        writeln!(out, "policy      {}\n{}", options.policy(), outcome.stats)?;
        writeln!(out, "elapsed     {}", Nanos(outcome.elapsed.as_nanos() as f64))?;
        writeln!(out, "fault rate  {}", Rate(outcome.fault_rate()))?;
        writeln!(
            out,
            "EAT         {} measured, {} by the model ({})",
            Nanos(outcome.eat()),
            Nanos(self.model_eat()),
            self.model_error(),
        )?;
        writeln!(
            out,
            "model       t_mem {}, t_fault {}, t_trap {}, t_read {}",
            Nanos(costs.t_mem()),
            Nanos(costs.t_fault(&outcome.stats)),
            Nanos(costs.t_trap()),
            Nanos(costs.t_read()),
        )
    }
}

pub fn run(args: Args) -> Result<()> {
    let (spec, variants) = (args.spec()?, args.variants()?);
    let html = create(args.html.as_ref())?;
    match (&args.record, variants.as_slice()) {
        (None, _) => {}
        (Some(path), [options]) => start_recording(path, options.page_bytes()?, options)?,
        _ => return Err(usage("--record takes one run; give one cap and one policy")),
    }
    let runs = variants.into_iter().map(|options| Run::measure(spec, options));
    let runs = runs.collect::<Result<Vec<Run>>>()?;
    if let Some(mut file) = html {
        let plot = |Run { options, outcome, .. }: &Run| {
            let name = format!("{} in {}", options.policy(), Bytes(outcome.stats.cap_bytes));
            (name, outcome.timeline.points().to_vec(), outcome.elapsed)
        };
        let title = format!("{} on {}", runs[0].pattern(), Bytes(spec.size as u64));
        let page = report::run::pages(&title, &runs.iter().map(plot).collect::<Vec<_>>())?;
        file.write_all(page.as_bytes()).context("cannot write the page of plots")?;
    }

    let out = &mut io::stdout().lock();
    if args.output.for_people() {
        runs[0].write_heading(out)?;
    }
    match runs.as_slice() {
        [run] if args.output.json => write_json(out, &run.record())?,
        [run] if args.output.for_people() => run.write_details(out)?,
        _ if args.output.for_people() => {
            write_table(out, &runs.iter().map(Run::row).collect::<Vec<_>>())?;
        }
        _ => args.output.write(out, &runs.iter().map(Run::record).collect::<Vec<_>>())?,
    }
    Ok(())
}
