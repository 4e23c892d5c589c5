//! Standard input, for several runs to read in turn.

use std::fs::File;
use std::io::{self, IsTerminal, PipeWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Before the first run a stream is read until it ends, is silent for this long, or has given this much. So
/// that run is not timed waiting for it, and one that never ends holds nothing up.
const SILENCE_MILLIS: u16 = 1000;
const READ_AHEAD_BYTES: u64 = 256 << 20;
const CHUNK_BYTES: usize = 64 << 10;

pub enum Input {
    /// No one would type the same again for each run, so runs get an empty input.
    Terminal,
    /// With the place where it was found.
    File(File, u64),
    Stream(Spool),
}

/// A stream, and a copy of all that has been read from it.
pub struct Spool {
    /// `None` once it has ended.
    source: Option<File>,
    copy: File,
    len: u64,
}

impl Spool {
    /// Copies what comes next. Returns false if nothing came in time, or before `pipe` lost its readers.
    fn extend(&mut self, timeout: PollTimeout, pipe: Option<&PipeWriter>) -> io::Result<bool> {
        let Some(source) = &mut self.source else { return Ok(false) };
        let mut fds = vec![PollFd::new(source.as_fd(), PollFlags::POLLIN)];
        fds.extend(pipe.map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::empty())));
        while poll(&mut fds, timeout) == Err(nix::Error::EINTR) {}
        if fds[0].any() == Some(false) {
            return Ok(false);
        }
        let mut chunk = [0; CHUNK_BYTES];
        let len = source.read(&mut chunk)?;
        self.copy.write_all_at(&chunk[..len], self.len)?;
        self.len += len as u64;
        self.source.take_if(|_| len == 0);
        Ok(len > 0)
    }

    /// Writes the whole stream, or as much as is read.
    pub fn feed(&mut self, mut pipe: PipeWriter) -> io::Result<()> {
        let (mut at, mut chunk) = (0, [0; CHUNK_BYTES]);
        while at < self.len || self.extend(PollTimeout::NONE, Some(&pipe))? {
            let chunk = &mut chunk[..CHUNK_BYTES.min((self.len - at) as usize)];
            self.copy.read_exact_at(chunk, at)?;
            match pipe.write_all(chunk) {
                Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => break,
                outcome => outcome?,
            }
            at += chunk.len() as u64;
        }
        Ok(())
    }
}

/// What a run reads, and the pipe that must then be fed, if there is one.
pub type Opened<'a> = (OwnedFd, Option<(&'a mut Spool, PipeWriter)>);

impl Input {
    /// A stream is copied to an unnamed file in `folder`.
    pub fn new(folder: &Path) -> io::Result<Self> {
        let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        if source.is_terminal() {
            return Ok(Self::Terminal);
        }
        if source.metadata()?.is_file() {
            let start = source.stream_position()?;
            return Ok(Self::File(source, start));
        }
        let mut spool =
            Spool { source: Some(source), copy: tempfile::tempfile_in(folder)?, len: 0 };
        while spool.len < READ_AHEAD_BYTES && spool.extend(SILENCE_MILLIS.into(), None)? {}
        Ok(Self::Stream(spool))
    }

    pub fn open(&mut self) -> io::Result<Opened<'_>> {
        Ok(match self {
            Self::Terminal => (File::open("/dev/null")?.into(), None),
            Self::File(file, start) => {
                file.seek(SeekFrom::Start(*start))?;
                (file.try_clone()?.into(), None)
            }
            Self::Stream(spool) => {
                let (reader, writer) = io::pipe()?;
                (reader.into(), Some((spool, writer)))
            }
        })
    }

    /// Makes this process's standard input start again from its beginning.
    pub fn rewind(mut self) -> io::Result<()> {
        let (reader, feed) = self.open()?;
        if let (Some(pipe), Self::Stream(mut spool)) = (feed.map(|(_, pipe)| pipe), self) {
            nix::unistd::dup2_stdin(reader)?;
            crate::sys::thread::spawn("pagecap-input", move || {
                if let Err(cause) = spool.feed(pipe) {
                    eprintln!("pagecap: the program's standard input was cut short: {cause}");
                }
            })?;
        }
        Ok(())
    }
}
