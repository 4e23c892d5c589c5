//! One test, in one process.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, User, geteuid};

use crate::progress::{SAMPLE_PERIOD, STALL_LIMIT, Watchdog, process_tree};
use crate::skips::{NEEDS_ROOT, UNTESTED};

#[derive(Clone)]
pub struct Job<'a> {
    pub binary: &'a Path,
    pub test: String,
    /// Who runs it, if not this process's user.
    pub user: Option<&'a User>,
}

pub struct Outcome {
    pub failure: Option<String>,
    pub output: String,
    pub took: Duration,
    /// What it said that it has left out.
    pub untested: Vec<String>,
    pub needs_root: Vec<String>,
}

impl Job<'_> {
    /// Cargo names a binary for its target and a hash.
    pub fn name(&self) -> String {
        let file = self.binary.file_name().unwrap().to_string_lossy();
        format!("{}::{}", file.rsplit_once('-').map_or(&*file, |(target, _)| target), self.test)
    }

    pub fn is_roots(&self) -> bool {
        self.user.is_none() && geteuid().is_root()
    }

    fn command(&self) -> Command {
        let mut command = Command::new(self.binary);
        command.args([&self.test, "--exact", "--nocapture"]).stdin(Stdio::null());
        command.current_dir("/").process_group(0);
        if let Some(user) = self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
            command.env_remove("TMPDIR").env_remove("XDG_RUNTIME_DIR");
        }
        #[allow(unsafe_code)]
        // SAFETY: the call is async-signal-safe.
        unsafe {
            command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?));
        }
        command
    }

    pub fn run(&self, interrupted: &AtomicBool) -> Outcome {
        // Not a pipe: one that a hung descendant keeps open would outlast the test.
        let (mut log, start) = (tempfile::tempfile().unwrap(), Instant::now());
        let mut command = self.command();
        command.stdout(log.try_clone().unwrap()).stderr(log.try_clone().unwrap());
        let child = command.spawn().map_err(|cause| format!("cannot start it: {cause}"));
        let printed = || log.metadata().unwrap().len();
        let ended = child.and_then(|child| wait(child, printed, interrupted));
        let mut bytes = Vec::new();
        log.rewind().and_then(|()| log.read_to_end(&mut bytes)).unwrap();
        let output = String::from_utf8_lossy(&bytes).into_owned();
        let [untested, needs_root] = [UNTESTED, NEEDS_ROOT].map(|kind| {
            output.lines().filter_map(|line| Some(line.split_once(kind)?.1.into())).collect()
        });
        let has_run = output.contains("test result: ok. 1 passed");
        let failure =
            ended.err().or_else(|| (!has_run).then(|| "it did not run to its end".into()));
        Outcome { failure, output, took: start.elapsed(), untested, needs_root }
    }
}

/// Waits for a test, and ends it if it hangs. `printed` is the length of its output.
fn wait(
    mut child: Child,
    printed: impl Fn() -> u64,
    interrupted: &AtomicBool,
) -> Result<(), String> {
    // The test's own deadline gets to speak first, as it knows more.
    let (mut watchdog, mut seen) = (Watchdog::new(child.id(), STALL_LIMIT + 2 * SAMPLE_PERIOD), 0);
    let hang = loop {
        if let Some(status) = child.try_wait().unwrap() {
            return if status.success() { Ok(()) } else { Err(status.to_string()) };
        }
        if std::mem::replace(&mut seen, printed()) != seen {
            watchdog.reset();
        }
        match watchdog.check() {
            Err(hang) => break hang,
            Ok(()) if interrupted.load(SeqCst) => break "interrupted".into(),
            Ok(()) => std::thread::sleep(Duration::from_millis(10)),
        }
    };
    for process in process_tree(child.id()) {
        let _ = kill(Pid::from_raw(process as i32), Signal::SIGKILL);
    }
    child.wait().unwrap();
    Err(hang)
}
