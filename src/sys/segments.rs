//! System V shared memory.

use libc::shmid_ds;
use nix::errno::Errno;

/// The `libc` crate lacks it.
const SHM_STAT_ANY: i32 = 15;

/// `None` once it is gone. It needs no permission.
pub fn status(id: i32) -> Option<shmid_ds> {
    // SAFETY: it is plain data, and outlives the call.
    unsafe {
        let mut found: shmid_ds = std::mem::zeroed();
        (libc::shmctl(id, SHM_STAT_ANY, &mut found) == id).then_some(found)
    }
}

/// Returns the permissions that it had.
pub fn swap_mode(id: i32, mode: u16) -> Option<u16> {
    let mut segment = status(id)?;
    // The width of the field differs between processors.
    let before = (std::mem::replace(&mut segment.shm_perm.mode, mode as _) & 0o777) as _;
    // SAFETY: it outlives the call.
    (unsafe { libc::shmctl(id, libc::IPC_SET, &mut segment) } == 0).then_some(before)
}

/// Calls `fill` on the bytes of a segment that no other process is using.
pub fn with_bytes<T>(id: i32, fill: impl FnOnce(&mut [u8]) -> T) -> nix::Result<T> {
    let len = status(id).ok_or(Errno::EIDRM)?.shm_segsz;
    // SAFETY: the mapping is new, and has that length.
    unsafe {
        let at = Errno::result(libc::shmat(id, std::ptr::null(), 0))?;
        let result = fill(std::slice::from_raw_parts_mut(at.cast(), len));
        libc::shmdt(at);
        Ok(result)
    }
}
