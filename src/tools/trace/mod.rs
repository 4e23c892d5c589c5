//! Traces of page references, read from the forms that people keep them in.

mod block;
mod detect;
mod format;
mod layout;
mod lines;
mod oracle;
mod parse;
mod recorded;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod word;

use std::io::{BufRead, Read};

use anyhow::Result;

pub use self::format::{Format, Hints, Reference};
use self::lines::{LONGEST_LINE, Line, Lines, bad_line};
use self::parse::Parser;
pub use self::recorded::{Event, Recording};
use self::source::Source;
use crate::error::Error;
use crate::units::Bytes;

/// The lines that are looked at to tell the form.
const SAMPLE_LINES: usize = 1000;
const BATCH: usize = 8192;

/// What reading a trace showed, besides its references.
#[derive(Debug, Default)]
pub struct About {
    /// The form it was taken for, in words.
    pub form: String,
    /// The names of pages 0, 1, ..., if it had names in place of numbers.
    pub names: Vec<String>,
    pub recording: Option<Recording>,
}

/// A trace in memory.
#[derive(Default)]
pub struct Trace {
    pub references: Vec<Reference>,
    pub about: About,
}

/// Reads a whole trace. `each` gets its references in batches, and `event` a recording's events.
pub fn read(
    bytes: impl Read,
    hints: &Hints<'_>,
    mut each: impl FnMut(&[Reference]),
    mut event: impl FnMut(Event),
) -> Result<About> {
    let (mut batch, mut any) = (Vec::with_capacity(BATCH), false);
    let mut emit = |reference| {
        batch.push(reference);
        if batch.len() == BATCH {
            each(&batch);
            batch.clear();
            any = true;
        }
    };
    let about = match source::decode(bytes, hints.format)? {
        Source::Text(text) => read_text(text, hints, &mut emit)?,
        Source::OracleGeneral(bytes) => {
            About { form: oracle::read(bytes, &mut emit)?, ..About::default() }
        }
        Source::Recorded(bytes) => {
            let recording = recorded::read(bytes, |happened| {
                happened.reference().into_iter().for_each(&mut emit);
                event(happened);
            })?;
            About { form: describe(recording), names: Vec::new(), recording: Some(recording) }
        }
    };
    if !any && batch.is_empty() {
        let why = match about.recording {
            Some(_) => "the recording holds no faults: the program touched no paged memory",
            None => "the trace has no references; give some, like 7,0,1w",
        };
        return Err(Error::Invalid(why.into()).into());
    }
    each(&batch);
    Ok(about)
}

fn describe(Recording { cap_bytes, processes, cut_short, .. }: Recording) -> String {
    format!(
        "a recording of {processes} process{} under a cap of {}{}",
        if processes == 1 { "" } else { "es" },
        Bytes(cap_bytes as u64),
        if cut_short { "; it was cut short, and is read up to its last whole chunk" } else { "" }
    )
}

fn read_text(
    text: impl BufRead,
    hints: &Hints<'_>,
    emit: &mut impl FnMut(Reference),
) -> Result<About> {
    let (mut lines, mut sample, mut bytes) = (Lines::new(text), Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && bytes < LONGEST_LINE
        && let Some(Line { number, text }) = lines.next()?
    {
        bytes += text.len();
        sample.push(Line { number: *number, text: text.clone() });
    }
    if sample.is_empty() {
        return Ok(About::default());
    }
    let layout = detect::layout(&sample, hints)?;
    let (form, skipped) = (layout.describe(&sample), layout.skipped);
    let mut parser = Parser::new(layout, hints.page_size);
    for line in &sample[skipped..] {
        parser.parse(&line.text, emit).map_err(|why| bad_line(line.number, why))?;
    }
    loop {
        lines.offer(|text| parser.parse_plain(text, emit))?;
        let Some(line) = lines.next()? else { break };
        parser.parse(&line.text, emit).map_err(|why| bad_line(line.number, why))?;
    }
    Ok(About { form, names: parser.into_names(), recording: None })
}
