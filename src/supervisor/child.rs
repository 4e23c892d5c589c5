//! Starts the program, passes signals on to it, and ends as it did.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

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
}

impl Child {
    /// The program starts with the signal mask and actions that this process was given.
    pub fn spawn(mut command: Command) -> io::Result<Self> {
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
        Ok(Self { id, signals })
    }

    /// Passes signals on. Once the program has ended, returns how, and its peak RSS in bytes.
    pub fn attend(&self) -> Option<(ExitStatus, u64)> {
        while let Ok(Some(info)) = self.signals.read_signal() {
            let number = info.ssi_signo as i32;
            // The terminal sends to the whole job, but a hang-up only to a session's leader.
            let leads = nix::unistd::getsid(None) == Ok(nix::unistd::getpid());
            let has_it = info.ssi_code == libc::SI_KERNEL
                && !(number == libc::SIGHUP && leads)
                && number != libc::SIGALRM;
            // SAFETY: the calls take only numbers.
            unsafe {
                if number != libc::SIGCHLD && !has_it && info.ssi_pid != self.id as u32 {
                    libc::kill(self.id, number);
                }
            }
        }
        // SAFETY: the call only fills in plain data.
        unsafe {
            let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
            let changed =
                libc::wait4(self.id, &mut status, libc::WNOHANG | libc::WUNTRACED, &mut usage);
            let status = ExitStatus::from_raw(status);
            if changed == self.id && status.stopped_signal() == Some(libc::SIGTSTP) {
                libc::raise(libc::SIGSTOP);
            }
            let ended = changed == self.id && status.stopped_signal().is_none();
            ended.then_some((status, usage.ru_maxrss as u64 * 1024))
        }
    }
}

impl AsFd for Child {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }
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
