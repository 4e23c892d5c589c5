//! Tells a signal that was sent to this process alone from one that the program got too.
//!
//! The kernel does not say whether `kill` named a process or its group. So an idle process stays in the
//! group with every signal blocked, and what is pending there was sent to all. It is pagecap's loader,
//! waiting for a program that never comes: a copy of this one would also get what `killall` and
//! `pidof` send by name.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::SigSet;

use crate::executable::handover::WITNESS;

pub struct Witness(Child);

impl Witness {
    pub fn start(loader: &Path) -> Option<Self> {
        let mut command = Command::new(loader);
        command
            .arg0(OsStr::from_bytes(WITNESS.to_bytes()))
            .arg("/proc/self/fd/0")
            .env_clear()
            .current_dir("/");
        // It ends when the pipe closes, however this process does.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        // SAFETY: both calls are async-signal-safe, and the descriptors stay open until the exec.
        unsafe {
            command.pre_exec(|| {
                libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
                Ok(SigSet::all().thread_block()?)
            });
        }
        command.spawn().ok().map(Self)
    }

    pub fn id(&self) -> i32 {
        self.0.id() as i32
    }

    /// Whether a process is the witness of some run.
    pub fn is_one(process: i32) -> bool {
        std::fs::read(format!("/proc/{process}/cmdline"))
            .is_ok_and(|words| words.starts_with(WITNESS.to_bytes()))
    }

    /// The signals that it has been sent: signal N is bit N - 1.
    pub fn pending(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let mask = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"))?;
        u64::from_str_radix(mask.trim(), 16).ok()
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
