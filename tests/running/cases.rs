//! The self-checking programs, which are made with `programs/check.h`.

use super::{MIB, Mode, Running, Workshop};

/// A quarter of `BIG` in `check.h`.
pub const CAP: u64 = 4 * MIB;
/// What the pager, the wrapper and a small program may hold beside the cap.
pub const OVERHEAD: u64 = 14 * MIB;
/// Has the gate take every page away before each system call.
pub const EVICT: (&str, &str) = ("PAGECAP_TEST_EVICT", "1");
/// Leaves paging without userfaultfd so few mappings that a small heap needs guard regions.
pub const FEW_MAPPINGS: (&str, &str) = ("PAGECAP_TEST_MAPPINGS", "16");

/// A workshop that has one of the programs. `scripts/test` names a folder where its tests share them.
pub fn compiled(program: &str) -> Workshop {
    let shop = Workshop::new();
    let compile =
        format!("cc -O2 -fno-builtin -pthread -U_FORTIFY_SOURCE {program}.c -o {program}");
    let kept = format!(r#""$TEST_PROGRAMS"/$(id -u)/{program}"#);
    shop.prepare(&match std::env::var_os("TEST_PROGRAMS") {
        Some(_) => format!("cp {kept} {program} || {{ {compile} && cp {program} {kept}.$$ && mv {kept}.$$ {kept}; }}"),
        None => compile,
    });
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
    let listing = shop.plain(&[program]).stdout;
    assert!(!listing.is_empty());
    let failure = |line: &str| {
        let (case, paging) = line.split_once(' ').unwrap();
        let must_page = paging == "paged";
        let mut command = shop.pagecap(mode, CAP, flags, &[program, case]);
        let ended = Running::start(command.envs(variables.iter().copied())).wait_unsampled();
        let skips = ended.stderr.lines().filter_map(|line| line.strip_prefix("NOT TESTED: "));
        skips.for_each(crate::common::untested);
        if !ended.status.success() {
            let plain = shop.plain(&[program, case]).status;
            let (status, stderr) = (ended.status, ended.stderr);
            return Some(format!("{case}, {mode:?}: {status} (uncapped: {plain})\n{stderr}"));
        }
        (must_page && shop.stat("evictions") == 0)
            .then(|| format!("{case}, {mode:?}: nothing was evicted"))
    };
    let failures: Vec<String> = listing.lines().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
