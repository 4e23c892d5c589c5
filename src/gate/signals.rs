//! The calls that set masks, actions and stacks for signals. The program sees what it has asked for.

use std::mem::offset_of;

use libc::*;
use nix::errno::Errno;

use super::access;
use super::actions::{Action, Actions};
use super::call::{Call, failure, raw};
use super::entry::{self, RESTART};
use super::hold;
use super::task::{AltStack, Info, RESERVED_MASK, Task, bit};

const SET_BYTES: usize = 8;
pub const SS_AUTODISARM: i32 = 1 << 31;
/// The least alternate stack that the kernel takes.
const LEAST_STACK: usize = 2048;

/// The kernel's `struct ucontext`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Context {
    flags: u64,
    link: usize,
    pub stack: AltStack,
    pub registers: [usize; 23],
    /// The address of the floating-point and vector registers, or 0.
    pub vectors: usize,
    reserved: [u64; 8],
    pub mask: u64,
}

impl Context {
    pub fn get(&self, register: i32) -> usize {
        self.registers[register as usize]
    }

    pub fn set(&mut self, register: i32, value: usize) {
        self.registers[register as usize] = value;
    }

    /// How many bytes the vector registers take. `read` gives the two words at an address.
    pub fn vector_bytes(&self, read: impl FnOnce(usize) -> Option<[u32; 2]>) -> usize {
        const LEGACY: usize = 512;
        const SOFTWARE_WORDS: usize = 464;
        const EXTENDED: u32 = 0x4650_5853;
        match (self.vectors != 0).then(|| read(self.vectors + SOFTWARE_WORDS)).flatten() {
            Some([EXTENDED, len]) => len as usize,
            Some(_) => LEGACY,
            None => 0,
        }
    }
}

/// A signal's frame, from its return address up.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Frame {
    pub restorer: usize,
    pub context: Context,
    pub info: Info,
}

impl AltStack {
    pub fn contains(&self, rsp: usize) -> bool {
        rsp > self.start && rsp - self.start <= self.len
    }

    /// Whether a thread counts as being on it.
    pub fn is_in_use(&self, rsp: usize) -> bool {
        self.flags & SS_AUTODISARM == 0 && self.contains(rsp)
    }

    /// As `sigaltstack` shows it.
    pub fn shown(&self, rsp: usize) -> Self {
        let state = if self.len == 0 {
            SS_DISABLE
        } else if self.is_in_use(rsp) {
            SS_ONSTACK
        } else {
            0
        };
        Self { flags: state | self.flags & SS_AUTODISARM, ..*self }
    }
}

pub fn set_alt_stack(task: &Task, new: AltStack, rsp: usize) -> nix::Result<()> {
    let stack = match new.flags & !SS_AUTODISARM {
        _ if task.alt_stack.get().is_in_use(rsp) => return Err(Errno::EPERM),
        SS_DISABLE => AltStack { start: 0, len: 0, ..new },
        0 | SS_ONSTACK if new.len < LEAST_STACK => return Err(Errno::ENOMEM),
        0 | SS_ONSTACK => new,
        _ => return Err(Errno::EINVAL),
    };
    task.alt_stack.set(stack);
    Ok(())
}

pub fn sigaltstack(call: Call) -> nix::Result<usize> {
    let ([new, old, ..], rsp) = (call.arguments, call.task.registers.get().rsp);
    let before = call.task.alt_stack.get().shown(rsp);
    access::read_optional(new)?.map(|new| set_alt_stack(call.task, new, rsp)).transpose()?;
    access::write_optional(old, &before).map(|()| 0)
}

pub fn sigaction(call: Call) -> nix::Result<usize> {
    let [signal, new, old, size, ..] = call.arguments;
    if size != SET_BYTES {
        return Err(Errno::EINVAL);
    }
    let new = access::read_optional::<Action>(new)?;
    let before = Actions::of(call.task).swap(signal as i32, new)?;
    if new.is_some_and(|new| new.handler == SIG_IGN) {
        take_waiting(call.task, bit(signal as i32));
    }
    access::write_optional(old, &before).map(|()| 0)
}

/// Takes a reserved signal in a set, if one has come.
pub fn take_waiting(task: &Task, set: u64) -> Option<Info> {
    let mut slots = task.waiting.iter();
    slots.find(|slot| slot.get().is_some_and(|info| set & bit(info.signal()) != 0))?.take()
}

fn set_blocked(task: &Task, mask: u64) {
    task.blocked.set(mask & RESERVED_MASK);
    task.update_attention();
}

pub fn sigprocmask(call: Call) -> isize {
    let ([how, new, old, ..], blocked) = (call.arguments, call.task.blocked.get());
    let Ok(new) = access::read_optional::<u64>(new) else { return call.make() };
    let (real, mut before) = (new.map(|new| new & !RESERVED_MASK), 0u64);
    let real_address = real.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    let result = call.pointing(1, real_address).pointing(2, &raw mut before).make();
    if result != 0 {
        return result;
    }
    match (how as i32, new) {
        (_, None) => {}
        (SIG_BLOCK, Some(new)) => set_blocked(call.task, blocked | new),
        (SIG_UNBLOCK, Some(new)) => set_blocked(call.task, blocked & !new),
        (_, Some(new)) => set_blocked(call.task, new),
    }
    raw(access::write_optional(old, &(before | blocked)).map(|()| 0))
}

pub fn sigpending(call: Call) -> isize {
    let ([at, size, ..], mut set) = (call.arguments, 0u64);
    if size != SET_BYTES {
        return hold::make(call);
    }
    let waiting =
        call.task.waiting.iter().filter_map(|slot| slot.get().map(|info| bit(info.signal())));
    match call.pointing(0, &raw mut set).make() {
        0 => raw(access::write(at, &waiting.fold(set, |set, one| set | one)).map(|()| 0)),
        other => other,
    }
}

/// The kernel must not take a kick for the program.
pub fn sigtimedwait(call: Call) -> isize {
    let [set, info_at, ..] = call.arguments;
    let Ok(set) = access::read::<u64>(set) else { return call.make() };
    let take = || {
        let info = take_waiting(call.task, set)?;
        call.task.update_attention();
        Some(raw(access::write_optional(info_at, &info).map(|()| info.signal() as usize)))
    };
    let real = set & !RESERVED_MASK;
    take().unwrap_or_else(|| {
        let result = hold::make(call.pointing(0, &real));
        (result == RESTART || result == failure(Errno::EINTR))
            .then(take)
            .flatten()
            .unwrap_or(result)
    })
}

/// The same goes for `signalfd`.
pub fn signalfd(call: Call) -> isize {
    match access::read::<u64>(call.arguments[1]) {
        Ok(set) => call.pointing(1, &(set & !RESERVED_MASK)).make(),
        Err(_) => call.make(),
    }
}

/// Makes a call that waits under the mask at an address. `make` is given the address of one to use instead.
pub fn with_mask(task: &Task, at: usize, make: impl FnOnce(usize) -> isize) -> isize {
    let Ok(Some(mask)) = access::read_optional::<u64>(at) else { return make(at) };
    if task.has_signal(task.blocked.get()) {
        return RESTART;
    }
    task.call_mask.set(Some(mask));
    task.update_attention();
    let real = mask & !RESERVED_MASK;
    let result = make(&raw const real as usize);
    let opened_one = result == RESTART && task.deferred.get().is_none() && task.has_signal(mask);
    if opened_one || (result == failure(Errno::EINTR) && task.has_signal(mask)) {
        // The handler runs under the call's mask.
        return failure(Errno::EINTR);
    }
    task.call_mask.set(None);
    result
}

/// Returns only if it cannot, or if a signal must be delivered first. The kernel could not read a frame
/// that is paged out, and must not be given the program's mask or stack, so it gets a copy.
pub fn sigreturn(task: &Task) -> nix::Result<()> {
    let rsp = task.registers.get().rsp;
    let mut context = access::read::<Context>(rsp)?;
    let (scratch, len) = (task.scratch(), context.vector_bytes(|at| access::read(at).ok()));
    let vectors = scratch.start + size_of::<Frame>().next_multiple_of(64);
    // SAFETY: it is called only if they fit in the scratch space.
    let copy_vectors = || unsafe { access::copy_some(vectors, context.vectors, len) };
    if len > scratch.end - vectors || copy_vectors() < len {
        return Err(Errno::EFAULT);
    }
    let (blocked, stack) = (task.blocked.get(), task.alt_stack.get());
    let _ = set_alt_stack(task, context.stack, rsp);
    task.blocked.set(context.mask & RESERVED_MASK);
    // One that this opens comes again as a real signal, once the return is complete.
    if task.deferred.get().is_none()
        && let Some(info) = take_waiting(task, !context.mask)
    {
        entry::swap_mask(u64::MAX);
        send_again(&info);
    }
    (context.mask, context.stack) = (context.mask & !RESERVED_MASK, task.signal_stack());
    context.vectors = if len == 0 { 0 } else { vectors };
    let copy = scratch.start + offset_of!(Frame, context);
    // SAFETY: the frame is the program's own, but for what the gate must keep.
    unsafe {
        (copy as *mut Context).write(context);
        entry::sigreturn(copy);
    }
    task.blocked.set(blocked);
    task.alt_stack.set(stack);
    Ok(())
}

/// Has the kernel deliver a signal to this thread again, as soon as it is not blocked.
pub fn send_again(info: &Info) {
    // SAFETY: the information outlives the call.
    unsafe {
        let [process, id] =
            [SYS_getpid, SYS_gettid].map(|number| entry::own_call(number, []) as usize);
        entry::own_call(
            SYS_rt_tgsigqueueinfo,
            [process, id, info.signal() as usize, std::ptr::from_ref(info) as usize],
        );
    }
}

/// Ends the process with SIGSEGV, as the kernel does over a frame that it cannot use.
pub fn die_of_bad_frame() -> ! {
    let mut info = Info([0; 16]);
    (info.0[0], info.0[1]) = (SIGSEGV as u64, SI_KERNEL as u64);
    let _ = super::actions::swap_real(SIGSEGV, Some(&Action::default()));
    loop {
        send_again(&info);
        entry::swap_mask(!bit(SIGSEGV));
    }
}
