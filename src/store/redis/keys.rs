//! How pages lie in keys, and the commands that move them.
//!
//! Each MiB of a store is one hash, `pagecap:RUN:STORE:N`. Its field `P` holds a 4 KiB page, and
//! `sP` the stamp of the write that put it there. Stamps rise with each call on the store, and the
//! scripts leave alone a page with a later stamp than their own. So a write or a removal may reach
//! the server twice, or long after its caller gave up, and do no harm.

use std::io;
use std::ops::Range;
use std::time::Duration;

use redis::{Cmd, Value, cmd};

use super::nodes::{Nodes, Pipeline};

pub const PAGE: usize = 4096;
pub const PAGES_PER_KEY: u64 = 256;
const KEYS_PER_PIPELINE: u64 = 1024;
/// This bounds the buffers of a call, which are outside the cap.
const PAGES_PER_COMMAND: usize = 16;

/// Arguments: stamp, expiry in ms, then pairs of field and page.
const WRITE: &str = "\
local key, stamp = KEYS[1], tonumber(ARGV[1])
for i = 3, #ARGV, 2 do
  local mark = 's' .. ARGV[i]
  if tonumber(redis.call('HGET', key, mark) or 0) < stamp then
    redis.call('HSET', key, ARGV[i], ARGV[i + 1], mark, ARGV[1])
  end
end
return redis.call('PEXPIRE', key, ARGV[2])";

/// Arguments: stamp, first field, last field.
const REMOVE: &str = "\
local key, stamp = KEYS[1], tonumber(ARGV[1])
for page = tonumber(ARGV[2]), tonumber(ARGV[3]) do
  local written = redis.call('HGET', key, 's' .. page)
  if written and tonumber(written) < stamp then
    redis.call('HDEL', key, page, 's' .. page)
  end
end";

/// The names of one store's keys.
#[derive(Clone, Copy)]
pub struct Keys {
    pub run: u64,
    pub store: u64,
}

impl Keys {
    /// What every key of a run starts with.
    pub fn prefix(run: u64) -> String {
        format!("pagecap:{run:016x}:")
    }

    pub fn name(self, number: u64) -> String {
        format!("{}{:016x}:{number}", Self::prefix(self.run), self.store)
    }

    /// The store and the number in the name of one of a run's keys.
    pub fn parse(run: u64, name: &str) -> Option<(Self, u64)> {
        let (store, number) = name.strip_prefix(&Self::prefix(run))?.split_once(':')?;
        Some((Self { run, store: u64::from_str_radix(store, 16).ok()? }, number.parse().ok()?))
    }

    /// Gives the first so many this long to live, or with `None` removes them. Those on a node that is away are
    /// left to the next refresh, or to expire.
    pub fn expire(self, nodes: &Nodes, count: u64, expiry: Option<Duration>) {
        for first in (0..count).step_by(KEYS_PER_PIPELINE as usize) {
            let names =
                (first..count.min(first + KEYS_PER_PIPELINE)).map(|number| self.name(number));
            let _ = nodes.run(&mut Expire(names.collect(), expiry));
        }
    }

    fn holding(self, page: u64) -> String {
        self.name(page / PAGES_PER_KEY)
    }
}

/// The number of the first page of a buffer, which must be whole pages.
pub fn first_page(offset: u64, len: usize) -> io::Result<u64> {
    if offset.is_multiple_of(PAGE as u64) && len.is_multiple_of(PAGE) {
        return Ok(offset / PAGE as u64);
    }
    let message = format!("{len} bytes at offset {offset} are not whole pages of {PAGE}");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// Numbered pages, split into the groups that one command each will carry.
pub struct Pages<B> {
    keys: Keys,
    groups: Vec<Vec<(u64, B)>>,
}

impl<B> Pages<B> {
    pub fn new(keys: Keys) -> Self {
        Self { keys, groups: Vec::new() }
    }

    pub fn add(&mut self, first: u64, buffers: impl Iterator<Item = B>) {
        for (page, buffer) in (first..).zip(buffers) {
            match self.groups.last_mut() {
                Some(group)
                    if group.len() < PAGES_PER_COMMAND
                        && group[0].0 / PAGES_PER_KEY == page / PAGES_PER_KEY =>
                {
                    group.push((page, buffer));
                }
                _ => self.groups.push(vec![(page, buffer)]),
            }
        }
    }

    fn key_of(&self, group: usize) -> String {
        self.keys.holding(self.groups[group][0].0)
    }
}

pub struct Read<'a>(pub Pages<&'a mut [u8]>);

impl Pipeline for Read<'_> {
    fn count(&self) -> usize {
        self.0.groups.len()
    }

    fn key(&self, index: usize) -> String {
        self.0.key_of(index)
    }

    fn command(&self, index: usize) -> Cmd {
        let mut command = cmd("HMGET");
        command.arg(self.key(index));
        for (page, _) in &self.0.groups[index] {
            command.arg(page % PAGES_PER_KEY);
        }
        command
    }

    fn accept(&mut self, index: usize, reply: Value) -> io::Result<()> {
        let mut values = reply.as_sequence().unwrap_or_default().iter();
        for (page, buffer) in &mut self.0.groups[index] {
            match values.next() {
                Some(Value::BulkString(bytes)) if bytes.len() == PAGE => {
                    buffer.copy_from_slice(bytes);
                }
                _ => {
                    let message = format!(
                        "the page is missing from key {}: the server restarted, or the key was \
                         deleted, evicted or expired",
                        self.0.keys.holding(*page)
                    );
                    return Err(io::Error::new(io::ErrorKind::NotFound, message));
                }
            }
        }
        Ok(())
    }
}

pub struct Write<'a> {
    pub pages: Pages<&'a [u8]>,
    pub stamp: u64,
    pub expiry: Duration,
}

impl Pipeline for Write<'_> {
    fn count(&self) -> usize {
        self.pages.groups.len()
    }

    fn key(&self, index: usize) -> String {
        self.pages.key_of(index)
    }

    fn command(&self, index: usize) -> Cmd {
        let group = &self.pages.groups[index];
        let mut command = Cmd::with_capacity(6 + 2 * group.len(), (group.len() + 1) * PAGE);
        command.arg("EVAL").arg(WRITE).arg(1).arg(self.key(index));
        command.arg(self.stamp).arg(self.expiry.as_millis() as u64);
        for (page, bytes) in group {
            command.arg(page % PAGES_PER_KEY).arg(*bytes);
        }
        command
    }
}

/// Removes those of a range of pages that were written before `stamp`.
pub struct Remove {
    pub keys: Keys,
    pub pages: Range<u64>,
    pub stamp: u64,
}

impl Remove {
    fn number(&self, index: usize) -> u64 {
        self.pages.start / PAGES_PER_KEY + index as u64
    }
}

impl Pipeline for Remove {
    fn count(&self) -> usize {
        (self.pages.end.div_ceil(PAGES_PER_KEY) - self.number(0)) as usize
    }

    fn key(&self, index: usize) -> String {
        self.keys.name(self.number(index))
    }

    fn command(&self, index: usize) -> Cmd {
        let base = self.number(index) * PAGES_PER_KEY;
        let mut command = cmd("EVAL");
        command.arg(REMOVE).arg(1).arg(self.key(index)).arg(self.stamp);
        command.arg(self.pages.start.saturating_sub(base));
        command.arg((self.pages.end - base).min(PAGES_PER_KEY) - 1);
        command
    }
}

/// Gives whole keys this long to live, or with `None` removes them.
pub struct Expire(pub Vec<String>, pub Option<Duration>);

impl Pipeline for Expire {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn key(&self, index: usize) -> String {
        self.0[index].clone()
    }

    fn command(&self, index: usize) -> Cmd {
        let mut command = cmd(if self.1.is_some() { "PEXPIRE" } else { "UNLINK" });
        command.arg(&self.0[index]).arg(self.1.map(|expiry| expiry.as_millis() as u64));
        command
    }
}
