//! A process group under a deadline, with its memory sampled.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getpgid};

use crate::common::progress::{STALL_LIMIT, Watchdog};

const SAMPLE_PERIOD: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// The most anonymous memory that the group was seen to hold, shared pages counted once.
    pub peak_bytes: u64,
}

/// Dropping it kills the group.
pub struct Running {
    pub child: Child,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let child = command.stdin(Stdio::piped()).process_group(0).spawn().unwrap();
        Self { child, stdout, stderr }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Closes the program's stdin and waits for its end.
    pub fn wait(self) -> Ended {
        self.wait_sampling(anonymous_bytes)
    }

    /// The same, with no peak. Sampling takes the program's lock on its address space, and so slows it.
    pub fn wait_unsampled(self) -> Ended {
        self.wait_sampling(|_| 0)
    }

    fn wait_sampling(mut self, sample: impl Fn(Pid) -> u64) -> Ended {
        drop(self.child.stdin.take());
        let (mut watchdog, mut peak_bytes) = (Watchdog::new(self.child.id(), STALL_LIMIT), 0);
        let mut next_sample = Instant::now();
        // The leader is left unreaped, so that its number names no other group when we kill.
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(self.pid()), peek) == Ok(WaitStatus::StillAlive) {
            if let Err(hang) = watchdog.check() {
                writeln!(self.stderr, "killed: {hang}").unwrap();
                break;
            }
            if Instant::now() >= next_sample {
                peak_bytes = peak_bytes.max(sample(self.pid()));
                next_sample = Instant::now() + SAMPLE_PERIOD;
            }
            std::thread::sleep(SAMPLE_PERIOD / 2);
        }
        let status = self.end();
        Ended { status, stdout: text(&self.stdout), stderr: text(&self.stderr), peak_bytes }
    }

    fn end(&mut self) -> ExitStatus {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if waitid(Id::Pid(self.pid()), peek).is_ok() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.end();
    }
}

fn text(mut file: &File) -> String {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn anonymous_bytes(group: Pid) -> u64 {
    let of_member = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        getpgid(Some(pid)).ok().filter(|found| *found == group)?;
        let rollup = fs::read_to_string(entry.path().join("smaps_rollup")).ok()?;
        let line = rollup.lines().find_map(|line| line.strip_prefix("Pss_Anon:"))?;
        line.trim_end_matches("kB").trim().parse::<u64>().ok()
    };
    fs::read_dir("/proc").unwrap().flatten().filter_map(of_member).sum::<u64>() << 10
}
