//! `process_vm_readv` and `process_vm_writev`, in pieces that both sides can hold.

use nix::errno::Errno;

use super::segments::{HIGHEST_ADDRESS, Segments};
use crate::collections::List;
use crate::gate::calls::call::Call;
use crate::gate::calls::remote::{Reach, Remote};
use crate::gate::calls::shape::Direction;
use crate::gate::calls::structs::iovec;
use crate::gate::calls::{arguments, hold};
use crate::gate::kernel::failure;
use crate::gate::process::in_context;
use crate::gate::uaccess;

/// The caller's buffers, and the other side's. `None` if the kernel is going to refuse them.
fn both_sides(call: &Call) -> Option<[Segments; 2]> {
    let [_, local, local_count, remote, remote_count, 0] = call.arguments else { return None };
    let vector = |at: usize, count: usize| {
        let list = (count <= libc::UIO_MAXIOV as usize).then(|| uaccess::read_array(at, count));
        list?.ok().filter(|list: &List<iovec>| list.iter().all(|[_, len]| *len as isize >= 0))
    };
    // A bad address of the other side's only ends the transfer.
    let bounded = |[at, len]: iovec| match at < HIGHEST_ADDRESS {
        true => [at, len.min(HIGHEST_ADDRESS - 1 - at)],
        false => [0, len.min(1)],
    };
    let remote = vector(remote, remote_count)?.into_iter().map(bounded).collect();
    Some([Segments::new(vector(local, local_count)?)?, Segments::new(remote)?])
}

fn make_part(call: Call, sides: &[Segments; 2], from: usize, len: usize) -> isize {
    let [local, remote] = sides.each_ref().map(|side| side.part(from, len).collect::<List<_>>());
    let call = call.pointing(1, local.as_ptr()).with(2, local.len());
    let call = call.pointing(3, remote.as_ptr()).with(4, remote.len());
    arguments::hold_all(&call);
    let result = call.force();
    hold::release(call.task);
    result
}

/// `direction` is that of the other side's memory.
fn transfer(call: Call, direction: Direction) -> isize {
    let Some(sides) = both_sides(&call).filter(|it| it.iter().all(|side| side.total() > 0)) else {
        return arguments::make(call);
    };
    let (total, mut done) = (sides[0].total().min(sides[1].total()), 0);
    let pager = sides[0].iter().find_map(|[at, len]| hold::pager_of(at, len));
    let other_side = || Remote::new(call.task, call.arguments[0] as i32, direction, false);
    // A read of an absent page only fails. A write to a page that is being evicted would be lost.
    let mut remote = (direction == Direction::Out).then(other_side);
    while done < total {
        let most = pager.map_or(total, |shared| in_context(|| shared.piece_to_hold()));
        let mut len = most.min(total - done);
        let next = sides[1].part(done, len).next().expect("bytes are left");
        let result = match &mut remote {
            // The pages that are open stay so while a pager stands still.
            Some(remote) => remote.with(next, |reach| {
                if let Reach::Held(held) = reach {
                    len = held;
                }
                make_part(call, &sides, done, len)
            }),
            None => make_part(call, &sides, done, len),
        };
        done += result.max(0) as usize;
        if result as usize != len {
            if remote.is_some() || (result < 0 && result != failure(Errno::EFAULT)) {
                return if done > 0 { done as isize } else { result };
            }
            remote = Some(other_side());
        }
    }
    done as isize
}

pub fn read(call: Call) -> isize {
    transfer(call, Direction::In)
}

pub fn write(call: Call) -> isize {
    transfer(call, Direction::Out)
}
