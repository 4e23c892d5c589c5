//! `getdents64`, which must not show the pager's descriptors, nor a link of the keeper's.

use std::mem::offset_of;
use std::os::fd::RawFd;

use libc::{AT_FDCWD, DT_LNK, DT_REG, S_IFDIR, dirent64};

use super::call::Call;
use super::path::Path;
use super::plain;
use super::shared::status::status_at;
use crate::collections::List;
use crate::gate::process::process;
use crate::gate::routes::Level;
use crate::gate::sharing::descriptors::{is_in_ram, is_tmpfs};
use crate::gate::uaccess;
use crate::sys::files::Status;
use crate::sys::guarded;

const KIND_AT: usize = offset_of!(dirent64, d_type);
const NAME_AT: usize = offset_of!(dirent64, d_name);

/// The address and the length of each entry in a call's buffer.
fn entries(call: &Call, len: usize) -> impl Iterator<Item = (usize, usize)> {
    let entry = move |at: usize| {
        let inside = Some(at).filter(|at| *at < call.arguments[1] + len)?;
        let len = uaccess::read::<u16>(inside + offset_of!(dirent64, d_reclen)).ok()?;
        (len > 0).then_some((at, len.into()))
    };
    std::iter::successors(entry(call.arguments[1]), move |(at, len)| entry(at + len))
}

/// Lists each link of the keeper's as the file that it stands for.
fn amend_links(call: &Call, len: usize) {
    let folder = call.arguments[0] as RawFd;
    for (at, _) in entries(call, len).filter(|(at, _)| uaccess::read(at + KIND_AT) == Ok(DT_LNK)) {
        if let Some(status) = Path::at(folder, at + NAME_AT, 0, |it| status_at(call.task, it)) {
            let _ = (uaccess::write(at, &status.id.inode), uaccess::write(at + KIND_AT, &DT_REG));
        }
    }
}

fn lists_own_descriptors(folder: &Status) -> bool {
    let own = Path { folder: AT_FDCWD, bytes: b"/proc/self/fd\0", index: 0 };
    folder.mode == S_IFDIR | 0o500 && own.status(0).is_some_and(|own| own.id == folder.id)
}

/// Returns the length of the entries that are left.
fn leave_out_pagers(call: &Call, len: usize) -> usize {
    let number = |path: &Path<'_>| str::from_utf8(path.bytes.split_last()?.1).ok()?.parse().ok();
    let is_pagers =
        |at: usize| Path::at(0, at + NAME_AT, 0, number).is_some_and(guarded::is_listed);
    let kept: List<(usize, usize)> = entries(call, len).filter(|(at, _)| !is_pagers(*at)).collect();
    kept.into_iter().fold(0, |done, (at, len)| {
        // SAFETY: it is the call's buffer, and the copy goes forwards.
        done + unsafe { uaccess::copy_some(call.arguments[1] + done, at, len) }
    })
}

pub fn getdents64(call: Call) -> isize {
    let (mut result, fd) = (plain::make(call), call.arguments[0] as RawFd);
    if result <= 0 || process().filters.any() {
        return result;
    }
    let folder = Status::of(fd);
    if process().shares_in().is_some() && is_in_ram(&folder, || is_tmpfs(fd)) {
        amend_links(&call, result as usize);
    } else if lists_own_descriptors(&folder) {
        // An empty result would mean the end.
        while result > 0 {
            match leave_out_pagers(&call, result as usize) {
                0 => result = plain::make(call),
                left => return left as isize,
            }
        }
    }
    result
}

/// Call it when the program has opened a path, which ends with a zero.
pub fn on_open(path: &[u8]) {
    let is_special = path.starts_with(b"/proc/") || path.starts_with(b"/dev/");
    if is_special && (path.ends_with(b"/fd\0") || path.ends_with(b"/fd/\0")) {
        process().routes.raise(Level::Paging);
    }
}
