//! The files that tell a cgroup's memory limit. A runtime that sizes its heap by them gives up before
//! anything is paged, so `--apparent-limit` puts a copy with another number in their place.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::gate::arch::{Sysno, own_call};
use crate::gate::process::{in_context, process};
use crate::sys::process::check_file_limit;

const LIMITS: [&str; 4] =
    ["memory.max", "memory.high", "memory.limit_in_bytes", "memory.memsw.limit_in_bytes"];
/// In version 1, this has the limits of ancestors among much else.
const STATISTICS: &str = "memory.stat";
const INHERITED: [&str; 2] = ["hierarchical_memory_limit", "hierarchical_memsw_limit"];
/// Version 1 shows a number above this for no limit.
const UNLIMITED: u64 = 1 << 62;

/// A file's text with `apparent` for each limit, if it has any.
fn rewrite(text: &str, apparent: u64) -> Option<String> {
    let line = |line: &str| {
        let (label, value) = line.split_at(line.rfind(' ').map_or(0, |space| space + 1));
        let is_limit = label.is_empty() || INHERITED.contains(&label.trim_end());
        let is_set = is_limit && value.parse::<u64>().is_ok_and(|limit| limit < UNLIMITED);
        is_set.then(|| format!("{label}{apparent}"))
    };
    text.lines()
        .any(|one| line(one).is_some())
        .then(|| text.lines().map(|one| line(one).unwrap_or_else(|| one.into()) + "\n").collect())
}

fn control(fd: usize, command: i32) -> i32 {
    // SAFETY: the commands only read flags.
    unsafe { own_call(Sysno::fcntl, [fd, command as usize]) as i32 }
}

/// The text of the file that a descriptor reads, if that is a cgroup's.
fn text_of(fd: usize) -> Option<String> {
    let (link, mut text) = (format!("/proc/self/fd/{fd}"), String::new());
    let kind = nix::sys::statfs::statfs(link.as_str()).ok()?.filesystem_type().0;
    let is_cgroup = [libc::CGROUP_SUPER_MAGIC, libc::CGROUP2_SUPER_MAGIC].contains(&kind)
        || std::fs::read_link(&link).is_ok_and(|path| path.starts_with("/sys/fs/cgroup"));
    let only_reads =
        control(fd, libc::F_GETFL) & (libc::O_ACCMODE | libc::O_PATH) == libc::O_RDONLY;
    (is_cgroup && only_reads).then_some(())?;
    File::open(link).ok()?.read_to_string(&mut text).ok().map(|_| text)
}

/// Has a descriptor that the program is about to get read this text instead.
pub fn substitute(fd: usize, text: &[u8]) -> Option<()> {
    check_file_limit(text.len() as u64).ok()?;
    let mut copy = File::from(memfd_create("pagecap-text", MFdFlags::MFD_CLOEXEC).ok()?);
    copy.write_all(text).and_then(|()| copy.rewind()).ok()?;
    let flags = if control(fd, libc::F_GETFD) == 0 { 0 } else { libc::O_CLOEXEC };
    // SAFETY: the program has yet to be told of the descriptor that this replaces.
    unsafe { own_call(Sysno::dup3, [copy.as_raw_fd() as usize, fd, flags as usize]) };
    Some(())
}

/// Call it when the program has opened a path, which ends with a zero.
pub fn on_open(path: &[u8], fd: usize) {
    let (process, path) = (process(), path.strip_suffix(&[0]).unwrap_or(path));
    let name = Path::new(OsStr::from_bytes(path)).file_name().unwrap_or_default();
    let is_limit = LIMITS.iter().any(|limit| name == *limit);
    if !(is_limit || name == STATISTICS) || process.filters.any() {
        return;
    }
    let (apparent, run_key) = (process.settings().apparent_limit, process.settings().run_key);
    if let Some(apparent) = apparent {
        in_context(|| {
            text_of(fd).and_then(|text| substitute(fd, rewrite(&text, apparent)?.as_bytes()))
        });
    } else if let Some(run_key) = run_key.filter(|run_key| is_limit && run_key.is_limited)
        && !process.has_read_limit.swap(true, SeqCst)
    {
        in_context(|| run_key.report_limit_read());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_limits_that_are_set_are_rewritten() {
        assert_eq!(rewrite("1000\n", 8000).as_deref(), Some("8000\n"));
        assert_eq!([rewrite("max\n", 8), rewrite("9223372036854771712\n", 8)], [None, None]);
        assert_eq!(rewrite("anon 5\nfile 7\n", 8), None);
        assert_eq!(
            rewrite("rss 5\nhierarchical_memory_limit 7\n", 8).as_deref(),
            Some("rss 5\nhierarchical_memory_limit 8\n")
        );
    }
}
