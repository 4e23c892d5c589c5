//! `pagecap sweep`: how little memory a program can run in, and under which policy.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::common::{REFERENCES_VALUE, create};
use super::settings::Settings;
use super::timing::{parse_duration, positive};
use crate::gate;
use crate::options::{Options, minimum_cap};
use crate::store::folder;
use crate::supervisor::program;
use crate::tools::measure::launch::Launcher;
use crate::tools::measure::references::Method;
use crate::tools::measure::sweep::{Cap, Plan, Sweep};
use crate::tools::report::output::{Output, write_table};
use crate::tools::report::sweep::Report;
use crate::tools::sim;
use crate::units::parse_size;

/// Run a program under several caps and policies, and find the smallest cap that is fast enough
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap sweep -- python3 job.py
  pagecap sweep --cap 25%,50%,64M --policy clock,lru --html sweep.html -- sort <big.txt

The program runs once with no cap, and then once for each cap and policy. Every run gets the same standard
input, and what it prints is dropped. The exit status is 0 if the uncapped run succeeds.")]
pub struct Args {
    /// Sizes, or shares of the uncapped peak
    #[arg(long, value_name = "SIZE|PERCENT,...", value_delimiter = ',', value_parser = parse_cap)]
    #[arg(default_value = "100%,75%,50%,25%")]
    cap: Vec<Cap>,
    /// Replacement policies, or `all` [default: the default policy]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    policy: Vec<String>,
    /// Mark the smallest cap that takes at most this many times the uncapped time
    #[arg(long, value_name = "RATIO", default_value = "2", value_parser = parse_slowdown)]
    target_slowdown: f64,
    /// Runs for each row; the one of median time is shown
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// The time limit for each run, like 90s or 10m [default: for capped runs, 100 times the uncapped time,
    /// and at least a minute]
    #[arg(long, visible_alias = "time-limit", value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Where the count of references for a fault rate and an effective access time comes from; auto takes
    /// the processor's counters if there are any, and valgrind costs one more run
    #[arg(long, value_name = REFERENCES_VALUE, default_value = "auto")]
    references: Method,
    /// Write a page with the table and the curves
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    settings: Settings,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

fn parse_cap(text: &str) -> Result<Cap, String> {
    let Some(percent) = text.trim().strip_suffix('%') else {
        return parse_size(text).map(|bytes| Cap::Bytes(bytes as u64));
    };
    let share =
        positive(percent).filter(|percent| *percent <= 1000.0).map(|percent| percent / 100.0);
    share.map(Cap::Share).ok_or_else(|| "give a share above 0% and up to 1000%, like 50%".into())
}

fn parse_slowdown(text: &str) -> Result<f64, String> {
    let ratio =
        positive(text.trim().trim_end_matches(['x', 'X', '×'])).filter(|ratio| *ratio >= 1.0);
    ratio.ok_or_else(|| "give a ratio of 1 or more, like 1.5".into())
}

impl Args {
    /// Checks all that can be checked before the first run.
    fn plan(&self) -> Result<(Plan, Options)> {
        let mut options = self.settings.options()?;
        folder::choose(&mut options, &mut Vec::new());
        gate::check(&options)?;
        let least_cap = minimum_cap(options.page_bytes()?);
        for cap in &self.cap {
            let cap = if let Cap::Bytes(bytes) = *cap { bytes as usize } else { least_cap };
            Options { cap: Some(cap), ..options.clone() }.for_heap()?.cap_bytes()?;
        }
        let mut policies = sim::live_policies_named(&self.policy)?;
        if policies.is_empty() {
            policies.push(options.policy());
        }
        program::check(program::find(&self.command[0])?)?;
        self.references.check()?;
        let plan = Plan {
            command: self.command.clone(),
            caps: self.cap.clone(),
            least_cap: least_cap as u64,
            policies,
            flags: self
                .settings
                .given
                .iter()
                .map(|(name, text)| format!("--{name}={text}"))
                .collect(),
            runs: self.runs,
            limit: self.timeout,
            references: self.references,
        };
        Ok((plan, options))
    }
}

pub fn run(args: Args) -> Result<()> {
    let (plan, options) = args.plan()?;
    let html = create(args.html.as_ref())?;
    let (mut launcher, mut sweep) = (Launcher::new(&options)?, Sweep::new(&plan));
    let progress = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(
            "{spinner} run {pos} of {len}, {msg} ({elapsed} so far)",
        )?)
        .with_finish(ProgressFinish::AndClear);
    progress.enable_steady_tick(Duration::from_millis(500));
    let measured = sweep.measure(&plan, &mut launcher, &progress);
    drop((progress, launcher));

    let command = args.command.iter().map(|word| word.to_string_lossy().into_owned());
    let report = Report::new(&sweep, command.collect(), args.target_slowdown);
    if !report.is_empty() {
        let page = html.map(|mut file| anyhow::Ok(file.write_all(report.page()?.as_bytes())?));
        let out = &mut io::stdout().lock();
        if args.output.for_people() {
            write_table(out, &report.table())?;
            writeln!(out, "\n{}", report.conclusions().join("\n"))?;
        } else {
            args.output.write(out, &report.records())?;
        }
        page.transpose().context("cannot write the page of plots")?;
    }
    measured?;
    if let Some(failure) = sweep.rows[0].typical().and_then(|run| run.failure()) {
        bail!("with no cap, the program {failure}");
    }
    Ok(())
}
