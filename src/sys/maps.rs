//! What `/proc/PID/maps` says of each mapping.

use std::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::files::FileId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub bytes: Range<usize>,
    pub prot: i32,
    pub is_shared: bool,
    pub offset: usize,
    /// As `st_dev` and `st_ino`, though a stacked file system may give other numbers there.
    pub file: FileId,
    pub name: &'a [u8],
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |byte| *byte == b' ');
        let mut next = || str::from_utf8(fields.next()?).ok();
        let (range, rights, offset, device, inode) = (next()?, next()?, next()?, next()?, next()?);
        let ((start, end), (major, minor)) = (range.split_once('-')?, device.split_once(':')?);
        let number = |text: &str| usize::from_str_radix(text, 16).ok();
        let bits = [('r', PROT_READ), ('w', PROT_WRITE), ('x', PROT_EXEC)];
        Some(Self {
            bytes: number(start)?..number(end)?,
            prot: bits.into_iter().filter(|it| rights.contains(it.0)).map(|it| it.1).sum(),
            is_shared: rights.ends_with('s'),
            offset: number(offset)?,
            file: FileId {
                device: libc::makedev(number(major)? as u32, number(minor)? as u32),
                inode: inode.parse().ok()?,
            },
            name: fields.next().unwrap_or_default().trim_ascii_start(),
        })
    }
}

pub fn lines(text: &[u8]) -> impl Iterator<Item = Line<'_>> {
    text.split(|byte| *byte == b'\n').filter_map(Line::parse)
}

/// The `VmFlags` of a mapping.
pub struct Flags<'a>(&'a [u8]);

impl Flags<'_> {
    pub fn has(&self, flag: &str) -> bool {
        self.0.split(|byte| *byte == b' ').any(|word| word == flag.as_bytes())
    }
}

/// For the text of `smaps`.
pub fn with_flags(text: &[u8]) -> impl Iterator<Item = (Line<'_>, Flags<'_>)> {
    let flags = text.split(|byte| *byte == b'\n').filter_map(|line| line.strip_prefix(b"VmFlags:"));
    lines(text).zip(flags.map(Flags))
}

/// This process's, even if its main thread has ended. `None` without `/proc`.
pub fn own() -> Option<Vec<u8>> {
    std::fs::read("/proc/thread-self/maps").ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_may_have_spaces_or_be_missing() {
        let text = b"1000-3000 rw-s 0000a000 00:1b 77      /dev/shm/a b (deleted)\n\
                     3000-4000 r-xp 00000000 00:00 0 \n";
        let [file, anonymous] = &lines(text).collect::<Vec<_>>()[..] else { panic!("not two") };
        let expected = Line {
            bytes: 0x1000..0x3000,
            prot: PROT_READ | PROT_WRITE,
            is_shared: true,
            offset: 0xa000,
            file: FileId { device: libc::makedev(0, 27), inode: 77 },
            name: b"/dev/shm/a b (deleted)",
        };
        assert_eq!(*file, expected);
        assert!(!anonymous.is_shared && anonymous.name.is_empty());
    }
}
