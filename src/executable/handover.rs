//! How a program is handed to pagecap's loader. The library is run in its place, with its arguments and its
//! environment, and with one more variable, which the loader removes.

use std::os::fd::RawFd;

pub const VARIABLE: &str = "PAGECAP_LOAD";
/// Run by this name, and with no program, the library only waits for the end of its input.
pub const WITNESS: &std::ffi::CStr = c"signal-witness";

/// The variable's value.
#[derive(Debug, PartialEq, Eq)]
pub struct Handover<'a> {
    /// The ELF file, which was left open.
    pub fd: RawFd,
    /// What the process is to be called.
    pub name: &'a [u8],
    /// The path that `execve` was given, for `AT_EXECFN`. It comes last, so that it is a C string too.
    pub path: &'a [u8],
}

/// A path's last part, as the kernel takes it for a process's name.
pub fn last_part(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
}

impl Handover<'_> {
    pub fn to_text(&self) -> Vec<u8> {
        [self.fd.to_string().as_bytes(), self.name, self.path].join(&b'/')
    }

    #[cfg(any(standalone, test))]
    pub fn parse(text: &[u8]) -> Option<Handover<'_>> {
        let mut parts = text.splitn(3, |byte| *byte == b'/');
        let fd = str::from_utf8(parts.next()?).ok()?.parse().ok().filter(|fd| *fd >= 0)?;
        Some(Handover { fd, name: parts.next()?, path: parts.next()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_comes_back_as_it_was() {
        for path in [&b"a"[..], b"/usr//bin/a=b", b"./\xff\n"] {
            let handover = Handover { fd: 3, name: last_part(path), path };
            assert_eq!(Handover::parse(&handover.to_text()), Some(handover));
        }
        assert_eq!([&b"3/a"[..], b"-1/a/a"].map(Handover::parse), [None, None]);
    }
}
