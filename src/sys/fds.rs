//! Closing descriptors, passing them between processes, and whole reads and writes.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{
    AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, UnixAddr,
    recvmsg, sendmsg, socket,
};

use super::vm::call;

/// The most descriptors in one message: the kernel's `SCM_MAX_FD`.
const MOST_FDS: usize = 253;

/// # Safety
///
/// Nothing may use the other descriptors afterwards.
#[cfg(any(feature = "cli", feature = "redis"))]
pub unsafe fn close_all_but(keep: Vec<RawFd>) {
    // Containers may forbid `close_range`.
    let listed = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let mut open: Vec<RawFd> =
        listed.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect();
    if open.is_empty() {
        open = (0..1024).collect();
    }
    // SAFETY: as required.
    open.into_iter().filter(|fd| !keep.contains(fd)).for_each(|fd| _ = unsafe { libc::close(fd) });
}

/// As std's, but it is no cancellation point, so a thread cannot be unwound out of a signal handler.
pub fn read_exact_at(
    file: impl AsFd,
    mut bytes: &mut [u8],
    mut offset: u64,
) -> std::io::Result<()> {
    while !bytes.is_empty() {
        let arguments = [
            file.as_fd().as_raw_fd() as usize,
            bytes.as_mut_ptr() as usize,
            bytes.len(),
            offset as usize,
            0,
            0,
        ];
        // SAFETY: the buffer is writable for its length.
        match unsafe { super::vm::call(libc::SYS_pread64, arguments) } {
            Ok(0) => return Err(std::io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => (bytes, offset) = (&mut bytes[count..], offset + count as u64),
            Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}

/// A descriptor for this process.
pub fn own_process() -> nix::Result<OwnedFd> {
    // SAFETY: the call returns a new descriptor that nothing else owns.
    unsafe {
        let fd = call(libc::SYS_pidfd_open, [std::process::id() as usize, 0, 0, 0, 0, 0]);
        fd.map(|fd| OwnedFd::from_raw_fd(fd as RawFd))
    }
}

/// A local socket that keeps messages whole.
pub fn local_socket(kind: SockType) -> nix::Result<OwnedFd> {
    socket(AddressFamily::Unix, kind, SockFlag::SOCK_CLOEXEC, None)
}

/// Sends a message with copies of `fds`, without waiting.
pub fn send(
    socket: impl AsFd,
    to: Option<&UnixAddr>,
    bytes: &[u8],
    fds: &[RawFd],
) -> nix::Result<()> {
    let rights = [ControlMessage::ScmRights(fds)];
    let control = if fds.is_empty() { &[] } else { &rights[..] };
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    sendmsg(socket.as_fd().as_raw_fd(), &[IoSlice::new(bytes)], control, flags, to).map(drop)
}

/// Takes a message without waiting, and returns its length and the descriptors that came with it.
pub fn receive(socket: impl AsFd, bytes: &mut [u8]) -> nix::Result<(usize, Vec<OwnedFd>)> {
    let (mut space, mut bytes) = (nix::cmsg_space!([RawFd; MOST_FDS]), [IoSliceMut::new(bytes)]);
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut bytes, Some(&mut space), flags)?;
    let fds = message.cmsgs()?.flat_map(|control| match control {
        ControlMessageOwned::ScmRights(fds) => fds,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just made these descriptors, for this call alone.
    Ok((message.bytes, fds.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect()))
}

/// Returns whether there is something to read, or the other side is gone. A signal ends the wait too.
pub fn wait_for_input(fd: impl AsFd, milliseconds: Option<u16>) -> bool {
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], milliseconds) == Ok(1)
}

/// Writes all of some buffers to a stream. A closed one is an error, and raises no signal.
pub fn send_all(socket: impl AsFd, parts: &[&[u8]]) -> std::io::Result<()> {
    let mut parts: Vec<IoSlice<'_>> = parts.iter().map(|part| IoSlice::new(part)).collect();
    let mut rest = &mut parts[..];
    while !rest.is_empty() {
        match sendmsg::<()>(socket.as_fd().as_raw_fd(), rest, &[], MsgFlags::MSG_NOSIGNAL, None) {
            Err(Errno::EINTR) => {}
            sent => IoSlice::advance_slices(&mut rest, sent?),
        }
    }
    Ok(())
}

/// Fills a buffer from a stream.
pub fn receive_exact(socket: impl AsFd, mut bytes: &mut [u8]) -> std::io::Result<()> {
    while !bytes.is_empty() {
        match nix::sys::socket::recv(socket.as_fd().as_raw_fd(), bytes, MsgFlags::MSG_WAITALL) {
            Ok(0) => return Err(std::io::ErrorKind::UnexpectedEof.into()),
            Err(Errno::EINTR) => {}
            count => bytes = &mut bytes[count?..],
        }
    }
    Ok(())
}

/// Has a descriptor stand for another's file, in one step.
pub fn replace(old: impl AsFd, new: impl AsFd) -> nix::Result<()> {
    let [old, new] = [old.as_fd(), new.as_fd()].map(|fd| fd.as_raw_fd());
    // SAFETY: both are open, and stay so.
    Errno::result(unsafe { libc::dup3(new, old, libc::O_CLOEXEC) }).map(drop)
}

/// Lets this process have as many descriptors as it may.
#[cfg(any(feature = "cli", feature = "redis"))]
pub fn raise_limit() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
}
