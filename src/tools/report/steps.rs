//! The textbook frame table: one line for each reference.

use std::io::{self, Write};

use serde_json::{Map, Value};

use super::output::write_table;
use crate::policy::{Frame, Page};
use crate::tools::sim::{Outcome, Simulator};
use crate::tools::trace::Trace;

/// The most references that are drawn.
pub const MAX_REFERENCES: usize = 10_000;
/// The most frames that are drawn.
pub const MAX_FRAMES: usize = 64;

/// Explains the table's marks.
pub const LEGEND: &str = "Each line shows the frames after its reference. R: referenced, M: \
                          modified, >: the hand.";

/// Plays `trace` on an empty simulator of `frames` frames, and draws each step.
pub fn write(
    out: &mut impl Write,
    mut simulator: Simulator,
    frames: usize,
    trace: &Trace,
) -> io::Result<()> {
    let name = |Page(page)| {
        trace.about.names.get(page as usize).cloned().unwrap_or_else(|| page.to_string())
    };
    let mut rows = Vec::new();
    for &reference in &trace.references {
        let outcome = simulator.step(reference);
        let mark = if reference.write { "w" } else { "" };
        let mut row = Map::new();
        row.insert("step".into(), simulator.counts.references.into());
        row.insert("page".into(), format!("{}{mark}", name(Page(reference.page))).into());
        for frame in (0..frames as u32).map(Frame) {
            row.insert(format!("frame {}", frame.0), cell(&simulator, frame, name).into());
        }
        row.insert("result".into(), describe(outcome, name).into());
        rows.push(Value::Object(row));
    }
    write_table(out, &rows)
}

fn cell(simulator: &Simulator, frame: Frame, name: impl Fn(Page) -> String) -> String {
    let Some(page) = simulator.page_in(frame).map(name) else { return " .".into() };
    let (bits, policy) = (simulator.bits(), simulator.policy());
    let pointer = if policy.hand() == Some(frame) { '>' } else { ' ' };
    let referenced = if bits.referenced(frame) { 'R' } else { '-' };
    let modified = if bits.written(frame) { 'M' } else { '-' };
    format!("{pointer}{page} {referenced}{modified}")
}

fn describe(outcome: Outcome, name: impl Fn(Page) -> String) -> String {
    match outcome {
        Outcome::Hit => "hit".into(),
        Outcome::Filled => "fault".into(),
        Outcome::Replaced { victim, written_back } => {
            let page = name(victim);
            format!("fault, evicts {page}{}", if written_back { " (written back)" } else { "" })
        }
    }
}
