//! How a process knows the keeper's files from all others, without asking.

use libc::*;

use crate::sys::files::Status;

/// The mode of a *disk file*, which has the bytes of an object. Its owner can write it until they have moved on.
const DISK_FILE: u32 = S_ISVTX | S_IRUSR;
/// The seals that each process must enforce there, and the bit of the mode for each. None lets anyone read.
const SEALS: [(i32, u32); 3] = [
    (F_SEAL_SHRINK, S_IXUSR),
    (F_SEAL_GROW, S_IXGRP),
    (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE, S_IXOTH),
];
/// The length of the target of a symbolic link that the keeper has put in the place of a file.
pub const LINK_BYTES: usize = 77;

/// An open file's description has one of these as its signal for I/O, which a regular file never raises.
/// One that has neither came from outside the run.
pub const OPENED_IN_RUN: i32 = 61;
/// It has been sent over a socket, and no process of the run has received it since.
pub const SENT: i32 = 62;

pub fn disk_file_mode(seals: i32, has_moved: bool) -> u32 {
    let sealed = SEALS.iter().filter(|(seal, _)| seals & seal != 0).map(|(_, bit)| bit);
    DISK_FILE | sealed.sum::<u32>() | if has_moved { 0 } else { S_IWUSR }
}

pub fn is_disk_file(file: &Status) -> bool {
    file.is(S_IFREG) && file.links == 0 && file.mode & 0o7466 == DISK_FILE
}

/// Of a disk file: whether its object is back in RAM.
pub fn has_moved(file: &Status) -> bool {
    file.mode & S_IWUSR == 0
}

/// Of a disk file.
pub fn is_sealed(file: &Status, seal: i32) -> bool {
    SEALS.iter().any(|(seals, bit)| seals & seal != 0 && file.mode & bit != 0)
}

/// Of a file in RAM: whether it may only stand for a disk file. A *placeholder* has a size and no pages, and is
/// sticky while it loses them.
pub fn may_stand_in(file: &Status) -> bool {
    let is_hollow = (file.blocks == 0 && file.size > 0) || file.mode & S_ISVTX != 0;
    (file.is(S_IFREG) && is_hollow) || (file.is(S_IFLNK) && file.size == LINK_BYTES as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_file_shows_its_seals_and_no_other_user_may_use_it() {
        let file = |seals, has_moved| Status {
            mode: S_IFREG | disk_file_mode(seals, has_moved),
            ..Status::default()
        };
        let sealed = file(F_SEAL_GROW | F_SEAL_FUTURE_WRITE, false);
        let seals = [F_SEAL_SHRINK, F_SEAL_GROW, F_SEAL_WRITE].map(|it| is_sealed(&sealed, it));
        assert_eq!(seals, [false, true, true]);
        assert!(is_disk_file(&sealed) && !has_moved(&sealed) && file(-1, false).mode & 0o066 == 0);
        assert!(is_disk_file(&file(0, true)) && has_moved(&file(0, true)));
        assert!(!is_disk_file(&Status { mode: S_IFREG | 0o600, ..sealed }));
        assert!(!is_disk_file(&Status { links: 1, ..sealed }));
    }
}
