//! Where there is no syscall user dispatch, each system call instruction in a program's files is rewritten to
//! lead to the gate, as the file is mapped. For other code there is `generated`.
//!
//! A seccomp filter could trap every call with no search. But it outlives `execve`, so any child that pagecap's
//! loader cannot start would die at its first call, and so would every child of a program that only links this crate.
//!
//! All that changes anything here runs in a context, with the heap's lock or before any other thread goes on.

use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{MAP_PRIVATE, PROT_EXEC, PROT_READ};

use super::arch::{self, CALL, CodeRanges, Patcher, page_size};
use super::kernel::file_status;
use crate::error::Error;
use crate::executable::code::{Code, Place};
use crate::sys::maps::{self, Line};
use crate::sys::vm;

/// A file is searched through a mapping, and so much of that is in memory at a time.
const STEP: usize = 1 << 20;
/// So much of a mapping is compared with the file that has its name, which may be another by now.
const COMPARED_BYTES: usize = 1024;

pub fn refusal(cause: nix::Error) -> Error {
    Error::Unsupported(format!(
        "without syscall user dispatch the gate must change the program's code, and may not ({cause}); allow \
         writable code, which SELinux or MemoryDenyWriteExecute may forbid"
    ))
}

/// Whether a page of code can be made writable.
#[cfg(not(standalone))]
pub fn probe() -> nix::Result<()> {
    // SAFETY: the mapping is new.
    unsafe {
        let page = vm::map((0, 1), PROT_READ | PROT_EXEC, vm::OWN, (-1, 0))?;
        let outcome = vm::protect(page..page + 1, vm::READ_WRITE | PROT_EXEC);
        vm::unmap(page, 1).and(outcome)
    }
}

/// A private mapping of a file, which may be run.
pub struct Mapping {
    pub bytes: Range<usize>,
    pub offset: usize,
    pub prot: i32,
}

impl Mapping {
    /// If a line is of such a mapping or of the vDSO: that, and its name.
    fn of_line(line: Line<'_>) -> Option<(Self, &[u8])> {
        let Line { bytes, prot, is_shared, offset, file, name } = line;
        let is_code = prot & PROT_EXEC != 0 && !is_shared && (file.inode != 0 || name == b"[vdso]");
        is_code.then_some((Self { bytes, offset, prot: prot & !PROT_READ }, name))
    }

    /// # Safety
    ///
    /// It must be readable, and all in its file.
    unsafe fn contents(&self) -> &[u8] {
        // SAFETY: as required.
        unsafe { std::slice::from_raw_parts(self.bytes.start as *const u8, self.bytes.len()) }
    }

    /// The addresses of its calls. `None` if the file is no ELF file, or has no code there. `searched` is told
    /// of each part of the file that has been.
    fn calls(&self, file: &[u8], searched: impl Fn(Range<usize>)) -> Option<Vec<usize>> {
        let (code, mut calls) = (Code::of(file)?, None::<Vec<usize>>);
        for range in code.ranges() {
            let end = range.end.min(self.offset + self.bytes.len() + 1 - CALL.len());
            for start in (range.start.max(self.offset)..end).step_by(STEP) {
                let part = start - range.start..end.min(start + STEP) - range.start;
                let found = arch::calls_in(&file[range.clone()], part, |at| code.place(&range, at));
                let addresses = found.map(|at| self.bytes.start + (range.start + at - self.offset));
                calls.get_or_insert_default().extend(addresses);
                searched(start..end.min(start + STEP));
            }
        }
        calls
    }

    /// The same, from a file that is open. With `checks`, it may not be the one that was mapped.
    fn calls_by_file(&self, fd: RawFd, checks: bool) -> Option<Vec<usize>> {
        let len = file_status(fd as usize).st_size as usize;
        // SAFETY: the mapping is new, and only read. Of this one, only what the file has is read.
        unsafe {
            let start = vm::map((0, len), PROT_READ, MAP_PRIVATE, (fd, 0)).ok()?;
            let file = std::slice::from_raw_parts(start as *const u8, len);
            let drop_pages = |part: Range<usize>| {
                let first = start + part.start / page_size() * page_size();
                let _ = vm::advise(first..start + part.end, libc::MADV_DONTNEED);
            };
            let is_same = || {
                let head = file.get(self.offset..).unwrap_or_default();
                !head.is_empty()
                    && self.contents().starts_with(&head[..head.len().min(COMPARED_BYTES)])
            };
            let calls = (!checks || is_same()).then(|| self.calls(file, drop_pages)).flatten();
            let _ = vm::unmap(start, len);
            calls
        }
    }

    /// The same, with no file to say what is code.
    fn calls_by_contents(&self) -> Vec<usize> {
        // SAFETY: a loader has mapped it.
        let code = unsafe { self.contents() };
        arch::calls_in(code, 0..code.len(), |_| Place::Unknown)
            .map(|at| self.bytes.start + at)
            .collect()
    }
}

pub struct Rewriter {
    is_on: AtomicBool,
    has_traps: AtomicBool,
    /// The mappings in which anything has been rewritten.
    pub rewritten: CodeRanges,
}

impl Rewriter {
    pub const fn new() -> Self {
        Self {
            is_on: AtomicBool::new(false),
            has_traps: AtomicBool::new(false),
            rewritten: CodeRanges::new(),
        }
    }

    pub fn set_on(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// Whether any call has been made to raise a signal.
    pub fn has_traps(&self) -> bool {
        self.has_traps.load(Relaxed)
    }

    fn rewrite(
        &self,
        patcher: &Patcher,
        mapping: &Mapping,
        mut calls: Vec<usize>,
    ) -> nix::Result<()> {
        if calls.is_empty() {
            return Ok(());
        }
        // SAFETY: it only becomes readable. Each call has been found in its file, and is still in place.
        unsafe {
            vm::protect(mapping.bytes.clone(), mapping.prot | PROT_READ)?;
            calls.retain(|call| {
                !arch::is_own_code(*call) && (*call as *const [u8; CALL.len()]).read() == CALL
            });
            if !calls.is_empty() {
                self.rewritten.remove(&mapping.bytes);
                self.rewritten.add(mapping.bytes.clone());
                let has_traps = patcher.rewrite(mapping.bytes.clone(), mapping.prot, &calls)?;
                self.has_traps.fetch_or(has_traps, Relaxed);
            }
        }
        Ok(())
    }

    /// For a mapping that has just been made of `fd`. Returns false if that has no code of an ELF file.
    pub fn rewrite_new(
        &self,
        patcher: &Patcher,
        mapping: &Mapping,
        fd: RawFd,
    ) -> nix::Result<bool> {
        let Some(calls) = mapping.calls_by_file(fd, false) else { return Ok(false) };
        self.rewrite(patcher, mapping, calls).map(|()| true)
    }

    /// Rewrites the mappings of files that overlap a range. Returns how many there are, or `None` without `/proc`.
    pub fn rewrite_within(
        &self,
        patcher: &Patcher,
        range: &Range<usize>,
    ) -> Option<nix::Result<usize>> {
        let maps = maps::own()?;
        let own = arch::is_own_code as *const () as usize;
        let mappings = maps::lines(&maps).filter_map(Mapping::of_line);
        let mut wanted = mappings.filter(|(Mapping { bytes, .. }, _)| {
            // The library of a run is all the gate's.
            bytes.start < range.end
                && range.start < bytes.end
                && !(cfg!(standalone) && bytes.contains(&own))
        });
        Some(wanted.try_fold(0, |count, (mapping, name)| {
            if name == b"[vdso]" {
                // SAFETY: it is a whole ELF file.
                let calls = mapping.calls(unsafe { mapping.contents() }, drop).unwrap_or_default();
                // It makes a call only for a clock that it cannot read itself, and some kernels seal it.
                let _ = self.rewrite(patcher, &mapping, calls);
                return Ok(count);
            }
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(OsStr::from_bytes(name));
            let calls = file.ok().and_then(|file| mapping.calls_by_file(file.as_raw_fd(), true));
            self.rewrite(patcher, &mapping, calls.unwrap_or_else(|| mapping.calls_by_contents()))
                .map(|()| count + 1)
        }))
    }

    /// Rewrites all that is mapped. Without `/proc`, that is taken to be `code`.
    pub fn rewrite_all<'a>(
        &self,
        patcher: &Patcher,
        mut code: impl Iterator<Item = &'a Range<usize>>,
    ) -> nix::Result<()> {
        let by_ranges = || {
            code.try_for_each(|bytes| {
                let bytes = bytes.start / page_size() * page_size()..bytes.end;
                let mapping = Mapping { bytes, offset: 0, prot: PROT_EXEC };
                self.rewrite(patcher, &mapping, mapping.calls_by_contents())
            })
        };
        self.rewrite_within(patcher, &(0..usize::MAX))
            .map_or_else(by_ranges, |outcome| outcome.map(drop))
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// The offsets of a file's calls, by binutils.
    fn disassembled(path: &str, file: &[u8]) -> Vec<usize> {
        let listing = Command::new("objdump").args(["-d", "--no-show-raw-insn", path]).output();
        let listing =
            String::from_utf8(listing.expect("binutils, which Rust needs too").stdout).unwrap();
        let elf = crate::executable::elf::Elf::parse(file, file.len(), page_size()).unwrap();
        let call = |line: &str| {
            let (address, instruction) = line.trim().split_once(":\t")?;
            let is_call = ["syscall", "svc\t#0x0"].contains(&instruction);
            elf.offset_of(usize::from_str_radix(address, 16).ok().filter(|_| is_call)?, 1)
        };
        listing.lines().filter_map(call).collect()
    }

    #[test]
    fn the_calls_of_libc_and_its_loader_are_those_that_a_disassembler_finds_even_without_their_tables()
     {
        let maps = maps::own().unwrap();
        let named = maps::lines(&maps).filter_map(Mapping::of_line);
        let names = named.map(|(_, name)| str::from_utf8(name).unwrap());
        let paths: Vec<&str> =
            names.filter(|it| it.contains("/libc.so") || it.contains("/ld-")).collect();
        assert_eq!(paths.len(), 2);
        for path in paths {
            let file = std::fs::read(path).unwrap();
            let expected = disassembled(path, &file);
            let whole = Mapping { bytes: 0..file.len(), offset: 0, prot: 0 };
            assert!(expected.len() > 20 && whole.calls(&file, drop).unwrap() == expected, "{path}");
            let without_functions =
                Code::of(&file).unwrap().ranges().into_iter().flat_map(|range| {
                    let found =
                        arch::calls_in(&file[range.clone()], 0..range.len(), |_| Place::Code);
                    found.map(move |at| range.start + at)
                });
            assert_eq!(without_functions.collect::<Vec<_>>(), expected, "{path}");
        }
    }
}
