//! The code that a patched site jumps to, and the pages that hold it.

use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::{PROT_EXEC, PROT_READ};

use super::plan::MOV_EAX;
use crate::gate::arch::code::unprotected;
use crate::gate::arch::labels::{at, enter, own_call};
use crate::gate::arch::numbers::Sysno;
use crate::gate::arch::x86_64::thread::ThreadState;
use crate::gate::arch::x86_64::{PAGE_SIZE, SYSCALL_BYTES, TRAP, entry, segments};
use crate::sys::vm;

const STUB_BYTES: usize = 128;
/// Left free above the program break, for it to grow into.
const BREAK_ROOM: usize = 1 << 40;
/// Within a jump, beyond the end of most programs, and no address that one would choose to map at.
const FAR_ABOVE: usize = 0x6b3d_5000;
/// No mapping is allowed below this, by default.
const LOWEST: usize = 64 << 10;

// What each stub is a copy of. It changes no flag, and uses no stack. If GS does not point to this thread's
// record, or the thread is inside the gate, it makes the call itself. Outside the gate, that traps.
std::arch::global_asm!(
    r#"
    .pushsection .rodata.pagecap_stub, "a"
    .irp name, start, read_fs, probe, own_call, words
        .globl pagecap_stub_\name
        .hidden pagecap_stub_\name
    .endr
    .p2align 3
    pagecap_stub_start:
        .byte 0x0f, 0x1f, 0x44, 0, 0
    pagecap_stub_read_fs:
        rdfsbase r11
        nop
    pagecap_stub_probe:
        mov rcx, gs:[{key}]
        lea rcx, [rcx + r11]
        mov r11, [rip + 4f]
        lea rcx, [rcx + r11]
        jrcxz 3f
    pagecap_stub_own_call:
    2:  syscall
        jmp qword ptr [rip + 5f]
    3:  movzx ecx, byte ptr gs:[{selector}]
        jrcxz 2b
        mov r11, [rip + 5f]
        jmp qword ptr [rip + 6f]
    .p2align 3
    pagecap_stub_words:
    4:  .quad 0
    5:  .quad 0
    6:  .quad 0
    .org pagecap_stub_start + {bytes}
    .popsection
    "#,
    key = const offset_of!(ThreadState, key),
    selector = const offset_of!(ThreadState, selector),
    bytes = const STUB_BYTES,
);

unsafe extern "C" {
    safe static pagecap_stub_start: [u8; STUB_BYTES];
    safe static pagecap_stub_read_fs: u8;
    safe static pagecap_stub_probe: u8;
    safe static pagecap_stub_own_call: u8;
    safe static pagecap_stub_words: u8;
}

fn offset(label: &u8) -> usize {
    std::ptr::from_ref(label).addr() - pagecap_stub_start.as_ptr().addr()
}

/// `number` is that of the `mov` which the stub takes over, if it does.
fn code(number: Option<u32>, resume: usize) -> [u8; STUB_BYTES] {
    let mut code = pagecap_stub_start;
    let mut put = |at: usize, bytes: &[u8]| code[at..at + bytes.len()].copy_from_slice(bytes);
    if let Some([a, b, c, d]) = number.map(u32::to_le_bytes) {
        put(0, &[MOV_EAX, a, b, c, d]);
    }
    if !segments::has_instructions() {
        // mov r11d, 0
        put(offset(&pagecap_stub_read_fs), &[0x41, MOV_EAX + 3, 0, 0, 0, 0]);
    }
    if !entry::is_dispatching() {
        put(offset(&pagecap_stub_own_call), &TRAP);
    }
    let words = [segments::secret(), resume, at!(enter)];
    put(offset(&pagecap_stub_words), bytemuck::cast_slice(&words));
    code
}

/// A patched site.
#[derive(Clone, Copy)]
pub struct Site {
    /// The instruction that starts the way to its stub, and the one after its call.
    pub first: usize,
    pub resume: usize,
    /// The jumps in padding on that way, or 0.
    pub hops: [usize; 2],
    /// Where the bytes end that its jump shares with the next instruction, or 0.
    pub shared_end: usize,
}

/// A stub's address, and then its [`Site`].
type Entry = [AtomicUsize; 6];

fn load(entry: &Entry) -> (usize, Site) {
    let [stub, first, resume, near, far, shared_end] =
        entry.each_ref().map(|word| word.load(SeqCst));
    (stub, Site { first, resume, hops: [near, far], shared_end })
}

/// Any thread may read it, while one adds to it. A stub is never removed, as a thread may be in it.
pub struct Stubs {
    entries: [Entry; 256],
    count: AtomicUsize,
}

impl Stubs {
    pub const fn new() -> Self {
        Self {
            entries: [const { [const { AtomicUsize::new(0) }; _] }; _],
            count: AtomicUsize::new(0),
        }
    }

    fn entries(&self) -> &[Entry] {
        &self.entries[..self.count.load(SeqCst)]
    }

    /// Each stub's address, and its site.
    pub fn all(&self) -> impl Iterator<Item = (usize, Site)> {
        self.entries().iter().map(load)
    }

    /// The stub that an instruction is in.
    fn holding(&self, rip: usize) -> Option<(usize, Site)> {
        self.entries()
            .iter()
            .find(|[stub, ..]| stub.load(SeqCst) == rip - rip % STUB_BYTES)
            .map(load)
    }

    /// For an instruction in a stub, the one of the program's that it stands for.
    pub fn in_program(&self, rip: usize) -> Option<usize> {
        let (stub, site) = self.holding(rip)?;
        let has_called = rip == stub + offset(&pagecap_stub_own_call) + SYSCALL_BYTES;
        Some(if has_called { site.resume } else { site.first })
    }

    /// For a stub's look at GS: where to go on if that faults.
    #[inline]
    pub fn after_probe(&self, rip: usize) -> Option<usize> {
        let (stub, _) =
            (rip % STUB_BYTES == offset(&pagecap_stub_probe)).then(|| self.holding(rip))??;
        Some(stub + offset(&pagecap_stub_own_call))
    }

    /// Room for a stub that starts in `window`. A new page is tried at each of `places`.
    fn find_room(
        &self,
        window: &Range<usize>,
        mut places: impl Iterator<Item = usize>,
    ) -> Option<usize> {
        let room_in = |address: usize| {
            let page = address - address % PAGE_SIZE;
            let mut slots = (page..page + PAGE_SIZE).step_by(STUB_BYTES);
            slots.find(|slot| window.contains(slot) && self.holding(*slot).is_none())
        };
        let map = |slot: &usize| {
            let (page, flags) = (slot - slot % PAGE_SIZE, vm::OWN | libc::MAP_FIXED_NOREPLACE);
            // SAFETY: the mapping is new.
            unsafe { vm::map((page, PAGE_SIZE), PROT_READ | PROT_EXEC, flags, (-1, 0)) }.is_ok()
        };
        let mut pages = self
            .all()
            .map(|(stub, _)| stub)
            .filter(|stub| stub.abs_diff(window.start) < window.len() + PAGE_SIZE);
        pages.find_map(room_in).or_else(|| places.find_map(|place| room_in(place).filter(map)))
    }

    /// Writes a stub that starts in `window`, and returns its address. It keeps out of the way of the program
    /// break, and of the main stack, which is above `mapped`, any address that the kernel has chosen.
    pub fn add(
        &self,
        site: Site,
        number: Option<u32>,
        window: Range<usize>,
        mapped: usize,
    ) -> Option<usize> {
        let entry = self.entries.get(self.count.load(SeqCst))?;
        // SAFETY: with no address, the call changes nothing.
        let program_break = unsafe { own_call(Sysno::brk, []) } as usize;
        // Above comes first, as some programs look for their own file in the first line of `/proc/self/maps`.
        let below = (16..31).filter_map(|bit| (site.first >> bit << bit).checked_sub(1 << bit));
        let places = [site.first + FAR_ABOVE].into_iter().chain(below);
        let places = places.chain([window.start.next_multiple_of(STUB_BYTES)]).filter(|place| {
            let is_above_break = place.wrapping_sub(program_break) < BREAK_ROOM;
            window.contains(place)
                && (LOWEST..mapped.max(site.first)).contains(place)
                && !is_above_break
        });
        let stub = self.find_room(&window, places)?;
        // SAFETY: no thread is in this part of the page.
        unprotected(stub..stub + STUB_BYTES, 0, || unsafe {
            (stub as *mut [u8; STUB_BYTES]).write(code(number, site.resume))
        })
        .ok()?;
        let Site { first, resume, hops: [near, far], shared_end } = site;
        entry
            .iter()
            .zip([stub, first, resume, near, far, shared_end])
            .for_each(|(word, value)| word.store(value, SeqCst));
        self.count.fetch_add(1, SeqCst);
        Some(stub)
    }

    /// Call it when the code in a range is gone, as other code may come there.
    pub fn forget_hops(&self, range: &Range<usize>) {
        let words = self.entries().iter().flat_map(|[_, _, _, in_code @ ..]| in_code);
        words
            .filter(|word| range.contains(&word.load(SeqCst)))
            .for_each(|word| word.store(0, SeqCst));
    }
}
