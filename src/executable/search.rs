//! Finds a program by its name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

/// The files that `execvp` would try, in order.
pub fn candidates(name: &OsStr, search_path: Option<&OsStr>) -> Vec<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return vec![name.into()];
    }
    let folders = std::env::split_paths(search_path.unwrap_or("/bin:/usr/bin".as_ref()));
    folders.map(|folder| Path::new(".").join(folder).join(name)).collect()
}

pub fn is_runnable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}
