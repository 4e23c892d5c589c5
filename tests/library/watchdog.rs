//! The tests' own way to tell a hang.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::common::progress::Watchdog;

const STALL_LIMIT: Duration = Duration::from_millis(500);

#[test]
fn a_process_that_sleeps_or_spins_is_hung() {
    for words in [&["sleep", "600"][..], &["sh", "-c", "while :; do :; done"]] {
        let mut child = Command::new(words[0]).args(&words[1..]).spawn().unwrap();
        let mut watchdog = Watchdog::new(child.id(), STALL_LIMIT);
        let hang = crate::common::eventually(|| watchdog.check().err());
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(hang.starts_with("no progress"), "{words:?}: {hang}");
    }
}

#[test]
fn one_that_takes_page_faults_is_not() {
    let (mut watchdog, start) = (Watchdog::new(std::process::id(), STALL_LIMIT), Instant::now());
    while start.elapsed() < 4 * STALL_LIMIT {
        // Each is too small for a huge page.
        for _ in 0..4 {
            memmap2::MmapMut::map_anon(1 << 20).unwrap().fill(1);
        }
        assert_eq!(watchdog.check(), Ok(()));
    }
}
