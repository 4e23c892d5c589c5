//! Hands out the buffers that pages pass through on their way from and to a store.

use super::budget::Budget;
use crate::collections::List;
use crate::vm::interface::Vm;
use crate::vm::page::BufferId;

#[derive(Default)]
pub struct Buffers {
    /// Empty until the first is needed, as they take memory.
    taken: List<bool>,
    in_use: usize,
    count: usize,
}

impl Buffers {
    /// Changes their number. None is given out until those in use have come back.
    pub fn resize(&mut self, count: usize, vm: &impl Vm) {
        self.count = count;
        if self.is_outdated() && self.in_use == 0 {
            self.reset(vm);
        }
    }

    /// Gives their memory back. None may be in use.
    pub fn reset(&mut self, vm: &impl Vm) {
        self.taken.clear();
        vm.reset_buffers(0);
    }

    fn is_outdated(&self) -> bool {
        !self.taken.is_empty() && self.taken.len() != self.count
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn available(&self) -> usize {
        if self.is_outdated() { 0 } else { self.count - self.in_use }
    }

    /// Whether so many neighbours could be taken.
    pub fn has_run(&self, count: usize) -> bool {
        let is_free = |run: &[bool]| !run.contains(&true);
        count <= self.available()
            && (self.taken.is_empty() || self.taken.windows(count).rev().any(is_free))
    }

    /// The pages that they take of the cap.
    pub fn resident(&self) -> usize {
        self.taken.len()
    }

    /// The first of `count` neighbours. A few are taken from the far end, to leave long runs whole.
    pub fn take(&mut self, count: usize, vm: &impl Vm) -> Option<BufferId> {
        if self.taken.is_empty() {
            self.taken.resize(self.count, false);
            vm.reset_buffers(self.count);
        }
        let mut run = 0;
        let mut completes = |index: &usize| {
            run = if self.taken[*index] { 0 } else { run + 1 };
            run == count
        };
        let first = if count * 32 <= self.taken.len() {
            (0..self.taken.len()).rev().find(completes)?
        } else {
            (0..self.taken.len()).find(&mut completes)? + 1 - count
        };
        self.taken[first..first + count].fill(true);
        self.in_use += count;
        Some(BufferId(first as u32))
    }

    pub fn free(&mut self, buffer: BufferId, vm: &impl Vm) {
        assert!(std::mem::take(&mut self.taken[buffer.0 as usize]), "a buffer was freed twice");
        self.in_use -= 1;
        self.resize(self.count, vm);
    }

    /// Gives buffers to as many of the first `positions` in a store, which rise, as one transfer can
    /// take. They may be `reach` apart, and span `most` buffers. Returns the buffer of each; those in
    /// between are taken too. One buffer must be available.
    pub fn take_run(
        &mut self,
        mut positions: impl Iterator<Item = u64>,
        (reach, most): (usize, usize),
        budget: &Budget,
        vm: &impl Vm,
    ) -> List<BufferId> {
        let start = positions.next().expect("a run is not empty");
        let left_in_stripe = budget.stripe() - (start % budget.stripe() as u64) as usize;
        let most = most.min(budget.longest_run()).min(left_in_stripe) as u64;
        let mut offsets: List<u64> = [0].into_iter().collect();
        for offset in positions.map(|position| position - start) {
            if offset >= most || offset - offsets[offsets.len() - 1] > reach as u64 {
                break;
            }
            offsets.push(offset);
        }
        let first = loop {
            let len = offsets.len();
            match self.take(*offsets.last().expect("a buffer is free") as usize + 1, vm) {
                Some(first) => break first,
                None => offsets.truncate(len / 2),
            }
        };
        offsets.iter().map(|offset| BufferId(first.0 + *offset as u32)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vm::fake::FakeVm;

    #[test]
    fn a_run_spans_short_gaps_and_stops_at_a_stripe() {
        let (vm, budget) = (FakeVm::default(), Budget::new(64 << 20, 4096, 0));
        let mut buffers = Buffers::default();
        buffers.resize(16, &vm);
        let mut run = |positions: &[u64]| {
            let run = buffers.take_run(positions.iter().copied(), (3, 16), &budget, &vm);
            run.iter().map(|buffer| buffer.0 - run[0].0).collect::<Vec<u32>>()
        };
        assert_eq!(run(&[10, 11, 14, 18]), [0, 1, 4]);
        assert_eq!(run(&[510, 511, 512]), [0, 1]);
        assert_eq!(buffers.available(), 9);
    }

    #[test]
    fn their_number_changes_only_when_all_are_back() {
        let (vm, mut buffers) = (FakeVm::default(), Buffers::default());
        buffers.resize(8, &vm);
        let taken = buffers.take(1, &vm).unwrap();
        buffers.resize(4, &vm);
        assert_eq!((buffers.available(), buffers.resident()), (0, 8));
        buffers.free(taken, &vm);
        assert_eq!((buffers.available(), buffers.resident()), (4, 0));
    }
}
