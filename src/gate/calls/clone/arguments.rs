//! The arguments of the four calls that start a task, all in the form that `clone3` has.

use nix::errno::Errno;

use crate::gate::arch::CloneArguments;
use crate::gate::uaccess;

const CLONE_CLEAR_SIGHAND: usize = 1 << 32;
/// `CLONE_ARGS_SIZE_VER0`.
const FIRST_SIZE: usize = 64;

/// The kernel's `struct clone_args`, with room for it to grow.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct CloneArgs {
    pub flags: usize,
    pub pidfd: usize,
    pub child_tid: usize,
    pub parent_tid: usize,
    exit_signal: usize,
    stack: usize,
    stack_size: usize,
    pub tls: usize,
    pub set_tid: usize,
    pub set_tid_size: usize,
    rest: [usize; 22],
}

impl CloneArgs {
    pub fn with_flags(flags: i32) -> Self {
        Self { flags: flags as u32 as usize, ..Self::default() }
    }

    /// `clone`'s, and the child's stack pointer or 0.
    pub fn of_clone(arguments: &[usize; 6]) -> (Self, usize) {
        let parent_tid = arguments[CloneArguments::PARENT_TID];
        let args = Self {
            pidfd: parent_tid,
            parent_tid,
            child_tid: arguments[CloneArguments::CHILD_TID],
            tls: arguments[CloneArguments::TLS],
            ..Self::with_flags(arguments[CloneArguments::FLAGS] as i32)
        };
        (args, arguments[CloneArguments::STACK])
    }

    /// The same for `clone3`. The stack is taken out of the arguments.
    pub fn of_clone3(at: usize, size: usize) -> nix::Result<(Self, usize)> {
        let mut args = Self::default();
        match size {
            ..FIRST_SIZE => return Err(Errno::EINVAL),
            _ if size > size_of::<Self>() => return Err(Errno::E2BIG),
            // SAFETY: it fits.
            _ if unsafe { uaccess::copy_some(&raw mut args as usize, at, size) } < size => {
                return Err(Errno::EFAULT);
            }
            _ => {}
        }
        let [start, len] = [&mut args.stack, &mut args.stack_size].map(std::mem::take);
        let top = start.checked_add(len).filter(|_| (start == 0) == (len == 0));
        Ok((args, top.ok_or(Errno::EINVAL)?))
    }

    /// Whether it has all of these.
    pub fn has(&self, flags: i32) -> bool {
        self.flags & flags as u32 as usize == flags as u32 as usize
    }

    pub fn clears_handlers(&self) -> bool {
        self.flags & CLONE_CLEAR_SIGHAND != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clone3(stack: usize, stack_size: usize, size: usize) -> nix::Result<(CloneArgs, usize)> {
        let args = CloneArgs { stack, stack_size, set_tid: 5, ..CloneArgs::default() };
        CloneArgs::of_clone3(&raw const args as usize, size)
    }

    #[test]
    fn the_kernel_is_not_told_of_the_stack_nor_of_fields_beyond_the_size() {
        let (args, top) = clone3(0x1000, 0x200, FIRST_SIZE).unwrap();
        assert_eq!((top, args.stack, args.stack_size, args.set_tid), (0x1200, 0, 0, 0));
    }

    #[test]
    fn bad_sizes_and_half_a_stack_get_the_kernels_errors() {
        let errors =
            [(0, 0, 56), (0, 0, 1 << 20), (0x1000, 0, 64), (0, 8, 64), (usize::MAX, 8, 64)]
                .map(|(stack, len, size)| clone3(stack, len, size).err().unwrap());
        assert_eq!(
            errors,
            [Errno::EINVAL, Errno::E2BIG, Errno::EINVAL, Errno::EINVAL, Errno::EINVAL]
        );
    }

    #[test]
    fn clone_has_only_the_low_half_of_the_flags() {
        assert!(!CloneArgs::of_clone(&[CLONE_CLEAR_SIGHAND; 6]).0.clears_handlers());
    }
}
