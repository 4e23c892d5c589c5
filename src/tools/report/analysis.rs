//! What `analyze` found, as sentences, rows and a page of plots.

use anyhow::Result;
use serde_json::{Value, json};

use super::html::Page;
use super::plot::{Axis, Plot, Unit};
use crate::policy::catalogue::OPT;
use crate::tools::analysis::curve::sample_sizes;
use crate::tools::analysis::summary::{Analysis, PolicyAnalysis, WorkingSet};
use crate::units::{Bytes, Nanos};

/// The sizes at which LRU's whole curve is drawn.
const LRU_POINTS: usize = 300;

/// One row a size, with each policy's fault rate.
pub fn rate_rows(found: &Analysis, for_people: bool) -> Vec<Value> {
    let cell = |faults: u64| match found.rate(faults) {
        rate if for_people => Value::from(format!("{:.3}%", rate * 100.0)),
        rate => rate.into(),
    };
    let row = |(index, frames): (usize, &usize)| {
        let mut row = json!({ "frames": frames });
        found.policies.iter().for_each(|p| row[p.policy] = cell(p.faults[index]));
        row
    };
    found.frames.iter().enumerate().map(row).collect()
}

/// One row a cap, with each policy's major faults.
pub fn prediction_rows(found: &Analysis, for_people: bool) -> Vec<Value> {
    let caps = found.predictions.chunk_by(|a, b| a.cap_bytes == b.cap_bytes);
    caps.map(|under| {
        let (cap, frames) = (under[0].cap_bytes, under[0].frames);
        let mut row = if for_people {
            json!({ "cap": Bytes(cap as u64).to_string(), "frames": frames })
        } else {
            json!({ "cap_bytes": cap, "frames": frames })
        };
        under.iter().for_each(|one| row[one.policy] = one.major_faults.into());
        row
    })
    .collect()
}

pub fn facts(found: &Analysis) -> Vec<String> {
    let (Analysis { references, distinct_pages, window, .. }, set) = (found, &found.working_set);
    let size = Bytes((*distinct_pages as u64).saturating_mul(found.page_bytes as u64));
    let mut facts = vec![
        format!("{references} references to {distinct_pages} pages ({size})."),
        format!(
            "Working set over {window} references: mean {:.1} pages, peak {}, {} at the end.",
            set.mean, set.peak, set.last
        ),
        format!(
            "Optimal working set, looking forward: mean {:.1} pages, peak {}.",
            found.optimal_working_set.mean, found.optimal_working_set.peak
        ),
    ];
    // A recording seldom meets a target rate, and is not searched for anomalies unasked.
    if found.recorded_cap_bytes.is_none()
        || found.policies.iter().any(|p| p.frames_for_target.is_some())
    {
        facts.push(target(found));
    }
    if found.anomalies_checked_to > 0 || found.recorded_cap_bytes.is_none() {
        facts.extend(anomalies(found));
    }
    if let Some(cap) = found.recorded_cap_bytes {
        facts.push(format!(
            "A recording holds only faults and traps, so rates are shares of those, and figures \
             for less than its {} are too low.",
            Bytes(cap as u64)
        ));
    }
    facts
}

/// A rate to three significant digits.
fn rounded(rate: f64) -> f64 {
    format!("{rate:.2e}").parse().unwrap_or(rate)
}

fn target(found: &Analysis) -> String {
    let goal = match found.target_eat_ns {
        Some(eat) => {
            format!("an EAT of {} (a fault rate of {})", Nanos(eat), rounded(found.target_rate))
        }
        None => format!("a fault rate of {}", found.target_rate),
    };
    let cap = |p: &PolicyAnalysis| {
        let (frames, bytes) = p.frames_for_target.zip(p.cap_bytes_for_target)?;
        Some(format!("{} {frames} frames ({})", p.policy, Bytes(bytes)))
    };
    let caps: Vec<String> = found.policies.iter().filter_map(cap).collect();
    if caps.is_empty() {
        let least = rounded(found.rate(found.distinct_pages as u64));
        return format!("No cap gives {goal}: first touches alone give a rate of {least}.");
    }
    format!("Smallest cap for {goal}: {}.", caps.join(", "))
}

fn anomalies(found: &Analysis) -> Vec<String> {
    let line = |p: &PolicyAnalysis| {
        let sizes: Vec<String> = p.anomalies.iter().map(usize::to_string).collect();
        format!("Belady's anomaly: {} at {} frames.", p.policy, sizes.join(", "))
    };
    let shown = found.policies.iter().filter(|p| !p.anomalies.is_empty());
    let mut lines: Vec<String> = shown.map(line).collect();
    let (checked, all) = (found.anomalies_checked_to, found.distinct_pages);
    if checked < all && found.policies.iter().any(|p| !matches!(p.policy, "lru" | OPT)) {
        lines.push(format!(
            "{} up to {checked} frames; --anomalies-to all tries all {all} sizes.",
            if lines.is_empty() { "Belady's anomaly: none" } else { "That search went" }
        ));
    } else if lines.is_empty() {
        lines.push("Belady's anomaly: none, at any size.".into());
    }
    lines
}

pub fn page(title: &str, found: &Analysis) -> Result<String> {
    let mut page = Page::new(title);
    facts(found).iter().for_each(|fact| page.paragraph(fact));
    let plots = [
        predictions(found),
        Some(curves(found)),
        Some(tails(found)),
        against_opt(found),
        Some(sets(found)),
    ];
    plots.iter().flatten().try_for_each(|plot| page.plot(plot))?;
    Ok(page.finish())
}

fn frames_axis() -> Axis {
    Axis::log("frames (log scale)", Unit::Count)
}

fn curves(found: &Analysis) -> Plot {
    let point = |frames: usize, faults: u64| (frames as f64, found.rate(faults));
    let line = |p: &PolicyAnalysis| {
        let points = if p.policy == "lru" {
            let sizes = sample_sizes(found.distinct_pages, LRU_POINTS);
            sizes.into_iter().map(|frames| point(frames, found.lru_faults[frames - 1])).collect()
        } else {
            found.frames.iter().zip(&p.faults).map(|(n, faults)| point(*n, *faults)).collect()
        };
        (p.policy.to_owned(), points)
    };
    Plot {
        title: "Miss-ratio curves",
        x: frames_axis(),
        y: Axis::linear("fault rate", Unit::Share),
        lines: found.policies.iter().map(line).collect(),
    }
}

/// The same curves on a log scale, where the low rates that matter for a cap can be told apart.
fn tails(found: &Analysis) -> Plot {
    let mut plot = curves(found);
    let points = plot.lines.iter_mut().flat_map(|(_, points)| points);
    points.for_each(|(_, rate)| *rate *= found.references as f64);
    Plot { title: "Faults", y: Axis::log("faults (log scale)", Unit::Count), ..plot }
}

fn against_opt(found: &Analysis) -> Option<Plot> {
    let least = &found.policies.iter().find(|p| p.policy == OPT)?.faults;
    let line = |p: &PolicyAnalysis| {
        let excess =
            p.faults.iter().zip(least).map(|(faults, opt)| *faults as f64 / *opt as f64 - 1.0);
        (p.policy.to_owned(), found.frames.iter().map(|n| *n as f64).zip(excess).collect())
    };
    Some(Plot {
        title: "Policies against OPT",
        x: frames_axis(),
        y: Axis::linear("faults beyond OPT's", Unit::Share),
        lines: found.policies.iter().map(line).collect(),
    })
}

fn sets(found: &Analysis) -> Plot {
    let points = |set: &WorkingSet| {
        set.samples.iter().map(|(at, size)| (*at as f64, f64::from(*size))).collect()
    };
    Plot {
        title: "Working set",
        x: Axis::linear("references", Unit::Count),
        y: Axis::linear("pages", Unit::Count),
        lines: vec![
            ("looking back".into(), points(&found.working_set)),
            ("looking forward".into(), points(&found.optimal_working_set)),
        ],
    }
}

fn predictions(found: &Analysis) -> Option<Plot> {
    found.predictions.first()?;
    // OPT gets an empty line, so that each policy has the same colour in every plot.
    let line = |p: &PolicyAnalysis| {
        let own = found.predictions.iter().filter(|one| one.policy == p.policy);
        (
            p.policy.to_owned(),
            own.map(|one| (one.cap_bytes as f64, one.major_faults as f64)).collect(),
        )
    };
    Some(Plot {
        title: "Predicted major faults",
        x: Axis::linear("cap", Unit::Bytes),
        y: Axis::linear("major faults", Unit::Count),
        lines: found.policies.iter().map(line).collect(),
    })
}
