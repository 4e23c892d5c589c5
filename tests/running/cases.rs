//! The self-checking programs, which are made with `programs/check.h`.

use super::{MIB, Mode, Running, Workshop};

/// A quarter of `BIG` in `check.h`.
pub const CAP: u64 = 4 * MIB;
/// What the pager, the wrapper and a small program may hold beside the cap.
pub const OVERHEAD: u64 = 14 * MIB;

pub fn compiled(program: &str) -> Workshop {
    let shop = Workshop::new();
    shop.prepare(&format!(
        "cc -O2 -fno-builtin -pthread -U_FORTIFY_SOURCE {program}.c -o {program}"
    ));
    shop
}

/// Runs every case of a program, and reports all that fail.
pub fn passes_every_case(
    shop: &Workshop,
    program: &str,
    mode: Mode,
    flags: &[&str],
    variables: &[(&str, &str)],
) {
    let (listing, mut failures) = (shop.plain(&[program]).stdout, Vec::new());
    assert!(!listing.is_empty());
    for (case, paged_in) in listing.lines().map(|line| line.split_once(' ').unwrap()) {
        let mut command = shop.pagecap(mode, CAP, flags, &[program, case]);
        let ended = Running::start(command.envs(variables.iter().copied())).wait();
        let must_page = paged_in == "any" || (paged_in == "full" && mode != Mode::Limited);
        ended
            .stderr
            .lines()
            .filter_map(|line| line.strip_prefix("NOT TESTED: "))
            .for_each(crate::common::untested);
        if !ended.status.success() {
            let plain = shop.plain(&[program, case]).status;
            let (status, stderr) = (ended.status, ended.stderr);
            failures.push(format!("{case}, {mode:?}: {status} (uncapped: {plain})\n{stderr}"));
        } else if must_page && shop.stat("evictions") == 0 {
            failures.push(format!("{case}, {mode:?}: nothing was evicted"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
