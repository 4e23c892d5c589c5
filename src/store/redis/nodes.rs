//! Carries pipelines of commands to the nodes that own their keys, through outages and resharding.
//!
//! The client crate's own cluster connection is not used: it cannot bound a call's whole time, and
//! it holds all the replies of a pipeline in memory at once.

use std::io;
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use redis::{Client, Cmd, Connection, ConnectionAddr, RedisError, RedisResult, Value, cmd};

use super::resolver::Resolver;
use super::url::Settings;

/// How long calls to a node that was given up on fail at once, before one of them tries it again.
const REST: Duration = Duration::from_secs(1);
/// The fewest tries of a command: the time may have passed while this process was suspended.
const TRIES: u32 = 3;
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// A node's `host:port`.
pub type Address = String;

/// A range of a cluster's slots, and the nodes that hold it: the primary first.
struct Shard {
    slots: RangeInclusive<u16>,
    nodes: Vec<Address>,
}

/// A node that stayed away for the whole time-out.
struct Outage {
    node: Address,
    next_try: Instant,
    message: String,
}

#[derive(Default)]
struct State {
    /// Empty for a single server, and for a cluster until its first redirection.
    shards: Vec<Shard>,
    idle: Vec<(Address, Connection)>,
    outages: Vec<Outage>,
}

/// A single server or a cluster. It connects when it is first used.
pub struct Nodes {
    pub settings: Settings,
    /// The primaries that were known at the start, for when the URL's own node has gone.
    pub seeds: Vec<Address>,
    resolver: Resolver,
    /// Never held across the network.
    state: Mutex<State>,
}

/// A command that has had no answer yet.
struct Job {
    index: usize,
    /// The node that is importing the key's slot, if its owner said to ask there.
    ask: Option<Address>,
}

/// Commands that can safely be sent twice, each for one key.
pub trait Pipeline {
    fn count(&self) -> usize;
    fn key(&self, index: usize) -> String;
    fn command(&self, index: usize) -> Cmd;
    fn accept(&mut self, _index: usize, _reply: Value) -> io::Result<()> {
        Ok(())
    }
}

fn address(host: &str, port: u16) -> Address {
    format!("{host}:{port}")
}

fn split(node: &str) -> (&str, u16) {
    let (host, port) = node.rsplit_once(':').unwrap_or((node, ""));
    (host, port.parse().unwrap_or_default())
}

/// A node that does not know its own host's name leaves it out: it is that of the node that spoke.
fn named_by(speaker: &str, host: &str, port: u16) -> Address {
    address(if host.is_empty() { split(speaker).0 } else { host }, port)
}

/// The cluster slot of a key with no hash tag, from its CRC-16/XMODEM. The client crate hides the
/// number.
fn slot(key: &str) -> u16 {
    let shift = |crc: u16, _| (crc << 1) ^ ((crc >> 15) * 0x1021);
    key.bytes().fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift)) % 16384
}

/// Whether the server is at `maxclients`. It says so in place of the first reply, and hangs up.
fn is_crowded(error: &RedisError) -> bool {
    error.to_string().contains("max number of clients")
}

/// Whether the same command may succeed later, or on another node.
fn is_passing(error: &RedisError) -> bool {
    const CODES: [&str; 8] =
        ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN", "READONLY", "LOADING", "BUSY"];
    error.is_io_error()
        || error.is_connection_dropped()
        || is_crowded(error)
        // The client crate hides why a login failed, and this one worked when the store was opened.
        || error.kind() == redis::ErrorKind::AuthenticationFailed
        || error.code().is_some_and(|code| CODES.contains(&code))
}

impl Nodes {
    pub fn new(settings: Settings) -> Self {
        Self { settings, seeds: Vec::new(), resolver: Resolver::default(), state: Mutex::default() }
    }

    /// The same servers, sharing no socket and no lock with these.
    pub fn unconnected(&self, seeds: Vec<Address>) -> Self {
        Self { seeds, resolver: self.resolver.successor(), ..Self::new(self.settings.clone()) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The node that the URL names.
    pub fn seed(&self) -> Address {
        self.settings.seed.addr().to_string()
    }

    /// The wait for one reply: short enough to leave time for finding a node's successor.
    fn patience(&self) -> Duration {
        self.settings.timeout / TRIES
    }

    fn connect(&self, node: &str) -> RedisResult<Connection> {
        let (host, port) = split(node);
        let mut outcome = Err(io::Error::from(io::ErrorKind::AddrNotAvailable).into());
        for address in self.resolver.addresses(host)? {
            let address = ConnectionAddr::Tcp(address.to_string(), port);
            let client = Client::open(self.settings.seed.clone().set_addr(address))?;
            outcome = client.get_connection_with_timeout(self.patience());
            if !outcome.as_ref().is_err_and(RedisError::is_io_error) {
                break;
            }
        }
        let connection = outcome.inspect_err(|_| self.resolver.refresh(host))?;
        connection.set_read_timeout(Some(self.patience()))?;
        connection.set_write_timeout(Some(self.patience()))?;
        Ok(connection)
    }

    /// Runs `work` on a connection. After an error it is closed, as replies may still be due on it.
    fn with<T>(
        &self,
        node: &str,
        work: impl FnOnce(&mut Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let idle = {
            let mut state = self.state();
            let found = state.idle.iter().rposition(|(theirs, _)| theirs == node);
            found.map(|at| state.idle.swap_remove(at).1)
        };
        let was_idle = idle.is_some();
        let mut connection = idle.map_or_else(|| self.connect(node), Ok)?;
        let outcome = work(&mut connection);
        match outcome {
            Ok(_) => self.state().idle.push((node.to_owned(), connection)),
            Err(_) if was_idle => self.state().idle.retain(|(theirs, _)| theirs != node),
            // A server that takes no more clients still serves those that it has.
            Err(_) => {}
        }
        outcome
    }

    /// One try of one command, on a node of the caller's choice.
    pub fn query<T: redis::FromRedisValue>(&self, node: &str, command: &Cmd) -> io::Result<T> {
        self.with(node, |connection| command.query(connection))
            .map_err(|error| self.explain(node, &error))
    }

    fn explain(&self, node: &str, error: &RedisError) -> io::Error {
        use io::ErrorKind::{NotConnected, Other, PermissionDenied, StorageFull, TimedOut};
        let text = self.settings.scrub(error.to_string());
        let refused = error.kind() == redis::ErrorKind::AuthenticationFailed;
        let (kind, what) = match error.code() {
            _ if error.is_timeout() => (TimedOut, "does not answer".into()),
            _ if error.is_io_error() => (NotConnected, format!("cannot be reached ({text})")),
            code if refused || matches!(code, Some("NOAUTH" | "WRONGPASS")) => (
                PermissionDenied,
                "refuses the login; give the right one as redis://[USER]:PASSWORD@HOST".into(),
            ),
            _ if is_crowded(error) => (Other, "has too many clients; raise its maxclients".into()),
            _ if text.contains("OOM") => (StorageFull, "is full; raise its maxmemory".into()),
            _ => (Other, format!("says: {text}")),
        };
        io::Error::new(kind, format!("the server at {node} {what}"))
    }

    /// Learns from `node` who holds which slots, if it is part of a cluster.
    pub fn discover(&self, node: &str) -> io::Result<()> {
        let about: String = self.query(node, cmd("INFO").arg("cluster"))?;
        if !about.contains("cluster_enabled:1") {
            return Ok(());
        }
        let rows: Vec<Vec<Value>> = self.query(node, cmd("CLUSTER").arg("SLOTS"))?;
        let shards: Option<Vec<Shard>> = rows.iter().map(|row| shard(node, row)).collect();
        self.state().shards = shards.filter(|shards| !shards.is_empty()).ok_or_else(|| {
            io::Error::other(format!(
                "the server at {node} is in no working cluster; see redis-cli --cluster check"
            ))
        })?;
        Ok(())
    }

    /// Looks for a new map of the cluster, after trouble with `suspect`.
    fn rediscover(&self, suspect: &str) {
        let mut others = [self.members(usize::MAX), self.seeds.clone()].concat();
        others.retain(|node| node != suspect);
        if let Some(node) = fastrand::Rng::with_seed(crate::sys::process::random()).choice(&others)
        {
            let _ = self.discover(node);
        }
    }

    /// The first `depth` nodes of every shard: 1 gives the primaries.
    pub fn members(&self, depth: usize) -> Vec<Address> {
        let state = self.state();
        let nodes = state.shards.iter().flat_map(|shard| shard.nodes.iter().take(depth));
        let mut nodes: Vec<Address> = nodes.cloned().collect();
        nodes.sort();
        nodes.dedup();
        if nodes.is_empty() { vec![self.seed()] } else { nodes }
    }

    fn owner(&self, key: &str) -> Address {
        let (state, slot) = (self.state(), slot(key));
        let shard = state.shards.iter().find(|shard| shard.slots.contains(&slot));
        shard.map_or_else(|| self.seed(), |shard| shard.nodes[0].clone())
    }

    /// Fails at once for a node that was given up on, but lets one call through now and then.
    /// Returns whether this is such a call.
    fn admit(&self, node: &str) -> io::Result<bool> {
        let mut state = self.state();
        let Some(outage) = state.outages.iter_mut().find(|outage| outage.node == node) else {
            return Ok(false);
        };
        if Instant::now() < outage.next_try {
            return Err(io::Error::new(io::ErrorKind::NotConnected, outage.message.clone()));
        }
        outage.next_try = Instant::now() + self.settings.timeout;
        Ok(true)
    }

    fn give_up(&self, node: &str, error: &RedisError) -> io::Error {
        let message = format!(
            "{}; gave up after {:?} (to wait longer, add ?timeout=SECONDS to the URL)",
            self.explain(node, error),
            self.settings.timeout
        );
        let mut state = self.state();
        state.outages.retain(|outage| outage.node != node);
        let next_try = Instant::now() + REST;
        state.outages.push(Outage { node: node.to_owned(), next_try, message: message.clone() });
        io::Error::new(io::ErrorKind::NotConnected, message)
    }

    /// Sends all of `jobs` to `node`, then reads the replies, holding one command or reply at a time.
    /// The jobs that stay are to be tried again, for the reason returned. Final errors go to `fail`.
    fn exchange(
        &self,
        node: &str,
        jobs: &mut Vec<Job>,
        pipeline: &mut impl Pipeline,
        fail: &mut impl FnMut(io::Error),
    ) -> RedisResult<()> {
        let (mut answered, mut again, mut reason) = (0, Vec::new(), Ok(()));
        let outcome = self.with(node, |connection| {
            for job in jobs.iter() {
                if job.ask.is_some() {
                    connection.send_packed_command(&cmd("ASKING").get_packed_command())?;
                }
                connection
                    .send_packed_command(&pipeline.command(job.index).get_packed_command())?;
            }
            for &Job { index, ref ask } in jobs.iter() {
                if ask.is_some() {
                    connection.recv_response()?;
                }
                match connection.recv_response()?.extract_error() {
                    Ok(reply) => pipeline.accept(index, reply).unwrap_or_else(&mut *fail),
                    Err(error) if is_crowded(&error) => return Err(error),
                    Err(error) if is_passing(&error) => {
                        let ask = error.redirect_node().filter(|_| error.code() == Some("ASK"));
                        let ask = ask.map(|(to, _)| named_by(node, split(to).0, split(to).1));
                        again.push(Job { index, ask });
                        reason = Err(error);
                    }
                    Err(error) => fail(self.explain(node, &error)),
                }
                answered += 1;
            }
            Ok(())
        });
        again.extend(jobs.drain(answered..).map(|job| Job { ask: None, ..job }));
        *jobs = again;
        outcome.and(reason)
    }

    /// Runs every command whose node can be reached in time, and returns the first error.
    pub fn run(&self, pipeline: &mut impl Pipeline) -> io::Result<()> {
        let deadline = Instant::now() + self.settings.timeout;
        let mut outcome = Ok(());
        let mut fail = |error| {
            if outcome.is_ok() {
                outcome = Err(error);
            }
        };
        let mut waiting: Vec<Job> =
            (0..pipeline.count()).map(|index| Job { index, ask: None }).collect();
        let (mut pause, mut tries) = (Duration::ZERO, 0);
        while !waiting.is_empty() {
            tries += 1;
            std::thread::sleep(pause);
            pause = (pause * 2).clamp(Duration::from_millis(1), MAX_PAUSE);
            let mut routes = std::collections::BTreeMap::<Address, Vec<Job>>::new();
            for job in waiting.drain(..) {
                let node = job.ask.clone().unwrap_or_else(|| self.owner(&pipeline.key(job.index)));
                routes.entry(node).or_default().push(job);
            }
            for (node, mut jobs) in routes {
                let Ok(probing) = self.admit(&node).map_err(&mut fail) else { continue };
                let trouble = self.exchange(&node, &mut jobs, pipeline, &mut fail).err();
                let redirected =
                    trouble.as_ref().is_some_and(|error| error.redirect_node().is_some());
                if probing && (trouble.is_none() || redirected) {
                    self.state().outages.retain(|outage| outage.node != node);
                }
                let Some(error) = trouble else { continue };
                if !is_passing(&error) {
                    fail(self.explain(&node, &error));
                    continue;
                }
                if !redirected {
                    self.rediscover(&node);
                } else if error.code() == Some("MOVED") {
                    let _ = self.discover(&node);
                }
                if (tries >= TRIES && Instant::now() >= deadline) || (probing && !redirected) {
                    fail(self.give_up(&node, &error));
                } else {
                    waiting.append(&mut jobs);
                }
            }
        }
        outcome
    }
}

/// Reads one row of `CLUSTER SLOTS`, as told by `speaker`.
fn shard(speaker: &str, row: &[Value]) -> Option<Shard> {
    let number = |value: &Value| redis::from_redis_value_ref::<u16>(value).ok();
    let node = |value: &Value| {
        let [host, port, ..] = value.as_sequence()? else { return None };
        let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
        Some(named_by(speaker, &host.unwrap_or_default(), number(port)?))
    };
    let [first, last, nodes @ ..] = row else { return None };
    let slots = number(first)?..=number(last)?;
    let nodes: Vec<Address> = nodes.iter().map(node).collect::<Option<_>>()?;
    (!nodes.is_empty()).then_some(Shard { slots, nodes })
}
