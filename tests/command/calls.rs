//! System calls behind the gate give what they give without it.

use std::fs;
use std::time::{Duration, Instant};

use crate::common::untested;
use crate::running::cases::{CAP, EVICT, compiled, passes_every_case};
use crate::running::{MIB, Mode, Running, Workshop};

test_in!(every mode: transfers_make_progress_inside_the_cap_and_keep_their_meaning);
fn transfers_make_progress_inside_the_cap_and_keep_their_meaning(mode: Mode) {
    passes_every_case(&compiled("transfers"), "./transfers", mode, &[], &[]);
}

test_in!(every mode: memory_that_no_pointer_names_is_brought_in);
fn memory_that_no_pointer_names_is_brought_in(mode: Mode) {
    passes_every_case(&compiled("remote"), "./remote", mode, &[], &[]);
}

test_in!(every mode: no_shortage_loses_a_page);
fn no_shortage_loses_a_page(mode: Mode) {
    passes_every_case(&compiled("shortage"), "./shortage", mode, &[], &[]);
}

test_in!(every mode: emulation_goes_as_far_as_the_kernel);
fn emulation_goes_as_far_as_the_kernel(mode: Mode) {
    passes_every_case(&compiled("emulated"), "./emulated", mode, &[], &[]);
}

test_in!(every mode: a_return_probe_that_root_has_set_harms_nothing);
fn a_return_probe_that_root_has_set_harms_nothing(mode: Mode) {
    if crate::common::is_root("only root can set a uprobe") {
        let words = ["./emulated", "a_return_probe_counts_and_harms_nothing"];
        let ended = compiled("emulated").capped(mode, CAP, &words);
        assert!(ended.status.success(), "{ended:?}");
    }
}

/// The number after each `prefix` in a row's text.
fn arguments_after<'a>(facts: &'a str, prefix: &'a str) -> impl Iterator<Item = usize> + 'a {
    facts.split(prefix).skip(1).filter_map(|rest| rest.get(..1)?.parse().ok())
}

/// A letter for each argument, as `rows.c` wants them.
fn argument_kinds(facts: &str) -> String {
    let mut kinds = ['-'; 6];
    let mut mark = |prefixes: &[&str], after: usize, kind: char| {
        let found = prefixes.iter().flat_map(|prefix| arguments_after(facts, prefix));
        found.for_each(|index| kinds[index + after] = kind);
    };
    let counted = ["Flat(", "Vectored(", "Messages("];
    mark(&[">(", "AtMostKib(", "Size(", "Plus(", "Bits(", "Pages("], 0, 'n');
    mark(&counted, 1, 'n');
    mark(&counted, 0, 'p');
    mark(&["reads(", "writes(", "Results(", "Opaque(", "Mask(", "Message("], 0, 'p');
    mark(&["Futexes(", "AioRequests("], 0, 'p');
    mark(&["Text("], 0, 't');
    for (fact, index, kind) in [("Fd,", 0, 'd'), ("Ioctl", 2, 'p'), ("SocketOption", 3, 'p')] {
        kinds[index] = if facts.contains(fact) { kind } else { kinds[index] };
    }
    String::from_iter(kinds)
}

/// Each row of the gate's table that touches memory: its name, its number and its kinds of argument.
fn rows_that_touch_memory() -> Vec<(&'static str, &'static str, String)> {
    let numbers = include_str!("../../src/gate/arch/numbers.rs");
    let numbers = numbers.split([' ', ',', '\n']).filter_map(|word| word.split_once('='));
    let table = include_str!("../../src/gate/calls/table.rs");
    let rows = table.split_once("\nrows! {").unwrap().1.split_once("\n}").unwrap().0.split(";\n");
    let described = rows.filter_map(|row| {
        let (name, facts) = (row.split_whitespace().next()?, row.split_once('[')?.1);
        let (_, both) = numbers.clone().find(|(other, _)| *other == name).unwrap();
        let number =
            both.split('/').nth(cfg!(target_arch = "aarch64").into()).filter(|it| *it != "_")?;
        Some((name, number, argument_kinds(facts)))
    });
    described.filter(|(.., kinds)| kinds.contains(['p', 't'])).collect()
}

test_in!(every mode: every_row_names_all_that_the_kernel_touches);
fn every_row_names_all_that_the_kernel_touches(mode: Mode) {
    let (shop, rows) = (Workshop::new(), rows_that_touch_memory());
    let lines =
        rows.iter().map(|(name, number, kinds)| format!("{{{name:?}, {number}, {kinds:?}}},\n"));
    fs::write(shop.path("rows.h"), String::from_iter(lines)).unwrap();
    shop.prepare("cc -O1 -w rows.c -o rows && ./rows measure > measured");
    let measured = fs::read_to_string(shop.path("measured")).unwrap();
    let untouched = measured.lines().filter(|line| line.ends_with(" 0 0 0 0 0 0"));
    let untouched: Vec<&str> = untouched.filter_map(|line| line.split(' ').next()).collect();
    untested(&format!("{untouched:?}: this kernel refuses this user before it touches memory"));
    assert!(
        rows.len() > if cfg!(target_arch = "aarch64") { 170 } else { 200 }
            && untouched.len() < rows.len() / 4,
        "{measured}"
    );
    let ended = Running::start(shop.pagecap(mode, MIB, &[], &["./rows", "replay"]).envs([EVICT]))
        .wait_unsampled();
    assert!(ended.status.success() && shop.stat("tracking_traps") > 0, "{ended:?}");
}

test_in!(every mode: random_calls_give_the_same_results_and_bytes);
/// `RANDOM_CALLS=SECONDS,SEED` makes it go on for so long, from that seed.
fn random_calls_give_the_same_results_and_bytes(mode: Mode) {
    let asked = std::env::var("RANDOM_CALLS").unwrap_or("0,1".into());
    let (seconds, first) = asked.split_once(',').expect("RANDOM_CALLS is SECONDS,SEED");
    let (end, first): (_, u64) =
        (Instant::now() + Duration::from_secs(seconds.parse().unwrap()), first.parse().unwrap());
    let shop = compiled("random_calls");
    for seed in (first..).take_while(|seed| *seed < first + 4 || Instant::now() < end) {
        // With the larger caps, paging starts while calls are under way.
        let (text, cap) = (seed.to_string(), [CAP, MIB, 2 * CAP, 6 * CAP][seed as usize % 4]);
        let words = ["./random_calls", &text, "60"];
        println!("seed {seed}, cap {cap}");
        let plain = shop.plain(&words);
        let capped = Running::start(&mut shop.pagecap(mode, cap, &[], &words)).wait_unsampled();
        assert!(plain.status.success(), "seed {seed}, uncapped: {}", plain.stderr);
        assert!(capped.status.success(), "seed {seed}: {}\n{}", capped.status, capped.stderr);
        let differing = plain.stdout.lines().zip(capped.stdout.lines()).find(|(a, b)| a != b);
        assert!(plain.stdout == capped.stdout, "seed {seed}, uncapped and capped: {differing:#?}");
    }
}
