//! What the keeper does for each request.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::*;
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::budget::Key;
use super::clients::{Asker, Event};
use super::descriptions::{set_tag, tag};
use super::files::reopen;
use super::moves::{self, IN_FLIGHT, name_of};
use super::objects::{Movable, Object, Objects, Origin, SHARED_WITH_OUTSIDER};
use super::placeholder::path_of;
use super::{pressure, segments, upkeep};
use crate::sys::files::{FileId, Status};
use crate::sys::maps;
use crate::tenancy::sharing::messages::{Place, Reply, Request};
use crate::tenancy::sharing::{ANONYMOUS_NAME, LARGE, LEAST_BYTES, ipc_namespace, marks};

/// A descriptor that has been sent is usually received within the sum of these.
const RETRY_MILLIS: [u64; 4] = [1, 4, 20, 100];
const KNOWN_SEALS: i32 =
    F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_FUTURE_WRITE | F_SEAL_EXEC;

/// A reply, and the descriptor that goes with it.
type Outcome = io::Result<(Reply, Option<File>)>;
const NOTHING: Outcome = Ok((Reply::Nothing, None));

fn failure(errno: i32) -> Outcome {
    Err(io::Error::from_raw_os_error(errno))
}

fn on_disk(file: File) -> Outcome {
    Ok((Reply::File { is_on_disk: true }, Some(file)))
}

fn create(objects: &mut Objects, len: u64) -> Outcome {
    pressure::release_unused(objects);
    if objects.budget.has_room(None, len) {
        let first = File::from(memfd_create(ANONYMOUS_NAME, MFdFlags::MFD_CLOEXEC)?);
        first.set_len(len)?;
        let id = Status::of(first.as_raw_fd()).id;
        if objects.budget.reserve_file((id, first.as_raw_fd()), len, 0) {
            let is_movable = len >= LARGE;
            let file = if is_movable { reopen(&first, O_RDWR)? } else { first };
            if is_movable {
                objects.movable.insert(id, Movable::Held(reopen(&file, O_RDWR)?));
            }
            return Ok((Reply::File { is_on_disk: false }, Some(file)));
        }
    }
    let disk = objects.create(len).inspect_err(|_| {
        objects.note_in_ram("anonymous shared memory", len, "the swap folder cannot take it");
    })?;
    let file = reopen(&disk.file, O_RDWR)?;
    objects.insert(Object { disk, origin: Origin::Anonymous });
    on_disk(file)
}

/// `file` is a copy of the asker's descriptor.
fn grow(objects: &mut Objects, file: File, len: u64, spare: u64) -> Outcome {
    let (Status { id, size, blocks, .. }, name) = (Status::of(file.as_raw_fd()), name_of(&file));
    let (wanted, granted) =
        (len.saturating_add(spare), |len: u64| Ok((Reply::Granted { len }, None)));
    // One that the run has found empty, or has emptied, has nothing of anyone else's.
    let had_bytes = objects.budget.is_paid_by_others(Key::File(id)).unwrap_or(size > LEAST_BYTES);
    let is_older = had_bytes && file.metadata()?.created().is_ok_and(|time| time < objects.started);
    pressure::release_unused(objects);
    if objects.file(id).is_some() {
        return NOTHING;
    } else if is_older || ![marks::OPENED_IN_RUN, marks::SENT].contains(&tag(&file)) {
        objects.budget.reserve_file((id, file.as_raw_fd()), wanted, (blocks * 512).max(1));
        if len >= LARGE {
            objects.note_in_ram(
                &name,
                len,
                if is_older { "it was made before the run" } else { SHARED_WITH_OUTSIDER },
            );
        }
        return granted(wanted);
    } else if objects.budget.has_room(Some(Key::File(id)), len)
        && objects.budget.reserve_file((id, file.as_raw_fd()), wanted, 0)
    {
        objects.movable.extend((wanted >= LARGE).then(|| (id, Movable::Named(path_of(&file)))));
        return granted(wanted);
    }
    let (mut own, mut retries) = (reopen(&file, O_RDWR)?, RETRY_MILLIS.into_iter());
    drop(file);
    let reason = loop {
        let Err((back, reason)) = moves::to_disk(objects, own, len) else {
            objects.forget_note(&name);
            return NOTHING;
        };
        own = back;
        // A file that is being written is tried again when it has grown some more.
        match retries.next().filter(|_| reason == IN_FLIGHT && spare == 0) {
            Some(millis) => std::thread::sleep(Duration::from_millis(millis)),
            None => break reason,
        }
    };
    objects.note_in_ram(&name, len, reason);
    objects.budget.reserve_unwanted((id, own.as_raw_fd()), wanted);
    granted(if spare == 0 && reason == IN_FLIGHT { 0 } else { wanted })
}

/// The kernel's check of a file's mode, but for supplementary groups.
fn may_open(file: &Status, asker: &Asker, flags: i32) -> bool {
    let reads = if flags & O_ACCMODE == O_WRONLY { 0 } else { S_IROTH };
    let wanted = reads | if flags & (O_ACCMODE | O_TRUNC) == O_RDONLY { 0 } else { S_IWOTH };
    let shift = match (asker.peer.uid(), asker.peer.gid()) {
        (0, _) => return true,
        (user, _) if user == file.user => 6,
        (_, group) if group == file.group => 3,
        _ => 0,
    };
    file.mode >> shift & wanted == wanted
}

fn open(objects: &mut Objects, asker: &Asker, file: FileId, flags: i32) -> Outcome {
    let Some((disk, placeholder)) = objects.file(file) else { return NOTHING };
    let status = placeholder.status(disk);
    let is_sealed = placeholder.seals & F_SEAL_SHRINK != 0 && status.size > 0;
    if flags & O_PATH == 0 && !may_open(&status, asker, flags) {
        return failure(EACCES);
    } else if flags & (O_TRUNC | O_PATH) == O_TRUNC && is_sealed {
        return failure(EPERM);
    }
    let file = reopen(&disk.file, flags & (O_ACCMODE | O_APPEND | O_NONBLOCK | O_TRUNC | O_PATH))?;
    set_tag(&file, marks::OPENED_IN_RUN);
    on_disk(file)
}

fn seal(objects: &mut Objects, file: FileId, add: i32) -> Outcome {
    let processes = objects.clients.processes();
    let Some((disk, placeholder)) = objects.file(file) else { return NOTHING };
    let may_write = |process: &i32| {
        let text = fs::read(format!("/proc/{process}/smaps")).unwrap_or_default();
        maps::with_flags(&text)
            .any(|(line, flags)| line.file == disk.mapped && line.is_shared && flags.has("mw"))
    };
    if add & !KNOWN_SEALS != 0 {
        return failure(EINVAL);
    } else if add != 0 && placeholder.seals & F_SEAL_SEAL != 0 {
        return failure(EPERM);
    } else if add & !placeholder.seals & F_SEAL_WRITE != 0 && processes.iter().any(may_write) {
        return failure(EBUSY);
    } else if add != 0 {
        disk.mark(placeholder.seals | add, false)?;
        placeholder.seals |= add;
    }
    Ok((Reply::Seals { seals: placeholder.seals }, None))
}

/// A disk file does for any process, unless that may look for seals, or meet others there by the name.
fn send(objects: &mut Objects, file: FileId, peer: i32) -> Outcome {
    let is_plain =
        objects.file(file).is_none_or(|(_, it)| it.seals == F_SEAL_SEAL && it.names() == 0);
    if !is_plain && !objects.clients.is_in_run(peer) {
        moves::to_ram(objects, file, Some(SHARED_WITH_OUTSIDER));
    }
    NOTHING
}

fn answer(objects: &mut Objects, asker: &Asker, request: Request, sent: Option<File>) -> Outcome {
    if matches!(request, Request::Create { len } | Request::Grow { len, .. } if len < LARGE) {
        objects.budget.renew_credit(None);
    }
    match request {
        Request::Create { len } => create(objects, len),
        Request::Grow { len, spare } => {
            sent.map_or(NOTHING, |file| grow(objects, file, len, spare))
        }
        Request::Open { file, flags } => open(objects, asker, file, flags),
        Request::Status { file } => objects.file(file).map_or(NOTHING, |(disk, placeholder)| {
            Ok((Reply::Status { status: placeholder.status(disk) }, None))
        }),
        Request::Locate { file, place } => match (objects.file(file), place) {
            (None, _) => NOTHING,
            (Some((disk, _)), Place::DiskFile) => on_disk(reopen(&disk.file, O_PATH)?),
            (Some((_, placeholder)), Place::Name) if placeholder.link.is_some() => {
                on_disk(placeholder.named().try_clone()?)
            }
            (Some((_, placeholder)), _) => on_disk(reopen(&placeholder.file, O_PATH)?),
        },
        Request::Seal { file, add } => seal(objects, file, add),
        Request::Send { file, peer } => send(objects, file, peer),
        Request::Run { file } => {
            moves::to_ram(objects, file, Some("it has code that was run"));
            NOTHING
        }
        Request::Follow { file } => {
            moves::catch_up(objects, file, None);
            NOTHING
        }
        Request::End { is_over } => {
            objects.publish_size();
            if is_over {
                upkeep::finish(objects);
            }
            Ok((Reply::Ended { lingers: !objects.is_empty(), notes: objects.notes() }, None))
        }
        Request::Join | Request::Cover | Request::Segment { .. } => NOTHING,
    }
}

pub fn serve(objects: &mut Objects, event: Event) {
    match event {
        Event::Request(asker, Request::Segment { id, namespace, may_move }, _)
            if namespace == ipc_namespace() =>
        {
            segments::serve(objects, asker, id, may_move);
        }
        Event::Request(asker, request, sent) => match answer(objects, &asker, request, sent) {
            Ok((reply, file)) => asker.reply(&reply, file.as_ref().map(File::as_raw_fd).as_slice()),
            Err(cause) => {
                asker.reply(&Reply::Failed { errno: cause.raw_os_error().unwrap_or(EIO) }, &[])
            }
        },
        Event::Late(file, mut stopped) => {
            file.inspect(|file| moves::catch_up(objects, *file, Some(&mut stopped)));
            objects.clients.resume(stopped);
        }
        Event::Paid { file, len, credit } => {
            let id = Status::of(file.as_raw_fd()).id;
            if objects.file(id).is_none() {
                objects.budget.reserve_file((id, file.as_raw_fd()), len, 0);
            }
            objects.budget.renew_credit(Some(credit));
        }
        Event::Vacated(segment) => segments::close(objects, segment),
    }
}
