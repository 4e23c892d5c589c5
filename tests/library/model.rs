//! Seeded reads, writes and discards, against a plain `Vec<u8>`.

use pagecap::{Builder, Pager, Serve, Tracking};

use crate::common::{deadline, noise};

const CAP: usize = 2 << 20;
/// Not a whole number of pages.
const LEN: usize = 4 * CAP + 1234;
const STEPS: u32 = 800;
const TRACKERS: [Tracking; 2] = [Tracking::Uffd, Tracking::Mprotect];
const WAYS_TO_SERVE: [Serve; 2] = [Serve::Thread, Serve::Inline];
const POLICIES: &str = "fifo lru clock enhanced-clock third-chance aging lfu mfu random wsclock \
                        2q arc s3-fifo lirs";

fn behaves_like_a_vec(builder: impl Fn() -> Builder, case: &str) {
    for serve in WAYS_TO_SERVE {
        run_steps(builder().serve(serve), &format!("{case}, --serve {serve}"));
    }
}

/// `MODEL_SEED` chooses other sequences.
fn run_steps(builder: Builder, case: &str) {
    let _deadline = deadline();
    let seed = std::env::var("MODEL_SEED").map_or(1, |text| text.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(case.bytes().map(u64::from).sum::<u64>() ^ seed << 16);
    let pager = builder.cap(CAP).build().unwrap();
    let mut region = pager.region(LEN).unwrap();
    let mut model = noise(seed, LEN);
    (704..LEN / 2).for_each(|at| model[at] = model[at - 704]);
    model[LEN / 4 * 3..].fill(0);
    region[..LEN / 4 * 3].copy_from_slice(&model[..LEN / 4 * 3]);

    for step in 0..STEPS {
        let start = if rng.bool() { rng.usize(..CAP / 2) } else { rng.usize(..LEN) };
        let longest = if rng.u8(..40) == 0 { CAP / 4 } else { 9000 };
        let range = start..LEN.min(start + rng.usize(..longest));
        match rng.u8(..20) {
            0..8 => {
                let same = region[range.clone()] == model[range.clone()];
                assert!(same, "{case}, seed {seed}, step {step}: {range:?} differs");
            }
            8..16 => {
                // Half of it compresses.
                let line = noise(rng.u64(..), if rng.bool() { 704 } else { longest });
                model[range.clone()]
                    .iter_mut()
                    .zip(line.iter().cycle())
                    .for_each(|(to, from)| *to = *from);
                region[range.clone()].copy_from_slice(&model[range]);
            }
            16 => {
                model[range.clone()].fill(0);
                region[range].fill(0);
            }
            17 => region.prefetch(range).unwrap(),
            _ => {
                model[range.clone()].fill(0);
                region.discard(range).unwrap();
            }
        }
    }

    let wrong = region.iter().zip(&model).position(|(ours, theirs)| ours != theirs);
    assert_eq!(wrong, None, "{case}, seed {seed}");
    let stats = pager.stats();
    assert!(stats.writebacks > 0 && stats.pages_read > 0, "{case}: {stats}");
    assert!(stats.peak_resident_bytes <= CAP as u64, "{case}: {stats}");
    pager.health().unwrap();
}

fn every_policy(tracking: Tracking) {
    for policy in POLICIES.split(' ') {
        let builder = || Pager::builder().policy(policy).tracking(tracking);
        behaves_like_a_vec(builder, &format!("{policy} with {tracking}"));
    }
}

#[test]
fn every_policy_keeps_every_byte_under_uffd() {
    every_policy(Tracking::Uffd);
}

#[test]
fn every_policy_keeps_every_byte_under_mprotect() {
    every_policy(Tracking::Mprotect);
}

#[test]
fn every_fallback_keeps_every_byte() {
    let all = "move,poison,io-uring,process-madvise,direct-io,kernel-faults";
    for features in
        all.split(',').chain([all, "io-uring,aio", "userfaultfd", "userfaultfd,proc-mem"])
    {
        for tracking in TRACKERS {
            let builder = || Pager::builder().option("disable", features).tracking(tracking);
            behaves_like_a_vec(builder, &format!("{tracking} without {features}"));
        }
    }
}

#[test]
fn large_pages_keep_every_byte() {
    for tracking in TRACKERS {
        let builder = || Pager::builder().page_size(64 << 10).tracking(tracking);
        behaves_like_a_vec(builder, &format!("64K pages with {tracking}"));
    }
}
