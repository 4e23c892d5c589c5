//! Redis servers for one test: on loopback, in a temporary folder, and killed when dropped.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

const TIMEOUT: Duration = Duration::from_secs(30);
const SLOTS: usize = 16384;

/// Waits until `holds`, or fails the test.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < TIMEOUT, "waited {TIMEOUT:?} for this: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

struct Node {
    process: Child,
    port: u16,
    bus: u16,
    options: Vec<String>,
    folder: TempDir,
}

impl Node {
    fn start(options: &[&str]) -> Self {
        let options: Vec<String> = options.iter().map(|&option| option.into()).collect();
        // Another process may take a port between our look and the server's bind.
        for _ in 0..5 {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let [port, bus] = listeners.map(|listener| listener.local_addr().unwrap().port());
            let folder = tempfile::tempdir().unwrap();
            let process = Self::spawn(port, bus, &options, &folder);
            let mut node = Self { process, port, bus, options: options.clone(), folder };
            if node.comes_up() {
                return node;
            }
        }
        panic!("redis-server {options:?} does not start");
    }

    fn spawn(port: u16, bus: u16, options: &[String], folder: &TempDir) -> Child {
        let mut command = Command::new("setpriv");
        // A test that aborts drops nothing, and must still leave no server behind.
        command.args(["--pdeathsig", "KILL", "redis-server", "--bind", "127.0.0.1"]);
        command.args(["--save", "", "--port", &port.to_string()]).args(options);
        if options.iter().any(|option| option == "--cluster-enabled") {
            command.args(["--cluster-port", &bus.to_string()]);
        }
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        command.current_dir(folder).stdin(Stdio::null()).stdout(log).stderr(Stdio::null());
        command.spawn().expect("setpriv, from util-linux, is installed")
    }

    fn comes_up(&mut self) -> bool {
        let ready = |folder: &TempDir| {
            let log = std::fs::read_to_string(folder.path().join("log")).unwrap();
            log.contains("Ready to accept connections")
        };
        eventually("the server starts or exits", || {
            ready(&self.folder) || self.process.try_wait().unwrap().is_some()
        });
        ready(&self.folder)
    }

    fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

/// One server, or the nodes of a cluster. There are none where `redis-server` is not installed.
pub struct Servers(Vec<Node>);

impl Servers {
    pub fn single(options: &[&str]) -> Option<Self> {
        super::installed("redis-server").then(|| Self(vec![Node::start(options)]))
    }

    /// Three primaries, with a third of the slots each.
    pub fn cluster() -> Option<Self> {
        let start = |_| Node::start(&["--cluster-enabled", "yes"]);
        let cluster =
            super::installed("redis-server").then(|| Self((0..3).map(start).collect()))?;
        for node in 0..3 {
            let [first, last] =
                [node * SLOTS / 3, (node + 1) * SLOTS / 3 - 1].map(|n| n.to_string());
            cluster.ask::<()>(node, &["CLUSTER", "ADDSLOTSRANGE", &first, &last]);
            cluster.ask::<()>(node, &["CLUSTER", "SET-CONFIG-EPOCH", &(node + 1).to_string()]);
        }
        for (node, other) in [(0, 1), (1, 2), (2, 0)] {
            let [port, bus] = [cluster.0[other].port, cluster.0[other].bus].map(|n| n.to_string());
            cluster.ask::<()>(node, &["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
        }
        let ready = |node| cluster.ask::<String>(node, &["CLUSTER", "INFO"]).contains("state:ok");
        eventually("the cluster forms", || (0..3).all(ready));
        Some(cluster)
    }

    pub fn address(&self, node: usize) -> String {
        format!("127.0.0.1:{}", self.0[node].port)
    }

    /// The URL of the first node.
    pub fn url(&self) -> String {
        format!("redis://{}", self.address(0))
    }

    pub fn ask<T: FromRedisValue>(&self, node: usize, words: &[&str]) -> T {
        let ask = || -> RedisResult<T> {
            let client = redis::Client::open(("127.0.0.1", self.0[node].port))?;
            let mut connection = client.get_connection_with_timeout(TIMEOUT)?;
            connection.set_read_timeout(Some(TIMEOUT))?;
            redis::Cmd::new().arg(words).query(&mut connection)
        };
        ask().unwrap_or_else(|error| panic!("{words:?}: {error}"))
    }

    /// How many keys each node holds.
    pub fn keys(&self) -> Vec<usize> {
        (0..self.0.len()).map(|node| self.ask(node, &["DBSIZE"])).collect()
    }

    fn signal(&self, node: usize, signal: Signal) {
        kill(Pid::from_raw(self.0[node].process.id() as i32), signal).unwrap();
    }

    pub fn pause(&self, node: usize) {
        self.signal(node, Signal::SIGSTOP);
    }

    pub fn resume(&self, node: usize) {
        self.signal(node, Signal::SIGCONT);
    }

    pub fn kill(&mut self, node: usize) {
        self.0[node].kill();
    }

    /// Starts a killed node again, empty.
    pub fn restart(&mut self, node: usize) {
        let node = &mut self.0[node];
        node.process = Node::spawn(node.port, node.bus, &node.options, &node.folder);
        assert!(node.comes_up(), "the server does not start again");
    }
}
