//! The engine's thread. It starts I/O and goes on, so one slow read holds up no other fault.

use std::ops::Range;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::engine::Engine;
use crate::store::layers::Backend;
use crate::sys::{self, memory::Access};
use crate::tenancy::PERIOD;

/// How long to poll before sleeping. Waking a sleeping thread costs as much as a fifth of a read.
const SPIN: Duration = Duration::from_micros(200);
/// A yield that takes this long shows that the processors are all in use.
const CROWDED: Duration = Duration::from_micros(700);
const LONGEST_RETREAT: Duration = Duration::from_millis(250);
/// How often a busy engine looks up to see who else wants it.
const GLANCE: Duration = Duration::from_micros(500);
/// Ticks between retries of a full store, and between rounds of giving free space back.
const TICKS_TO_TIDY: u32 = 3;

impl Engine {
    /// Waits for something to do, and attends to all of it but faults, mail and I/O.
    fn wait(&mut self, timeout: Option<Duration>) {
        // A process can end at any moment, and tells no one.
        self.ports.recorder.iter_mut().for_each(|recorder| recorder.flush());
        let (mailbox, ports) = (&self.shared.mailbox, &self.ports);
        let sleeping = timeout != Some(Duration::ZERO);
        mailbox.set_asleep(sleeping);
        let timeout = if mailbox.has_mail() || ports.io.has_outcome() {
            Some(Duration::ZERO)
        } else {
            timeout
        };
        let (uffd, bell) = (self.uffd.as_fd(), ports.bell.as_fd());
        let mut fds = [bell, ports.others.0.as_fd(), uffd, ports.io.ring_fd().unwrap_or(bell)]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let millis = timeout.map(|time| time.as_micros().div_ceil(1000) as u16);
        let _ = poll(&mut fds, PollTimeout::from(millis));
        mailbox.set_asleep(false);
        let [rung, others] = [0, 1].map(|i| fds[i].any().unwrap_or(true));
        if rung {
            let _ = ports.bell.read_signal();
        }
        if others {
            self.attend_outside();
        }
    }

    /// Waits until no transfer is in flight.
    pub fn drain(&mut self) {
        self.finish_transfers();
        while !self.ports.io.is_idle() {
            self.ports.io.submit();
            if !self.finish_transfers() {
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }

    /// With its userfaultfd closed, absent pages would read as zeros.
    fn lose_descriptors(&self, cause: nix::Error) -> ! {
        for (pages, _) in self.areas.all() {
            let _ = self.ports.memory.protect(self.bytes_of(&pages), Access::None);
        }
        // A forked child that closes everything is most often about to exec.
        std::thread::sleep(Duration::from_secs(1));
        sys::fatal(&format!(
            "cannot read page faults ({cause}); do not close a pager's descriptors"
        ))
    }

    pub fn run(mut self: Box<Self>) {
        // With one processor, polling would only keep the program from running.
        let spin = if sys::thread::has_spare_processor() { SPIN } else { Duration::ZERO };
        let (shared, start) = (self.shared.clone(), Instant::now());
        let (mut poll_until, mut crowded_until, mut glanced) = (start, start, start);
        let (mut tick, mut ticks, mut stirred) = (None::<Instant>, 0, false);
        let (mut busy, mut events) = (false, Vec::new());
        while !self.stopping {
            let now = Instant::now();
            if !busy && (now >= poll_until || now < crowded_until) {
                self.wait(tick.map(|at| at.saturating_duration_since(now)));
                glanced = now;
            } else if now - glanced > GLANCE {
                self.wait(Some(Duration::ZERO));
                glanced = now;
            } else if !busy {
                // The thread that was just woken may be waiting for this very processor.
                std::thread::yield_now();
                // So may a stranger, who then keeps it for a whole time slice, where a sleeper
                // would have been run at once. Lose only a small share of the time to finding out.
                let away = now.elapsed();
                if away > CROWDED {
                    crowded_until = now + (away * 32).min(LONGEST_RETREAT);
                }
            }
            if let Err(cause) = self.uffd.read(&mut events) {
                self.lose_descriptors(cause);
            }
            let mut active = !events.is_empty() || shared.mailbox.has_mail();
            let alone = events.len() == 1;
            events.drain(..).for_each(|event| self.on_fault(event, alone));
            self.ports.io.submit();
            shared.mailbox.serve(&mut self);
            active |= self.finish_transfers();
            self.retry_waiting();
            busy = self.read_ahead() || self.reclaim() || self.close_some();
            busy |= !self.ports.io.submit();
            // Nothing else will wake a fault that waits for no transfer.
            busy |= self.ports.io.is_idle()
                && self.waiting.iter().any(|fault| !self.is_held_back(fault));
            self.publish();
            if active || busy {
                poll_until = Instant::now() + spin;
                stirred = true;
                self.nudge_supervisor();
            }
            if tick.is_some_and(|at| at <= now) {
                ticks += 1;
                let more = self.tick(ticks % TICKS_TO_TIDY == 0) | std::mem::take(&mut stirred);
                tick = more.then_some(now + PERIOD);
                busy = self.reclaim();
            } else if tick.is_none() && (stirred || self.pages.slots.has_idle()) {
                tick = Some(now + PERIOD);
            }
        }
        self.drain();
        if self.outside.has_children() && matches!(self.layers.own(), Backend::Other(_)) {
            // Dropping it could remove what a child still reads.
            std::mem::forget(self.layers.own().clone());
        }
    }

    /// The periodic work. Returns whether there is more to come, even if the program does nothing.
    fn tick(&mut self, tidy: bool) -> bool {
        if tidy {
            let (page, store) = (self.budget.page as u64, self.layers.own().store());
            let idle = self.pages.slots.begin_release();
            if !idle.is_empty() {
                let bytes =
                    |slots: &Range<usize>| slots.start as u64 * page..slots.end as u64 * page;
                self.ports.io.release(store, idle.iter().map(bytes).collect());
            }
            self.let_ancestors_go();
            self.retry_full_store();
            self.ports.io.submit();
        }
        let sampling = self.sample();
        self.tune_compression();
        self.govern();
        self.publish();
        let stuck = self.full.is_some() || self.pages.held() > self.budget.frames;
        sampling || stuck || !self.waiting.is_empty() || self.pages.slots.has_idle()
    }
}
