//! What every policy owes a live pager, which calls it in ways that the simulator never does.

use std::collections::BTreeMap;

use super::catalogue::{LIVE, live};
use super::*;

#[test]
fn victims_are_held_frames_through_batches_discards_and_gaps() {
    for (name, make) in LIVE {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut policy, mut bits) = (make(), Bits::default());
        let mut held: BTreeMap<Frame, Page> = BTreeMap::new();
        policy.resize(usize::MAX);
        for _ in 0..20_000 {
            let (frame, page) = (Frame(rng.u32(..200) * 97), Page(rng.u64(..400)));
            if rng.u8(..50) == 0 {
                for _ in 0..rng.usize(..=held.len()) {
                    let victim = policy.evict(None, &mut bits);
                    assert!(held.remove(&victim).is_some(), "{name} gave {victim:?}");
                }
            } else if !held.contains_key(&frame) {
                if !held.values().any(|&resident| resident == page) {
                    held.insert(frame, page);
                    bits.load(frame, rng.bool());
                    policy.insert(frame, page, &mut bits);
                }
            } else if rng.u8(..8) == 0 {
                held.remove(&frame);
                policy.remove(frame);
            } else {
                bits.touch(frame, rng.bool());
                policy.hit(frame, &mut bits);
            }
            bits.drain_cleared();
        }
    }
}

#[test]
fn names_are_read_in_any_case_and_opt_is_refused_with_a_reason() {
    assert_eq!(live(" Enhanced_Clock").unwrap().0, "enhanced-clock");
    assert!(live("opt").unwrap_err().to_string().contains("future"));
    assert!(live("lur").unwrap_err().to_string().contains("lru"));
}
