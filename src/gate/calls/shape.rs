//! What a call's arguments are, and what memory the kernel touches through them. Arguments count from 0.

use crate::gate::arch::page_size;
use crate::gate::routes::{Level, Routing};

/// The kernel touches no more of one argument.
pub const LONGEST: usize = 1 << 36;

/// As the kernel sees it: it reads what comes in, and writes what goes out. It may read that too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// A length in bytes. The first field is an argument, unless it is the only one of `Bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Len {
    Bytes(u16),
    /// A `size_t`.
    Size(u8),
    /// An `int` that counts elements of this size.
    Elements(u8, u16),
    /// A `size_t`, and a header of this size.
    Plus(u8, u16),
    /// A `size_t`, of which the kernel uses no more than this many KiB.
    AtMostKib(u8, u16),
    /// A bit for each.
    Bits(u8),
    /// A byte for each page of so many bytes.
    Pages(u8),
    /// In the `socklen_t` that it points to.
    StoredAt(u8),
}

impl Len {
    /// `read` gives the `int` at an address.
    pub fn bytes(self, arguments: &[usize; 6], read: impl FnOnce(usize) -> Option<i32>) -> usize {
        let whole = |index: u8| arguments[usize::from(index)];
        let count = |index: u8| (whole(index) as i32).max(0) as usize;
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Size(index) => whole(index),
            Self::Elements(index, size) => count(index) * usize::from(size),
            Self::Plus(index, more) => whole(index).min(LONGEST) + usize::from(more),
            Self::AtMostKib(index, kib) => whole(index).min(usize::from(kib) << 10),
            Self::Bits(index) => count(index).div_ceil(64) * 8,
            Self::Pages(index) => whole(index).div_ceil(page_size()),
            Self::StoredAt(index) => read(whole(index)).unwrap_or(0).max(0) as usize,
        }
        .min(LONGEST)
    }

    /// The bytes that so many results take, in a buffer of this length.
    pub fn of_results(self, count: usize) -> usize {
        match self {
            Self::Elements(_, size) => count * usize::from(size),
            Self::Plus(_, more) => count + usize::from(more),
            _ => count,
        }
    }
}

/// Where a call's data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffers {
    /// One buffer, whose length is the next argument.
    Flat(u8),
    /// An array of `iovec`, whose count is the next argument.
    Vectored(u8),
    /// A `msghdr`.
    Message(u8),
}

/// How long a call waits, where the kernel does not count that down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    Millis(u8),
    Timespec(u8),
    /// The same, unless the second of these arguments has `TIMER_ABSTIME`.
    TimespecUnlessAbsolute(u8, u8),
}

/// What becomes of a call that only a kick has cut short, if it is not simply made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    /// It has had its effect even if it fails with EINTR.
    OnlyIfNotBegun,
    /// It may end early for no reason, so a `FUTEX_WAIT` with a timeout does.
    AsSpuriousWakeUp,
}

/// One fact about a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arg {
    Nothing,
    /// The first argument is a descriptor, which must not be one of the pager's. It comes first in a row.
    Fd,
    Memory(u8, Len, Direction),
    /// A buffer that the kernel only fills, from its start. The call's result counts what is there.
    Results(u8, Len),
    /// A C string, no longer than a path.
    Text(u8),
    /// The `AT_*` flags that say how its path is followed.
    PathFlags(u8),
    /// Buffers that may be of any size.
    Data(Buffers, Direction),
    /// The data comes in, unless the descriptor is open only for reading.
    EitherDirection,
    /// The data's place in its file, unless that is negative.
    Offset(u8),
    /// The data's `MSG_*` flags, or its `RWF_*` flags.
    SocketFlags(u8),
    FileFlags(u8),
    /// An array of `mmsghdr`, whose count is the next argument.
    Messages(u8, Direction),
    /// An array of pointers to `iocb`, whose count is the argument before.
    AioRequests(u8),
    /// An array of `futex_waitv`.
    Futexes(u8, Len),
    /// The value of a socket's option, which may hold pointers.
    SocketOption(Len, Direction),
    /// Its shape depends on other arguments, and it may hold pointers.
    Opaque(u8),
    Ioctl,
    /// This count may be lowered to so many, as the caller must expect fewer results than it has room for.
    /// The buffer is the argument before it.
    Clamp(u8, u16),
    /// A signal mask to wait under, or a pointer to one and its size.
    Mask(u8),
    MaskPair(u8),
    Waits(Timeout),
    Restarts(Restart),
    /// The process may die in it, however little it touches. See `robust`.
    MayBeLast,
    /// It may fail for want of mappings, of which the pager can give some back.
    MakesMappings,
    /// Its path may be `/proc/self/exe`, which leads astray in a program that pagecap's loader has started.
    MayNameProgram,
    /// Its handler must see it once the run has shared memory.
    MayShare,
    /// Its handler must see it even while nothing is paged.
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape([Arg; 6]);

impl Shape {
    pub const fn new(facts: &[Arg]) -> Self {
        let mut shape = Self([Arg::Nothing; 6]);
        shape.0.split_at_mut(facts.len()).0.copy_from_slice(facts);
        shape
    }

    pub fn iter(&self) -> impl Iterator<Item = Arg> {
        self.0.iter().copied().take_while(|fact| *fact != Arg::Nothing)
    }

    pub fn has(&self, fact: Arg) -> bool {
        self.iter().any(|other| other == fact)
    }

    pub const fn takes_fd(&self) -> bool {
        matches!(self.0[0], Arg::Fd)
    }

    /// Whether the kernel may touch memory that the shape does not name.
    pub fn is_opaque(&self) -> bool {
        self.iter().any(|fact| matches!(fact, Arg::Opaque(_) | Arg::Ioctl | Arg::SocketOption(..)))
    }

    pub const fn routing(&self) -> Routing {
        let (mut slow_from, mut may_share, mut index) = (Level::Everything, false, 0);
        while index < self.0.len() {
            let level = match self.0[index] {
                Arg::Nothing | Arg::Fd | Arg::Restarts(_) | Arg::MayShare => Level::Everything,
                // A kick may interrupt a wait, which then needs to know when it began.
                Arg::Always | Arg::Mask(_) | Arg::MaskPair(_) | Arg::Waits(_) => Level::Dormant,
                Arg::MayNameProgram => Level::Loaded,
                _ => Level::Paging,
            };
            if (level as u8) < slow_from as u8 {
                slow_from = level;
            }
            may_share |= matches!(self.0[index], Arg::MayShare);
            index += 1;
        }
        Routing { slow_from, takes_fd: self.takes_fd(), may_share }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::arch::Route;

    #[test]
    fn a_length_is_read_as_the_kernel_reads_it_and_is_bounded() {
        let bytes = |len: Len, value: isize| len.bytes(&[value as usize; 6], |at| Some(at as i32));
        assert_eq!([3, -1, 1 << 32 | 3].map(|it| bytes(Len::Elements(0, 8), it)), [24, 0, 24]);
        assert_eq!([1, 64, 65].map(|it| bytes(Len::Bits(0), it)), [8, 8, 16]);
        assert_eq!([100, -1].map(|it| bytes(Len::AtMostKib(0, 1), it)), [100, 1024]);
        assert_eq!([100, -1].map(|it| bytes(Len::Plus(0, 8), it)), [108, LONGEST]);
        assert_eq!([16, -1].map(|it| bytes(Len::StoredAt(0), it)), [16, 0]);
        assert_eq!(bytes(Len::Pages(0), page_size() as isize + 1), 2);
    }

    #[test]
    fn a_call_takes_the_slow_path_only_once_it_could_meet_an_absent_page() {
        let routes = |facts: &[Arg]| {
            let routing = Shape::new(facts).routing();
            [Level::Dormant, Level::Paging, Level::Everything].map(|level| routing.at(level))
        };
        assert_eq!(routes(&[]), [Route::Direct, Route::Direct, Route::Slow]);
        assert_eq!(
            routes(&[Arg::Fd, Arg::Text(1)]),
            [Route::ByDescriptor, Route::Slow, Route::Slow]
        );
        assert_eq!(
            routes(&[Arg::Text(1), Arg::MayShare]),
            [Route::UnlessSharing, Route::Slow, Route::Slow]
        );
        assert_eq!(routes(&[Arg::Text(1), Arg::Always]), [Route::Slow; 3]);
        assert_eq!(routes(&[Arg::Waits(Timeout::Millis(0))]), [Route::Slow; 3]);
    }
}
