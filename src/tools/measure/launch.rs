//! Runs one command after another, each on the same standard input, and leaves none of their processes behind.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::input::Input;
use super::interrupt::Interrupts;
use crate::options::Options;
use crate::sys::children;

const TICK: Duration = Duration::from_millis(20);
/// How long a run has to end after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
/// How much of the end of stderr is looked at.
const TAIL_BYTES: u64 = 400;

/// The user has asked for a stop, with this signal.
#[derive(Debug, thiserror::Error)]
#[error("stopped by signal {0}")]
pub struct Interrupted(pub i32);

pub struct Ended {
    pub status: ExitStatus,
    pub timed_out: bool,
    pub elapsed: Duration,
    /// That of the largest process.
    pub peak_rss_bytes: u64,
    /// The last line on stderr.
    pub last_line: String,
}

impl Ended {
    /// That line, to go on a message with.
    pub fn complaint(&self) -> String {
        if self.last_line.is_empty() { String::new() } else { format!(": {}", self.last_line) }
    }
}

fn last_line(file: &File) -> std::io::Result<String> {
    let len = file.metadata()?.len();
    let mut tail = vec![0; len.min(TAIL_BYTES) as usize];
    file.read_exact_at(&mut tail, len.saturating_sub(TAIL_BYTES))?;
    let tail = String::from_utf8_lossy(&tail);
    let line = tail.split(['\n', '\r']).rfind(|line| !line.trim().is_empty()).unwrap_or_default();
    Ok(line.trim().replace(char::is_control, " "))
}

/// The processes that runs have started. Orphans come to this process, so none escapes.
pub struct Descendants {
    /// The children that this process was born with, as from a shell's `<(...)`.
    strangers: Vec<i32>,
}

impl Descendants {
    fn children(&self) -> Vec<i32> {
        let mut all = children::of(std::process::id() as i32);
        all.retain(|child| !self.strangers.contains(child));
        all
    }

    pub fn all(&self) -> Vec<i32> {
        let (mut all, mut next) = (self.children(), 0);
        while let Some(process) = all.get(next) {
            all.extend(children::of(*process));
            next += 1;
        }
        all
    }

    /// Only children are signalled: until one is reaped, its number is no other's.
    fn kill(&self) {
        let end = |child: &i32| {
            kill(Pid::from_raw(*child), Signal::SIGKILL).is_ok()
                && children::wait(*child, 0).is_some()
        };
        while self.children().into_iter().filter(end).count() > 0 {}
    }
}

impl Drop for Descendants {
    fn drop(&mut self) {
        let _ = set_child_subreaper(false);
    }
}

pub struct Launcher {
    input: Input,
    scratch: TempDir,
    descendants: Descendants,
    interrupts: Interrupts,
}

impl Launcher {
    /// Its files go beside the swap file.
    pub fn new(options: &Options) -> Result<Self> {
        let folder = options.swap_dirs.first().filter(|_| !options.has_no_swap());
        let folder = folder.map_or_else(|| Ok(std::env::temp_dir()), fs::canonicalize);
        let folder = folder.context("cannot find the swap folder; check --swap-dir")?;
        let input = Input::new(&folder).with_context(|| {
            format!("cannot copy standard input to {folder:?}; name another folder with --swap-dir")
        })?;
        let interrupts = Interrupts::catch();
        let scratch = tempfile::Builder::new().prefix("pagecap-").tempdir_in(&folder);
        let scratch = scratch.with_context(|| {
            format!("cannot write in {folder:?}; name another folder with --swap-dir")
        })?;
        let descendants = Descendants { strangers: children::of(std::process::id() as i32) };
        set_child_subreaper(true).context("cannot adopt a run's orphans")?;
        Ok(Self { input, scratch, descendants, interrupts })
    }

    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// Leaves standard input to be read once more, by a child that inherits it.
    pub fn close(self) -> Result<()> {
        self.input.rewind().context("cannot read standard input again")
    }

    /// What the command prints is dropped. `watch` is called again and again while it runs.
    pub fn run(
        &mut self,
        mut command: Command,
        limit: Option<Duration>,
        mut watch: impl FnMut(&Descendants),
    ) -> Result<Ended> {
        let Self { input, scratch, descendants, interrupts } = self;
        let stderr = tempfile::tempfile_in(scratch.path())?;
        let (stdin, feed) = input.open().context("cannot read standard input again")?;
        command.stdin(stdin).stdout(Stdio::null()).stderr(stderr.try_clone()?);
        let start = Instant::now();
        let child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()));
        let child = child?.id() as i32;
        // It has the reading end of the pipe.
        drop(command);
        std::thread::scope(|scope| {
            let feeder = scope.spawn(|| feed.map_or(Ok(()), |(spool, pipe)| spool.feed(pipe)));
            let (running, ended) = mpsc::channel::<()>();
            let reaper = scope.spawn(move || {
                let _running = running;
                while let Some(orphan) = children::first_ended(0).filter(|other| *other != child) {
                    children::wait(orphan, 0);
                }
                start.elapsed()
            });
            let mut stopped: Option<Instant> = None;
            while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                watch(descendants);
                let is_late = limit.is_some_and(|limit| start.elapsed() > limit);
                if stopped.is_some_and(|since| since.elapsed() > GRACE) {
                    let _ = kill(Pid::from_raw(child), Signal::SIGKILL);
                } else if stopped.is_none() && (is_late || interrupts.received().is_some()) {
                    let _ = kill(Pid::from_raw(child), Signal::SIGTERM);
                    stopped = Some(Instant::now());
                }
            }
            let elapsed = reaper.join().expect("it does not panic");
            let ending = children::wait(child, 0);
            descendants.kill();
            let (status, peak_rss_bytes) = ending.context("cannot wait for the program")?;
            feeder
                .join()
                .expect("it does not panic")
                .context("cannot keep a copy of standard input")?;
            if let Some(signal) = interrupts.received() {
                return Err(Interrupted(signal).into());
            }
            let last_line = last_line(&stderr)?;
            Ok(Ended { status, timed_out: stopped.is_some(), elapsed, peak_rss_bytes, last_line })
        })
    }
}
