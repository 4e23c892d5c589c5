//! `pagecap run`: an unmodified program under a cap.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::common::{REFERENCES_VALUE, create, fail, start_recording, usage};
use super::settings::Settings;
use super::timing::{parse_duration, positive};
use crate::options::{Options, TABLE};
use crate::store::folder;
use crate::supervisor::{self, Outcome, Plan, child, program};
use crate::sys::info::page_size;
use crate::tenancy::link::RunKey;
use crate::tenancy::link::uncapped_notice;
use crate::tenancy::sharing::messages::Note;
use crate::tools::measure::counters::Counters;
use crate::tools::measure::launch::Launcher;
use crate::tools::measure::references::{Method, References, Source};
use crate::tools::report;
use crate::tools::report::output::{STATS_VERSION, write_json};
use crate::units::parse_size;
use crate::units::{Bytes, Nanos, Rate};
use crate::{gate, sys};

const NO_CAP: &str = "no cap is set, and no cgroup limits this process's memory; give one, like --cap 512M \
                      or --cap 75% (of RAM), or set PAGECAP_CAP. If there is a limit that cannot be \
                      seen from here, give it with --limit";
/// The status of a run that `--give-up-after` has ended.
const GAVE_UP: u8 = 123;

#[derive(Clone, Copy)]
enum ApparentLimit {
    Bytes(u64),
    Times(f64),
}

fn parse_apparent_limit(text: &str) -> Result<ApparentLimit, String> {
    let limit = match text.trim().strip_suffix(['x', 'X']) {
        Some(times) => positive(times).map(ApparentLimit::Times),
        None => {
            parse_size(text).ok().filter(|it| *it > 0).map(|it| ApparentLimit::Bytes(it as u64))
        }
    };
    limit.ok_or_else(|| "give a size, like 8G, or a multiple of the real limit, like 4x".into())
}

fn parse_limit(text: &str) -> Result<usize, String> {
    const LEAST: usize = 8 << 20;
    let too_small =
        || format!("nothing runs in less than {}; write it like 512M", Bytes(LEAST as u64));
    Some(parse_size(text)?).filter(|limit| *limit >= LEAST).ok_or_else(too_small)
}

/// Run a program, and all that it starts, under a memory cap
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap run --cap 256M -- sort -S 2G big.txt
  pagecap run --cap 1G --stats stats.json --html report.html -- python3 job.py
  pagecap run --cap auto:4G -- make -j4
  pagecap run -- node build.js    # in a container: the cap follows its memory limit

The exit status is the program's; or 123 if the run was given up, 125 if pagecap fails, 126 if the
program cannot be run or capped, and 127 if it is not found.")]
pub struct Args {
    /// Print no summary, and no notices
    #[arg(long, short)]
    quiet: bool,
    /// The memory limit, where the cgroup that sets it cannot be seen
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    limit: Option<usize>,
    /// What the program reads as its cgroup's limit, so that a runtime sizes its heap by that
    #[arg(long, value_name = "SIZE|Nx", value_parser = parse_apparent_limit)]
    apparent_limit: Option<ApparentLimit>,
    /// If nothing can be capped here, say so, and run the program anyway
    #[arg(long)]
    best_effort: bool,
    /// End a run that has thrashed for this long, like 90s or 10m, with status 123
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    give_up_after: Option<Duration>,
    /// Write the statistics as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Write a page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the references that the pager sees, for `analyze`, `sim` and `replay`
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Where the count of references for a fault rate and an effective access time comes from; auto takes
    /// the processor's counters if there are any, and counters and valgrind first run the program uncapped
    #[arg(long, value_name = REFERENCES_VALUE, default_value = "auto")]
    references: Method,
    #[command(flatten)]
    settings: Settings,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    /// The options, with the defaults of a run.
    fn options(&self) -> Result<Options> {
        let mut options = self.settings.options()?;
        let setting = TABLE.iter().find(|setting| setting.name == "load-control");
        let is_set = self.settings.given.iter().any(|(name, _)| *name == "load-control")
            || setting
                .and_then(|it| std::env::var_os(it.variable()))
                .is_some_and(|it| !it.is_empty());
        options.load_control |= !is_set;
        Ok(options)
    }

    fn plan(&self, mut options: Options) -> Result<Plan> {
        let mut notices = Vec::new();
        let limit = sys::cgroup::tightest_limit().into_iter().chain(self.limit).min();
        let follows_limit = options.cap.is_none();
        let cap = options.cap.or(limit).ok_or_else(|| usage(NO_CAP))?;
        options.cap = Some(cap);
        folder::choose(&mut options, &mut notices);
        gate::check(&options)?;
        options.clone().for_heap()?;
        let from_variables = TABLE.iter().filter_map(|setting| {
            Some((
                setting.name,
                std::env::var(setting.variable()).ok().filter(|text| !text.is_empty())?,
            ))
        });
        let mut settings: Vec<(&str, String)> =
            from_variables.chain(self.settings.given.clone()).collect();
        // The program may change its folder.
        let absolute = |path: &PathBuf| {
            let path =
                std::path::absolute(path).with_context(|| format!("cannot find {path:?}"))?;
            path.into_os_string()
                .into_string()
                .map_err(|name| usage(format!("{name:?} is not UTF-8; rename it")))
        };
        // What depends on the place is settled here, once for all processes.
        settings.retain(|(name, _)| !["cap", "swap-dir", "swap-limit"].contains(name));
        settings.push(("cap", format!("{}{cap}", if options.auto_cap { "auto:" } else { "" })));
        settings.extend(options.swap_limit.map(|limit| ("swap-limit", limit.to_string())));
        settings.push((
            "swap-dir",
            options.swap_dirs.iter().map(absolute).collect::<Result<Vec<_>>>()?.join(":"),
        ));
        settings
            .extend(self.record.as_ref().map(absolute).transpose()?.map(|path| ("record", path)));
        let in_whole_pages = |bytes: u64| (bytes - bytes % page_size() as u64).to_string();
        let apparent_limit = self.apparent_limit.zip(limit).map(|both| match both {
            (ApparentLimit::Bytes(bytes), _) => bytes,
            (ApparentLimit::Times(times), real) => ((real as f64 * times) as u64).min(1 << 52),
        });
        settings.extend(apparent_limit.map(|it| (RunKey::APPARENT_LIMIT, in_whole_pages(it))));
        let program = program::check(program::find(&self.command[0])?)?;
        Ok(Plan {
            options,
            settings,
            program,
            command: self.command.clone(),
            quiet: self.quiet,
            follows_limit,
            limit: self.limit.map(|limit| limit as u64),
            best_effort: self.best_effort,
            give_up_after: self.give_up_after,
            notices,
        })
    }

    fn record(&self, outcome: &Outcome, references: Option<References>) -> Value {
        let Outcome { stats, elapsed, status, .. } = outcome;
        let mut record = json!({
            "format_version": STATS_VERSION,
            "command": self.command.iter().map(|word| word.to_string_lossy()).collect::<Vec<_>>(),
            "exit_code": status.code(),
            "signal": status.signal(),
            "mode": "full",
            "userfaultfd": outcome.has_userfaultfd,
            "processes": outcome.processes,
            "uncapped": outcome.uncapped.keys().collect::<Vec<_>>(),
            "shared_on_disk_bytes": outcome.shared_on_disk_bytes,
            "shared_in_ram": outcome.shared_memory.iter().filter_map(|note| match note {
                Note::InRam { name, .. } => Some(name),
                Note::Warning { .. } => None,
            }).collect::<Vec<_>>(),
            "elapsed_ns": elapsed.as_nanos() as u64,
            "faults_per_second": stats.faults as f64 / elapsed.as_secs_f64(),
            "outside_bytes": outcome.outside_bytes,
            "peak_rss_bytes": outcome.peak_rss_bytes,
            "oom_kills": outcome.kills.count,
            "swap_full": outcome.kills.swap_full,
            "suggested_limit_bytes": outcome.suggested_limit.ok(),
        });
        stats.fields().for_each(|(name, value)| record[name] = value.into());
        references.inspect(|references| references.add_to(&mut record));
        record
    }

    fn summary(&self, outcome: &Outcome, references: Option<References>) -> String {
        let Outcome { stats, elapsed, status, processes, .. } = outcome;
        let nanos = elapsed.as_nanos() as f64;
        let mut text = format!(
            "{:?} ended after {} ({status}); {processes} process{}\n{stats}\n\
             rate        {:.0} faults a second\n\
             outside     {} stayed outside the cap",
            self.command[0],
            Nanos(nanos),
            if *processes == 1 { "" } else { "es" },
            stats.faults as f64 / elapsed.as_secs_f64(),
            Bytes(outcome.outside_bytes),
        );
        if outcome.shared_on_disk_bytes > 0 {
            let size = Bytes(outcome.shared_on_disk_bytes);
            text += &format!("\nshared      {size} of shared memory was paged to the swap folder");
        }
        for note in &outcome.shared_memory {
            if let Note::InRam { text: sentence, .. } = note {
                text += &format!("\nshared      {sentence}");
            }
        }
        if !outcome.waited.is_zero() {
            let waited = Nanos(outcome.waited.as_nanos() as f64);
            text += &format!("\nturns       processes ran in turn, and waited for {waited} in all");
        }
        if stats.evictions > 0 || outcome.shared_on_disk_bytes > 0 {
            text += &match outcome.suggested_limit {
                Ok(limit) => format!("\nlimit       {}M would hold the whole run", limit >> 20),
                Err(reason) => {
                    format!("\nlimit       what the run needs is not known, as {reason}")
                }
            };
        }
        if let Some(references) = references {
            let rate = Rate(references.average(stats.faults as f64));
            let eat = Nanos(references.average(nanos));
            text += &format!(
                "\nreferences  {references}\nfault rate  {rate}\nEAT         {eat} measured"
            );
        }
        text
    }

    /// The count that is known before the capped run, if there is to be one.
    fn count_first(&self, options: &Options) -> Result<Option<References>> {
        let count = match self.references {
            Method::Given(count) => return Ok(Some(References { count, source: Source::Given })),
            Method::Auto | Method::Off => return Ok(None),
            Method::Counters => References::under_counters,
            Method::Valgrind => References::under_valgrind,
        };
        self.references.check()?;
        if !self.quiet {
            sys::stderr::say("counting references in an uncapped run, whose output is dropped");
        }
        let mut launcher = Launcher::new(options)?;
        let references = count(&self.command, &mut launcher)?;
        launcher.close().map(|()| Some(references))
    }

    /// Under `--best-effort`, becomes the program. Otherwise, or if that fails too, it returns an error.
    fn go_on_uncapped(&self, cause: anyhow::Error) -> anyhow::Error {
        if !self.best_effort {
            return cause;
        }
        let program = match program::find(&self.command[0]) {
            Ok(program) => program,
            Err(refusal) => return refusal.into(),
        };
        sys::stderr::say(&format!("running {:?} with no cap: {cause:#}", self.command[0]));
        let mut command = Command::new(&program);
        command.arg0(&self.command[0]).args(&self.command[1..]);
        let cause = child::exec_uncapped(command);
        program::Refusal::Unfit(format!("cannot run {program:?}: {cause}")).into()
    }

    fn run(&self) -> Result<Outcome> {
        let plan = self.plan(self.options()?).map_err(|cause| self.go_on_uncapped(cause))?;
        let (stats, html) = (create(self.stats.as_ref())?, create(self.html.as_ref())?);
        if let Some(path) = &self.record {
            start_recording(path, sys::info::page_size(), &plan.options)?;
        }
        let counted = self.count_first(&plan.options)?;
        let counts = self.references == Method::Auto && (!self.quiet || stats.is_some());
        let counters = counts.then(Counters::open).and_then(Result::ok);
        let outcome = supervisor::run(plan).map_err(|cause| self.go_on_uncapped(cause))?;
        let during = |counters| References::from_counters(counters, Source::CountersWithPager).ok();
        let references = counted.or(counters.and_then(during));
        if !self.quiet {
            sys::stderr::say(&self.summary(&outcome, references));
        }
        outcome
            .uncapped
            .iter()
            .for_each(|(name, reason)| sys::stderr::say(&uncapped_notice(name, reason)));
        for note in &outcome.shared_memory {
            if let Note::Warning { text } = note {
                sys::stderr::say(text);
            }
        }
        if outcome.kills.count > 0 {
            sys::stderr::say(&outcome.kills.to_string());
        }
        if let Some(mut file) = stats {
            write_json(&mut file, &self.record(&outcome, references))
                .context("cannot write the statistics")?;
        }
        if let Some(mut file) = html {
            let title = self.command.join(" ".as_ref());
            let page = report::run::page(
                &title.to_string_lossy(),
                outcome.timeline.points(),
                outcome.elapsed,
            )?;
            file.write_all(page.as_bytes()).context("cannot write the page of plots")?;
        }
        Ok(outcome)
    }
}

pub fn run(args: Args) -> ExitCode {
    match args.run() {
        Ok(outcome) if outcome.gave_up => GAVE_UP.into(),
        Ok(outcome) => child::end_like(outcome.status),
        Err(error) => fail(&error, 125),
    }
}
