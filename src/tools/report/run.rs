//! The page that `run --html` and `bench --html` write.

use std::time::Duration;

use anyhow::Result;

use super::html::Page;
use super::plot::{Axis, Plot, Unit};
use crate::stats::Stats;
use crate::units::{Bytes, Nanos};

/// The most snapshots drawn for a run: about one to a pixel.
const POINTS: usize = 400;
const PARTS: [&str; 4] = ["running", "waiting for I/O", "trapping", "in the pager"];

/// A name, cumulative snapshots of which the last is final, and the time it all took.
pub type Run = (String, Vec<(Duration, Stats)>, Duration);
type Points = Vec<(f64, f64)>;
/// A line that is drawn for each run, and its name.
type Series = (&'static str, fn(&Run) -> Points);

/// The page for one run.
pub fn page(title: &str, timeline: &[(Duration, Stats)], elapsed: Duration) -> Result<String> {
    pages(title, &[(String::new(), timeline.to_vec(), elapsed)])
}

/// One page that sets several runs side by side.
pub fn pages(title: &str, runs: &[Run]) -> Result<String> {
    let mut page = Page::new(title);
    page.table(&summary(runs));
    let time = Axis::linear("time", Unit::Nanos);
    // The first kind comes first for every run, so that a run keeps its colour from plot to plot.
    let lines = |kinds: &[Series]| {
        let of_kind = |&(kind, points): &Series| {
            runs.iter().map(move |run| (captioned(run, kind), points(run)))
        };
        kinds.iter().flat_map(of_kind).collect()
    };
    let faults: [Series; 2] = [
        ("all faults", |run| rates(run, |stats| stats.faults)),
        ("major", |run| rates(run, |stats| stats.major_faults)),
    ];
    page.plot(&Plot {
        title: "Faults over time",
        x: time,
        y: Axis::linear("faults a second", Unit::Count),
        lines: lines(if runs.len() > 1 { &faults[..1] } else { &faults }),
    })?;
    page.plot(&Plot {
        title: "Residency against the cap",
        x: time,
        y: Axis::linear("memory", Unit::Bytes),
        lines: lines(&[
            ("resident", |run| levels(run, |stats| stats.resident_bytes)),
            ("cap", |run| levels(run, |stats| stats.cap_bytes)),
        ]),
    })?;
    page.plot(&Plot {
        title: "Fault latency",
        x: Axis::log("time to serve a fault (log scale)", Unit::Nanos),
        y: Axis::linear("faults", Unit::Count),
        lines: lines(&[("faults in each bucket", histogram)]),
    })?;
    page.bars("Where the time went", &PARTS, &runs.iter().map(time_spent).collect::<Vec<_>>());
    Ok(page.finish())
}

fn captioned((name, ..): &Run, text: &str) -> String {
    if name.is_empty() { text.into() } else { format!("{name}: {text}") }
}

fn last((_, timeline, _): &Run) -> Stats {
    timeline.last().map(|(_, stats)| stats.clone()).unwrap_or_default()
}

fn summary(runs: &[Run]) -> Vec<Vec<String>> {
    let cells = |run: &Run| {
        let (stats, time) = (last(run), |nanos: u64| Nanos(nanos as f64).to_string());
        [
            ("run", run.0.clone()),
            ("elapsed", time(run.2.as_nanos() as u64)),
            ("cap", Bytes(stats.cap_bytes).to_string()),
            ("peak resident", Bytes(stats.peak_resident_bytes).to_string()),
            ("faults", stats.faults.to_string()),
            ("major", stats.major_faults.to_string()),
            ("traps", stats.tracking_traps.to_string()),
            ("evictions", stats.evictions.to_string()),
            ("writebacks", stats.writebacks.to_string()),
            ("stalled", time(stats.wall_stall_ns)),
            ("median fault", time(stats.fault_p50_ns)),
            ("p99 fault", time(stats.fault_p99_ns)),
        ]
    };
    let unnamed = usize::from(runs.iter().all(|run| run.0.is_empty()));
    let header = runs.first().map(|run| cells(run).map(|(name, _)| name.to_owned()));
    let rows = header.into_iter().chain(runs.iter().map(|run| cells(run).map(|(_, cell)| cell)));
    rows.map(|row| row[unnamed..].to_vec()).collect()
}

/// Evenly spaced snapshots that end with the final one, with their times in nanoseconds.
fn thinned((_, timeline, _): &Run) -> impl Iterator<Item = (f64, &Stats)> {
    let kept = timeline.iter().rev().step_by(timeline.len().div_ceil(POINTS).max(1)).rev();
    kept.map(|(at, stats)| (at.as_nanos() as f64, stats))
}

fn levels(run: &Run, level: fn(&Stats) -> u64) -> Points {
    thinned(run).map(|(at, stats)| (at, level(stats) as f64)).collect()
}

/// A total's growth a second, level across each interval between snapshots.
fn rates(run: &Run, total: fn(&Stats) -> u64) -> Points {
    let (mut points, mut then, mut before) = (Vec::new(), 0.0, 0);
    for (now, stats) in thinned(run) {
        if now > then {
            let rate = total(stats).saturating_sub(before) as f64 * 1e9 / (now - then);
            points.extend([(then, rate), (now, rate)]);
            (then, before) = (now, total(stats));
        }
    }
    points
}

/// The outline of the latency histogram's bars.
fn histogram(run: &Run) -> Points {
    let mut points = Points::new();
    for (end, count) in last(run).latency_histogram() {
        // Four buckets of equal width make up each doubling.
        let start = end - (1 << end.saturating_sub(1).max(4).ilog2()) / 4;
        let (start, end, count) = (start as f64, end as f64, count as f64);
        if points.last() == Some(&(start, 0.0)) {
            points.pop();
        } else {
            points.push((start, 0.0));
        }
        points.extend([(start, count), (end, count), (end, 0.0)]);
    }
    points
}

/// A caption, and the share of each of [`PARTS`].
fn time_spent(run: &Run) -> (String, Vec<f64>) {
    let (stats, elapsed) = (last(run), run.2.as_nanos() as u64);
    // The parts are thread time. Here they share the wall time in proportion.
    let scale = stats.wall_stall_ns as f64 / stats.stall_ns.max(1) as f64;
    let [io, delivery, pager] = [stats.io_stall_ns, stats.delivery_stall_ns, stats.pager_stall_ns]
        .map(|n| n as f64 * scale);
    let nanos = [elapsed.saturating_sub(stats.wall_stall_ns) as f64, io, delivery, pager];
    let whole = nanos.iter().sum::<f64>().max(1.0);
    let parts = PARTS.iter().zip(nanos).map(|(part, nanos)| format!("{part} {}", Nanos(nanos)));
    let caption = parts.collect::<Vec<_>>().join(", ");
    (captioned(run, &caption), nanos.map(|part| part / whole).to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snapshot(seconds: u64, faults: u64) -> (Duration, Stats) {
        let mut stats = Stats::default();
        stats.faults = faults;
        (Duration::from_secs(seconds), stats)
    }

    #[test]
    fn rates_come_from_the_growth_between_snapshots() {
        let timeline = vec![snapshot(0, 0), snapshot(2, 100), snapshot(2, 100), snapshot(3, 110)];
        let points = rates(&(String::new(), timeline, Duration::ZERO), |stats| stats.faults);
        assert_eq!(points, [(0.0, 50.0), (2e9, 50.0), (2e9, 10.0), (3e9, 10.0)]);
    }

    #[test]
    fn a_title_stays_text_and_an_empty_run_still_gets_its_plots() {
        let html = page("<script>&", &[], Duration::ZERO).unwrap();
        assert!(html.contains("<h1>&lt;script&gt;&amp;</h1>") && !html.contains("<script>"));
        assert!(!html.contains("NaN"));
        assert_eq!(html.matches("<svg").count(), 3);
    }
}
