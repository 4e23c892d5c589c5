//! The keeper's connections. A *holder* is a process that has joined, as it may have shared memory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt::PeerCredentials};

use super::files::reopen;
use crate::supervisor::standby::was_started_in;
use crate::sys::files::FileId;
use crate::sys::maps;
use crate::sys::tasks::Stat;
use crate::tenancy::control;
use crate::tenancy::link::RunKey;
use crate::tenancy::sharing::messages::{self, Answer, Order, Reply, Request};

/// The most connections that have not yet sent the run's secret. Past that, the oldest is dropped.
const MOST_UNREAD: usize = 1024;
const STRAYS_TO_A_SWEEP: usize = 256;
/// After this long with no answer, `/proc` is asked whether the process has the file at all.
const PROMPT: Duration = Duration::from_millis(20);
/// How long a process that has stopped for the keeper is given to carry out an order.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token(u64);

enum Role {
    /// With the answers that it owes, and the file that it was last asked about.
    Holder {
        owed: usize,
        asked_about: Option<FileId>,
    },
    Cover,
    /// It is using a segment.
    Guest(i32),
}

struct Client {
    socket: OwnedFd,
    process: i32,
    role: Role,
    /// Since when it has been waited for.
    since: Instant,
}

pub struct Asker {
    socket: OwnedFd,
    pub peer: UnixCredentials,
}

impl Asker {
    pub fn reply(&self, reply: &Reply, files: &[RawFd]) {
        let _ = messages::send(&self.socket, reply, files);
    }
}

/// The holders that have stopped, each with its descriptors of a file. They must be [resumed](Clients::resume).
#[derive(Default)]
pub struct Stopped {
    pub holders: Vec<(Token, Vec<File>)>,
    /// Whether one that has the file has refused, or has not answered in time.
    pub is_incomplete: bool,
}

pub enum Event {
    Request(Asker, Request, Option<File>),
    /// A holder has stopped for this file, after the keeper had gone on without it.
    Late(Option<FileId>, Stopped),
    /// See [`Answer::Paid`]. The descriptor only names the file, so it stands in the way of no move.
    Paid {
        file: File,
        len: u64,
        credit: u64,
    },
    /// The last guest of a segment has left.
    Vacated(i32),
}

pub fn is_alive(process: i32) -> bool {
    Stat::read(&process.to_string()).is_some_and(|stat| !stat.is_exiting())
}

/// `None` if `/proc` does not say.
fn has_mapped(process: i32, mapped: FileId) -> Option<bool> {
    let text = fs::read(format!("/proc/{process}/maps")).ok()?;
    Some(maps::lines(&text).any(|line| line.file == mapped))
}

fn may_have(process: i32, [file, mapped]: [FileId; 2]) -> bool {
    let is_it = |entry: fs::DirEntry| {
        fs::metadata(entry.path()).is_ok_and(|it| (it.dev(), it.ino()) == (file.device, file.inode))
    };
    let is_open = fs::read_dir(format!("/proc/{process}/fd")).map(|all| all.flatten().any(is_it));
    is_open.unwrap_or(true) || has_mapped(process, mapped).unwrap_or(true)
}

pub struct Clients {
    run_key: RunKey,
    listener: OwnedFd,
    spare: Option<OwnedFd>,
    unread: VecDeque<OwnedFd>,
    clients: BTreeMap<Token, Client>,
    /// The processes whose connections have ended. One that lives on may be uncapped, and still have shared memory.
    strays: BTreeSet<i32>,
    next_token: u64,
    events: VecDeque<Event>,
    /// What holders have said, and has yet to be looked at.
    answers: Vec<(Token, Answer, Vec<File>)>,
}

impl Clients {
    pub fn new(run_key: RunKey, listener: OwnedFd) -> Self {
        let (unread, clients, strays, next_token, events, answers) = Default::default();
        Self {
            run_key,
            spare: listener.try_clone().ok(),
            listener,
            unread,
            clients,
            strays,
            next_token,
            events,
            answers,
        }
    }

    fn add(&mut self, Asker { socket, peer }: Asker, role: Role) {
        let client = Client { socket, process: peer.pid(), role, since: Instant::now() };
        self.clients.insert(Token(self.next_token), client);
        self.next_token += 1;
    }

    pub fn add_guest(&mut self, asker: Asker, segment: i32) {
        self.add(asker, Role::Guest(segment));
    }

    pub fn has_guest(&self, segment: i32) -> bool {
        self.clients.values().any(|it| matches!(it.role, Role::Guest(id) if id == segment))
    }

    /// Takes the new connections, and reads their first messages.
    fn admit(&mut self) {
        self.unread
            .extend(std::iter::from_fn(|| control::accept(&self.listener)).take(MOST_UNREAD));
        // With no descriptor to spare, a process is turned away rather than left waiting.
        if Errno::last() == Errno::EMFILE && self.unread.is_empty() {
            self.spare = None;
            control::accept(&self.listener);
            self.spare = self.listener.try_clone().ok();
        }
        for socket in std::mem::take(&mut self.unread) {
            match (self.run_key.receive_request(&socket), getsockopt(&socket, PeerCredentials)) {
                (Err(Errno::EAGAIN), _) => self.unread.push_back(socket),
                (Ok((request, mut files)), Ok(peer)) => match (request, Asker { socket, peer }) {
                    (Request::Join, it) => {
                        self.add(it, Role::Holder { owed: 0, asked_about: None })
                    }
                    (Request::Cover, it) => self.add(it, Role::Cover),
                    (_, it) => self.events.push_back(Event::Request(
                        it,
                        request,
                        files.pop().map(File::from),
                    )),
                },
                _ => {}
            }
        }
        self.unread.drain(..self.unread.len().saturating_sub(MOST_UNREAD));
    }

    fn read_from(&mut self, token: Token) {
        let client = self.clients.get_mut(&token).expect("it was polled");
        match (messages::receive(&client.socket), &mut client.role) {
            (Err(Errno::EAGAIN), _) => {}
            (Ok((Answer::Paid { len, credit }, mut files)), Role::Holder { .. }) => {
                let file = files.pop().and_then(|file| reopen(&file.into(), libc::O_PATH).ok());
                self.events.extend(file.map(|file| Event::Paid { file, len, credit }));
            }
            (Ok((answer, files)), Role::Holder { owed, .. }) => {
                *owed = owed.saturating_sub(1);
                self.answers.push((token, answer, files.into_iter().map(File::from).collect()));
            }
            _ => {
                match self.clients.remove(&token) {
                    Some(Client { role: Role::Guest(id), .. }) => {
                        self.events.push_back(Event::Vacated(id))
                    }
                    other => self.strays.extend(other.map(|client| client.process)),
                }
                if self.strays.len() % STRAYS_TO_A_SWEEP == STRAYS_TO_A_SWEEP - 1 {
                    self.forget_ended_strays();
                }
            }
        }
    }

    fn forget_ended_strays(&mut self) {
        let connected = self.processes();
        self.strays.retain(|process| !connected.contains(process) && is_alive(*process));
    }

    /// Waits for news, or until one of `others` can be read. A cover that is closed is seen before the
    /// connection that has taken its place.
    fn listen(&mut self, others: &[BorrowedFd<'_>], timeout: Option<Duration>) {
        let sockets = self.clients.values().map(|client| &client.socket);
        let sockets = sockets.chain(&self.unread).chain([&self.listener]).map(OwnedFd::as_fd);
        let mut polled: Vec<PollFd<'_>> = sockets
            .chain(others.iter().copied())
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let _ = poll(
            &mut polled,
            timeout.map(|time| time.as_micros().div_ceil(1000).min(60_000) as u16),
        );
        let ready = self.clients.keys().zip(polled).filter(|(_, fd)| fd.any() == Some(true));
        let ready: Vec<Token> = ready.map(|(token, _)| *token).collect();
        ready.into_iter().for_each(|token| self.read_from(token));
        self.admit();
    }

    /// The same, unless there are events to be taken already.
    pub fn wait(&mut self, others: &[BorrowedFd<'_>], timeout: Option<Duration>) {
        let is_due = !self.events.is_empty() || !self.answers.is_empty();
        self.listen(others, if is_due { Some(Duration::ZERO) } else { timeout });
    }

    pub fn next_event(&mut self) -> Option<Event> {
        while let Some((token, answer, files)) = self.answers.pop() {
            if let (Answer::Stopped, Some(Client { role: Role::Holder { asked_about, .. }, .. })) =
                (answer, self.clients.get(&token))
            {
                let stopped = Stopped { holders: vec![(token, files)], is_incomplete: false };
                return Some(Event::Late(*asked_about, stopped));
            }
        }
        self.events.pop_front()
    }

    fn order(&mut self, token: Token, order: Order, files: &[RawFd]) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        if messages::send(&client.socket, &order, files).is_err() {
            // It must not wait for an order that will never come.
            self.clients.remove(&token);
        } else if let Role::Holder { owed, asked_about } = &mut client.role {
            *owed += usize::from(!matches!(order, Order::Resume));
            client.since = Instant::now();
            match order {
                Order::Freeze { file, .. } => *asked_about = Some(file),
                Order::Pause => *asked_about = None,
                _ => {}
            }
        }
    }

    /// Gives every holder a `Freeze` or a `Pause`, also those that are forked meanwhile.
    pub fn stop(&mut self, order: Order, timeout: Duration) -> Stopped {
        let (start, mut stopped) = (Instant::now(), Stopped::default());
        let (mut asked, mut ignored) = (BTreeSet::new(), BTreeSet::new());
        let file = if let Order::Freeze { file, mapped, .. } = order {
            Some([file, mapped])
        } else {
            None
        };
        self.listen(&[], Some(Duration::ZERO));
        loop {
            for (token, answer, files) in std::mem::take(&mut self.answers) {
                match answer {
                    Answer::Stopped if asked.contains(&token) => {
                        stopped.holders.push((token, files))
                    }
                    Answer::Stopped => self.order(token, Order::Resume, &[]),
                    Answer::Refused => {
                        let refuser = self.clients.get(&token).filter(|_| asked.contains(&token));
                        stopped.is_incomplete |=
                            refuser.zip(file).is_some_and(|(it, file)| may_have(it.process, file));
                    }
                    Answer::Unconcerned | Answer::Done | Answer::Paid { .. } => {}
                }
            }
            let idle = self
                .clients
                .iter()
                .filter(|(_, it)| matches!(it.role, Role::Holder { owed: 0, .. }));
            let idle: Vec<Token> =
                idle.map(|(token, _)| *token).filter(|it| !asked.contains(it)).collect();
            for token in idle {
                self.order(token, order, &[]);
                asked.insert(token);
            }
            let mut is_waiting = false;
            for (token, client) in &self.clients {
                let is_due = matches!(client.role, Role::Holder { owed: 1.., .. } | Role::Cover);
                if !is_due || ignored.contains(token) {
                    continue;
                }
                if client.since.elapsed() < PROMPT
                    || file.is_some_and(|it| may_have(client.process, it))
                {
                    is_waiting = true;
                } else {
                    ignored.insert(*token);
                }
            }
            if !is_waiting || start.elapsed() > timeout {
                self.forget_ended_strays();
                let is_astray =
                    |file: [FileId; 2]| self.strays.iter().any(|it| may_have(*it, file));
                stopped.is_incomplete |= is_waiting || file.is_some_and(is_astray);
                return stopped;
            }
            self.listen(&[], Some(PROMPT));
        }
    }

    /// Gives holders that have stopped an order, each with its descriptors, and waits until they have carried it out.
    pub fn command(&mut self, order: Order, holders: &[(Token, Vec<RawFd>)]) {
        holders.iter().for_each(|(token, files)| self.order(*token, order, files));
        let owes = |client: &Client| matches!(client.role, Role::Holder { owed: 1.., .. });
        let start = Instant::now();
        while let Some(left) = ORDER_TIMEOUT.checked_sub(start.elapsed())
            && holders.iter().any(|(token, _)| self.clients.get(token).is_some_and(owes))
        {
            self.listen(&[], Some(left));
        }
    }

    pub fn resume(&mut self, stopped: Stopped) {
        stopped.holders.into_iter().for_each(|(token, _)| self.order(token, Order::Resume, &[]));
    }

    pub fn processes(&self) -> BTreeSet<i32> {
        self.clients.values().map(|client| client.process).collect()
    }

    pub fn is_mapped(&self, mapped: FileId) -> bool {
        self.processes().into_iter().any(|process| has_mapped(process, mapped) == Some(true))
    }

    pub fn is_in_run(&self, process: i32) -> bool {
        self.processes().contains(&process) || was_started_in(process, self.run_key)
    }
}
