//! How many references a program makes, and where that count came from.

use std::ffi::OsString;
use std::process::Command;
use std::str::FromStr;

use anyhow::{Result, anyhow, bail};
use serde_json::Value;

use super::counters::Counters;
use super::launch::Launcher;
use super::valgrind;

/// What the user has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// The processor's counters where there are any, in a run that is made anyway.
    Auto,
    Counters,
    Valgrind,
    Given(u64),
    Off,
}

impl FromStr for Method {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.to_ascii_lowercase().as_str() {
            "auto" => Self::Auto,
            "counters" => Self::Counters,
            "valgrind" => Self::Valgrind,
            "off" => Self::Off,
            number => Self::Given(
                (number.parse().ok().filter(|count| *count > 0))
                    .ok_or("give auto, counters, valgrind, off, or a count of 1 or more")?,
            ),
        })
    }
}

/// Why there is no count, from a reason that reads on from "the processor's counters".
pub fn without_counters(reason: &str) -> String {
    format!("the processor's counters {reason}; try --references valgrind")
}

impl Method {
    /// Fails at once if it could not count.
    pub fn check(self) -> Result<()> {
        match self {
            Self::Counters => {
                Counters::open().map(drop).map_err(|why| anyhow!(without_counters(&why)))
            }
            Self::Valgrind => valgrind::find().map(drop),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Given,
    Counters,
    /// The pager runs inside the program's processes, and so is counted with them.
    CountersWithPager,
    Valgrind,
}

#[derive(Clone, Copy, Debug)]
pub struct References {
    pub count: u64,
    pub source: Source,
}

impl References {
    pub fn from_counters(counters: Counters, source: Source) -> Result<Self, String> {
        counters.read().map(|count| Self { count, source }).map_err(|why| without_counters(&why))
    }

    pub fn under_valgrind(words: &[OsString], launcher: &mut Launcher) -> Result<Self> {
        Ok(Self { count: valgrind::count(words, launcher)?, source: Source::Valgrind })
    }

    /// Runs a program once, with no cap.
    pub fn under_counters(words: &[OsString], launcher: &mut Launcher) -> Result<Self> {
        let counters = Counters::open().map_err(|why| anyhow!(without_counters(&why)))?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        let ended = launcher.run(command, None, |_| ())?;
        if !ended.status.success() {
            bail!("with no cap the program ended with {}{}", ended.status, ended.complaint());
        }
        Self::from_counters(counters, Source::Counters).map_err(|why| anyhow!(why))
    }

    /// A run's total for each reference: its fault rate, or its effective access time.
    pub fn average(self, total: f64) -> f64 {
        total / self.count as f64
    }

    /// Adds them to a run's statistics, with the fault rate and the effective access time that follow.
    pub fn add_to(self, record: &mut Value) {
        let each = |name: &str| record[name].as_f64().map(|total| self.average(total));
        let (rate, eat) = (each("faults"), each("elapsed_ns"));
        record["references"] = self.count.into();
        record["references_source"] = match self.source {
            Source::Given => "given",
            Source::Counters => "counters",
            Source::CountersWithPager => "counters-with-pager",
            Source::Valgrind => "valgrind",
        }
        .into();
        (record["fault_rate"], record["eat_measured_ns"]) = (rate.into(), eat.into());
    }
}

impl std::fmt::Display for References {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let source = match self.source {
            Source::Given => "as given",
            Source::Counters => "by the processor's counters, in an uncapped run",
            Source::CountersWithPager => {
                "by the processor's counters, with the pager's own among them"
            }
            Source::Valgrind => "by Valgrind, in an uncapped run",
        };
        write!(f, "{}, {source}", self.count)
    }
}
