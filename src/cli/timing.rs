//! The times behind an effective access time: as given, or measured on this machine.

use std::hint::black_box;
use std::time::Duration;
use std::time::Instant;

use anyhow::Result;

use crate::options::Options;
use crate::policy;
use crate::tools::replay::Replayer;
use crate::units::Nanos;

/// Where the times for the effective access time come from.
#[derive(clap::Args)]
pub struct Timing {
    /// The time of a memory access, for the effective access time (EAT)
    #[arg(long, value_name = "TIME", default_value = "100ns", value_parser = parse_time)]
    #[arg(requires = "t_fault")]
    t_mem: f64,
    /// The time of a fault, like 8ms; adds EAT to the results
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    t_fault: Option<f64>,
    /// Measure both times on this machine, and add EAT to the results
    #[arg(long, conflicts_with_all = ["t_mem", "t_fault"])]
    measure: bool,
}

/// Reads `100ns`, `25us`, `8ms` or `1s` as nanoseconds.
pub fn parse_time(text: &str) -> Result<f64, String> {
    let lower = text.trim().to_lowercase();
    let units = [("ns", 1.0), ("us", 1e3), ("µs", 1e3), ("μs", 1e3), ("ms", 1e6), ("s", 1e9)];
    let nanos = units.into_iter().find_map(|(unit, scale)| {
        Some(lower.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    });
    let time = nanos.filter(|nanos| nanos.is_finite() && *nanos >= 0.0);
    time.ok_or_else(|| "give a time with its unit, like 100ns, 25us or 8ms".into())
}

/// The nanoseconds that an access and a fault take.
#[derive(Clone, Copy)]
pub struct Times {
    pub memory: f64,
    pub fault: f64,
}

impl Times {
    /// The effective access time at a fault rate.
    pub fn eat(self, rate: f64) -> f64 {
        (1.0 - rate) * self.memory + rate * self.fault
    }
}

impl Timing {
    /// The times for EAT, if it was asked for.
    pub fn times(
        &self,
        options: impl FnOnce() -> crate::error::Result<Options>,
    ) -> Result<Option<Times>> {
        if !self.measure {
            return Ok(self.t_fault.map(|fault| Times { memory: self.t_mem, fault }));
        }
        let times = Times { memory: measure_memory(), fault: measure_fault(&options()?)? };
        let (memory, fault) = (Nanos(times.memory), Nanos(times.fault));
        eprintln!("pagecap: measured {memory} for a memory access and {fault} for a fault");
        Ok(Some(times))
    }
}

/// Times a load that misses the processor's caches.
fn measure_memory() -> f64 {
    const WORDS: usize = 1 << 23;
    const LOADS: usize = 1 << 19;
    // A full-period generator: each load names the next, so none can be prefetched or overlapped.
    let next = |at: usize| at.wrapping_mul(1_664_525).wrapping_add(1_013_904_223) % WORDS;
    let chain: Vec<usize> = (0..WORDS).map(next).collect();
    let start = Instant::now();
    black_box((0..LOADS).fold(0, |at, _| chain[at]));
    nanos_each(start, LOADS)
}

/// Times a fault that reads a page from swap.
fn measure_fault(options: &Options) -> Result<f64> {
    const PAGES: usize = 1024;
    const FRAMES: usize = 16;
    let mut replayer = Replayer::new(options, policy::catalogue::live("fifo")?.1(), FRAMES, PAGES)?;
    (0..PAGES).try_for_each(|page| replayer.touch(page, true))?;
    let start = Instant::now();
    // An odd stride visits every page once, out of the order in which they were stored.
    (0..PAGES).try_for_each(|step| replayer.touch(step * 389 % PAGES, false))?;
    Ok(nanos_each(start, PAGES))
}

pub fn nanos_each(start: Instant, count: usize) -> f64 {
    start.elapsed().as_nanos() as f64 / count.max(1) as f64
}

pub fn positive(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite() && *number > 0.0)
}

/// A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [("", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0)];
    let in_unit =
        |(unit, seconds): (&str, f64)| Some(positive(text.trim().strip_suffix(unit)?)? * seconds);
    let seconds =
        units.into_iter().find_map(in_unit).or(parse_time(text).ok().map(|nanos| nanos / 1e9));
    let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    limit.filter(|limit| !limit.is_zero()).ok_or_else(|| "give a time, like 90s, 10m or 2h".into())
}
