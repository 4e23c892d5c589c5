//! A process's connection to the `pagecap run` that divides the cap.
//!
//! The process connects to a local socket, checks whose that is, and sends the run's secret with its
//! [`StatusPage`], a page of shared memory. From then on a byte in either direction means "look at the
//! status page", and a closed socket means that the other side is gone, however it went. A process that
//! cannot be capped sends the secret with its name and the reason instead.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::sys::socket::sockopt::{PeerCredentials, ReceiveTimeout, SendTimeout};
use nix::sys::socket::{MsgFlags, SockType, UnixAddr, connect, getsockopt, recv, setsockopt};
use nix::sys::time::TimeVal;

use super::kick::KickState;
use super::sharing::messages::{self, Request};
use crate::stats::{Counter, Counters};
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::memory::{MmapBox, Sharable};
use crate::sys::{self, fds};

/// What a user that has no name in a user namespace shows as.
const OVERFLOW_USER: u32 = 65_534;
const SUPERVISOR_TIMEOUT: TimeVal = TimeVal::new(2, 0);
const ANSWER_TIMEOUT_MS: u16 = 2000;
const LONGEST_HELLO: usize = 1024;
const STARTED: u8 = 2;
const WAKE: u8 = 3;
const LEDGER: u8 = 4;
const LIMIT_READ: u8 = 5;

/// Set once a seccomp filter would kill this process for the calls that reach the supervisor.
pub static MUTED: AtomicBool = AtomicBool::new(false);

/// A pager's counters, and what the supervisor allows it.
#[derive(Zeroable)]
#[repr(C)]
pub struct StatusPage {
    pub counters: Counters,
    /// One more than the number of its account in the ledger, or 0.
    pub account: Counter,
    /// The most that the process is to have, or 0 until the supervisor has said.
    pub share: Counter,
    pub suspended: Counter,
    /// How much it may keep in its reserve.
    pub reserve: Counter,
    /// How much may be in memory there.
    pub reserve_used: Counter,
    /// 1 while the ledger refuses it some of its share.
    pub denied: Counter,
    /// 1 once its store has refused a page.
    pub swap_full: Counter,
    /// The supervisor wants a byte when this many have been touched, or at any activity if it is idle.
    pub notify_at: Counter,
    pub supervisor_idle: Counter,
    /// 1 in a forked child, which may be about to exec.
    pub forked: Counter,
    /// The children that it has forked, each of which should join.
    pub forks: Counter,
    /// 1 while no thread listens, so that only a kick makes the process look here.
    pub threadless: Counter,
    pub kick: KickState,
}

// SAFETY: it is `repr(C)`, and all atomic integers.
unsafe impl Sharable for StatusPage {}

impl AsRef<Counters> for MmapBox<StatusPage> {
    fn as_ref(&self) -> &Counters {
        &self.counters
    }
}

/// What lets a process join a run. Anyone can see the first number, in the socket's name.
#[derive(Clone, Copy)]
pub struct RunKey {
    pub run: u64,
    secret: u64,
    /// The user who started the run.
    owner: u32,
    /// A process that has the ledger's file open, and its descriptor.
    pub ledger: Option<(i32, i32)>,
    /// Whether the kernel kills for memory that is outside the cap too.
    pub is_limited: bool,
}

/// A process's first message.
#[cfg(feature = "cli")]
pub enum Hello {
    Join(MmapBox<StatusPage>),
    /// It has started behind the gate, and will join if it grows.
    Started,
    /// It waits for an answer from a pager that may have no thread.
    Wake,
    /// It waits to be sent the ledger's file.
    Ledger,
    /// The program of this name has read its cgroup's memory limit.
    LimitRead(String),
    /// If it `may_stop`, it waits for a byte that tells it to, or for the socket to close.
    Uncapped {
        name: String,
        reason: String,
        may_stop: bool,
    },
}

/// Whether `seen`, a user's number in this namespace, is `owner` in the run's. `map` is `uid_map`.
fn is_same_user(seen: u32, owner: u32, map: &str) -> bool {
    let (seen, owner) = (u64::from(seen), u64::from(owner));
    map.lines().any(|line| {
        let numbers: Vec<u64> = line.split_whitespace().filter_map(|n| n.parse().ok()).collect();
        let [inside, outside, count] = numbers[..] else { return false };
        (inside..inside + count).contains(&seen) && [seen, seen - inside + outside].contains(&owner)
    })
}

#[cfg(any(feature = "cli", feature = "preload"))]
impl RunKey {
    /// Holds the run key, and then the run's options as `name=value`.
    pub const VARIABLE: &str = "PAGECAP_RUN";
    pub const SEPARATOR: &str = "\x1f";
    /// The option that gives a name of the library. There may be several.
    pub const LIBRARY: &str = "library";
    /// Those that give the fields of these names. The ledger is two numbers with a slash.
    pub const LEDGER: &str = "ledger";
    pub const IS_LIMITED: &str = "limited";
    /// The one that gives `--apparent-limit`, in bytes.
    pub const APPARENT_LIMIT: &str = "apparent-limit";

    /// The one that names a remote store which the run's helper serves. It has no password.
    pub const STORE_NAME: &str = "store-name";

    /// The values of an option in the variable's text.
    pub fn values<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
        let parts = text.split(Self::SEPARATOR);
        parts.filter_map(move |part| part.strip_prefix(name)?.strip_prefix('='))
    }

    /// The library's names in the variable's text, best first.
    pub fn libraries(text: &str) -> impl Iterator<Item = &str> {
        Self::values(text, Self::LIBRARY)
    }

    /// Whether an entry of `LD_PRELOAD` leads to one of `libraries`, or to another version's.
    pub fn names_library<'a>(name: &[u8], mut libraries: impl Iterator<Item = &'a str>) -> bool {
        libraries.any(|library| name.ends_with(library.as_bytes()))
            || name.windows(b"/libpagecap-".len()).any(|part| part == b"/libpagecap-")
    }

    /// Reads it from the variable's text.
    #[cfg(feature = "preload")]
    pub fn parse(text: &str) -> Option<Self> {
        let numbers = text.split(Self::SEPARATOR).next()?.split('.');
        let mut numbers = numbers.map(|number| u64::from_str_radix(number, 16).ok());
        let (run, secret, owner) = (numbers.next()??, numbers.next()??, numbers.next()??);
        let ledger = Self::values(text, Self::LEDGER).find_map(|value| {
            let (holder, fd) = value.split_once('/')?;
            holder.parse().ok().zip(fd.parse().ok())
        });
        let is_limited = Self::values(text, Self::IS_LIMITED).next().is_some();
        Some(Self { run, secret, owner: owner.try_into().ok()?, ledger, is_limited })
    }
}

#[cfg(not(standalone))]
impl RunKey {
    pub fn new() -> Self {
        Self {
            run: sys::process::random(),
            secret: sys::process::random(),
            owner: nix::unistd::geteuid().as_raw(),
            ledger: None,
            is_limited: false,
        }
    }

    #[cfg(feature = "cli")]
    pub fn to_text(self) -> String {
        format!("{:x}.{:x}.{:x}", self.run, self.secret, self.owner)
    }

    /// Whether a stream starts with the run's secret. A stranger is given little time to send one.
    #[cfg(feature = "redis")]
    pub fn admits(self, socket: &OwnedFd) -> bool {
        let mut secret = [0; size_of::<u64>()];
        let wait_for = |time: TimeVal| setsockopt(socket, ReceiveTimeout, &time).is_ok();
        wait_for(SUPERVISOR_TIMEOUT)
            && fds::receive_exact(socket, &mut secret).is_ok()
            && secret == self.secret.to_ne_bytes()
            && wait_for(TimeVal::new(0, 0))
    }

    /// Reads the first message of a connection to the keeper, without waiting.
    #[cfg(feature = "cli")]
    pub fn receive_request(self, socket: &OwnedFd) -> nix::Result<(Request, Vec<OwnedFd>)> {
        let mut bytes = [0; LONGEST_HELLO];
        let (len, files) = fds::receive(socket, &mut bytes)?;
        let mut rest =
            bytes[..len].strip_prefix(&self.secret.to_ne_bytes()).ok_or(Errno::EACCES)?;
        Ok((messages::Field::take(&mut rest).ok_or(Errno::EINVAL)?, files))
    }

    /// Reads the first message of a new connection, without waiting.
    #[cfg(feature = "cli")]
    pub fn receive(self, socket: &OwnedFd) -> nix::Result<Hello> {
        let mut bytes = [0; LONGEST_HELLO];
        let (len, mut files) = fds::receive(socket, &mut bytes)?;
        match bytes[..len].strip_prefix(&self.secret.to_ne_bytes()).ok_or(Errno::EACCES)? {
            [] => files.pop().and_then(|file| MmapBox::view(&file.into()).ok()).map(Hello::Join),
            [STARTED] => Some(Hello::Started),
            [WAKE] => Some(Hello::Wake),
            [LEDGER] => Some(Hello::Ledger),
            [LIMIT_READ, name @ ..] => Some(Hello::LimitRead(String::from_utf8_lossy(name).into())),
            [may_stop, text @ ..] => {
                String::from_utf8_lossy(text).split_once('\0').map(|(name, reason)| {
                    Hello::Uncapped {
                        name: name.into(),
                        reason: reason.into(),
                        may_stop: *may_stop != 0,
                    }
                })
            }
        }
        .ok_or(Errno::EINVAL)
    }
}

impl RunKey {
    fn socket_name(self, kind: &str) -> UnixAddr {
        let name = format!("pagecap-{kind}/{:x}", self.run);
        UnixAddr::new_abstract(name.as_bytes()).expect("the name is short")
    }

    pub fn address(self) -> UnixAddr {
        self.socket_name("run")
    }

    /// For reports of a start, which need no answer.
    pub fn starts_address(self) -> UnixAddr {
        self.socket_name("starts")
    }

    pub fn helper_address(self) -> UnixAddr {
        self.socket_name("store")
    }

    pub fn keeper_address(self) -> UnixAddr {
        self.socket_name("keeper")
    }

    /// Once the supervisor is gone, anyone can take its socket's name.
    fn is_owner(self, user: u32) -> bool {
        let map = || std::fs::read_to_string("/proc/self/uid_map");
        (user == self.owner && user != OVERFLOW_USER)
            || map().map_or(user == self.owner, |map| is_same_user(user, self.owner, &map))
    }

    /// Whether this process may make the calls that reach the supervisor or the ledger.
    pub fn is_reachable(self) -> bool {
        !MUTED.load(SeqCst)
    }

    /// Sends the secret, and then `rest` and `files`, if it is the run's supervisor that listens.
    fn send_hello(self, to: UnixAddr, rest: &[u8], files: &[i32]) -> Option<OwnedFd> {
        self.send_hello_by(SockType::SeqPacket, to, rest, files)
    }

    fn send_hello_by(
        self,
        kind: SockType,
        to: UnixAddr,
        rest: &[u8],
        files: &[i32],
    ) -> Option<OwnedFd> {
        let socket = self.is_reachable().then(|| fds::local_socket(kind))?.ok()?;
        setsockopt(&socket, SendTimeout, &SUPERVISOR_TIMEOUT).ok()?;
        connect(socket.as_raw_fd(), &to).ok()?;
        getsockopt(&socket, PeerCredentials).ok().filter(|peer| self.is_owner(peer.uid()))?;
        let mut message = [&self.secret.to_ne_bytes(), rest].concat();
        message.truncate(LONGEST_HELLO);
        fds::send(&socket, None, &message, files).ok().map(|()| socket)
    }

    /// A stream for requests to the run's remote store.
    pub fn connect_to_helper(self) -> Option<OwnedFd> {
        let socket = self.send_hello_by(SockType::Stream, self.helper_address(), &[], &[])?;
        setsockopt(&socket, SendTimeout, &TimeVal::new(0, 0)).ok().map(|()| socket)
    }

    /// Returns the connection on which the reply will come.
    pub fn ask_keeper(self, request: Request, files: &[i32]) -> Option<OwnedFd> {
        self.send_hello(self.keeper_address(), &messages::encode(&request), files)
    }

    /// Reports that this process has started, for the count in the summary.
    pub fn report_start(self) {
        self.send_hello(self.starts_address(), &[STARTED], &[]);
    }

    /// Reports that the program has read its cgroup's memory limit.
    pub fn report_limit_read(self) {
        let rest = [&[LIMIT_READ], sys::process::name().as_bytes()].concat();
        self.send_hello(self.starts_address(), &rest, &[]);
    }

    /// A description of the ledger's file that no other process has.
    pub fn ask_for_ledger(self) -> Option<OwnedFd> {
        let socket = self.send_hello(self.address(), &[LEDGER], &[])?;
        fds::wait_for_input(&socket, Some(ANSWER_TIMEOUT_MS));
        fds::receive(&socket, &mut [0]).ok()?.1.pop()
    }

    /// Has the supervisor look at the run now, and kick the pagers that have no thread. Only it knows when
    /// that is safe.
    pub fn wake_pagers(self) {
        self.send_hello(self.address(), &[WAKE], &[]);
    }

    /// Has a program named as running outside the cap. `reason` reads on from "it". If it `may_stop`,
    /// this returns whether it should, being the very program that the user asked to have capped.
    pub fn report_uncapped(self, name: &str, reason: &str, may_stop: bool) -> bool {
        let rest = [&[may_stop.into()], name.as_bytes(), &[0], reason.as_bytes()].concat();
        let Some(socket) = self.send_hello(self.address(), &rest, &[]) else {
            sys::stderr::say(&uncapped_notice(name, reason));
            return false;
        };
        may_stop
            && setsockopt(&socket, ReceiveTimeout, &SUPERVISOR_TIMEOUT).is_ok()
            && recv(socket.as_raw_fd(), &mut [0], MsgFlags::empty()) == Ok(1)
    }
}

pub fn uncapped_notice(name: &str, reason: &str) -> String {
    format!("{name:?} is outside the cap: it {reason}")
}

/// Says that this process goes on without a pager. `reason` reads on from "it".
pub fn report_uncapped(run_key: Option<RunKey>, reason: &str) {
    let name = sys::process::name();
    match run_key {
        Some(run_key) => _ = run_key.report_uncapped(&name, reason, false),
        None => sys::stderr::say(&uncapped_notice(&name, reason)),
    }
}

/// One end of the socket.
pub struct Link(pub Fd);

impl Link {
    /// Hands the supervisor the file of a status page. `None` if it cannot be reached.
    pub fn join(run_key: RunKey, status_page: &Fd, host: Host) -> Option<Self> {
        run_key
            .send_hello(run_key.address(), &[], &[status_page.as_raw_fd()])
            .map(|socket| Self(host.keep(socket)))
    }

    pub fn notify(&self) {
        let _ = fds::send(&self.0, None, &[0], &[]);
    }

    /// Takes the notifications that have come. Returns false if the other side is gone.
    pub fn listen(&self) -> bool {
        loop {
            match fds::receive(&self.0, &mut [0]) {
                Ok((1.., _)) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return true,
                _ => return false,
            }
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_owner_is_known_inside_a_user_namespace_and_a_stranger_is_not() {
        let (whole, as_root) = ("0 0 4294967295", "0 65534 1");
        assert!(is_same_user(65_534, 65_534, whole) && !is_same_user(1000, 65_534, whole));
        assert!(is_same_user(0, 65_534, as_root) && !is_same_user(65_534, 65_534, as_root));
        assert!(!is_same_user(65_534, 65_534, ""));
    }
}
