//! The kernel's rules for alternate signal stacks.

use libc::{SS_DISABLE, SS_ONSTACK};
use nix::errno::Errno;

use crate::gate::arch::AltStack;

const SS_AUTODISARM: i32 = 1 << 31;

impl AltStack {
    /// A stack grows down, so its end is inside it and its start is not.
    pub fn contains(&self, stack_pointer: usize) -> bool {
        stack_pointer > self.start && stack_pointer - self.start <= self.len
    }

    /// Whether it is given up as a handler starts.
    pub fn disarms(&self) -> bool {
        self.flags & SS_AUTODISARM != 0
    }

    /// Whether a thread counts as being on it.
    pub fn is_in_use(&self, stack_pointer: usize) -> bool {
        !self.disarms() && self.contains(stack_pointer)
    }

    /// As `sigaltstack` reports it.
    pub fn reported(&self, stack_pointer: usize) -> Self {
        let state = match self.len {
            0 => SS_DISABLE,
            _ if self.is_in_use(stack_pointer) => SS_ONSTACK,
            _ => 0,
        };
        Self { flags: state | self.flags & SS_AUTODISARM, ..*self }
    }

    /// What `sigaltstack` makes of a request to put `new` in this one's place.
    pub fn replaced_by(&self, new: Self, stack_pointer: usize) -> nix::Result<Self> {
        match new.flags & !SS_AUTODISARM {
            _ if self.is_in_use(stack_pointer) => Err(Errno::EPERM),
            SS_DISABLE => Ok(Self { start: 0, len: 0, ..new }),
            0 | SS_ONSTACK if new.len < libc::MINSIGSTKSZ => Err(Errno::ENOMEM),
            0 | SS_ONSTACK => Ok(new),
            _ => Err(Errno::EINVAL),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STACK: AltStack = AltStack { start: 0x1_0000, flags: 0, len: 0x8000 };

    #[test]
    fn a_stack_that_is_in_use_cannot_be_changed_unless_it_disarms() {
        let (on_it, disarming) = (0x1_8000, AltStack { flags: SS_AUTODISARM, ..STACK });
        assert_eq!(STACK.replaced_by(STACK, on_it), Err(Errno::EPERM));
        assert_eq!(STACK.replaced_by(disarming, STACK.start), Ok(disarming));
        assert_eq!(disarming.replaced_by(STACK, on_it), Ok(STACK));
        assert_eq!([STACK, disarming].map(|it| it.reported(on_it).flags), [SS_ONSTACK, 1 << 31]);
    }

    #[test]
    fn a_request_is_checked_as_the_kernel_does() {
        let set = |flags, len| STACK.replaced_by(AltStack { flags, len, ..STACK }, 0);
        assert_eq!((set(0, 100), set(4, 0x8000)), (Err(Errno::ENOMEM), Err(Errno::EINVAL)));
        let disabled = set(SS_DISABLE, 100).unwrap().reported(0);
        assert_eq!(disabled, AltStack { start: 0, flags: SS_DISABLE, len: 0 });
    }
}
