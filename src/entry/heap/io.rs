//! libc's I/O calls, for when the kernel cannot be given paged memory: see [`Wrapping`].
//!
//! The preloaded library exports them. `PagedAlloc` must not, as every program that links this crate
//! would get them, so it points the executable's own table of imports at them. stdio calls the kernel
//! from inside libc, through two pointers, which both change: that covers `printf` and its like too.
//!
//! # Safety
//!
//! Each has the contract of the call that it stands for.

use std::ffi::c_void;

use libc::{iovec, mmsghdr, msghdr, off_t, sockaddr, socklen_t};

use super::bounce::{Way, Wrapping, is_file, is_needed, transfer};
use crate::sys::link_map::Real;
use crate::sys::object::Object;
use crate::sys::paged_map::may_be_paged;

fn one<T>(start: *const T, len: usize) -> [iovec; 1] {
    [iovec { iov_base: start.cast_mut().cast(), iov_len: len }]
}

/// The kernel will refuse a list that is too long.
unsafe fn list<'a>(start: *const iovec, count: usize) -> &'a [iovec] {
    let valid = !start.is_null() && count <= libc::UIO_MAXIOV as usize;
    // SAFETY: see the module.
    if valid { unsafe { std::slice::from_raw_parts(start, count) } } else { &[] }
}

/// An offset of -1 stands for the file's position.
fn past(offset: off_t, done: usize) -> off_t {
    if offset < 0 { offset } else { offset + done as off_t }
}

fn receiving(flags: i32) -> Way {
    let whole = flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL;
    Way::In(if whole { |_| true } else { |_| false })
}

fn sending(flags: i32) -> Way {
    if flags & libc::MSG_ZEROCOPY == 0 { Way::Out } else { Way::Lent }
}

const FILE_IN: Way = Way::In(is_file);

/// Each row: the names and arguments, the descriptor, the buffers and their way, and the real call
/// for one chunk, of which `done` bytes have gone before.
macro_rules! wrappers {
    ($(
        [$($name:ident),+] $arguments:tt: $fd:expr, $pieces:expr, $way:expr =>
        |$real:ident, $chunk:ident, $done:pat_param| $call:expr;
    )+) => {
        $($(wrappers!(@one $name $arguments $fd, $pieces, $way, $real, $chunk, $done, $call);)+)+

        /// Each real function, and its wrapper.
        fn pairs() -> Vec<(usize, usize)> {
            let batches = [(&SENDMMSG, sendmmsg as *const ()), (&RECVMMSG, recvmmsg as *const ())];
            let plain = [$($((&$name::REAL, $name::wrapper as *const ()),)+)+];
            plain.iter().chain(&batches).map(|(real, ours)| (real.address(), *ours as usize)).collect()
        }
    };
    (@one $name:ident ($($argument:ident: $type:ty),+) $fd:expr, $pieces:expr, $way:expr, $real:ident, $chunk:ident, $done:pat_param, $call:expr) => {
        #[allow(non_snake_case)]
        mod $name {
            use super::*;

            pub(super) static REAL: Real = Real::named(concat!(stringify!($name), "\0"));

            #[cfg_attr(feature = "interpose", unsafe(export_name = stringify!($name)))]
            pub(super) unsafe extern "C-unwind" fn wrapper($($argument: $type),+) -> isize {
                // SAFETY: see the module. libc's function has these very arguments.
                unsafe {
                    let $real: unsafe extern "C-unwind" fn($($type),+) -> isize = std::mem::transmute(REAL.address());
                    if Wrapping::now().is_some_and(|wrapping| wrapping.covers($fd, $way)) {
                        let pieces = $pieces;
                        if is_needed(&pieces[..]) {
                            return transfer($fd, &pieces[..], $way, |$chunk, $done| $call);
                        }
                    }
                    $real($($argument),+)
                }
            }
        }
    };
}

wrappers! {
    [read](fd: i32, to: *mut c_void, len: usize): fd, one(to, len), FILE_IN =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len);
    [__read_chk](fd: i32, to: *mut c_void, len: usize, room: usize): fd, one(to, len), FILE_IN =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, if len > room { 0 } else { room });
    [write](fd: i32, from: *const c_void, len: usize): fd, one(from, len), Way::Out =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len);
    [pread, pread64](fd: i32, to: *mut c_void, len: usize, at: off_t): fd, one(to, len), FILE_IN =>
        |real, chunk, done| real(fd, chunk.iov_base, chunk.iov_len, past(at, done));
    [__pread_chk, __pread64_chk](fd: i32, to: *mut c_void, len: usize, at: off_t, room: usize): fd, one(to, len), FILE_IN =>
        |real, chunk, done| real(fd, chunk.iov_base, chunk.iov_len, past(at, done), if len > room { 0 } else { room });
    [pwrite, pwrite64](fd: i32, from: *const c_void, len: usize, at: off_t): fd, one(from, len), Way::Out =>
        |real, chunk, done| real(fd, chunk.iov_base, chunk.iov_len, past(at, done));
    [readv](fd: i32, to: *const iovec, count: i32): fd, list(to, count as usize), FILE_IN =>
        |real, chunk, _| real(fd, &chunk, 1);
    [writev](fd: i32, from: *const iovec, count: i32): fd, list(from, count as usize), Way::Out =>
        |real, chunk, _| real(fd, &chunk, 1);
    [preadv, preadv64](fd: i32, to: *const iovec, count: i32, at: off_t): fd, list(to, count as usize), FILE_IN =>
        |real, chunk, done| real(fd, &chunk, 1, past(at, done));
    [pwritev, pwritev64](fd: i32, from: *const iovec, count: i32, at: off_t): fd, list(from, count as usize), Way::Out =>
        |real, chunk, done| real(fd, &chunk, 1, past(at, done));
    [preadv2, preadv64v2](fd: i32, to: *const iovec, count: i32, at: off_t, flags: i32): fd, list(to, count as usize), FILE_IN =>
        |real, chunk, done| real(fd, &chunk, 1, past(at, done), flags);
    [pwritev2, pwritev64v2](fd: i32, from: *const iovec, count: i32, at: off_t, flags: i32): fd, list(from, count as usize), Way::Out =>
        |real, chunk, done| real(fd, &chunk, 1, past(at, done), flags);
    [recv](fd: i32, to: *mut c_void, len: usize, flags: i32): fd, one(to, len), receiving(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, flags);
    [__recv_chk](fd: i32, to: *mut c_void, len: usize, room: usize, flags: i32): fd, one(to, len), receiving(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, if len > room { 0 } else { room }, flags);
    [recvfrom](fd: i32, to: *mut c_void, len: usize, flags: i32, peer: *mut sockaddr, size: *mut socklen_t): fd, one(to, len), receiving(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, flags, peer, size);
    [__recvfrom_chk](fd: i32, to: *mut c_void, len: usize, room: usize, flags: i32, peer: *mut sockaddr, size: *mut socklen_t): fd, one(to, len), receiving(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, if len > room { 0 } else { room }, flags, peer, size);
    [send](fd: i32, from: *const c_void, len: usize, flags: i32): fd, one(from, len), sending(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, flags);
    [sendto](fd: i32, from: *const c_void, len: usize, flags: i32, peer: *const sockaddr, size: socklen_t): fd, one(from, len), sending(flags) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len, flags, peer, size);
    [recvmsg](fd: i32, message: *mut msghdr, flags: i32): fd, pieces_of(message), receiving(flags) =>
        |real, chunk, done| with_chunk(message, chunk, done, true, |part| real(fd, part, flags));
    [sendmsg](fd: i32, message: *mut msghdr, flags: i32): fd, pieces_of(message), sending(flags) =>
        |real, chunk, done| with_chunk(message, chunk, done, false, |part| real(fd, part, flags));
    [getrandom](to: *mut c_void, len: usize, flags: u32): -1, one(to, len), Way::In(|_| true) =>
        |real, chunk, _| real(chunk.iov_base, chunk.iov_len, flags);
    [getdents64](fd: i32, to: *mut c_void, len: usize): fd, one(to, len), Way::In(|_| false) =>
        |real, chunk, _| real(fd, chunk.iov_base, chunk.iov_len);
    [_IO_file_read](file: *mut libc::FILE, to: *mut c_void, len: usize): -1, one(to, len), Way::In(|_| false) =>
        |real, chunk, _| real(file, chunk.iov_base, chunk.iov_len);
    [_IO_file_write](file: *mut libc::FILE, from: *const c_void, len: usize): -1, one(from, len), Way::Out =>
        |real, chunk, _| real(file, chunk.iov_base, chunk.iov_len);
}

static SENDMMSG: Real = Real::new(c"sendmmsg");
static RECVMMSG: Real = Real::new(c"recvmmsg");

/// Does a batch of messages one by one, if any is paged. `single` is told which it is given.
unsafe fn one_by_one(
    batch: *mut mmsghdr,
    count: u32,
    single: impl Fn(*mut msghdr, usize) -> isize,
) -> Option<i32> {
    let count = count.min(libc::UIO_MAXIOV as u32) as usize;
    // SAFETY: see the module.
    unsafe {
        let paged = |index: usize| {
            may_be_paged(batch.add(index) as usize, 1)
                || is_needed(pieces_of(batch.add(index).cast()))
        };
        let wrapped = Wrapping::now() == Some(Wrapping::All) && !batch.is_null();
        (wrapped && (0..count).any(paged)).then_some(())?;
        let done = (0..count).map_while(|index| {
            let len = u32::try_from(single(batch.add(index).cast(), index)).ok()?;
            (*batch.add(index)).msg_len = len;
            Some(())
        });
        Some(match done.count() {
            0 => -1,
            done => done as i32,
        })
    }
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
unsafe extern "C-unwind" fn sendmmsg(fd: i32, batch: *mut mmsghdr, count: u32, flags: i32) -> i32 {
    // SAFETY: see the module.
    unsafe {
        let real: unsafe extern "C-unwind" fn(i32, *mut mmsghdr, u32, i32) -> i32 =
            std::mem::transmute(SENDMMSG.address());
        one_by_one(batch, count, |message, _| sendmsg::wrapper(fd, message, flags))
            .unwrap_or_else(|| real(fd, batch, count, flags))
    }
}

/// The kernel looks at the time-out only between messages, so with one it is enough not to wait twice.
#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
unsafe extern "C-unwind" fn recvmmsg(
    fd: i32,
    batch: *mut mmsghdr,
    count: u32,
    flags: i32,
    timeout: usize,
) -> i32 {
    let later =
        if flags & libc::MSG_WAITFORONE != 0 || timeout != 0 { libc::MSG_DONTWAIT } else { 0 };
    let flags_for =
        |index: usize| flags & !libc::MSG_WAITFORONE | if index > 0 { later } else { 0 };
    // SAFETY: see the module.
    unsafe {
        let real: unsafe extern "C-unwind" fn(i32, *mut mmsghdr, u32, i32, usize) -> i32 =
            std::mem::transmute(RECVMMSG.address());
        one_by_one(batch, count, |message, index| recvmsg::wrapper(fd, message, flags_for(index)))
            .unwrap_or_else(|| real(fd, batch, count, flags, timeout))
    }
}

unsafe fn pieces_of<'a>(message: *const msghdr) -> &'a [iovec] {
    // SAFETY: see the module.
    unsafe {
        message.as_ref().map_or(&[], |message| list(message.msg_iov, message.msg_iovlen as _))
    }
}

/// Calls `call` on a message that has `chunk` for its data. Only the first has the control data.
unsafe fn with_chunk(
    message: *mut msghdr,
    mut chunk: iovec,
    done: usize,
    input: bool,
    call: impl FnOnce(*mut msghdr) -> isize,
) -> isize {
    // SAFETY: see the module.
    let whole = unsafe { message.read() };
    let mut part = whole;
    (part.msg_iov, part.msg_iovlen) = (&raw mut chunk, 1);
    if done > 0 {
        (part.msg_control, part.msg_controllen) = (std::ptr::null_mut(), 0);
    }
    let result = call(&raw mut part);
    if input && done == 0 {
        (part.msg_iov, part.msg_iovlen) = (whole.msg_iov, whole.msg_iovlen);
        // SAFETY: see the module.
        unsafe { message.write(part) };
    }
    result
}

/// Finds libc's functions.
#[cfg(feature = "interpose")]
pub fn resolve() {
    pairs();
}

/// Starts wrapping. Returns false if the executable's imports, when `own` asks, cannot be changed.
pub fn wrap(wrapping: Wrapping, own: bool) -> bool {
    let (pairs, stdio) =
        (pairs(), [&_IO_file_read::REAL, &_IO_file_write::REAL].map(Real::address));
    wrapping.begin();
    let streams: Vec<(usize, usize)> =
        pairs.iter().copied().filter(|(real, _)| stdio.contains(real)).collect();
    // SAFETY: each wrapper does what its function does.
    unsafe {
        Object::holding(stdio[0]).inspect(|libc| _ = libc.redirect(&streams));
        !own || Object::holding(wrap as *const () as usize)
            .is_some_and(|program| program.redirect(&pairs) > 0)
    }
}
