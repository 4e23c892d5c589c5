//! Looks at a program before it is run, for what would keep the library from being preloaded.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access, geteuid};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{Endianness, ReadCache, ReadRef, elf};

use crate::sys;

/// The kernel follows no more `#!` lines than this.
const MOST_INTERPRETERS: usize = 5;
const ARM: bool = cfg!(target_arch = "aarch64");
const MACHINE: u16 = if ARM { elf::EM_AARCH64 } else { elf::EM_X86_64 };
const USUAL_LOADER: &str =
    if ARM { "/lib/ld-linux-aarch64.so.1" } else { "/lib64/ld-linux-x86-64.so.2" };
const SANITIZERS: [&str; 5] = ["libasan.", "libhwasan.", "liblsan.", "libtsan.", "libclang_rt."];

/// A program that has a sanitizer built in stands in for all of these, and hardly any other does.
pub const SANITIZERS_REPLACE: [&str; 3] = ["dl_iterate_phdr", "mmap", "strlen"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Privileged,
    Foreign,
    Static,
    Musl,
    Sanitizer,
    /// It brings its own glibc, which may be too old for the library.
    OtherGlibc,
}

impl Obstacle {
    /// It reads on from "it".
    pub fn reason(self) -> &'static str {
        match self {
            Self::Privileged => {
                "is setuid or setgid, or has capabilities, so nothing may be preloaded"
            }
            Self::Foreign => "is a 32-bit program, or for another processor",
            Self::Static => "is statically linked",
            Self::Musl => "uses musl",
            Self::Sanitizer => "is built with a sanitizer, which must be loaded first",
            Self::OtherGlibc => "has a dynamic loader of its own",
        }
    }
}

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

/// Whether a file is the system's dynamic loader, or this process's.
fn is_known_loader(file: &Metadata) -> bool {
    let is_it = |path: &Path| {
        path.metadata().is_ok_and(|other| (other.dev(), other.ino()) == (file.dev(), file.ino()))
    };
    is_it(USUAL_LOADER.as_ref()) || sys::process::loader().is_some_and(is_it)
}

type Segment = elf::ProgramHeader64<Endianness>;

fn needs_sanitizer(
    segments: &[Segment],
    endian: Endianness,
    file: &ReadCache<&File>,
) -> Option<bool> {
    let entries = segments.iter().find_map(|segment| segment.dynamic(endian, file).ok()?)?;
    let values = |tag: u32| {
        let tagged = entries.iter().filter(move |entry| entry.tag32(endian) == Some(tag));
        tagged.map(move |entry| entry.d_val(endian))
    };
    let strings = values(elf::DT_STRTAB).next()?;
    let offset = segments.iter().find_map(|segment| {
        let inside = strings.checked_sub(segment.p_vaddr(endian))?;
        let holds = segment.p_type(endian) == elf::PT_LOAD && inside < segment.p_filesz(endian);
        holds.then(|| segment.p_offset(endian).saturating_add(inside))
    })?;
    // A sanitizer's runtime is always the first library.
    let name = file.read_bytes_at(offset.checked_add(values(elf::DT_NEEDED).next()?)?, 16).ok()?;
    Some(SANITIZERS.iter().any(|start| name.starts_with(start.as_bytes())))
}

fn obstacle_in_elf(file: &File, metadata: &Metadata) -> Option<Obstacle> {
    let file = &ReadCache::new(file);
    let parsed = elf::FileHeader64::<Endianness>::parse(file).and_then(|header| {
        let endian = header.endian()?;
        Ok((header.e_machine(endian), endian, header.program_headers(endian, file)?))
    });
    let Ok((MACHINE, endian, segments)) = parsed else { return Some(Obstacle::Foreign) };
    let Some(loader) =
        segments.iter().find_map(|segment| segment.interpreter(endian, file).ok()?)
    else {
        return (!is_known_loader(metadata)).then_some(Obstacle::Static);
    };
    if loader.windows(4).any(|part| part == b"musl") {
        Some(Obstacle::Musl)
    } else if needs_sanitizer(segments, endian, file) == Some(true) {
        Some(Obstacle::Sanitizer)
    } else if loader == USUAL_LOADER.as_bytes() {
        None
    } else {
        let loader = Path::new(OsStr::from_bytes(loader)).metadata().ok()?;
        (!is_known_loader(&loader)).then_some(Obstacle::OtherGlibc)
    }
}

/// The file that the kernel would load: the program, or for a script its interpreter.
pub struct Image {
    pub path: PathBuf,
    pub metadata: Metadata,
    /// `None` if it cannot be read, or is no ELF file.
    pub elf: Option<File>,
}

impl Image {
    /// `None` if running the program would fail anyway.
    pub fn of(program: &Path) -> Option<Self> {
        let mut path = program.to_owned();
        for _ in 0..MOST_INTERPRETERS {
            let metadata = path.metadata().ok().filter(Metadata::is_file)?;
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path);
            let mut head = Vec::with_capacity(256);
            let _ = file.as_ref().map(|file| file.take(256).read_to_end(&mut head));
            let Some(line) = head.strip_prefix(b"#!") else {
                let elf = file.ok().filter(|_| head.starts_with(&elf::ELFMAG));
                return Some(Self { path, metadata, elf });
            };
            let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            path = OsStr::from_bytes(words.next()?).into();
        }
        None
    }

    pub fn is_setuid(&self) -> bool {
        self.metadata.mode() & libc::S_ISUID != 0
    }

    pub fn is_setgid(&self) -> bool {
        self.metadata.mode() & 0o2010 == 0o2010
    }

    pub fn grants_capabilities(&self) -> bool {
        !geteuid().is_root() && sys::process::has_capabilities(&self.path)
    }

    /// What is wrong with its contents. Whether it is [`Obstacle::Privileged`] is the caller's to judge.
    pub fn obstacle(&self) -> Option<Obstacle> {
        obstacle_in_elf(self.elf.as_ref()?, &self.metadata)
    }
}
