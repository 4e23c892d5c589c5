//! Looks after the objects on the disk, and sees to those that outlive the run.

use super::clients::Clients;
use super::files::{has_lease, is_only_description, set_lease};
use super::moves::{could_come_back, name_of, to_ram};
use super::objects::{Object, Objects, Origin, SHARED_WITH_OUTSIDER};
use super::segments;
use crate::sys::files::FileId;

/// Sees to a process outside the run that waits to open a placeholder, and prepares for the next.
fn look_after_file(objects: &mut Objects, file: FileId) {
    let Some((_, placeholder)) =
        objects.file(file).filter(|(_, it)| !it.is_memfd && it.link.is_none())
    else {
        return;
    };
    let is_awaited = placeholder.is_leased && !has_lease(&placeholder.file);
    if is_awaited && to_ram(objects, file, Some(SHARED_WITH_OUTSIDER)) {
        return;
    }
    let Some(Object { disk, origin: Origin::File(mut placeholder) }) = objects.take(file) else {
        return;
    };
    let size = disk.status().size;
    if is_awaited {
        // The open cannot be made to fail. An empty file is more easily noticed than one of zeros.
        let _ = placeholder.file.set_len(0);
        let text = "is too large for RAM, so a process outside the run that opened it found it empty; it can try again";
        objects.warn(&name_of(&placeholder.file), text);
    }
    if is_awaited || !could_come_back(objects, &placeholder, size) {
        placeholder.give_name_to_link(&disk);
    }
    if is_awaited {
        set_lease(&placeholder.file, false);
        placeholder.is_leased = false;
    } else if placeholder.is_leased || set_lease(&placeholder.file, true) {
        placeholder.is_leased = true;
        placeholder.show_size(size);
    }
    objects.insert(Object { disk, origin: Origin::File(placeholder) });
}

fn is_needed(Object { disk, origin }: &Object, clients: &Clients) -> bool {
    match origin {
        Origin::Segment { id, .. } => segments::exists(*id),
        Origin::File(placeholder) if placeholder.names() > 0 => true,
        _ => {
            !is_only_description(&disk.file) || (disk.is_overlaid && clients.is_mapped(disk.mapped))
        }
    }
}

/// Call it every so often, and when a lease is broken.
pub fn look_after(objects: &mut Objects) {
    objects.budget.forget_removed_segments();
    for file in objects.on_disk.keys().copied().collect::<Vec<FileId>>() {
        let object = &objects.on_disk[&file];
        match object.origin {
            _ if !is_needed(object, &objects.clients) => _ = objects.take(file),
            Origin::Segment { id, .. } => segments::look_for_outsider(objects, id),
            _ => look_after_file(objects, file),
        }
    }
    objects.publish_size();
}

/// Once the run is over: puts what outlives it back in RAM. What does not fit is kept for as long as it has a name.
pub fn finish(objects: &mut Objects) {
    objects.is_over = true;
    objects.movable.clear();
    for file in objects.on_disk.keys().copied().collect::<Vec<FileId>>() {
        let is_named = objects.file(file).is_some_and(|(_, placeholder)| placeholder.names() > 0);
        if is_named && to_ram(objects, file, None) {
            objects.take(file);
            continue;
        }
        let Some(mut object) = objects.take(file) else { continue };
        let name = match &mut object.origin {
            Origin::File(placeholder) if is_named => {
                placeholder.give_name_to_link(&object.disk);
                Some(name_of(placeholder.named()))
            }
            Origin::Segment { id, mode } => {
                segments::put_back(&mut objects.budget, &object.disk, *id, *mode)
            }
            _ => None,
        };
        if let Some(name) = name {
            let text = format!(
                "is too large for RAM, so process {} keeps it in the swap folder until it is removed. It is lost if \
                 that process is killed",
                std::process::id()
            );
            objects.warn(&name, &text);
            objects.insert(object);
        }
    }
}
