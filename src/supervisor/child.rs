//! Starts the program, passes signals on to it, and ends as it did.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, raise, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, getpgid, getpgrp, getpid, getsid};

use super::witness::Witness;
use crate::sys::children;

/// How long to wait for the same signal to reach the witness process. A service manager signals a whole
/// cgroup one process at a time.
const GROUP_SIGNAL_WINDOW: Duration = Duration::from_millis(20);

/// Whether SIGPIPE was ignored when this process began. Rust's runtime ignores it before `main`.
static IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = {
    extern "C" fn note_sigpipe() {
        // SAFETY: the call only fills in plain data.
        let action = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGPIPE, std::ptr::null(), &mut action);
            action
        };
        IGNORED_SIGPIPE.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
    }
    note_sigpipe
};

pub struct Child {
    pub id: i32,
    signals: SignalFd,
    witness: Option<Witness>,
    /// What a witness is started from.
    loader: PathBuf,
}

impl Child {
    /// The program starts with the signal mask and actions that this process was given.
    pub fn spawn(mut command: Command, loader: PathBuf) -> io::Result<Self> {
        let mut taken = SigSet::all();
        // The terminal stops the whole job, and a shell must see this process stop.
        [Signal::SIGTTIN, Signal::SIGTTOU].into_iter().for_each(|signal| taken.remove(signal));
        let mask = taken.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let signals = SignalFd::with_flags(&taken, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        // SAFETY: only default and ignoring actions are set, by calls that are async-signal-safe.
        unsafe {
            let on_child = signal(Signal::SIGCHLD, SigHandler::SigDfl)?;
            command.pre_exec(move || {
                if IGNORED_SIGPIPE.load(Relaxed) {
                    signal(Signal::SIGPIPE, SigHandler::SigIgn)?;
                }
                signal(Signal::SIGCHLD, on_child)?;
                Ok(mask.thread_set_mask()?)
            });
        }
        let id = command.spawn()?.id() as i32;
        // Whoever is at the other end of a pipe must see it close when the program closes it.
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = (nix::unistd::dup2_stdin(&null), nix::unistd::dup2_stdout(&null));
        }
        Ok(Self { id, signals, witness: Witness::start(&loader), loader })
    }

    /// The signals that have come, but for those about a child.
    fn take_signals(&self) -> Vec<siginfo> {
        let all = std::iter::from_fn(|| self.signals.read_signal().ok()?);
        all.filter(|info| info.ssi_signo != libc::SIGCHLD as u32).collect()
    }

    /// Takes the signals that have come, each with whether it was sent to the whole process group.
    fn sort_signals(&mut self) -> Vec<(siginfo, bool)> {
        let bit = |info: &siginfo| 1u64 << (info.ssi_signo - 1);
        let (mut all, mut witnessed, start) = (Vec::new(), 0, Instant::now());
        let mut new = self.take_signals();
        while !new.is_empty() {
            let wanted = new.iter().fold(0, |mask, info| mask | bit(info));
            let lacks =
                |witness: &Witness| witness.pending().is_some_and(|mask| wanted & !mask != 0);
            while self.witness.as_ref().is_some_and(lacks) && start.elapsed() < GROUP_SIGNAL_WINDOW
            {
                std::thread::sleep(Duration::from_millis(1));
            }
            // Its pending signals cannot be cleared, so the witness is replaced. The new one starts first,
            // so that no signal is missed.
            let spent =
                self.witness.take_if(|witness| witness.pending().is_some_and(|mask| mask != 0));
            if let Some(spent) = spent {
                self.witness = Witness::start(&self.loader);
                witnessed |= spent.pending().unwrap_or(0);
            }
            all.append(&mut new);
            // What the next witness has already seen belongs to this round. A flood must not prolong it.
            new =
                if start.elapsed() < 10 * GROUP_SIGNAL_WINDOW { self.take_signals() } else { new };
        }
        // The terminal sends to the whole job, but a hang-up only to a session's leader.
        let leads = getsid(None) == Ok(getpid());
        let from_terminal = |info: &siginfo| {
            let number = info.ssi_signo as i32;
            info.ssi_code == libc::SI_KERNEL
                && number != libc::SIGALRM
                && !(number == libc::SIGHUP && leads)
        };
        all.into_iter()
            .map(|info| (info, witnessed & bit(&info) != 0 || from_terminal(&info)))
            .collect()
    }

    /// As a container's first process, this one is given every orphan, and must reap it.
    fn reap_others(&mut self) {
        while let Some(other) =
            children::first_ended(libc::WNOHANG).filter(|other| *other != self.id)
        {
            if self.witness.take_if(|witness| witness.id() == other).is_none() {
                children::wait(other, libc::WNOHANG);
            }
        }
    }

    /// Once the program has ended, returns its status, and its peak RSS in bytes.
    pub fn forward_signals(&mut self) -> Option<(ExitStatus, u64)> {
        for (info, to_group) in self.sort_signals() {
            // A program that has left the process group still gets the group's signals: without pagecap it
            // would have been the leader, which cannot leave.
            let left =
                getpgrp() == getpid() && getpgid(Some(Pid::from_raw(self.id))) != Ok(getpid());
            if (!to_group || left) && info.ssi_pid != self.id as u32 {
                // SAFETY: the call takes only numbers.
                unsafe { libc::kill(self.id, info.ssi_signo as i32) };
            }
        }
        self.reap_others();
        let (status, peak) = children::wait(self.id, libc::WNOHANG | libc::WUNTRACED)?;
        if status.stopped_signal() == Some(libc::SIGTSTP) {
            let _ = raise(Signal::SIGSTOP);
        }
        let ended = status.stopped_signal().is_none();
        self.witness.take_if(|_| ended);
        ended.then_some((status, peak))
    }
}

impl AsFd for Child {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }
}

/// Has the kernel kill any process of the program before this one, which can then say why. The kernel picks
/// the largest, and a program that fills `/dev/shm` may be smaller than this one.
pub fn prefer_as_victim(command: &mut Command, limit: u64) {
    const SCORE: &CStr = c"/proc/self/oom_score_adj";
    const OWN_BYTES: u64 = 4 << 20;
    let own = std::fs::read_to_string(&*SCORE.to_string_lossy()).ok();
    let Some(own) = own.and_then(|text| text.trim().parse::<i64>().ok()) else { return };
    // It is in thousandths of the limit. The least means never to kill, which is the user's to decide.
    let score = (own + (1000 * OWN_BYTES).div_ceil(limit.max(1)) as i64).min(1000).to_string();
    if own > -1000 {
        // SAFETY: the calls are async-signal-safe.
        unsafe {
            command.pre_exec(move || {
                let file = nix::fcntl::open(SCORE, OFlag::O_WRONLY, Mode::empty());
                let _ = file.and_then(|file| nix::unistd::write(file, score.as_bytes()));
                Ok(())
            })
        };
    }
}

/// Becomes the program, with no cap. It returns only if that fails.
pub fn exec_uncapped(mut command: Command) -> io::Error {
    if IGNORED_SIGPIPE.load(Relaxed) {
        // SAFETY: the call is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(signal(Signal::SIGPIPE, SigHandler::SigIgn).map(drop)?)) };
    }
    command.exec()
}

/// Exits with the program's status, or dies of its signal.
pub fn end_like(status: ExitStatus) -> ! {
    if let Some(number) = status.signal() {
        // The program's core dump must not be overwritten with ours.
        let _ = (setrlimit(Resource::RLIMIT_CORE, 0, 0), nix::sys::prctl::set_dumpable(false));
        // SAFETY: the set is plain data, and the default action is always valid.
        unsafe {
            let mut set = *SigSet::empty().as_ref();
            libc::sigaddset(&mut set, number);
            libc::signal(number, libc::SIG_DFL);
            libc::raise(number);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, std::ptr::null_mut());
        }
    }
    std::process::exit(status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(1))
}
