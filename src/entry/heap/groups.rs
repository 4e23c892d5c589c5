//! `setgroups`. glibc has every thread make the call, the pager's too, so its list must not be paged.

use std::mem::transmute;

use crate::sys::link_map::Real;
use crate::sys::marks;
use crate::sys::paged_map::may_be_paged;

/// The kernel's `NGROUPS_MAX`.
const MOST_GROUPS: usize = 65_536;

pub static SETGROUPS: Real = Real::new(c"setgroups");

/// # Safety
///
/// `groups` must point to `count` of them.
#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn setgroups(count: usize, groups: *const libc::gid_t) -> i32 {
    type Function = unsafe extern "C" fn(usize, *const libc::gid_t) -> i32;
    let paged = (1..=MOST_GROUPS).contains(&count)
        && may_be_paged(groups as usize, count * size_of::<libc::gid_t>());
    // SAFETY: as required, and libc's function has these very arguments.
    unsafe {
        let copy = paged.then(|| {
            marks::with_unpaged_alloc(|| std::slice::from_raw_parts(groups, count).to_vec())
        });
        let groups = copy.as_ref().map_or(groups, Vec::as_ptr);
        transmute::<usize, Function>(SETGROUPS.address())(count, groups)
    }
}
