//! Puts the embedded library where every process of a run can load it, and no other user can change it.
//!
//! It is opened by name at each exec, for as long as the run lives. In a folder that others can
//! write to, such as `/tmp`, a cleaner may remove that name and anyone may then make it again. So the
//! name is in a folder that is private all the way from the root, or else it is that of a descriptor in
//! `/proc`, which only the same user can follow.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;

use crate::store::swap::create_unnamed;

static BYTES: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/library.so"));
/// It holds a hash of them, so that versions do not meet.
const NAME: &str = env!("PAGECAP_LIBRARY_NAME");

/// Whether only this user and root can change a file or a folder.
fn is_private(found: &Metadata) -> bool {
    [0, geteuid().as_raw()].contains(&found.uid()) && found.mode() & 0o022 == 0
}

fn allows_programs(folder: &Path) -> bool {
    statvfs(folder).is_ok_and(|mount| !mount.flags().contains(FsFlags::ST_NOEXEC))
}

/// Makes a folder if it is missing, and checks it and all above it. Returns its real name.
fn private_folder(folder: &Path) -> Option<PathBuf> {
    if !folder.exists() {
        let folder = private_folder(folder.parent()?)?.join(folder.file_name()?);
        // A program may change its user, and must still be able to read the library.
        if DirBuilder::new().mode(0o755).create(&folder).is_ok() && folder.ends_with("pagecap") {
            fs::set_permissions(&folder, Permissions::from_mode(0o755)).ok()?;
        }
    }
    let folder = folder.canonicalize().ok()?;
    let private = |step: &Path| fs::symlink_metadata(step).is_ok_and(|found| is_private(&found));
    folder.ancestors().all(private).then_some(folder)
}

/// Opens the library if it is whole, and locks it to show that it is in use.
fn open_checked(path: &Path) -> Option<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let mut file = File::options().read(true).custom_flags(flags).open(path).ok()?;
    let _ = file.try_lock_shared();
    let found = file.metadata().ok()?;
    let mut buffer = [0; 64 << 10];
    let matches = |chunk: &[u8]| {
        file.read_exact(&mut buffer[..chunk.len()]).is_ok() && buffer[..chunk.len()] == *chunk
    };
    let fits = found.is_file()
        && is_private(&found)
        && found.mode() & 0o111 != 0
        && found.len() == BYTES.len() as u64;
    (fits && BYTES.chunks(64 << 10).all(matches)).then_some(file)
}

fn write_new(path: &Path) -> io::Result<()> {
    let partial = path.with_file_name(format!(".{:x}", crate::sys::process::random()));
    let written = File::options().write(true).create_new(true).mode(0o600).open(&partial);
    let written = written.and_then(|mut file| {
        file.write_all(BYTES)?;
        file.set_permissions(Permissions::from_mode(0o755))?;
        // A file cannot be run while it is open for writing.
        drop(file);
        fs::rename(&partial, path)
    });
    written.inspect_err(|_| _ = fs::remove_file(&partial))
}

/// Removes the libraries of other versions, unless a run is using them.
fn prune(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name != NAME && name.to_string_lossy().starts_with("libpagecap-") {
            let unused = File::open(entry.path()).ok().filter(|file| file.try_lock().is_ok());
            unused.inspect(|_| _ = fs::remove_file(entry.path()));
        }
    }
}

fn unpack_in(folder: &Path) -> Option<(PathBuf, File)> {
    let folder = private_folder(folder).filter(|folder| allows_programs(folder))?;
    // The loader splits its list at the first two, and expands the third.
    let path = Some(folder.join(NAME))
        .filter(|path| path.to_str().is_some_and(|text| !text.contains([' ', ':', '$'])))?;
    let file = open_checked(&path).or_else(|| {
        prune(&folder);
        write_new(&path).ok().and_then(|()| open_checked(&path))
    })?;
    Some((path, file))
}

fn unpack_unnamed(swap_dirs: &[PathBuf]) -> io::Result<File> {
    let usual = ["/var/tmp", "/tmp"].map(Path::new).into_iter();
    let folders = usual.chain(swap_dirs.iter().map(PathBuf::as_path));
    let fill = |mut file: File| {
        file.write_all(BYTES)?;
        file.set_permissions(Permissions::from_mode(0o500))?;
        File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
    };
    // Before Linux 6.3 there is no such flag, and no need of it.
    let runnable = MFdFlags::from_bits_retain(libc::MFD_EXEC);
    let in_memory = |flags: MFdFlags| memfd_create(NAME, MFdFlags::MFD_CLOEXEC | flags);
    let mut on_disk = folders.filter(|folder| allows_programs(folder));
    match on_disk.find_map(|folder| create_unnamed(folder).and_then(fill).ok()) {
        Some(file) => Ok(file),
        None => fill(in_memory(runnable).or_else(|_| in_memory(MFdFlags::empty()))?.into()),
    }
}

pub struct Library {
    /// Where it is, if this user has a private folder.
    path: Option<PathBuf>,
    file: File,
}

impl Library {
    pub fn unpack(swap_dirs: &[PathBuf]) -> Result<Self> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from);
        let roots =
            ["/var/cache", "/run", "/dev"].map(|name| geteuid().is_root().then(|| name.into()));
        let home = variable("HOME").filter(|home| home.is_dir());
        let users = [
            variable("XDG_CACHE_HOME"),
            home.map(|home| home.join(".cache")),
            variable("XDG_RUNTIME_DIR"),
        ];
        let mut parents =
            roots.into_iter().chain(users).flatten().filter(|parent| parent.is_absolute());
        if let Some((path, file)) = parents.find_map(|parent| unpack_in(&parent.join("pagecap"))) {
            return Ok(Self { path: Some(path), file });
        }
        let file = fs::metadata("/proc/self/fd").and_then(|_| unpack_unnamed(swap_dirs)).context(
            "cannot unpack the library to preload; set XDG_CACHE_HOME to a folder that allows \
             programs, and that no other user can change",
        )?;
        Ok(Self { path: None, file })
    }

    /// The names to load it by, best first. `holder` is a process that keeps the descriptor open.
    pub fn names(&self, holder: i32) -> Vec<String> {
        let named = self.path.iter().map(|path| path.to_string_lossy().into_owned());
        named.chain([format!("/proc/{holder}/fd/{}", self.as_raw_fd())]).collect()
    }

    /// A program that does nothing until its input ends, if it is given that as the file to load.
    pub fn loader(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.as_raw_fd()).into()
    }

    /// Puts it back if a cleaner has removed it.
    pub fn restore(&self) {
        let missing = self.path.as_ref().filter(|path| !path.exists());
        missing.and_then(|path| unpack_in(path.parent()?));
    }

    pub fn is_loaded_in(&self, process: i32) -> bool {
        let maps = fs::read(format!("/proc/{process}/maps")).unwrap_or_default();
        let inode = self.file.metadata().map(|found| found.ino().to_string()).ok();
        String::from_utf8_lossy(&maps).lines().any(|line| {
            line.contains("libpagecap-") || line.split_whitespace().nth(4) == inode.as_deref()
        })
    }
}

impl AsRawFd for Library {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}
