//! Puts the embedded library where the loader can find it, for every process of a run.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;

const BYTES: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libpagecap.so"));
/// It holds a hash of the bytes, so that versions do not meet.
const NAME: &str = env!("PAGECAP_PRELOAD_NAME");

/// The folder is readable by all, since a program may change its user, and writable by us alone.
fn unpack_in(parent: &Path) -> io::Result<PathBuf> {
    let folder = std::path::absolute(parent)?.join(format!("pagecap-{}", geteuid()));
    if folder.to_str().is_none_or(|text| text.contains([' ', ':'])) {
        return Err(io::Error::other("the loader cannot take its name"));
    }
    if statvfs(parent)?.flags().contains(FsFlags::ST_NOEXEC) {
        return Err(io::Error::other("it is mounted noexec"));
    }
    match DirBuilder::new().mode(0o755).create(&folder) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
        made => made.and_then(|()| fs::set_permissions(&folder, Permissions::from_mode(0o755)))?,
    }
    let found = fs::symlink_metadata(&folder)?;
    if !found.is_dir() || found.uid() != geteuid().as_raw() || found.mode() & 0o022 != 0 {
        return Err(io::Error::other(format!("another user could change {folder:?}")));
    }
    let path = folder.join(NAME);
    if !fs::metadata(&path).is_ok_and(|found| found.len() == BYTES.len() as u64) {
        let partial = folder.join(format!(".{:x}", crate::sys::random()));
        let written = File::create_new(&partial).and_then(|mut file| {
            file.write_all(BYTES)?;
            file.set_permissions(Permissions::from_mode(0o644))?;
            file.sync_all()?;
            fs::rename(&partial, &path)
        });
        written.inspect_err(|_| _ = fs::remove_file(&partial))?;
    }
    Ok(path)
}

pub fn unpack(swap_dirs: &[PathBuf]) -> Result<PathBuf> {
    let named = ["TMPDIR", "XDG_RUNTIME_DIR", "HOME"].map(std::env::var_os).into_iter().flatten();
    let usual = ["/var/tmp", "/tmp"].map(PathBuf::from).into_iter();
    let mut problems = Vec::new();
    for parent in usual.chain(swap_dirs.iter().cloned()).chain(named.map(PathBuf::from)) {
        match unpack_in(&parent) {
            Ok(path) => return Ok(path),
            Err(cause) => problems.push(format!("{parent:?}: {cause}")),
        }
    }
    bail!(
        "cannot unpack the library to preload ({}); set TMPDIR to a writable folder that allows programs",
        problems.join("; ")
    )
}
