//! Finds the program to run, and refuses one that the library could not be preloaded into.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};

use object::read::elf::{FileHeader, SectionHeader, Sym};
use object::{Endianness, ReadCache, StringTable, elf};

use crate::executable::{Image, Obstacle, SANITIZERS_REPLACE, candidates, is_runnable};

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
    let places = candidates(name, std::env::var_os("PATH").as_deref());
    places.iter().find(|place| is_runnable(place)).cloned().ok_or_else(|| {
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

/// Whether a program exports all of these.
fn defines(file: &File, names: &[&str]) -> Option<bool> {
    let file = &ReadCache::new(file);
    let header = elf::FileHeader64::<Endianness>::parse(file).ok()?;
    let endian = header.endian().ok()?;
    let sections = header.sections(endian, file).ok()?;
    let symbols = sections.symbols(endian, file, elf::SHT_DYNSYM).ok()?;
    // The names are read in one piece. A block for each would leave megabytes in this process's heap.
    let text = sections.section(symbols.string_section()).ok()?.data(endian, file).ok()?;
    let strings = StringTable::new(text, 0, text.len() as u64);
    let defines = |name: &&str| {
        let mut defined = symbols.iter().filter(|symbol| symbol.is_definition(endian));
        defined.any(|symbol| symbol.name(endian, strings) == Ok(name.as_bytes()))
    };
    Some(names.iter().all(defines))
}

/// What to do about an obstacle. `None` if the program is worth trying as it is.
fn remedy(obstacle: Obstacle) -> Option<&'static str> {
    Some(match obstacle {
        Obstacle::Privileged => "run a plain copy",
        Obstacle::Foreign => "use a 64-bit build for this one",
        Obstacle::Static => "use a dynamically linked build, or link it with pagecap's library",
        Obstacle::Musl => "use a build for glibc",
        Obstacle::Sanitizer => "use a build without it",
        Obstacle::OtherGlibc => return None,
    })
}

/// Looks at a program, or for a script at its interpreter.
pub fn check(program: &Path, gated: bool) -> Result<(), Refusal> {
    // What cannot be found is for exec to report.
    let Some(image) = Image::of(program) else { return Ok(()) };
    let privileged = image.is_setuid() || image.is_setgid() || image.grants_capabilities();
    let exports =
        |names: &[&str]| image.elf.as_ref().and_then(|file| defines(file, names)) == Some(true);
    let built_in = || exports(&SANITIZERS_REPLACE).then_some(Obstacle::Sanitizer);
    let obstacle =
        privileged.then_some(Obstacle::Privileged).or_else(|| image.obstacle()).or_else(built_in);
    let (reason, remedy) = match obstacle.and_then(|found| Some((found.reason(), remedy(found)?))) {
        Some(refusal) => refusal,
        None if !gated && exports(&["malloc", "free"]) => (
            "has a malloc of its own built in, and there is no gate",
            "use a build that links its allocator dynamically",
        ),
        None => return Ok(()),
    };
    Err(Refusal::Unfit(format!("cannot cap {:?}: it {reason}; {remedy}", image.path)))
}
