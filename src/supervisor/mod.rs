//! The process behind `pagecap run`: it starts a program with the library preloaded, and divides the
//! cap among the program's processes. Each of them pages itself, so they outlive this one unharmed.

mod census;
pub mod child;
mod library;
pub mod program;
mod roll;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::census::Census;
use self::child::Child;
use self::program::Refusal;
use self::roll::{Member, Roll};
use crate::Stats;
use crate::heap::LIMITED_NOTICE;
use crate::options::{Feature, Options, check_cap};
use crate::store::layers::Backend;
use crate::sys::{self, uffd::Uffd};
use crate::tenancy::PERIOD;
use crate::tenancy::control::{self, Control, Request};
use crate::tenancy::link::Invitation;
use crate::timeline::Timeline;

const SIGNALS: u64 = 0;
const DOOR: u64 = 1;
const CONTROL: u64 = 2;
/// How soon to look again while frames are changing hands.
const UNSETTLED: Duration = Duration::from_millis(2);
/// Counts of the memory outside the cap come this far apart, at first and at most.
const CENSUS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(10));
/// Connections that have yet to give the secret. The oldest makes way.
const MOST_STRANGERS: usize = 256;

pub struct Plan {
    pub options: Options,
    /// The same options as text, for the program's processes.
    pub settings: Vec<(&'static str, String)>,
    /// The file to run, checked.
    pub program: std::path::PathBuf,
    pub command: Vec<OsString>,
    pub quiet: bool,
}

pub struct Outcome {
    pub status: ExitStatus,
    pub stats: Stats,
    pub timeline: Timeline,
    pub elapsed: Duration,
    /// The most anonymous and shared memory that was resident outside the cap.
    pub outside_bytes: u64,
    pub peak_rss_bytes: u64,
    /// Programs started and processes forked.
    pub processes: u64,
    pub limited: bool,
    pub uncapped: BTreeSet<String>,
}

struct Supervisor {
    plan: Plan,
    invitation: Invitation,
    events: Epoll,
    door: OwnedFd,
    strangers: BTreeMap<u64, OwnedFd>,
    next_token: u64,
    control: Control,
    roll: Roll,
}

pub fn run(plan: Plan) -> Result<Outcome> {
    let cap = plan.options.clone().for_heap()?.cap_bytes()?;
    let path = plan.program.clone();
    // What each process would fail at is better reported once, and before the program starts.
    let invitation = Invitation { run: sys::random(), secret: sys::random() };
    let mut notices = Vec::new();
    Backend::open(&plan.options, invitation.run, &mut notices)?;
    if !Uffd::open(plan.options.allows(Feature::KernelFaults), None)?.kernel_faults {
        notices.push(LIMITED_NOTICE.into());
    }
    notices.iter().filter(|_| !plan.quiet).for_each(|notice| sys::say(notice));

    let mut preloads = library::unpack(&plan.options.swap_dirs)?.into_os_string();
    let others = std::env::var("LD_PRELOAD").unwrap_or_default();
    for other in
        others.split([' ', ':']).filter(|name| !name.is_empty() && !name.contains("/libpagecap-"))
    {
        preloads.push(format!(":{other}"));
    }
    let settings = plan.settings.iter().map(|(name, value)| format!("{name}={value}"));
    let text: Vec<String> = [invitation.to_text()].into_iter().chain(settings).collect();
    let mut command = Command::new(&path);
    command.arg0(&plan.command[0]).args(&plan.command[1..]);
    command.env("LD_PRELOAD", preloads).env(Invitation::VARIABLE, text.join(Invitation::SEPARATOR));

    let mut supervisor = Supervisor {
        events: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
        door: control::listener(&invitation.address()).context("cannot open a local socket")?,
        strangers: BTreeMap::new(),
        next_token: CONTROL + 1,
        control: Control::open().context("cannot open a local socket")?,
        roll: Roll::new(&plan.options, cap),
        invitation,
        plan,
    };
    let child = Child::spawn(command).map_err(|cause| {
        let text = format!("cannot run {path:?}: {cause}");
        if cause.kind() == std::io::ErrorKind::NotFound {
            Refusal::Missing(text)
        } else {
            Refusal::Unfit(text)
        }
    })?;
    // Each process takes a descriptor here.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    supervisor.watch(&child, SIGNALS)?;
    supervisor.watch(&supervisor.door, DOOR)?;
    supervisor.watch(&supervisor.control, CONTROL)?;
    Ok(supervisor.supervise(&child))
}

impl Supervisor {
    fn watch(&self, fd: impl AsFd, token: u64) -> nix::Result<()> {
        self.events.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))
    }

    /// Waits for events, and attends to all but signals. Returns whether there were any.
    fn attend(&mut self, timeout: Duration) -> bool {
        let mut events = [EpollEvent::empty(); 64];
        let count =
            self.events.wait(&mut events, timeout.as_micros().div_ceil(1000) as u16).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            match token {
                SIGNALS => {}
                DOOR => self.open_door(),
                CONTROL => self.control.serve(|request| {
                    if let Request::SetCap(cap) = request {
                        self.roll.governor.fix_cap(check_cap(cap, sys::page_size())?);
                    }
                    Ok(self.roll.rows())
                }),
                _ => self.hear(token),
            }
        }
        count > 0
    }

    fn open_door(&mut self) {
        for socket in
            std::iter::from_fn(|| control::accept(&self.door)).take(64).collect::<Vec<OwnedFd>>()
        {
            let token = self.next_token;
            self.next_token += 1;
            if self.watch(&socket, token).is_ok() {
                self.strangers.insert(token, socket);
                self.hear(token);
            }
            if self.strangers.len() > MOST_STRANGERS {
                self.strangers.pop_first();
            }
        }
    }

    fn hear(&mut self, token: u64) {
        if let Some(socket) = self.strangers.remove(&token) {
            match Member::admit(socket, self.invitation.secret, &self.plan.options) {
                Err(socket) => _ = self.strangers.insert(token, socket),
                Ok(member) => member.into_iter().for_each(|member| self.roll.add(token, member)),
            }
        }
        if self.roll.members.get(&token).is_some_and(|member| !member.link.listen()) {
            self.roll.remove(token);
        }
    }

    fn supervise(&mut self, child: &Child) -> Outcome {
        let (start, mut census, mut timeline) =
            (Instant::now(), Census::default(), Timeline::new());
        let (mut counted, mut gap) = (start, CENSUS.0);
        let (mut timeout, mut changed, mut warned) = (CENSUS.0, (start, Stats::default()), false);
        let (status, peak_rss_bytes) = loop {
            self.attend(timeout);
            if let Some(ending) = child.attend() {
                break ending;
            }
            let (thrashing, settled) = self.roll.divide(false);
            if let Some(report) = thrashing.filter(|_| !self.plan.quiet && !warned) {
                sys::say(&report.to_string());
                warned = true;
            }
            let total = self.roll.total();
            timeline.note(|| total.clone());
            if total != changed.1 {
                changed = (Instant::now(), total);
            }
            let idle = changed.0.elapsed() > 10 * PERIOD && !self.roll.has_suspended();
            if counted.elapsed() >= gap {
                let began = Instant::now();
                census.take(child.id, &self.roll.paged());
                // However many threads there are, counting takes next to none of the time.
                let longest = if idle { CENSUS.1 } else { (began.elapsed() * 500).max(2 * PERIOD) };
                (counted, gap) = (Instant::now(), (gap * 3 / 2).min(longest).min(CENSUS.1));
            }
            if idle {
                self.roll.doze();
            }
            let pace = if idle {
                CENSUS.1
            } else if settled {
                PERIOD
            } else {
                UNSETTLED
            };
            timeout = pace.min(gap.saturating_sub(counted.elapsed()));
        };
        let elapsed = start.elapsed();
        // Those that stay behind, such as a daemon, get the whole cap.
        self.open_door();
        self.roll
            .members
            .keys()
            .copied()
            .collect::<Vec<u64>>()
            .into_iter()
            .for_each(|token| self.hear(token));
        self.roll.divide(true);
        #[cfg(feature = "redis")]
        if let Some(url) = self.plan.options.store.as_ref().filter(|_| self.roll.members.is_empty())
        {
            // What is left expires by itself.
            let _ = crate::store::redis::Redis::purge(url, self.invitation.run);
        }
        let stats = self.roll.final_total();
        timeline.close(stats.clone());
        if self.roll.joined == 0 {
            census.uncapped.insert(self.plan.command[0].to_string_lossy().into());
        }
        Outcome {
            status,
            elapsed,
            timeline,
            outside_bytes: census.outside(peak_rss_bytes, self.roll.largest),
            peak_rss_bytes,
            processes: self.roll.joined,
            limited: self.roll.limited,
            uncapped: census.uncapped,
            stats,
        }
    }
}
