//! `pagecap doctor`: what this kernel, user and disk allow, and the fix for each lack.

use std::io::Write;

use serde::Serialize;

use super::settings::Settings;
use crate::options::{Feature, Options, minimum_cap, uncapped_without_gate};
use crate::pager::api::Pager;
use crate::store::swap::Swap;
use crate::sys::{ring::Ring, uffd::Uffd};
use crate::units::Bytes;

/// Check what this kernel, user and disk allow
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pagecap doctor --swap-dir /mnt/fast")]
pub struct Args {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    Limited,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    detail: String,
}

fn finding(check: &'static str, status: Status, detail: impl ToString) -> Finding {
    Finding { check, status, detail: detail.to_string() }
}

/// Something the pager works without.
fn optional(check: &'static str, present: bool, otherwise: &str) -> Finding {
    if present {
        finding(check, Status::Ok, "available")
    } else {
        finding(check, Status::Limited, otherwise)
    }
}

fn kernel(options: &Options) -> Vec<Finding> {
    let uffd = match Uffd::open(options.delivery(), None) {
        Ok(uffd) => uffd,
        Err(error) => return vec![finding("userfaultfd", Status::Failed, error)],
    };
    let gated = crate::gate::is_available(options);
    vec![
        finding("userfaultfd", Status::Ok, "available, with write protection"),
        optional(
            "the gate",
            gated,
            &format!(
                "{}; it needs x86-64, and a swap file for a store",
                uncapped_without_gate(uffd.kernel_faults, true)
            ),
        ),
        optional(
            "faults in system calls",
            uffd.kernel_faults,
            "programs under run have no io_uring, and system calls on a region need Builder::gate or \
             Region::pin; to have them: sudo setfacl -m u:$USER:rw /dev/userfaultfd",
        ),
        optional(
            "UFFDIO_MOVE",
            uffd.can_move && options.allows(Feature::Move),
            "pages are copied, and direct I/O into a region needs Region::pin; Linux 6.8 has it",
        ),
        optional(
            "UFFDIO_POISON",
            uffd.can_poison && options.allows(Feature::Poison),
            "a lost page raises SIGBUS through a file mapping instead; Linux 6.6 has it",
        ),
        optional(
            "io_uring",
            options.allows(Feature::IoUring) && Ring::new().is_some(),
            "worker threads do the I/O; allow io_uring in the seccomp profile, or: \
             sudo sysctl kernel.io_uring_disabled=0",
        ),
    ]
}

fn swap(options: &Options) -> Finding {
    let mut notices = Vec::new();
    match Swap::new(&options.swap_dirs, options.allows(Feature::DirectIo)).open(&mut notices) {
        Err(error) => finding("swap folder", Status::Failed, error),
        Ok(_) if !notices.is_empty() => finding("swap folder", Status::Limited, notices.join("; ")),
        Ok(_) => {
            let dirs = options.swap_dirs.iter().map(|dir| {
                let stat = nix::sys::statvfs::statvfs(dir);
                let free = stat.map_or(0, |stat| stat.blocks_available() * stat.fragment_size());
                format!("{} has direct I/O and {} free", dir.display(), Bytes(free))
            });
            finding("swap folder", Status::Ok, dirs.collect::<Vec<_>>().join("; "))
        }
    }
}

/// Pages four times the least cap out and back.
fn round_trip(options: &Options) -> anyhow::Result<String> {
    let cap = minimum_cap(options.page_bytes()?);
    let pager = Pager::from_options(&Options { cap: Some(cap), ..options.clone() })?;
    let mut region = pager.region(4 * cap)?;
    let words = region.as_mut_slice_of::<usize>();
    words.iter_mut().enumerate().for_each(|(index, word)| *word = index);
    anyhow::ensure!(
        words.iter().enumerate().all(|(index, word)| *word == index),
        "a page came back wrong"
    );
    pager.health()?;
    Ok(format!("{} pages went to swap and came back right", pager.stats().pages_read))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let options = args.settings.options()?;
    let failed =
        |findings: &[Finding]| findings.iter().any(|finding| finding.status == Status::Failed);
    let mut findings = kernel(&options);
    findings.push(swap(&options));
    if !failed(&findings) {
        findings.push(match round_trip(&options) {
            Ok(detail) => finding("paging", Status::Ok, detail),
            Err(error) => finding("paging", Status::Failed, error),
        });
    }
    let mut out = std::io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&findings)?)?;
    } else {
        for Finding { check, status, detail } in &findings {
            let status = match status {
                Status::Ok => "ok",
                Status::Limited => "limited",
                Status::Failed => "FAILED",
            };
            writeln!(out, "{status:<8} {check:<23} {detail}")?;
        }
    }
    anyhow::ensure!(!failed(&findings), "paging does not work here until what failed is fixed");
    Ok(())
}
