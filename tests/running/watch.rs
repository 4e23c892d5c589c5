//! A process group under a deadline, with its memory sampled.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getpgid};

use crate::common::PATIENCE;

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
    pub fn wait(mut self) -> Ended {
        drop(self.child.stdin.take());
        let started = Instant::now();
        let mut peak_bytes = 0;
        // The leader is left unreaped, so that its number names no other group when we kill.
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(self.pid()), peek) == Ok(WaitStatus::StillAlive) {
            if started.elapsed() > PATIENCE {
                let note = format!("killed: still running after {PATIENCE:?}\n");
                std::io::Write::write_all(&mut self.stderr, note.as_bytes()).unwrap();
                break;
            }
            peak_bytes = peak_bytes.max(anonymous_bytes(self.pid()));
            std::thread::sleep(SAMPLE_PERIOD);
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
