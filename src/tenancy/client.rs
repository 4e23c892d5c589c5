//! The client side of the control socket.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::sockopt::{PeerCredentials, SendTimeout};
use nix::sys::socket::{SockType, UnixAddr, connect, getsockopt, setsockopt};
use nix::sys::time::TimeVal;
use nix::unistd::geteuid;

use super::control::{PREFIX, Request, Row};
use crate::error::Error;
use crate::stats::Stats;
use crate::sys::fds;

const ANSWER_TIMEOUT_MS: u16 = 10_000;
/// For a question that goes to every run, any of which may be stopped.
const SEARCH_TIMEOUT_MS: u16 = 1000;

/// A pager or a run that can be asked.
#[derive(Clone)]
pub struct Target {
    /// The process that it started in. A run can outlive that.
    pub process: i32,
    name: String,
}

fn status_field(process: i32, name: &str) -> Option<i64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

impl Target {
    fn all() -> Result<Vec<Self>> {
        let table = std::fs::read("/proc/net/unix").context("cannot list the local sockets")?;
        let table = String::from_utf8_lossy(&table);
        let names = table.lines().filter_map(|line| line.rsplit_once(" @")).map(|(_, name)| name);
        let named = |name: &str| {
            Some((name.to_owned(), name.strip_prefix(PREFIX)?.split('/').next()?.parse().ok()?))
        };
        let found: BTreeMap<String, i32> = names.filter_map(named).collect();
        Ok(found.into_iter().map(|(name, process)| Self { process, name }).collect())
    }

    /// This user's pagers and runs; or those of one process, or of the run that it is in.
    pub fn find(process: Option<i32>) -> Result<Vec<Self>> {
        let mut all = Self::all()?;
        let Some(process) = process else {
            all.retain(|target| target.connect().is_ok());
            anyhow::ensure!(
                !all.is_empty(),
                "this user has no pager running; start one with pagecap run"
            );
            return Ok(all);
        };
        let parent = |process: &i32| status_field(*process, "PPid:").map(|id| id as i32);
        let line: Vec<i32> = std::iter::successors(Some(process), parent).collect();
        match line.iter().find(|id| all.iter().any(|target| target.process == **id)) {
            Some(owner) => all.retain(|target| target.process == *owner),
            // A daemon is no longer a descendant of its run.
            None => {
                let has = |target: &Self, id: &i32| target.ask(Request::Has(*id)).is_ok();
                let run = line.iter().find_map(|id| all.iter().find(|target| has(target, id)));
                all = run.cloned().into_iter().collect();
            }
        }
        anyhow::ensure!(
            !all.is_empty(),
            "process {process} has no pager, and is in no run; pagecap top lists those that do"
        );
        Ok(all)
    }

    fn gone(&self) -> String {
        format!("the pager of process {} has ended", self.process)
    }

    fn connect(&self) -> Result<OwnedFd> {
        let socket = fds::local_socket(SockType::SeqPacket)?;
        // A listener that accepts no one must not hold this up.
        setsockopt(&socket, SendTimeout, &TimeVal::new(1, 0))?;
        connect(socket.as_raw_fd(), &UnixAddr::new_abstract(self.name.as_bytes())?)
            .with_context(|| self.gone())?;
        if getsockopt(&socket, PeerCredentials)?.uid() != geteuid().as_raw() {
            bail!("process {} belongs to another user; run this as that user", self.process);
        }
        Ok(socket)
    }

    /// Returns a row for the whole pager, and then one for each tenant.
    pub fn ask(&self, request: Request) -> Result<Vec<Row>> {
        let (process, socket, gone) = (self.process, self.connect()?, || self.gone());
        let (text, timeout) = match request {
            Request::Status => ("status".into(), ANSWER_TIMEOUT_MS),
            Request::SetCap(bytes) => (format!("cap {bytes}"), ANSWER_TIMEOUT_MS),
            Request::Has(process) => (format!("has {process}"), SEARCH_TIMEOUT_MS),
        };
        fds::send(&socket, None, text.as_bytes(), &[]).with_context(gone)?;
        if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], timeout)? == 0 {
            bail!("process {process} does not answer; is it stopped?");
        }
        let mut bytes = vec![0; 1 << 18];
        let (len, _) = fds::receive(&socket, &mut bytes).with_context(gone)?;
        let reply = String::from_utf8_lossy(&bytes[..len]);
        if let Some(reason) = reply.strip_prefix("error ") {
            return Err(Error::Invalid(reason.into()).into());
        }
        let row = |line: &str| {
            let [id, name, suspended, stats] = line.split('\t').collect::<Vec<&str>>()[..] else {
                return None;
            };
            Some(Row {
                id: id.parse().ok()?,
                name: name.into(),
                suspended: suspended == "1",
                stats: Stats::decode(stats),
            })
        };
        let rows: Vec<Row> = reply.lines().filter_map(row).collect();
        anyhow::ensure!(!rows.is_empty(), gone());
        Ok(rows)
    }
}
