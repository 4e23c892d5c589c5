//! The file that the kernel would load for a program, and which way leads pagecap's library into it.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use super::elf::{Elf, Flaw, Source};
use super::script::Shebang;
use super::symbols::{SANITIZERS_REPLACE, Symbols};
use crate::sys::{self, exe_link, reserves};

/// The kernel follows no more `#!` lines than this.
const MOST_SCRIPTS: usize = 5;
/// Most of what is looked at lies within so much of a file's start.
const HEAD_BYTES: usize = 4096;
const SANITIZERS: [&str; 5] = ["libasan.", "libhwasan.", "liblsan.", "libtsan.", "libclang_rt."];
/// Of all dynamic loaders, only glibc's has this.
const GLIBCS_SYMBOL: &str = "_rtld_global_ro";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Privileged,
    Foreign,
    Damaged,
    Sanitizer,
    /// It would be privileged, but for the filter that traps the calls in generated code.
    #[cfg_attr(not(standalone), expect(dead_code, reason = "only a child can be"))]
    Unprivileged,
}

impl Obstacle {
    /// It reads on from "it".
    pub fn reason(self) -> &'static str {
        match self {
            Self::Privileged => {
                "is setuid or setgid, or has capabilities, so nothing may be preloaded"
            }
            Self::Foreign => "is a 32-bit program, or for another processor",
            Self::Damaged => "is damaged, or cut short",
            Self::Sanitizer => "is built with a sanitizer, which must be loaded first",
            Self::Unprivileged => {
                "is setuid or setgid, or has capabilities, and went without them, as an ancestor had generated \
                 code; --disable seccomp keeps them"
            }
        }
    }
}

/// How the library gets into a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// By `LD_PRELOAD`. This is also the way for a file that cannot be read, or that the kernel would refuse.
    Preload,
    /// The library is run, and loads the program.
    Load,
    Blocked(Obstacle),
}

/// A file that has been opened to be looked at.
pub struct Opened {
    pub file: File,
    head: Vec<u8>,
}

impl Source for Opened {
    fn read(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        self.head.read(at, buffer).or_else(|| self.file.read_exact_at(buffer, at as u64).ok())
    }
}

impl Opened {
    pub fn new(file: File) -> Option<Self> {
        let mut head = vec![0; HEAD_BYTES];
        let len = file.read_at(&mut head, 0).ok()?;
        head.truncate(len);
        Some(Self { file, head })
    }

    /// The path must be that of a regular file, as opening another kind can have effects.
    pub fn at(path: &Path) -> Option<Self> {
        let open = || File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        // A program may have used up its descriptors, and count on the exec to close some.
        let opened = open().or_else(|cause| match cause.raw_os_error() {
            Some(libc::EMFILE) => reserves::with_higher_limit(open),
            _ => Err(cause),
        });
        Self::new(opened.ok()?)
    }

    pub fn elf(&self) -> Result<Elf, Flaw> {
        let len = self.file.metadata().map_or(0, |found| found.len() as usize);
        Elf::parse(self, len, sys::info::page_size())
    }
}

pub fn as_path(text: &[u8]) -> &Path {
    OsStr::from_bytes(text).as_ref()
}

/// The file that the kernel would load: the program, or for a script its interpreter.
pub struct Image {
    pub path: PathBuf,
    pub metadata: Metadata,
    /// `None` if it cannot be read.
    pub opened: Option<Opened>,
    pub elf: Result<Elf, Flaw>,
    /// The scripts that lead to it, each with its first line.
    scripts: Vec<(PathBuf, Shebang)>,
}

impl Image {
    /// `None` if running the program would fail anyway.
    pub fn of(program: &Path) -> Option<Self> {
        let (mut path, mut scripts) = (program.to_owned(), Vec::new());
        while scripts.len() <= MOST_SCRIPTS {
            path = exe_link::resolve(&path).unwrap_or(path);
            let metadata = path.metadata().ok().filter(Metadata::is_file)?;
            let opened = Opened::at(&path);
            let Some(line) = opened.as_ref().and_then(|opened| Shebang::parse(&opened.head)) else {
                let elf = opened.as_ref().map_or(Err(Flaw::NotElf), Opened::elf);
                return Some(Self { path, metadata, opened, elf, scripts });
            };
            let script = std::mem::replace(&mut path, as_path(&line.interpreter).into());
            scripts.push((script, line));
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

    /// Whether it is text with no `#!` line, which `execvp` gives to the shell.
    #[cfg(feature = "cli")]
    pub fn is_plain_text(&self) -> bool {
        let is_text =
            |opened: &Opened| !opened.head.contains(&0) && !opened.head.starts_with(b"#!");
        self.scripts.is_empty() && self.opened.as_ref().is_some_and(is_text)
    }

    /// Whether it exports all of these.
    pub fn exports(&self, names: &[&str]) -> bool {
        let (Ok(elf), Some(opened)) = (&self.elf, &self.opened) else { return false };
        Symbols::in_file(elf, opened).is_some_and(|symbols| symbols.exports(names))
    }

    /// For a script, the arguments that take the place of the first. `name` is what `execve` was given.
    pub fn script_arguments<'a>(&'a self, name: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        let lines = self.scripts.iter().rev().map(|(_, line)| line);
        let words = lines.flat_map(|line| [Some(&line.interpreter[..]), line.argument.as_deref()]);
        (!self.scripts.is_empty()).then(|| words.flatten().chain([name]).collect())
    }

    /// The way into it, by its contents. Whether it is [`Obstacle::Privileged`] is the caller's to judge.
    pub fn way(&self) -> Way {
        let (elf, opened) = match (&self.elf, &self.opened) {
            (Ok(elf), Some(opened)) => (elf, opened),
            (Err(Flaw::Foreign), _) => return Way::Blocked(Obstacle::Foreign),
            (Err(Flaw::Unsound), _) => return Way::Blocked(Obstacle::Damaged),
            _ => return Way::Preload,
        };
        let Some(loader) = elf.interpreter.as_deref().map(as_path) else {
            return self.way_to_load(None);
        };
        // A sanitizer's runtime is always the first library.
        let first = Symbols::in_file(elf, opened).and_then(|symbols| symbols.first_library());
        if first.is_some_and(|name| SANITIZERS.iter().any(|it| name.starts_with(it.as_bytes()))) {
            return Way::Blocked(Obstacle::Sanitizer);
        }
        let Some(loader) = Self::of(loader).filter(|it| it.scripts.is_empty()) else {
            return Way::Preload;
        };
        match (&loader.elf, loader.exports(&[GLIBCS_SYMBOL])) {
            (Err(Flaw::Unsound), _) => Way::Blocked(Obstacle::Damaged),
            (Err(_), _) => Way::Preload,
            (_, true) => Way::Preload,
            (_, false) => self.way_to_load(Some(&loader.path)),
        }
    }

    /// If the kernel would not run one of the files, it is left to say so.
    fn way_to_load(&self, loader: Option<&Path>) -> Way {
        let scripts = self.scripts.iter().map(|(script, _)| script.as_path());
        if !scripts.chain([self.path.as_path()]).chain(loader).all(sys::process::may_execute) {
            Way::Preload
        } else if self.exports(&SANITIZERS_REPLACE) && loader.is_some() {
            Way::Blocked(Obstacle::Sanitizer)
        } else {
            Way::Load
        }
    }
}
