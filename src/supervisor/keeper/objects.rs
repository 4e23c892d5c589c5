//! All that the keeper knows.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use nix::sys::resource::{Resource, getrlimit};

use super::budget::Budget;
use super::clients::Clients;
use super::disk::DiskFile;
use super::placeholder::Placeholder;
use crate::sys::files::FileId;
use crate::tenancy::sharing::messages::Note;
use crate::units::Bytes;

/// The user is told of no more objects than this, by no more of their names.
const MOST_NOTES: usize = 12;
const LONGEST_NAME: usize = 200;
pub const SHARED_WITH_OUTSIDER: &str = "a process outside the run has it too";

/// What a disk file stands for.
pub enum Origin {
    Anonymous,
    File(Placeholder),
    /// With the permissions that the program believes it to have, while it has none.
    Segment {
        id: i32,
        mode: Option<u16>,
    },
    /// Nothing any more: the bytes are back in this file.
    Moved(File),
}

pub struct Object {
    pub disk: DiskFile,
    pub origin: Origin,
}

/// How to get at a large object that is in RAM.
pub enum Movable {
    /// Anonymous memory has no descriptor but the keeper's.
    Held(File),
    /// To hold a file would keep its room in a tmpfs after it was removed.
    Named(PathBuf),
}

pub struct Objects {
    pub clients: Clients,
    pub budget: Budget,
    /// By the disk file.
    pub on_disk: BTreeMap<FileId, Object>,
    /// The disk file for each placeholder and link.
    pub stand_ins: BTreeMap<FileId, FileId>,
    pub movable: BTreeMap<FileId, Movable>,
    folder: PathBuf,
    pub started: SystemTime,
    /// By the object's name.
    notes: BTreeMap<String, Note>,
    /// Whether the run has ended.
    pub is_over: bool,
}

impl Objects {
    pub fn new(clients: Clients, budget: Budget, folder: PathBuf, started: SystemTime) -> Self {
        let (on_disk, stand_ins, movable, notes, is_over) = Default::default();
        Self { clients, budget, on_disk, stand_ins, movable, folder, started, notes, is_over }
    }

    pub fn is_empty(&self) -> bool {
        self.on_disk.is_empty()
    }

    pub fn needs_looking_after(&self) -> bool {
        !self.is_empty() || !self.movable.is_empty() || self.budget.has_segments()
    }

    /// Tells the supervisor how much of the disk they take.
    pub fn publish_size(&mut self) {
        self.budget
            .set_on_disk(self.on_disk.values().map(|it| it.disk.status().blocks * 512).sum());
    }

    pub fn create(&self, len: u64) -> io::Result<DiskFile> {
        let (most, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
        // Some are left for the processes.
        if (self.on_disk.len() + self.stand_ins.len()) as u64 >= most - most / 16 {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        DiskFile::create(&self.folder, len)
    }

    pub fn insert(&mut self, object: Object) {
        if let Origin::File(placeholder) = &object.origin {
            self.stand_ins.extend(placeholder.ids().map(|id| (id, object.disk.id)));
        }
        self.on_disk.insert(object.disk.id, object);
    }

    /// By its disk file, or by what stands for that.
    pub fn take(&mut self, file: FileId) -> Option<Object> {
        let object = self.on_disk.remove(self.stand_ins.get(&file).unwrap_or(&file))?;
        if let Origin::File(placeholder) = &object.origin {
            placeholder.ids().iter().for_each(|id| _ = self.stand_ins.remove(id));
        }
        Some(object)
    }

    /// The same, if it is a file that is still on the disk.
    pub fn file(&mut self, file: FileId) -> Option<(&DiskFile, &mut Placeholder)> {
        match self.on_disk.get_mut(self.stand_ins.get(&file).unwrap_or(&file))? {
            Object { disk, origin: Origin::File(placeholder) } => Some((disk, placeholder)),
            _ => None,
        }
    }

    fn note(&mut self, name: &str, note: impl FnOnce(String) -> Note) {
        if self.notes.len() < MOST_NOTES || self.notes.contains_key(name) {
            self.notes.insert(name.into(), note(name.chars().take(LONGEST_NAME).collect()));
        }
    }

    /// `reason` reads on from "as".
    pub fn note_in_ram(&mut self, name: &str, len: u64, reason: &str) {
        if matches!(self.notes.get(name), Some(Note::Warning { .. })) {
            return;
        }
        self.note(name, |name| {
            let text = format!("{name:?} ({}) stayed in RAM, as {reason}", Bytes(len));
            Note::InRam { name, text }
        });
    }

    pub fn forget_note(&mut self, name: &str) {
        self.notes.remove(name);
    }

    /// `text` reads on from the name.
    pub fn warn(&mut self, name: &str, text: &str) {
        self.note(name, |name| Note::Warning { text: format!("{name:?} {text}") });
    }

    pub fn notes(&self) -> Vec<Note> {
        self.notes.values().cloned().collect()
    }
}
