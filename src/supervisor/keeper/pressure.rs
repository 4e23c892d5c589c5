//! Moves the largest object in RAM to the disk when the heaps have grown to need its room, or the cap has shrunk.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::budget::Key;
use super::files::{is_only_description, reopen};
use super::moves;
use super::objects::{Movable, Objects};
use crate::sys::files::{FileId, Status};

fn open_if(path: &Path, wanted: FileId) -> Option<File> {
    let named = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
    (Status::of(named.as_raw_fd()).id == wanted).then(|| reopen(&named, libc::O_RDWR).ok())?
}

/// One that has been renamed or unlinked is looked for among the holders' descriptors.
fn open(objects: &Objects, file: FileId, movable: Movable) -> Option<File> {
    let path = match movable {
        Movable::Held(own) => return Some(own),
        Movable::Named(path) => path,
    };
    let folders = objects
        .clients
        .processes()
        .into_iter()
        .flat_map(|it| fs::read_dir(format!("/proc/{it}/fd")));
    let links = folders.flatten().flatten().map(|entry| entry.path());
    [path].into_iter().chain(links).find_map(|path| open_if(&path, file))
}

/// Lets go of the objects that the run no longer has, so that the kernel frees them.
pub fn release_unused(objects: &mut Objects) {
    objects.movable.retain(|_, it| !matches!(it, Movable::Held(own) if is_only_description(own)));
    objects.budget.forget_deleted();
    objects.movable.retain(|file, _| objects.budget.has(Key::File(*file)));
}

/// Call it every so often. One that cannot be moved is not tried again, unless it grows.
pub fn relieve(objects: &mut Objects) {
    release_unused(objects);
    if !objects.budget.has_stayed_short() {
        return;
    }
    let largest =
        objects.movable.keys().max_by_key(|file| objects.budget.reserved(Key::File(**file)));
    if let Some((file, movable)) =
        largest.copied().and_then(|file| objects.movable.remove_entry(&file))
        && let Some(own) = open(objects, file, movable)
    {
        let len = Status::of(own.as_raw_fd()).size;
        let _ = moves::to_disk(objects, own, len);
    }
}
