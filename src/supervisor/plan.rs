//! What a run is to be, and how it went.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use super::kills::Kills;
use super::program::Program;
use crate::options::Options;
use crate::stats::Stats;
use crate::tenancy::link::RunKey;
use crate::tenancy::sharing::messages::Note;
use crate::timeline::Timeline;

pub struct Plan {
    pub options: Options,
    /// The same options as text, for the program's processes.
    pub settings: Vec<(&'static str, String)>,
    pub program: Program,
    pub command: Vec<OsString>,
    pub quiet: bool,
    /// Whether the user gave no cap, so that it is whatever the cgroup's limit leaves.
    pub follows_limit: bool,
    /// The memory limit, where the user has given one.
    pub limit: Option<u64>,
    /// Whether the program goes on if it cannot be capped.
    pub best_effort: bool,
    pub give_up_after: Option<Duration>,
    /// Notices about the options that have yet to be printed.
    pub notices: Vec<String>,
}

pub struct Outcome {
    pub status: ExitStatus,
    pub gave_up: bool,
    pub kills: Kills,
    /// The memory limit that it would need, or why that is not known. That reads on from "as".
    pub suggested_limit: Result<u64, &'static str>,
    pub stats: Stats,
    pub timeline: Timeline,
    pub elapsed: Duration,
    /// For how long threads waited for their process's turn. That is no part of the stall.
    pub waited: Duration,
    /// The most anonymous and shared memory that was resident outside the cap.
    pub outside_bytes: u64,
    pub peak_rss_bytes: u64,
    /// Programs started and processes forked.
    pub processes: u64,
    pub has_userfaultfd: bool,
    /// The programs that ran outside the cap, each with a reason that reads on from "it".
    pub uncapped: BTreeMap<String, String>,
    /// What the user should know of objects that could not be paged.
    pub shared_memory: Vec<Note>,
    /// The most shared memory that was seen in the swap folder.
    pub shared_on_disk_bytes: u64,
}

impl Plan {
    /// `libraries` are the names of the library, best first.
    pub(super) fn to_command(&self, run_key: RunKey, libraries: &[String]) -> Command {
        // Under another run, this one's library takes the place of that one's.
        let outer = std::env::var(RunKey::VARIABLE).unwrap_or_default();
        let outer: Vec<&str> = RunKey::libraries(&outer).collect();
        let others = std::env::var("LD_PRELOAD").unwrap_or_default();
        let others = others.split([' ', ':']).filter(|name| {
            !name.is_empty() && !RunKey::names_library(name.as_bytes(), outer.iter().copied())
        });
        let own = (!self.program.needs_loader()).then_some(libraries[0].as_str());
        // As in `entry::preload::environment`.
        let preloads: Vec<&str> = others.chain(own).collect();
        let settings = self.settings.iter().map(|(name, value)| (*name, value));
        let settings = settings.chain(libraries.iter().map(|name| (RunKey::LIBRARY, name)));
        let settings = settings.map(|(name, value)| format!("{name}={value}"));
        let ledger = run_key.ledger.map(|(holder, fd)| format!("{}={holder}/{fd}", RunKey::LEDGER));
        let limited = run_key.is_limited.then(|| format!("{}=1", RunKey::IS_LIMITED));
        let text = [run_key.to_text()].into_iter().chain(settings).chain(ledger).chain(limited);
        let text: Vec<String> = text.collect();
        let mut command = self.program.to_command(&self.command, &libraries[0]);
        if preloads.is_empty() {
            command.env_remove("LD_PRELOAD");
        } else {
            command.env("LD_PRELOAD", preloads.join(":"));
        }
        command.env(RunKey::VARIABLE, text.join(RunKey::SEPARATOR));
        command
    }
}
