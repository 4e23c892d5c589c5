//! Notices when the memory limit has killed a process, and says which, why, and what to change.

use std::collections::BTreeMap;
use std::fmt;

use super::headroom::Room;
use super::rss_scan;
use crate::sys::cgroup::Cgroup;
use crate::units::Bytes;

/// A process's name, and its size when it was last seen.
type Seen = (String, u64);

pub struct KillWatch {
    group: Option<Cgroup>,
    /// The cgroup's count of kills, at the last look.
    count: u64,
    seen: BTreeMap<i32, Seen>,
    /// Kills whose victims were not yet gone at the last look.
    unexplained: u64,
    pub kills: Kills,
}

/// What to tell the user.
#[derive(Clone, Default)]
pub struct Kills {
    pub count: u64,
    /// As far as they are known.
    victims: Vec<(i32, String)>,
    /// The measurement with most outside the cap.
    fullest: Room,
    pub swap_full: bool,
    /// Programs that were not capped.
    pub uncapped: Vec<String>,
}

impl KillWatch {
    pub fn new() -> Self {
        let group = Cgroup::own().into_iter().find(|group| group.kills().is_some());
        let count = group.as_ref().and_then(Cgroup::kills).unwrap_or(0);
        Self { group, count, seen: BTreeMap::new(), unexplained: 0, kills: Kills::default() }
    }

    pub fn note_room(&mut self, room: Room) {
        if room.outside >= self.kills.fullest.outside || room.limit != self.kills.fullest.limit {
            self.kills.fullest = room;
        }
    }

    pub fn note_process(&mut self, process: i32, bytes: u64) {
        self.seen.entry(process).or_default().1 = bytes;
        let name = rss_scan::name(process);
        if !name.is_empty() {
            self.seen.entry(process).or_default().0 = name;
        }
    }

    /// For a process whose status is known. It has a name if that is SIGKILL.
    pub fn note_end(&mut self, process: i32, killed: Option<&str>) {
        match killed {
            _ if self.kills.victims.iter().any(|(victim, _)| *victim == process) => {}
            Some(name) => self.seen.entry(process).or_insert_with(|| (name.into(), 0)).1 = u64::MAX,
            None => _ = self.seen.remove(&process),
        }
    }

    /// Of the processes that are gone, the largest are taken for the victims, as the kernel chooses so.
    pub fn look(&mut self) {
        let count = self.group.as_ref().and_then(Cgroup::kills).unwrap_or(self.count);
        let new = count.saturating_sub(std::mem::replace(&mut self.count, count));
        self.kills.count += new;
        let is_gone = |(process, _): &(i32, Seen)| rss_scan::resident(*process).is_none();
        let (mut gone, live): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.seen).into_iter().partition(is_gone);
        self.seen.extend(live);
        gone.sort_by_key(|(_, (_, bytes))| *bytes);
        let (due, before) = ((new + self.unexplained) as usize, self.kills.victims.len());
        let victims = gone.into_iter().rev().take(due).map(|(process, (name, _))| (process, name));
        self.kills.victims.extend(victims);
        self.unexplained = new.min((due + before - self.kills.victims.len()) as u64);
    }
}

impl Kills {
    /// The most shared memory that was seen.
    pub fn shared_bytes(&self) -> u64 {
        self.fullest.shared
    }

    fn remedy(&self) -> String {
        let Room { outside, shared, kernel, .. } = self.fullest;
        let other = outside.saturating_sub(shared + kernel);
        if self.swap_full {
            "Swap was full, so the heap could not be kept within the cap: free some space, or change \
             --swap-dir or --swap-limit"
                .into()
        } else if self.fullest.limit == 0 {
            "The limit cannot be seen from here: give it with --limit".into()
        } else if shared >= kernel.max(other) {
            "Shared memory stays in RAM if it is in small objects, or a process outside the run has it: put those \
             files on a disk, or raise the limit".into()
        } else if kernel >= other {
            "The kernel's memory cannot be paged: use fewer threads, pipes or sockets, or raise the limit"
                .into()
        } else if let Some(name) = self.uncapped.first() {
            format!(
                "{name:?} ran outside the cap: use a build that can be capped, or raise the limit"
            )
        } else {
            "Leave more room for what is not paged with a lower --cap, or raise the limit".into()
        }
    }
}

impl fmt::Display for Kills {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Room { limit, outside, shared, kernel, .. } = self.fullest;
        let mut victims: Vec<String> =
            self.victims.iter().map(|(id, name)| format!("{name:?} (process {id})")).collect();
        match self.count.saturating_sub(victims.len() as u64) {
            0 => {}
            1 => victims.push("a process that was not seen".into()),
            more => victims.push(format!("{more} processes that were not seen")),
        }
        let victims = victims.join(", ");
        if limit == 0 {
            return write!(f, "a memory limit killed {victims}. {}", self.remedy());
        }
        write!(
            f,
            "the memory limit of {} killed {victims}. Outside the cap were {} of shared memory and files \
             in RAM (such as /dev/shm), {} of the kernel's, and {} of static data, small stacks and \
             processes that are not capped. {}",
            Bytes(limit),
            Bytes(shared),
            Bytes(kernel),
            Bytes(outside.saturating_sub(shared + kernel)),
            self.remedy()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_report_names_the_victim_what_held_the_memory_and_the_fix() {
        let fullest =
            Room { limit: 128 << 20, outside: 125 << 20, shared: 120 << 20, ..Room::default() };
        let mut kills =
            Kills { count: 2, victims: vec![(7, "dd".into())], fullest, ..Kills::default() };
        let text = kills.to_string();
        for part in
            ["128 MiB killed \"dd\" (process 7), a process", "120 MiB of shared", "on a disk"]
        {
            assert!(text.contains(part), "{text}");
        }
        kills.swap_full = true;
        assert!(kills.to_string().contains("--swap-dir"));
        (kills.swap_full, kills.fullest) = (false, Room::default());
        assert!(kills.to_string().contains("--limit"));
    }
}
