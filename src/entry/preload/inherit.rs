//! The run that a process has inherited, and how a program that it starts gets the library, if it can.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::OnceLock;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::prctl::get_no_new_privs;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, faccessat, getgid, getuid};

use crate::error::{Error, Result};
use crate::executable::image::{Image, Obstacle, Way};
use crate::gate;
use crate::options::Options;
use crate::sys;
use crate::tenancy::link::RunKey;

/// The run that this process is in.
pub struct Run {
    run_key: RunKey,
    /// The entry of the environment that names it.
    pub entry: CString,
    /// The library's names, best first.
    libraries: Vec<String>,
}

/// How a program gets the library, which has this name.
pub enum Start<'a> {
    Preload(&'a str),
    Load(&'a str),
    Bare,
}

static RUN: OnceLock<Run> = OnceLock::new();

/// Ends the process as the `pagecap` command does for a failure of its own.
pub fn fail(error: &Error) -> ! {
    sys::stderr::say(&error.to_string());
    sys::process::exit(125)
}

/// Reports this process as uncapped. For the program that the user named, that is an error.
pub fn go_on_without_pager(run_key: RunKey, error: Error) -> Result<()> {
    let stops =
        run_key.report_uncapped(&sys::process::name(), &format!("has no pager: {error}"), true);
    if stops { Err(error) } else { Ok(()) }
}

/// Whether running it grants privileges, unless the process has given those up.
fn is_privileged(image: &Image) -> bool {
    let gains = (image.is_setuid() && image.metadata.uid() != getuid().as_raw())
        || (image.is_setgid() && image.metadata.gid() != getgid().as_raw())
        || image.grants_capabilities();
    gains && statvfs(&image.path).is_ok_and(|mount| !mount.flags().contains(FsFlags::ST_NOSUID))
}

fn allows(path: &Path, mode: AccessFlags) -> bool {
    faccessat(AT_FDCWD, path, mode, AtFlags::empty()).is_ok()
}

fn way_into(image: &Image) -> Way {
    match image.way() {
        way @ (Way::Preload | Way::Load) if is_privileged(image) => match get_no_new_privs() {
            Ok(true) if gate::has_given_up_privileges() => Way::Blocked(Obstacle::Unprivileged),
            Ok(true) => way,
            // The kernel tells the loader to ignore `LD_PRELOAD`.
            _ => Way::Blocked(Obstacle::Privileged),
        },
        way => way,
    }
}

impl Run {
    /// `text` is the value of [`RunKey::VARIABLE`]. Returns what it says.
    pub fn join(text: &str) -> Result<(RunKey, Options)> {
        let spoilt =
            || Error::Invalid(format!("{} has been changed; leave it alone", RunKey::VARIABLE));
        let run_key = RunKey::parse(text).ok_or_else(spoilt)?;
        let mut options = Options::default();
        for part in text.split(RunKey::SEPARATOR).skip(1) {
            match part.split_once('=').ok_or_else(spoilt)? {
                (RunKey::STORE_NAME, name) => options.store = Some(name.into()),
                ("record", path) => options.record = Some(path.into()),
                (
                    RunKey::LIBRARY | RunKey::LEDGER | RunKey::IS_LIMITED | RunKey::APPARENT_LIMIT,
                    _,
                ) => {}
                (name, value) => options.set(name, value)?,
            }
        }
        let entry = CString::new(format!("{}={text}", RunKey::VARIABLE)).unwrap_or_default();
        RUN.get_or_init(|| Self {
            run_key,
            entry,
            libraries: RunKey::libraries(text).map(String::from).collect(),
        });
        Ok((run_key, options))
    }

    pub fn current() -> Option<&'static Self> {
        RUN.get()
    }

    pub fn names_library(&self, name: &[u8]) -> bool {
        RunKey::names_library(name, self.libraries.iter().map(String::as_str))
    }

    /// Tells the supervisor that a program is outside the cap, unless its file cannot be run anyway.
    pub fn report_uncapped(&self, program: &Path, file: &Path, reason: &str) {
        if let Some(name) =
            program.file_name().filter(|_| file.is_file() && allows(file, AccessFlags::X_OK))
        {
            self.run_key.report_uncapped(&name.to_string_lossy(), reason, false);
        }
    }

    /// For the program at a path, and its image if it has one. If it cannot be capped, the supervisor is told.
    pub fn choose_start(&self, program: &Path, image: Option<&Image>) -> Start<'_> {
        let report =
            |reason| image.iter().for_each(|it| self.report_uncapped(program, &it.path, reason));
        let way = image.map_or(Way::Preload, way_into);
        let is_readable = |name: &&String| allows(name.as_ref(), AccessFlags::R_OK);
        let library = self.libraries.iter().find(is_readable);
        match way {
            Way::Blocked(obstacle) => report(obstacle.reason()),
            _ if library.is_none() => report("cannot reach pagecap's library"),
            _ => {}
        }
        let Some(library) = library else { return Start::Bare };
        match way {
            Way::Load => Start::Load(library),
            // The variables are kept, so that the children of such a program can be capped.
            Way::Preload | Way::Blocked(Obstacle::Privileged) => Start::Preload(library),
            Way::Blocked(_) => Start::Bare,
        }
    }
}
