//! `pagecap doctor`: what this kernel, user and disk allow, and the fix for each lack.

use std::io::Write;

use serde::Serialize;

use super::settings::Settings;
use crate::gate;
use crate::options::{Feature, Options, Serve, minimum_cap};
use crate::pager::api::Pager;
use crate::store::{folder, swap::Swap};
use crate::sys::host::Host;
use crate::sys::{aio::Aio, cgroup::tightest_limit, ring::Uring};
use crate::units::Bytes;
use crate::vm::interface::Capabilities;
use crate::vm::kernel::Mechanism;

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

fn userfaultfd(can: Capabilities) -> Vec<Finding> {
    vec![
        finding("userfaultfd", Status::Ok, "available, with write protection"),
        optional(
            "faults in system calls",
            can.kernel_faults,
            "programs under run have no io_uring, and system calls on a region need Builder::gate or \
             Region::pin; to have them: sudo setfacl -m u:$USER:rw /dev/userfaultfd",
        ),
        optional(
            "UFFDIO_MOVE",
            can.sees_pins,
            "pages are copied, and direct I/O into a region needs Region::pin; Linux 6.8 has it",
        ),
        optional(
            "UFFDIO_POISON",
            can.poisons,
            "a lost page raises SIGBUS through a file mapping instead; Linux 6.6 has it",
        ),
    ]
}

fn mprotect(can: Capabilities, refusal: &str) -> Vec<Finding> {
    let slower = format!("{refusal}; mprotect stands in, and is slower");
    let filling = if can.forces_writes { "/proc/self/mem" } else { "mremap" };
    vec![
        finding("userfaultfd", Status::Limited, slower),
        finding("filling pages", Status::Ok, format!("through {filling}")),
        optional(
            "guard regions",
            can.guards,
            "more than about 16,000 scattered pages in use cost a trap each; Linux 6.13 has them",
        ),
    ]
}

fn io_uring(options: &Options) -> Finding {
    let has_aio = || options.allows(Feature::Aio) && Aio::new(Host::Library).is_some();
    if options.allows(Feature::IoUring) && Uring::new(Host::Library).is_some() {
        return finding("io_uring", Status::Ok, "available");
    }
    let instead = if has_aio() { "Linux AIO does the I/O" } else { "worker threads do the I/O" };
    let fix = "allow io_uring in the seccomp profile, or: sudo sysctl kernel.io_uring_disabled=0";
    finding("io_uring", Status::Limited, format!("{instead}; {fix}"))
}

fn the_gate(options: &Options) -> Finding {
    match gate::check(options).map(|()| gate::uses_dispatch(options)) {
        Ok(true) => finding("the gate", Status::Ok, "by syscall user dispatch"),
        Ok(false) => finding(
            "the gate",
            Status::Ok,
            "by rewriting system calls, as there is no syscall user dispatch",
        ),
        Err(error) => finding("the gate", Status::Limited, error),
    }
}

fn kernel(options: &Options) -> Vec<Finding> {
    let mechanism = match Mechanism::open(options, Host::Library) {
        Ok(mechanism) => mechanism,
        Err(error) => return vec![finding("userfaultfd", Status::Failed, error)],
    };
    let can = mechanism.capabilities();
    let mut findings = mechanism
        .fallback_reason()
        .map_or_else(|| userfaultfd(can), |refusal| mprotect(can, refusal));
    // A run serves its faults inline, and so cannot use `/dev/userfaultfd`.
    let serve = if options.serve == Serve::Auto { Serve::Inline } else { options.serve };
    let for_run = Mechanism::userfaultfd(&Options { serve, ..options.clone() }, Host::Library);
    let mode = if for_run.is_ok() { "userfaultfd" } else { "mprotect" };
    findings.insert(0, finding("mode", Status::Ok, mode));
    findings.extend([the_gate(options), io_uring(options)]);
    findings
}

/// What the machine that built this has left out.
fn build() -> Finding {
    let lacks = env!("PAGECAP_LIBC_LACKS");
    if !lacks.is_empty() {
        let detail = format!(
            "the library's own libc lacks {lacks}, and a run stops if one is called; build with Rust {}",
            env!("CARGO_PKG_RUST_VERSION")
        );
        finding("this build", Status::Limited, detail)
    } else if cfg!(linked_statically) {
        finding("this build", Status::Ok, "one static file, which runs in any image")
    } else {
        let detail = "runs only where glibc is; for any image, build it where glibc has a libc.a";
        finding("this build", Status::Limited, detail)
    }
}

fn memory_limit(options: &Options) -> Finding {
    let [limit, cap] =
        [tightest_limit(), options.cap].map(|size| size.map(|size| Bytes(size as u64)));
    let detail = match (limit, cap) {
        (Some(limit), Some(cap)) => {
            format!("{limit}; the cap is {cap}, or less if that leaves less")
        }
        (Some(limit), None) => format!("{limit}; with no --cap, a run keeps the cgroup under it"),
        (None, Some(cap)) => format!("none; the cap is {cap}"),
        (None, None) => "none, so a run needs --cap".into(),
    };
    finding("memory limit", Status::Ok, detail)
}

/// It leaves the folder that it has chosen in `options`.
fn swap(options: &mut Options) -> Finding {
    let mut notices = Vec::new();
    folder::choose(options, &mut notices);
    if options.has_no_swap() {
        let why =
            notices.pop().unwrap_or_else(|| "none, so evicted pages are only compressed".into());
        return finding("swap folder", Status::Limited, why);
    }
    match Swap::new(&options.swap_dirs, options.allows(Feature::DirectIo), Host::Library)
        .open(&mut notices)
    {
        Err(error) => finding("swap folder", Status::Failed, error),
        Ok(_) if !notices.is_empty() => finding("swap folder", Status::Limited, notices.join("; ")),
        Ok(_) => {
            let dirs = options.swap_dirs.iter().map(|dir| {
                format!(
                    "{} has direct I/O and {} free",
                    dir.display(),
                    Bytes(folder::free_bytes(dir))
                )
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
    // Without swap, the pages must shrink.
    let spread = if options.has_no_swap() { 64 } else { 1 };
    words.iter_mut().enumerate().for_each(|(index, word)| *word = index / spread);
    anyhow::ensure!(
        words.iter().enumerate().all(|(index, word)| *word == index / spread),
        "a page came back wrong"
    );
    pager.health()?;
    Ok(format!("{} pages were evicted and came back right", pager.stats().evictions))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut options = args.settings.options()?;
    let failed =
        |findings: &[Finding]| findings.iter().any(|finding| finding.status == Status::Failed);
    let mut findings = kernel(&options);
    findings.extend([build(), memory_limit(&options), swap(&mut options)]);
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
