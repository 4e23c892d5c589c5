//! Moves a file from RAM to the disk and back. All that have it are stopped meanwhile.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use libc::*;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::budget::Key;
use super::clients::{Clients, Stopped};
use super::descriptions::Descriptions;
use super::disk::{self, DiskFile};
use super::files::{reopen, set_lease};
use super::objects::{Object, Objects, Origin, SHARED_WITH_OUTSIDER};
use super::placeholder::{Placeholder, memfd_name, path_of};
use crate::sys::files::{FileId, Status, control};
use crate::tenancy::sharing::marks::{OPENED_IN_RUN, SENT};
use crate::tenancy::sharing::messages::Order;

/// How long a holder is waited for. It may be stopped, or be a program that runs uncapped.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(2);
const NO_DISK: &str = "the swap folder cannot take it";
pub const IN_FLIGHT: &str = "it was sent to a process outside the run, or has yet to be received";

pub fn name_of(file: &File) -> String {
    let path = path_of(file).to_string_lossy().into_owned();
    memfd_name(file).map_or(path, |name| format!("memfd:{name}"))
}

/// Frees a file's pages, and keeps its size.
fn hollow_out(file: &File) {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let _ = fallocate(file, flags, 0, 1 << 62);
}

/// The part of a move to the disk for which the holders are stopped. They give up the file before it is copied, so
/// that the lease can show that no one else has it.
fn hand_over(
    ram: &File,
    disk: &DiskFile,
    stopped: &mut Stopped,
    clients: &mut Clients,
) -> Result<i32, &'static str> {
    let mut descriptions = Descriptions::of(stopped);
    let seals = control(ram.as_raw_fd(), F_GET_SEALS, 0).unwrap_or(F_SEAL_SEAL);
    match descriptions.tags().find(|tag| *tag != OPENED_IN_RUN) {
        Some(SENT) => return Err(IN_FLIGHT),
        Some(_) => return Err(SHARED_WITH_OUTSIDER),
        None if stopped.is_incomplete => {
            return Err("a process that has it is stopped or uncapped, or has mapped it privately");
        }
        None if seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) != 0 => {
            return Err("it was sealed there");
        }
        None => {}
    }
    disk.mark(seals, false)
        .and_then(|()| descriptions.replace_by(&disk.file, false, clients))
        .map_err(|_| NO_DISK)?;
    let outcome = match descriptions.close_and_lease(ram) {
        true => disk::copy(ram, &disk.file).map(|()| seals).map_err(|_| NO_DISK),
        false => Err(SHARED_WITH_OUTSIDER),
    };
    if outcome.is_err() {
        set_lease(ram, false);
        // Those that are not resumed would end, rather than go on with the wrong bytes.
        descriptions
            .replace_by(ram, false, clients)
            .expect("as many descriptors have just been closed");
    }
    outcome
}

/// `ram` is a description that only the keeper has. It is given back with the reason, which reads on from "as".
pub fn to_disk(objects: &mut Objects, ram: File, len: u64) -> Result<(), (File, &'static str)> {
    let Ok(disk) = objects.create(len) else { return Err((ram, NO_DISK)) };
    let (Status { id, mode, .. }, is_memfd) =
        (Status::of(ram.as_raw_fd()), memfd_name(&ram).is_some());
    // From now on, a process of the run asks before it opens the file.
    let set_sticky = |bit: u32| {
        let now = Status::of(ram.as_raw_fd()).mode;
        ram.set_permissions(Permissions::from_mode(now & !S_ISVTX | bit))
    };
    if set_sticky(S_ISVTX).is_err() {
        return Err((ram, "it is another user's"));
    }
    let order = Order::Freeze { file: id, mapped: id, to_disk: true, may_run: disk.may_run() };
    let mut stopped = objects.clients.stop(order, HOLDER_TIMEOUT);
    let outcome = hand_over(&ram, &disk, &mut stopped, &mut objects.clients);
    if outcome.is_ok() {
        hollow_out(&ram);
        let _ = ram.set_len(disk.status().size.max(1));
    }
    let _ = set_sticky(mode & S_ISVTX);
    let outcome = match outcome {
        Ok(seals) => {
            objects.budget.release(Key::File(id));
            let mut placeholder =
                Placeholder { file: ram, seals, is_memfd, link: None, is_leased: true };
            if !could_come_back(objects, &placeholder, len) {
                placeholder.give_name_to_link(&disk);
            }
            objects.insert(Object { disk, origin: Origin::File(placeholder) });
            Ok(())
        }
        Err(reason) => Err((ram, reason)),
    };
    objects.clients.resume(stopped);
    outcome
}

pub fn could_come_back(objects: &Objects, placeholder: &Placeholder, len: u64) -> bool {
    objects.budget.could_hold(len) && placeholder.has_room(len)
}

fn freeze(objects: &mut Objects, disk: &DiskFile) -> Stopped {
    let order = Order::Freeze { file: disk.id, mapped: disk.mapped, to_disk: false, may_run: true };
    objects.clients.stop(order, HOLDER_TIMEOUT)
}

/// Puts the bytes in the placeholder, or for a memfd, in a new one: the old may be sealed.
fn refill(disk: &DiskFile, placeholder: &mut Placeholder) -> io::Result<File> {
    let Some(name) = memfd_name(&placeholder.file) else {
        placeholder
            .restore(|file| disk::copy(&disk.file, file).inspect_err(|_| hollow_out(file)))?;
        return placeholder.file.try_clone();
    };
    let new = File::from(memfd_create(
        name.as_str(),
        MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
    )?);
    disk::copy(&disk.file, &new).map(|()| new)
}

/// Returns false if RAM cannot hold it. `reason` is for the user, and reads on from "as".
pub fn to_ram(objects: &mut Objects, file: FileId, reason: Option<&str>) -> bool {
    let Some(Object { disk, origin: Origin::File(mut placeholder) }) =
        objects.file(file).is_some().then(|| objects.take(file)).flatten()
    else {
        return false;
    };
    let Status { size, blocks, .. } = disk.status();
    let mut refilled = None;
    if could_come_back(objects, &placeholder, size.min(blocks * 512)) {
        objects.budget.reserve(Key::File(disk.id), size, 0);
        objects.budget.wait_for_room();
        let mut stopped = freeze(objects, &disk);
        refilled = refill(&disk, &mut placeholder).ok();
        if let Some(ram) = &refilled {
            let _ = disk.mark(placeholder.seals, true);
            // No seal against writing can be added while there is a mapping that might.
            let seal = |seals: i32| _ = control(ram.as_raw_fd(), F_ADD_SEALS, seals);
            seal(placeholder.seals & F_SEAL_WRITE);
            let _ = Descriptions::of(&mut stopped).replace_by(
                ram,
                placeholder.is_memfd,
                &mut objects.clients,
            );
            seal(placeholder.seals);
        }
        if refilled.is_some() && stopped.is_incomplete {
            let text = "came back to RAM while a process that has it could not be stopped; that may not share its bytes";
            objects.warn(&name_of(&placeholder.file), text);
        }
        objects.clients.resume(stopped);
        objects.budget.release(Key::File(disk.id));
    }
    let Some(ram) = refilled else {
        objects.insert(Object { disk, origin: Origin::File(placeholder) });
        return false;
    };
    objects.budget.reserve_file((Status::of(ram.as_raw_fd()).id, ram.as_raw_fd()), size, 0);
    reason.inspect(|reason| objects.note_in_ram(&name_of(&ram), size, reason));
    if let Ok(path) = reopen(&ram, O_PATH) {
        objects.insert(Object { disk, origin: Origin::Moved(path) });
    }
    true
}

/// Gives the file that is back in RAM to holders that missed the move: those that have `stopped`, or any.
pub fn catch_up(objects: &mut Objects, file: FileId, stopped: Option<&mut Stopped>) {
    let has_moved =
        matches!(objects.on_disk.get(&file), Some(Object { origin: Origin::Moved(_), .. }));
    let Some(Object { disk, origin: Origin::Moved(ram) }) =
        has_moved.then(|| objects.take(file)).flatten()
    else {
        return;
    };
    let mut own = if stopped.is_none() { freeze(objects, &disk) } else { Stopped::default() };
    let _ =
        Descriptions::of(stopped.unwrap_or(&mut own)).replace_by(&ram, false, &mut objects.clients);
    objects.clients.resume(own);
    objects.insert(Object { disk, origin: Origin::Moved(ram) });
}
