//! `pagecap top`: what each tenant of a running pager is doing.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

use crate::stats::Stats;
use crate::tenancy::client::Target;
use crate::tenancy::control::{Request, Row};
use crate::units::{Bytes, Nanos};

const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const HISTORY: usize = 30;
const HEADING: &str = "     id name       state    cap resident    wset faults/s traps/s  read/s write/s stall     p50     p99";

/// Watch the tenants of a run, or of a program that has a pager
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap top
  pagecap top 4242 --interval 0.5
  pagecap top 4242 --json --count 10 > samples.jsonl

In a terminal it redraws the screen until Ctrl-C. Piped, it prints a line for each tenant each time.")]
pub struct Args {
    /// The `pagecap run` process or any under it, or a program with a pager [default: all of yours]
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,
    /// Seconds between samples
    #[arg(long, short, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
    /// Stop after this many samples
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print a line of JSON for each pager each time
    #[arg(long)]
    json: bool,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .trim_end_matches('s')
        .parse()
        .ok()
        .filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give seconds from 0.01 up, such as 0.5")
}

/// A row, with its totals turned into what happened in one interval.
struct Sample {
    row: Row,
    change: Stats,
    seconds: f64,
    /// Resident bytes and faults a second, oldest first.
    history: VecDeque<[f64; 2]>,
}

impl Sample {
    fn new(row: Row, before: Option<Self>, seconds: f64) -> Self {
        let change =
            row.stats.since(before.as_ref().map_or(&Stats::default(), |sample| &sample.row.stats));
        let mut history = before.map(|sample| sample.history).unwrap_or_default();
        history.push_back([change.resident_bytes as f64, change.faults as f64 / seconds]);
        history.drain(..history.len().saturating_sub(HISTORY));
        Self { row, change, seconds, history }
    }

    /// Faults, traps, bytes read and bytes written, each a second.
    fn rates(&self) -> [f64; 4] {
        let Stats {
            faults,
            tracking_traps,
            sampling_traps,
            pages_read,
            writebacks,
            page_bytes,
            ..
        } = self.change;
        let counts = [
            faults,
            tracking_traps + sampling_traps,
            pages_read * page_bytes,
            writebacks * page_bytes,
        ];
        counts.map(|count| count as f64 / self.seconds)
    }

    fn stall_share(&self) -> f64 {
        (self.change.wall_stall_ns as f64 / 1e9 / self.seconds).min(1.0)
    }

    fn record(&self) -> Value {
        let [faults, traps, read, written] = self.rates();
        let mut record = json!({
            "id": self.row.id,
            "name": self.row.name,
            "suspended": self.row.suspended,
            "faults_per_second": faults,
            "traps_per_second": traps,
            "read_bytes_per_second": read,
            "written_bytes_per_second": written,
            "stall_share": self.stall_share(),
            "interval_p50_ns": self.change.fault_p50_ns,
            "interval_p99_ns": self.change.fault_p99_ns,
        });
        self.row.stats.fields().for_each(|(name, value)| record[name] = value.into());
        record
    }

    fn line(&self) -> String {
        let ([faults, traps, read, written], change) = (self.rates(), &self.change);
        // One word each, so that the lines split on spaces.
        let size = |bytes: f64| Bytes(bytes as u64).to_string().replace(' ', "").replace("iB", "");
        let time = |nanos: u64| {
            if nanos == 0 { "-".into() } else { Nanos(nanos as f64).to_string().replace(' ', "") }
        };
        format!(
            "{:>7} {:<10.10} {:<5} {:>6} {:>8} {:>7} {faults:>8.0} {traps:>7.0} {:>7} {:>7} {:>4.0}% {:>7} {:>7}",
            if self.row.id > u64::from(u32::MAX) || self.row.id == 0 {
                "-".into()
            } else {
                self.row.id.to_string()
            },
            self.row.name.replace(' ', "-"),
            if self.row.suspended { "held" } else { "on" },
            size(change.cap_bytes as f64),
            size(change.resident_bytes as f64),
            size(change.working_set_bytes as f64),
            size(read),
            size(written),
            self.stall_share() * 100.0,
            time(change.fault_p50_ns),
            time(change.fault_p99_ns),
        )
    }

    fn sparklines(&self) -> String {
        let [resident, faults] = [0, 1].map(|which| {
            let values = self.history.iter().map(|point| point[which]);
            let top = values.clone().fold(1.0, f64::max);
            values.map(|value| BARS[(value / top * 8.0).ceil() as usize]).collect::<String>()
        });
        format!("{:8}resident {resident:<HISTORY$}  faults {faults}", "")
    }
}

/// One pager, as last seen.
struct Watched {
    target: Target,
    at: Instant,
    samples: Vec<Sample>,
}

impl Watched {
    fn refresh(&mut self) -> Result<()> {
        let rows = self.target.ask(Request::Status)?;
        let seconds = std::mem::replace(&mut self.at, Instant::now()).elapsed().as_secs_f64();
        let key = |row: &Row| (row.id, row.name.clone());
        let mut before: BTreeMap<_, Sample> =
            self.samples.drain(..).map(|s| (key(&s.row), s)).collect();
        for row in rows {
            let earlier = before.remove(&key(&row));
            self.samples.push(Sample::new(row, earlier, seconds));
        }
        Ok(())
    }
}

/// Draws over the last screen, cut to the terminal's size.
fn draw(out: &mut impl Write, watched: &[Watched]) -> io::Result<()> {
    let size =
        terminal_size::terminal_size().map_or((120, 40), |(width, height)| (width.0, height.0));
    let samples = watched.iter().flat_map(|pager| &pager.samples);
    let lines = samples.flat_map(|sample| [sample.line(), sample.sparklines()]);
    write!(out, "\x1b[H\x1b[7m{HEADING:.0$}\x1b[m\x1b[K", size.0.into())?;
    for line in lines.take(usize::from(size.1).saturating_sub(2)) {
        write!(out, "\n{line:.0$}\x1b[K", usize::from(size.0) - 1)?;
    }
    writeln!(out, "\x1b[J")
}

pub fn run(args: Args) -> Result<()> {
    let mut watched = Vec::new();
    for target in Target::find(args.pid)? {
        let mut pager = Watched { target, at: Instant::now(), samples: Vec::new() };
        pager.refresh()?;
        pager.samples.iter_mut().for_each(|sample| sample.history.clear());
        watched.push(pager);
    }
    let (out, start) = (&mut io::stdout().lock(), Instant::now());
    let screen = out.is_terminal() && !args.json;
    if !screen && !args.json {
        writeln!(out, "{HEADING}")?;
    }
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        std::thread::sleep(args.interval);
        watched.retain_mut(|pager| pager.refresh().is_ok());
        if watched.is_empty() {
            break;
        } else if screen {
            draw(out, &watched)?;
        }
        for Watched { samples, .. } in watched.iter().filter(|_| !screen) {
            if args.json {
                let mut record = samples[0].record();
                record["elapsed_ns"] = (start.elapsed().as_nanos() as u64).into();
                record["tenants"] = samples[1..].iter().map(Sample::record).collect();
                writeln!(out, "{record}")?;
            } else {
                samples.iter().try_for_each(|sample| writeln!(out, "{}", sample.line()))?;
            }
        }
        out.flush()?;
    }
    Ok(())
}
