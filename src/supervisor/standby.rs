//! A copy of the supervisor that takes over if the run outlives `pagecap run`.
//!
//! It holds the run's sockets and its library from the start, so that neither name is ever free while
//! a process of the run lives. It is in a session of its own, and only SIGKILL ends it early.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use crate::sys::fds;
use crate::sys::tasks::{Field, Stat};
use crate::tenancy::link::RunKey;

/// The flag of the kernel's own threads.
const PF_KTHREAD: u64 = 0x20_0000;

pub struct Standby {
    pub id: Pid,
    /// Carries each new cap. When it closes, the standby takes over.
    channel: UnixStream,
}

impl Standby {
    /// Forks a process that has only the descriptors in `keep`. It runs `begin` at once. When its time comes it runs
    /// `take_over`, with the result and the last cap that was set, and exits.
    pub fn start<T>(
        mut keep: Vec<RawFd>,
        begin: impl FnOnce() -> T,
        take_over: impl FnOnce(T, Option<usize>),
    ) -> io::Result<Self> {
        let (channel, mut theirs) = UnixStream::pair()?;
        // SAFETY: the only other thread that there can be copies standard input, and shares nothing.
        if let ForkResult::Parent { child } = unsafe { unistd::fork() }? {
            channel.set_nonblocking(true)?;
            return Ok(Self { id: child, channel });
        }
        let _ = (SigSet::all().thread_block(), unistd::setsid(), unistd::chdir("/"));
        let _ = nix::sys::prctl::set_name(c"pagecap-standby");
        // Whoever reads the program's output must not wait for this process.
        drop(channel);
        keep.push(theirs.as_raw_fd());
        // SAFETY: no other descriptor is used from here on, and no destructor runs.
        unsafe { fds::close_all_but(keep) };
        std::mem::forget(
            [(); 3].map(|()| File::options().read(true).write(true).open("/dev/null")),
        );
        let (begun, mut bytes, mut cap) = (begin(), [0; size_of::<usize>()], None);
        while theirs.read_exact(&mut bytes).is_ok() {
            cap = Some(usize::from_ne_bytes(bytes));
        }
        take_over(begun, cap);
        crate::sys::process::exit(0)
    }

    pub fn set_cap(&self, cap: usize) {
        let _ = (&self.channel).write_all(&cap.to_ne_bytes());
    }

    /// Ends the standby, when the run is over.
    pub fn stop(self) {
        // If it was killed and has been reaped, its number may be another's.
        if waitpid(self.id, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive) {
            let _ = (kill(self.id, Signal::SIGKILL), waitpid(self.id, None));
        }
    }
}

fn names_run(environment: &[u8], run_key: RunKey) -> bool {
    let entry = format!("{}={}", RunKey::VARIABLE, run_key.to_text());
    environment.split(|byte| *byte == 0).any(|one| one.starts_with(entry.as_bytes()))
}

/// Whether a process was started in a run. One that is small never joins it.
pub fn was_started_in(process: i32, run_key: RunKey) -> bool {
    fs::read(format!("/proc/{process}/environ")).is_ok_and(|all| names_run(&all, run_key))
}

/// Whether any process may be part of a run, though it has not joined: one that is small or still
/// loading, or an uncapped one that may yet start others. `since` is the time at which the run started.
pub fn has_unjoined_processes(run_key: RunKey, since: u64) -> bool {
    let belongs = |process: String| {
        let live = |stat: &Stat| !stat.is_exiting() && stat.get(Field::Flags) & PF_KTHREAD == 0;
        let stat =
            Stat::read(&process).filter(|stat| stat.get(Field::StartTime) >= since && live(stat));
        let environment = stat.and_then(|_| fs::read(format!("/proc/{process}/environ")).ok());
        environment.is_some_and(|all| {
            // During an exec the environment reads as empty. One that is really empty has equal start and
            // end addresses.
            let is_unset = |stat: Stat| {
                let (start, end) =
                    (stat.get(Field::EnvironmentStart), stat.get(Field::EnvironmentEnd));
                live(&stat) && (start != end || end == 0)
            };
            let in_exec = all.is_empty() && Stat::read(&process).is_some_and(is_unset);
            in_exec || names_run(&all, run_key)
        })
    };
    let scan = || {
        let names = fs::read_dir("/proc").into_iter().flatten().flatten();
        let names = names.filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| name.parse::<i32>().is_ok()).any(belongs)
    };
    // One scan can miss both a parent that exits during it and the child that it has just forked.
    scan() || scan()
}
