//! The run that a process has inherited, and how a program that it starts gets the library, if it can.

use std::ffi::{CString, OsStr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::OnceLock;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, faccessat, getgid, getuid};

use crate::error::{Error, Result};
use crate::executable::{Image, Obstacle};
use crate::options::Options;
use crate::sys;
use crate::tenancy::link::RunKey;

/// glibc expands `$LIB` to a folder near the root, and so arrives at the rest of the name. musl takes it
/// as it stands, finds nothing, and goes on. If it found the library, it would die of its imports.
const FOR_GLIBC_ONLY: &str = "/$LIB/../../../..";

/// The run that this process is in.
pub struct Run {
    run_key: RunKey,
    /// The entry of the environment that names it.
    pub entry: CString,
    /// The library's names, best first: as they are, and for glibc only.
    libraries: Vec<[String; 2]>,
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

/// Whether the kernel would tell the loader to ignore `LD_PRELOAD`.
fn gains_privileges(image: &Image) -> bool {
    let gains = (image.is_setuid() && image.metadata.uid() != getuid().as_raw())
        || (image.is_setgid() && image.metadata.gid() != getgid().as_raw())
        || image.grants_capabilities();
    gains
        && nix::sys::prctl::get_no_new_privs() != Ok(true)
        && statvfs(&image.path).is_ok_and(|mount| !mount.flags().contains(FsFlags::ST_NOSUID))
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
                ("record", path) => options.record = Some(path.into()),
                (
                    RunKey::LIBRARY | RunKey::LEDGER | RunKey::IS_LIMITED | RunKey::APPARENT_LIMIT,
                    _,
                ) => {}
                (name, value) => options.set(name, value)?,
            }
        }
        // Asked now, as it takes the loader's lock, which is not safe later.
        sys::process::loader();
        let both = |name: &str| [name.to_owned(), format!("{FOR_GLIBC_ONLY}{name}")];
        let entry = CString::new(format!("{}={text}", RunKey::VARIABLE)).unwrap_or_default();
        RUN.get_or_init(|| Self {
            run_key,
            entry,
            libraries: RunKey::libraries(text).map(both).collect(),
        });
        Ok((run_key, options))
    }

    pub fn current() -> Option<&'static Self> {
        RUN.get()
    }

    pub fn names_library(&self, name: &[u8]) -> bool {
        RunKey::names_library(name, self.libraries.iter().map(|[name, _]| name.as_str()))
    }

    /// What `LD_PRELOAD` should hold for a program, if that is known. If the program cannot be capped,
    /// the supervisor is told.
    pub fn library_for(&self, program: Option<&Path>, uncappable: Option<&str>) -> Option<&str> {
        if let Some(reason) = uncappable {
            let name = program.and_then(Path::file_name);
            name.inspect(|name| {
                _ = self.run_key.report_uncapped(&name.to_string_lossy(), reason, false)
            });
            return None;
        }
        let readable = |[name, _]: &&[String; 2]| {
            faccessat(AT_FDCWD, name.as_str(), AccessFlags::R_OK, AtFlags::empty()).is_ok()
        };
        let library = self.libraries.iter().find(readable);
        let image = program.and_then(Image::of);
        let obstacle = image.as_ref().and_then(|image| {
            image.obstacle().or_else(|| gains_privileges(image).then_some(Obstacle::Privileged))
        });
        let unreachable = library.is_none().then_some("cannot reach pagecap's library");
        if let Some(reason) = obstacle.map(Obstacle::reason).or(unreachable)
            && let Some(name) = program.and_then(Path::file_name).filter(|_| image.is_some())
        {
            self.run_key.report_uncapped(&OsStr::to_string_lossy(name), reason, false);
        }
        let [plain, for_glibc] = library?;
        match obstacle {
            None | Some(Obstacle::Privileged) => Some(plain),
            // The variables are kept, so that the children of such a program can be capped.
            Some(Obstacle::Static | Obstacle::Musl) => Some(for_glibc),
            Some(Obstacle::Foreign | Obstacle::Sanitizer | Obstacle::OtherGlibc) => None,
        }
    }
}
