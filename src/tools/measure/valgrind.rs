//! Counts loads and stores under Valgrind.
//!
//! The tool is Callgrind, as it can write its counts out and start again from zero. Under the others a
//! forked child reports its parent's counts as well, and those before an `exec` are lost.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::launch::Launcher;
use crate::supervisor::program;

/// The functions before which it does so.
const FORKS_AND_EXECS: [&str; 7] =
    ["fork*", "_Fork", "vfork", "posix_spawn*", "system", "popen", "execve*"];

/// The loads and stores in a profile, once it is whole.
fn accesses(profile: &str) -> Option<u64> {
    let line = |name: &str| profile.lines().find_map(|line| line.strip_prefix(name));
    let totals = line("totals:").filter(|_| profile.ends_with('\n'))?.split_whitespace();
    let data = line("events:")?.split_whitespace().zip(totals);
    let data = data.filter(|(event, _)| ["Dr", "Dw"].contains(event));
    data.map(|(_, count)| count.parse::<u64>().ok()).sum()
}

/// Takes the whole profiles out of a folder, and returns their sum.
fn collect(folder: &Path) -> u64 {
    let take = |entry: fs::DirEntry| {
        let count = accesses(&String::from_utf8_lossy(&fs::read(entry.path()).ok()?))?;
        fs::remove_file(entry.path()).ok().map(|()| count)
    };
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(take).sum()
}

pub fn find() -> Result<Command> {
    let found = program::find("valgrind".as_ref()).ok();
    found.map(Command::new).context("--references valgrind needs Valgrind; install it")
}

/// Runs a program once, with no cap.
pub fn count(words: &[OsString], launcher: &mut Launcher) -> Result<u64> {
    let folder = launcher.scratch().join("callgrind");
    fs::create_dir(&folder).with_context(|| format!("cannot make {folder:?}"))?;
    let escaped = folder.as_os_str().as_bytes().split(|byte| *byte == b'%').collect::<Vec<_>>();
    let output = [b"--callgrind-out-file=", &escaped.join(&b"%%"[..])[..], b"/%p"].concat();
    let mut command = find()?;
    command.args(["--tool=callgrind", "--command-line-only=yes", "--quiet", "--vgdb=no"]);
    command.args(["--trace-children=yes", "--fair-sched=try", "--cache-sim=yes", "--dump-line=no"]);
    // Or it would drop a load whose value is never used.
    command
        .args(["default", "file-backed"].map(|code| format!("--px-{code}=allregs-at-each-insn")));
    command.args(FORKS_AND_EXECS.map(|function| format!("--dump-before={function}")));
    command.arg(OsString::from_vec(output)).arg("--").args(words);
    // After an `exec`, the same names are used again. So each file is taken as soon as it is whole.
    let mut count = 0;
    let ended = launcher.run(command, None, |_| count += collect(&folder))?;
    count += collect(&folder);
    if !ended.status.success() {
        bail!("under Valgrind the program ended with {}{}", ended.status, ended.complaint());
    }
    if count == 0 || fs::read_dir(&folder)?.next().is_some() {
        bail!("a process was killed or left running under Valgrind, so the count is not whole");
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_counts_only_once_its_last_line_is_whole() {
        let profile = "events: Ir Dr Dw I1mr\nsummary: 9 9 9\n\n0 900 40 2\ntotals: 900 40 2\n";
        assert_eq!(accesses(profile), Some(42));
        assert_eq!(accesses(&profile[..profile.len() - 3]), None);
    }
}
