//! Finds the program to run, and refuses one that the library could not be preloaded into.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access, geteuid};
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{Endianness, Object, ObjectSymbol, ReadCache, elf};

/// The kernel follows no more `#!` lines than this.
const MOST_INTERPRETERS: usize = 5;
const MACHINE: u16 = if cfg!(target_arch = "aarch64") { elf::EM_AARCH64 } else { elf::EM_X86_64 };

/// Why a program is not run. The exit statuses are those of `env`.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Unfit(String),
}

/// The file that `execvp` would run.
pub fn find(name: &OsStr) -> Result<PathBuf, Refusal> {
    let path = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let places: Vec<PathBuf> = if name.as_bytes().contains(&b'/') {
        vec![name.into()]
    } else {
        std::env::split_paths(&path).map(|dir| Path::new(".").join(dir).join(name)).collect()
    };
    let runnable = |place: &&PathBuf| place.is_file() && access(*place, AccessFlags::X_OK).is_ok();
    places.iter().find(runnable).cloned().ok_or_else(|| {
        match places.iter().find(|place| place.exists()) {
            Some(place) if !name.is_empty() => {
                Refusal::Unfit(format!("cannot run {place:?}: it is not an executable file"))
            }
            _ => Refusal::Missing(format!(
                "cannot run {name:?}: no such program; check its name and PATH"
            )),
        }
    })
}

/// What stands in the way of preloading into an ELF file, and what to do about it.
fn obstacle(file: &File) -> Option<&'static str> {
    let cache = ReadCache::new(file);
    let foreign = "is a 32-bit program, or for another processor; use a 64-bit build for this one";
    let Ok(program) = ElfFile64::<Endianness, _>::parse(&cache) else { return Some(foreign) };
    let endian = program.endian();
    let loader =
        |header: &elf::ProgramHeader64<_>| header.interpreter(endian, &cache).ok().flatten();
    let own =
        |name: &str| program.dynamic_symbols().any(|s| s.name() == Ok(name) && s.is_definition());
    match program.elf_program_headers().iter().find_map(loader) {
        _ if program.elf_header().e_machine(endian) != MACHINE => Some(foreign),
        None => Some(
            "is statically linked; use a dynamically linked build, or link it with pagecap's library",
        ),
        Some(loader) if loader.windows(4).any(|part| part == b"musl") => {
            Some("uses musl; use a build for glibc")
        }
        Some(_) if own("malloc") && own("free") => Some(
            "has a malloc of its own built in; use a build that links its allocator dynamically",
        ),
        Some(_) => None,
    }
}

/// Looks at a program, or for a script at its interpreter.
pub fn check(program: &Path) -> Result<(), Refusal> {
    let mut path = program.to_owned();
    for _ in 0..MOST_INTERPRETERS {
        let refuse = |why: &str| Err(Refusal::Unfit(format!("cannot cap {path:?}: it {why}")));
        // What cannot be found is for exec to report.
        let Ok(metadata) = path.metadata() else { break };
        let (file, mut head) = (File::open(&path), Vec::new());
        let _ = file.as_ref().map(|file| file.take(256).read_to_end(&mut head));
        if let Some(line) = head.strip_prefix(b"#!") {
            let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            path = OsStr::from_bytes(words.next().unwrap_or_default()).into();
            continue;
        }
        let capable = !geteuid().is_root() && crate::sys::has_capabilities(&path);
        if metadata.mode() & libc::S_ISUID != 0 || metadata.mode() & 0o2010 == 0o2010 || capable {
            return refuse(
                "is setuid or setgid, or has capabilities, so nothing may be preloaded; run a plain copy",
            );
        }
        let elf = file.ok().filter(|_| head.starts_with(&elf::ELFMAG));
        return elf.and_then(|file| obstacle(&file)).map_or(Ok(()), refuse);
    }
    Ok(())
}
