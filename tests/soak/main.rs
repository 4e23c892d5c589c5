//! Seeded mixes of everything that a program can do to a pager, against a model.
//!
//! `SOAK_SECONDS` says how long to go on, `SOAK_SEED` where to begin, and `SOAK_SERVE` how to serve
//! regions: see `scripts/soak`.
#![cfg(feature = "cli")]
#![allow(unsafe_code)]

#[path = "../common/mod.rs"]
mod common;
mod regions;
#[path = "../running/mod.rs"]
mod running;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;

use fastrand::Rng;
use pagecap::{Builder, Pager};
use running::{Running, Workshop};

const MIB: usize = 1 << 20;
const POLICIES: &str = "clock fifo lru enhanced-clock third-chance aging lfu mfu random wsclock 2q \
                        arc s3-fifo lirs";
/// Of every five seeds, one goes to a program under `pagecap run` and one to a pager that lasts.
const KINDS: u64 = 5;

/// What a container's profile refuses.
fn container() -> &'static str {
    common::without("userfaultfd,io-uring,process-madvise")
}

fn is_in_container() -> bool {
    std::env::var("SOAK_SERVE").is_ok_and(|way| way == "container")
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn way_to_serve(random: &mut Rng) -> &'static str {
    let either = pick(random, &["thread", "inline"]);
    std::env::var("SOAK_SERVE")
        .ok()
        .filter(|way| !way.is_empty() && !is_in_container())
        .map_or(either, |way| way.leak())
}

/// The conditions of one round.
#[derive(Clone, Debug)]
struct Mix {
    /// The least and the most.
    caps: (usize, usize),
    threads: usize,
    options: Vec<(&'static str, &'static str)>,
}

impl Mix {
    fn new(seed: u64, random: &mut Rng) -> Self {
        let page = pick(random, &["", "", "", "", "16K", "64K"]);
        let least = if page == "64K" { 2 * MIB } else { MIB };
        let caps = [(least, least), (least, 4 * MIB), (4 * MIB, 12 * MIB), (16 * MIB, 48 * MIB)];
        let missing = [
            "move",
            "io-uring,process-madvise",
            "io-uring,aio",
            "kernel-faults",
            "move,poison,direct-io",
        ];
        let missing = pick(random, &missing);
        let missing =
            pick(random, &["", "", missing, missing, container(), "userfaultfd,proc-mem"]);
        let mut options = vec![
            ("policy", POLICIES.split(' ').cycle().nth(seed as usize / 2 % 14).unwrap()),
            ("tracking", ["uffd", "mprotect"][seed as usize % 2]),
            ("serve", way_to_serve(random)),
            ("page-size", page),
            ("compress", pick(random, &["on", "off", "auto"])),
            ("readahead", pick(random, &["", "", "", "off"])),
            ("allocation", pick(random, &["", "", "equal", "proportional", "working-set", "pff"])),
            ("disable", if is_in_container() { container() } else { missing }),
        ];
        options.retain(|(_, value)| !value.is_empty());
        Self { caps: pick(random, &caps), threads: random.usize(1..=6), options }
    }

    fn builder(&self) -> Builder {
        let builder = Pager::builder().cap(self.caps.1);
        self.options.iter().fold(builder, |builder, (name, value)| builder.option(name, value))
    }
}

/// A round of `programs/soak.c`: the heap, stacks, shared memory, `mmap` and its kin, signals and forks.
fn program_round(shop: &Workshop, seed: u64, mix: &Mix) {
    let mode = if seed % 4 == 3 { running::Mode::Rewritten } else { running::Mode::Gate };
    let applies =
        |name: &&str| mode == running::Mode::Gate || !["tracking", "serve"].contains(name);
    let options = mix.options.iter().filter(|(name, _)| applies(name));
    let flags: Vec<String> =
        options.flat_map(|(name, value)| [format!("--{name}"), value.to_string()]).collect();
    let flags: Vec<&str> = flags.iter().map(String::as_str).collect();
    let few_mappings = seed.is_multiple_of(3).then_some(running::cases::FEW_MAPPINGS);
    let mib = (mix.caps.0 / mix.threads / MIB).max(2);
    let [seed, threads, mib] = [seed as usize, mix.threads, mib].map(|number| number.to_string());
    let words = ["./soak", &seed, &threads, &mib];
    let mut command = shop.pagecap(mode, mix.caps.0 as u64, &flags, &words);
    let ended = Running::start(command.envs(few_mappings)).wait();
    assert!(ended.status.success() && shop.stat("store_errors") == 0, "{ended:?}");
}

/// Descriptors, mappings, MiB of anonymous memory, and MiB of swap file in a folder.
fn footprint(swap_dir: &Path) -> [usize; 4] {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only give free memory back, now and from now on.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
        libc::malloc_trim(0)
    };
    let fds: Vec<_> = fs::read_dir("/proc/self/fd").unwrap().map(|fd| fd.unwrap().path()).collect();
    let swap = fds.iter().find(|fd| fd.read_link().is_ok_and(|path| path.starts_with(swap_dir)));
    [
        fds.len(),
        fs::read_to_string("/proc/self/maps").unwrap().lines().count(),
        common::status_bytes("self", "RssAnon:") / MIB,
        swap.unwrap().metadata().unwrap().blocks() as usize * 512 / MIB,
    ]
}

#[test]
fn no_wrong_byte_no_hang_and_no_growth() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let (first, time) = (number("SOAK_SEED").unwrap_or(0), number("SOAK_SECONDS").unwrap_or(0));
    // With them, system calls wait for pages.
    common::has_kernel_faults();
    let (shop, swap_dir) = (Workshop::new(), tempfile::tempdir_in("/var/tmp").unwrap());
    shop.prepare("cc -O2 -fno-builtin -pthread soak.c -o soak");
    let mut options = vec![("serve", way_to_serve(&mut Rng::with_seed(first)))];
    options.extend(is_in_container().then_some(("disable", container())));
    let steady = Mix { caps: (MIB, 4 * MIB), threads: 3, options };
    let lasting = steady.builder().swap_dir(swap_dir.path()).build().unwrap();
    let (start, before) = (Instant::now(), footprint(swap_dir.path()));
    let wanted = |seed: &u64| *seed < first + KINDS || start.elapsed().as_secs() < time;
    for seed in (first..).take_while(wanted) {
        let (_deadline, mut random) = (common::deadline(), Rng::with_seed(seed));
        let mix = if seed % KINDS == 0 { steady.clone() } else { Mix::new(seed, &mut random) };
        println!("seed {seed}: {mix:?}");
        match seed % KINDS {
            0 => regions::round(&lasting, &mix, random),
            1 => program_round(&shop, seed, &mix),
            _ => regions::round(&mix.builder().build().unwrap(), &mix, random),
        }
        let now = footprint(swap_dir.path());
        println!(
            "  {now:?} descriptors, mappings, MiB and MiB of swap after {:.0?}",
            start.elapsed()
        );
        // libc keeps some thread stacks and arenas for reuse. Forks keep old pages in swap for a time.
        let allowed = [0, 96 + 16 * std::thread::available_parallelism().unwrap().get(), 24, 64];
        assert!((0..4).all(|i| now[i] <= before[i] + allowed[i]), "{before:?} grew to {now:?}");
    }
}
