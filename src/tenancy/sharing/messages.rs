//! Each request has a connection of its own, and one reply. A process that has shared memory also keeps a
//! connection open, on which the keeper gives orders.

use std::os::fd::{AsFd, OwnedFd, RawFd};

use nix::errno::Errno;

use crate::sys::fds;
use crate::sys::files::{FileId, Status};

pub const LONGEST: usize = 16 << 10;

pub trait Field: Sized {
    fn put(&self, bytes: &mut Vec<u8>);
    fn take(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! plain_fields {
    ($($type:ty),+) => {$(
        impl Field for $type {
            fn put(&self, bytes: &mut Vec<u8>) {
                bytes.extend(bytemuck::bytes_of(self));
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                bytes.split_off(..size_of::<Self>()).map(bytemuck::pod_read_unaligned)
            }
        }
    )+};
}

plain_fields!(u8, i32, u64, FileId, Status);

impl Field for bool {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.push((*self).into());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        u8::take(bytes).map(|byte| byte != 0)
    }
}

impl Field for String {
    fn put(&self, bytes: &mut Vec<u8>) {
        (self.len() as u64).put(bytes);
        bytes.extend(self.bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let len = u64::take(bytes)? as usize;
        bytes.split_off(..len).map(|text| String::from_utf8_lossy(text).into())
    }
}

/// It takes the rest of a message.
impl<T: Field> Field for Vec<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.iter().for_each(|item| item.put(bytes));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(std::iter::from_fn(|| T::take(bytes)).collect())
    }
}

/// An enum that is a [`Field`]: the variant's number, and then its own fields.
macro_rules! messages {
    ($($(#[$meta:meta])* pub enum $name:ident {
        $($(#[$doc:meta])* $variant:ident $({ $($field:ident: $type:ty),+ })?,)+
    })+) => {$(
        $(#[$meta])*
        pub enum $name {
            $($(#[$doc])* $variant $({ $($field: $type),+ })?,)+
        }

        const _: () = {
            enum Number {
                $($variant,)+
            }

            impl Field for $name {
                fn put(&self, bytes: &mut Vec<u8>) {
                    match self {
                        $(Self::$variant $({ $($field),+ })? => {
                            bytes.push(Number::$variant as u8);
                            $($($field.put(bytes);)+)?
                        })+
                    }
                }

                fn take(bytes: &mut &[u8]) -> Option<Self> {
                    let number = u8::take(bytes)?;
                    $(if number == Number::$variant as u8 {
                        return Some(Self::$variant $({ $($field: Field::take(bytes)?),+ })?);
                    })+
                    None
                }
            }
        };
    )+};
}

messages! {
    /// A `file` is a disk file, or what stands for one in RAM.
    #[derive(Clone, Copy)]
    pub enum Request {
        /// The connection is for orders.
        Join,
        /// It is for a child or a new program that has yet to join, which then closes it.
        Cover,
        /// For anonymous shared memory.
        Create { len: u64 },
        /// The file in RAM that comes with it is to be so large, and would like `spare` bytes more.
        Grow { len: u64, spare: u64 },
        Open { file: FileId, flags: i32 },
        Status { file: FileId },
        /// For a descriptor that only names it.
        Locate { file: FileId, place: Place },
        /// With none to add, it only asks.
        Seal { file: FileId, add: i32 },
        /// It is about to be sent to this process.
        Send { file: FileId, peer: i32 },
        /// It is to be run, which a disk file cannot be.
        Run { file: FileId },
        /// The object has moved, but this process still has the disk file.
        Follow { file: FileId },
        /// A System V segment. If it is on the disk, it can be used until the connection is closed.
        Segment { id: i32, namespace: u64, may_move: bool },
        /// The program has ended, and perhaps the whole run.
        End { is_over: bool },
    }

    #[derive(Clone, Copy)]
    pub enum Place {
        /// What has the bytes.
        DiskFile,
        /// What has the mode and the owner.
        Placeholder,
        /// What has the path.
        Name,
    }

    pub enum Reply {
        /// There is nothing to do, or the file is not the keeper's.
        Nothing,
        Failed { errno: i32 },
        /// It comes with a descriptor.
        File { is_on_disk: bool },
        /// So much may be in RAM, once the ledger has room. With 0, the next use must ask again.
        Granted { len: u64 },
        Status { status: Status },
        Seals { seals: i32 },
        /// If it `lingers`, the keeper still has objects that outlive the run.
        Ended { lingers: bool, notes: Vec<Note> },
    }

    /// Each `text` is a sentence for the user.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Note {
        InRam { name: String, text: String },
        Warning { text: String },
    }

    /// After `Freeze` or `Pause`, a process that has answered `Stopped` waits for more, until `Resume`.
    #[derive(Clone, Copy)]
    pub enum Order {
        /// If it has this file, which `/proc/self/maps` knows as `mapped`. For a move `to_disk` it may refuse,
        /// as it must if it has code there and the disk's files `may_run` none.
        Freeze { file: FileId, mapped: FileId, to_disk: bool, may_run: bool },
        /// It comes with descriptors: one for mappings that may be written, one for others, and one in the place
        /// of each that the answer had.
        Replace,
        Pause,
        /// Drops the page table entries of all disk files, which are on this device.
        Unmap { device: u64 },
        Resume,
    }

    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Answer {
        /// It comes with the process's descriptors of the file.
        Stopped,
        Unconcerned,
        Refused,
        Done,
        /// It answers nothing. The file that comes with it is to be so large, and has taken so much of the credit.
        Paid { len: u64, credit: u64 },
    }
}

pub fn encode(message: &impl Field) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.put(&mut bytes);
    bytes
}

pub fn send(socket: impl AsFd, message: &impl Field, files: &[RawFd]) -> nix::Result<()> {
    fds::send(socket, None, &encode(message), files)
}

/// It does not wait. A closed connection is EPIPE.
pub fn receive<T: Field>(socket: impl AsFd) -> nix::Result<(T, Vec<OwnedFd>)> {
    let mut bytes = [0; LONGEST];
    let (len, files) = fds::receive(socket, &mut bytes)?;
    Ok((T::take(&mut &bytes[..len]).ok_or(Errno::EPIPE)?, files))
}

/// It waits for as long as it takes.
pub fn wait_for<T: Field>(socket: impl AsFd) -> Option<(T, Vec<OwnedFd>)> {
    loop {
        fds::wait_for_input(&socket, None);
        match receive(&socket) {
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            outcome => return outcome.ok(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_comes_back_whole_and_a_short_one_is_refused() {
        let sent = vec![
            Note::InRam { name: "a\0b".into(), text: String::new() },
            Note::Warning { text: "é".into() },
        ];
        let bytes = encode(&Reply::Ended { lingers: true, notes: sent.clone() });
        let taken = Reply::take(&mut &bytes[..]);
        assert!(matches!(taken, Some(Reply::Ended { lingers: true, notes }) if notes == sent));
        let bytes = encode(&Request::Grow { len: 1, spare: 2 });
        assert!(matches!(Request::take(&mut &bytes[..]), Some(Request::Grow { len: 1, spare: 2 })));
        assert!((0..bytes.len()).all(|len| Request::take(&mut &bytes[..len]).is_none()));
    }
}
