//! Holds arguments whose shape depends on a driver or a protocol, and which may point to more memory.
//!
//! Each word at the start of one is taken for a pointer, and the *reach* is how much is held there. After
//! EFAULT the call is made again with a longer reach, and with the pointers found at those places too.

use super::call::Call;
use super::hold::{self, LOWEST_ADDRESS};
use super::shape::Direction;
use crate::gate::arch::SMALLEST_PAGE;
use crate::gate::task::Task;
use crate::gate::uaccess::elements;

pub const FIRST_REACH: usize = 16 << 10;
/// The bytes that are searched for pointers where no size is known.
const SEARCHED: usize = 128;
const TCP_ZEROCOPY_RECEIVE: i32 = 35;

/// The most that is held at all pointers together. Only a guess makes the cap give way by as much.
fn most_held() -> usize {
    (hold::cap_for(0).unwrap_or(0) / 2).max(8 << 20)
}

/// `None` once a longer reach would hold no more.
pub fn next_reach(reach: usize) -> Option<usize> {
    (reach < most_held()).then(|| (8 * reach).min(most_held()))
}

fn pointers(at: usize, len: usize) -> impl Iterator<Item = usize> {
    let words = elements::<usize>(at, len.min(SMALLEST_PAGE) / size_of::<usize>());
    words.filter(|word| hold::pager_of(*word, 1).is_some())
}

fn structure(task: &Task, at: usize, len: usize, reach: usize) {
    if at < LOWEST_ADDRESS {
        return;
    }
    if reach == FIRST_REACH {
        hold::bytes(task, at, len, Direction::Out);
        return pointers(at, len).for_each(|to| hold::bytes(task, to, reach, Direction::Out));
    }
    hold::bytes(task, at, len.max(reach), Direction::Out);
    let near = || pointers(at, len.max(SEARCHED));
    // Those may lead to arrays that are not paged themselves.
    let words = elements::<usize>(at, len.clamp(SEARCHED, SMALLEST_PAGE) / size_of::<usize>());
    let far =
        words.filter(|word| *word >= LOWEST_ADDRESS).flat_map(|to| pointers(to, 4 * SEARCHED));
    let likeliest_first = near().chain(far).chain(pointers(at, SMALLEST_PAGE).skip(near().count()));
    let chosen = likeliest_first.take(most_held() / reach);
    chosen.for_each(|to| hold::bytes(task, to, reach, Direction::Out));
}

pub fn argument(task: &Task, at: usize, reach: usize) {
    structure(task, at, SEARCHED, reach);
}

pub fn ioctl(call: &Call, reach: usize) {
    let [_, request, at, ..] = call.arguments;
    let (kind, size) = (request >> 8 & 0xff, request >> 16 & 0x3fff);
    if kind == usize::from(b'T') && size == 0 && reach == FIRST_REACH {
        // A terminal's requests, and those for any file, take a number or one small structure.
        hold::bytes(call.task, at, SEARCHED, Direction::Out);
    } else {
        structure(call.task, at, if size == 0 { SEARCHED } else { size }, reach);
    }
}

/// Most values that are asked for hold only what was there before, so their words are not followed at first.
pub fn socket_option(call: &Call, len: usize, direction: Direction, reach: usize) {
    let [_, level, name, at, ..] = call.arguments;
    let takes_data = (level as i32, name as i32) == (libc::IPPROTO_TCP, TCP_ZEROCOPY_RECEIVE);
    let len = len.min(8 * FIRST_REACH);
    if reach == FIRST_REACH && direction == Direction::Out && !takes_data {
        hold::bytes(call.task, at, len, direction);
    } else {
        structure(call.task, at, len, reach);
    }
}
