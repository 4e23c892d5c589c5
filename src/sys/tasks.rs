//! What `/proc` says of a process or a thread.

use std::fmt::Display;
use std::fs;

/// The kernel's flag for a thread that is on its way out.
const PF_EXITING: u64 = 0x4;
/// The threads that last as long as a pager does.
const PAGER_THREADS: [&str; 4] = ["pagecap-engine", "pagecap-io", "pagecap-redis", "pagecap-names"];

/// A field of `stat`, by its number in proc(5).
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the supervisor reads them all"))]
pub enum Field {
    Flags = 9,
    StartTime = 22,
    EnvironmentStart = 50,
    EnvironmentEnd = 51,
}

pub struct Stat {
    name: String,
    /// From the third on.
    fields: Vec<u64>,
}

/// The process that a thread belongs to.
pub fn process_of(thread: i32) -> Option<i32> {
    let text = fs::read(format!("/proc/{thread}/status")).ok()?;
    let text = String::from_utf8_lossy(&text);
    text.lines().find_map(|line| line.strip_prefix("Tgid:"))?.trim().parse().ok()
}

impl Stat {
    /// `task` is a folder in `/proc`, such as `self` or `7/task/9`.
    pub fn read(task: &str) -> Option<Self> {
        let text = fs::read(format!("/proc/{task}/stat")).ok()?;
        let text = String::from_utf8_lossy(&text);
        let (name, rest) = text.split_once('(')?.1.rsplit_once(") ")?;
        let fields = rest.split_whitespace().map(|field| field.parse().unwrap_or(0)).collect();
        Some(Self { name: name.into(), fields })
    }

    pub fn get(&self, field: Field) -> u64 {
        self.fields.get(field as usize - 3).copied().unwrap_or(0)
    }

    /// Of a process: whether its main thread is ending, or has ended.
    pub fn is_exiting(&self) -> bool {
        self.get(Field::Flags) & PF_EXITING != 0
    }
}

/// The folder in `/proc` of each of a process's threads.
pub(super) fn tasks_of(process: impl Display) -> Option<impl Iterator<Item = String>> {
    let listed = fs::read_dir(format!("/proc/{process}/task")).ok()?.flatten();
    Some(listed.map(move |entry| format!("{process}/task/{}", entry.file_name().display())))
}

/// Whether this process has a pager's thread, of this copy of the library or of another.
pub fn has_pager_thread() -> bool {
    let mut threads = tasks_of("self").into_iter().flatten().filter_map(|task| Stat::read(&task));
    threads.any(|stat| !stat.is_exiting() && PAGER_THREADS.contains(&stat.name.as_str()))
}

/// Some of the sizes in a process's `status`, in bytes. `None` once it has ended.
pub fn status_sizes<const N: usize>(process: &str, names: [&str; N]) -> Option<[u64; N]> {
    let status = std::fs::read(format!("/proc/{process}/status")).ok()?;
    let (status, mut sizes) = (String::from_utf8_lossy(&status), [0; N]);
    for (size, name) in sizes.iter_mut().zip(names) {
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        *size = line.split_whitespace().next()?.parse::<u64>().ok()? << 10;
    }
    Some(sizes)
}

/// The processor time that all of a process's threads have used.
#[cfg(feature = "cli")]
pub fn processor_time(process: i32) -> Option<std::time::Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: the calls only fill in plain data.
    let is_read = unsafe {
        libc::clock_getcpuclockid(process, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    (is_read && process > 0)
        .then(|| std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}
