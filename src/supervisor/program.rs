//! Finds the program to run and how to start it, and refuses one that the library could not get into.

use std::ffi::{OsStr, OsString};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::executable::elf::Flaw;
use crate::executable::handover::{self, Handover, last_part};
use crate::executable::image::{Image, Obstacle, Way};
use crate::executable::search::{candidates, is_runnable};
use crate::executable::symbols::SANITIZERS_REPLACE;

/// What `execvp` gives a script to, if that has no `#!` line.
const SHELL: &str = "/bin/sh";

/// Why a program is not run. The exit statuses are those of `env`.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Unfit(String),
}

/// The file that `execvp` would run.
pub fn find(name: &OsStr) -> Result<PathBuf, Refusal> {
    let places = candidates(name, std::env::var_os("PATH").as_deref());
    places.iter().find(|place| is_runnable(place)).cloned().ok_or_else(|| {
        match places.iter().find(|place| place.exists()) {
            Some(place) if !name.is_empty() => {
                Refusal::Unfit(format!("cannot run {place:?}: it is not an executable file"))
            }
            _ => Refusal::Missing(format!(
                "cannot run {name:?}: no such program; check its name and PATH"
            )),
        }
    })
}

fn remedy(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Privileged | Obstacle::Unprivileged => "run a plain copy",
        Obstacle::Foreign => "use a 64-bit build for this one",
        Obstacle::Damaged => "build or fetch it again",
        Obstacle::Sanitizer => "use a build without it",
    }
}

/// A program that has been checked.
pub struct Program {
    pub path: PathBuf,
    /// What the loader is to load, if it is needed.
    image: Option<Image>,
    /// Whether that is the shell, as the program is a script with no `#!` line.
    is_shells: bool,
}

/// Looks at a program, or for a script at its interpreter.
pub fn check(path: PathBuf) -> Result<Program, Refusal> {
    // What cannot be found is for exec to report.
    let Some(mut image) = Image::of(&path) else {
        return Ok(Program { path, image: None, is_shells: false });
    };
    let shell = image.is_plain_text().then(|| Image::of(Path::new(SHELL))).flatten();
    let is_shells =
        shell.filter(|shell| shell.way() == Way::Load).map(|shell| image = shell).is_some();
    if image.elf.as_ref().err() == Some(&Flaw::Refused) {
        // `execvp` would give it to the shell.
        return Err(Refusal::Unfit(format!(
            "cannot run {:?}: Exec format error; it is damaged, or no program",
            image.path
        )));
    }
    let way = image.way();
    let obstacle = match way {
        _ if image.is_setuid() || image.is_setgid() || image.grants_capabilities() => {
            Some(Obstacle::Privileged)
        }
        Way::Blocked(obstacle) => Some(obstacle),
        _ => (way == Way::Preload && image.exports(&SANITIZERS_REPLACE))
            .then_some(Obstacle::Sanitizer),
    };
    let Some((reason, remedy)) = obstacle.map(|found| (found.reason(), remedy(found))) else {
        return Ok(Program { path, image: (way == Way::Load).then_some(image), is_shells });
    };
    Err(Refusal::Unfit(format!("cannot cap {:?}: it {reason}; {remedy}", image.path)))
}

impl Program {
    pub(super) fn needs_loader(&self) -> bool {
        self.image.is_some()
    }

    /// `words` are its name and its arguments. Start no other process before this one.
    pub(super) fn to_command(&self, words: &[OsString], loader: &str) -> Command {
        let path = if self.is_shells { SHELL.as_bytes() } else { self.path.as_os_str().as_bytes() };
        let mut first = self.image.as_ref().and_then(|image| image.script_arguments(path));
        if self.is_shells {
            first.get_or_insert(vec![path]).push(self.path.as_os_str().as_bytes());
        }
        let first: Vec<&OsStr> = first
            .map_or(vec![&words[0]], |first| first.into_iter().map(OsStr::from_bytes).collect());
        let opened = self.image.as_ref().and_then(|image| image.opened.as_ref());
        let mut command = Command::new(opened.map_or(self.path.as_os_str(), |_| loader.as_ref()));
        command.arg0(first[0]).args(&first[1..]).args(&words[1..]);
        if let Some(opened) = opened {
            let _ = fcntl(&opened.file, FcntlArg::F_SETFD(FdFlag::empty()));
            let handover = Handover { fd: opened.file.as_raw_fd(), name: last_part(path), path };
            command.env(handover::VARIABLE, OsStr::from_bytes(&handover.to_text()));
        }
        command
    }

    /// Call it once it has started.
    pub(super) fn close(&mut self) {
        self.image = None;
    }
}
