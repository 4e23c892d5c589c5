//! System V segments. One that is on the disk still exists, with no pages, for its key, its count of attachments and
//! its lifetime. A process outside the run must not find those zeros, so it has no permissions but while one of the run's
//! is using it.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use super::budget::{Budget, Key};
use super::clients::{Asker, is_alive};
use super::disk::{DiskFile, extents};
use super::files::reopen;
use super::objects::{Object, Objects, Origin, SHARED_WITH_OUTSIDER};
use crate::sys::info::page_size;
use crate::sys::segments::{status, swap_mode, with_bytes};
use crate::tenancy::sharing::LEAST_BYTES;
use crate::tenancy::sharing::messages::Reply;

pub fn exists(id: i32) -> bool {
    status(id).is_some()
}

fn name_of(id: i32) -> String {
    format!("System V segment {id}")
}

fn find(objects: &mut Objects, wanted: i32) -> Option<(&DiskFile, &mut Option<u16>)> {
    objects.on_disk.values_mut().find_map(|Object { disk, origin }| match origin {
        Origin::Segment { id, mode } if *id == wanted => Some((&*disk, mode)),
        _ => None,
    })
}

/// Chooses the place of a segment that is seen for the first time. It never moves afterwards.
fn place(objects: &mut Objects, asker: &Asker, id: i32, may_move: bool) {
    let Some(segment) = status(id).filter(|it| it.shm_segsz as u64 > LEAST_BYTES) else { return };
    let len = segment.shm_segsz.next_multiple_of(page_size()) as u64;
    let started = objects.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let is_new = segment.shm_atime == 0
        && segment.shm_ctime as u64 >= started.as_secs()
        && (segment.shm_cpid == asker.peer.pid() || objects.clients.is_in_run(segment.shm_cpid));
    objects.budget.forget_removed_segments();
    // Nothing tells the keeper in time that another process has attached.
    let has_key = segment.shm_perm.__key != libc::IPC_PRIVATE;
    let obstacle = match () {
        () if !is_new => Some(SHARED_WITH_OUTSIDER),
        () if !may_move || objects.budget.has_room(Some(Key::Segment(id)), len) => None,
        () if has_key && objects.budget.could_hold(len) => {
            Some("a process outside the run could attach it by its key")
        }
        () => match objects.create(len).ok().and_then(|disk| Some((disk, swap_mode(id, 0)?))) {
            Some((disk, mode)) => {
                return objects
                    .insert(Object { disk, origin: Origin::Segment { id, mode: Some(mode) } });
            }
            None => Some("the swap folder cannot take it"),
        },
    };
    obstacle.inspect(|reason| objects.note_in_ram(&name_of(id), len, reason));
    objects.budget.reserve(Key::Segment(id), len, if is_new && may_move { 0 } else { len });
}

pub fn serve(objects: &mut Objects, asker: Asker, id: i32, may_move: bool) {
    if find(objects, id).is_none() && !objects.budget.has(Key::Segment(id)) {
        place(objects, &asker, id, may_move);
    }
    let Some((disk, mode)) = find(objects, id) else {
        return asker.reply(&Reply::Granted { len: 0 }, &[]);
    };
    match reopen(&disk.file, libc::O_RDWR) {
        Ok(file) => {
            mode.take().and_then(|mode| swap_mode(id, mode));
            asker.reply(&Reply::File { is_on_disk: true }, &[file.as_raw_fd()]);
            objects.clients.add_guest(asker, id);
        }
        Err(_) => asker.reply(&Reply::Failed { errno: libc::ENOMEM }, &[]),
    }
}

/// Takes its permissions away again, unless another process is using it by now.
pub fn close(objects: &mut Objects, id: i32) {
    if !objects.clients.has_guest(id)
        && let Some((_, mode @ None)) = find(objects, id)
    {
        *mode = swap_mode(id, 0);
    }
}

/// For one that may outlive the run. Returns its name if it does, and RAM cannot hold it.
pub fn put_back(
    budget: &mut Budget,
    disk: &DiskFile,
    id: i32,
    mode: Option<u16>,
) -> Option<String> {
    status(id)?;
    let len = disk.status().blocks * 512;
    if !budget.could_hold(len) {
        return Some(name_of(id));
    }
    budget.reserve(Key::Segment(id), len, 0);
    let mode = mode.or(swap_mode(id, 0o600)).filter(|_| swap_mode(id, 0o600).is_some())?;
    let fill = |bytes: &mut [u8]| {
        extents(&disk.file).try_for_each(|extent| {
            let end = bytes.len().min(extent.end as usize);
            disk.file.read_exact_at(&mut bytes[extent.start as usize..end], extent.start)
        })
    };
    let is_filled = with_bytes(id, fill).is_ok_and(|outcome| outcome.is_ok());
    swap_mode(id, if is_filled { mode } else { 0 });
    (!is_filled).then(|| name_of(id))
}

/// Root can attach a segment that has no permissions. That cannot be undone, but the user is told.
pub fn look_for_outsider(objects: &mut Objects, id: i32) {
    let last = status(id).filter(|it| it.shm_nattch > 0).map(|it| it.shm_lpid);
    if last.is_some_and(|process| !objects.clients.is_in_run(process) && is_alive(process)) {
        let text = "was attached by a process outside the run, which does not share its bytes; give it a key";
        objects.warn(&name_of(id), text);
    }
}
