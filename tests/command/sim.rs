//! `pagecap sim`, against textbook counts and the laws that policies obey.

use crate::traces::{BELADY, faults, pagecap, rows, seeded};

#[test]
fn textbook_strings_give_textbook_counts() {
    let call = "sim --frames 3 --policy fifo,lru,opt,clock,enhanced-clock,lfu,mfu --refs";
    assert_eq!(faults(&format!("{call} 7,0,1,2,0,3,0,4,2,3,0,3,2")), [10, 9, 7, 9, 9, 8, 10]);
    assert_eq!(
        faults(&format!("{call} 7,0,1,2,0,3,0,4,2,3,0,3,2,1,2")),
        [12, 10, 8, 11, 11, 10, 12]
    );
}

#[test]
fn fifo_shows_beladys_anomaly() {
    let call = format!("sim --refs {BELADY} --frames 3,4 --policy fifo");
    assert_eq!(faults(&call), [9, 10]);
    assert!(pagecap(&call).1.contains("Belady's anomaly"));
}

#[test]
fn nothing_beats_opt_and_stack_policies_show_no_anomaly() {
    for seed in 0..10 {
        let refs = seeded(seed, 600);
        let all = rows(&format!("sim --refs {refs} --frames 1-24 --policy all"));
        assert_eq!(all.len(), 16 * 24);
        for row in all {
            assert!(
                row["faults"].as_u64().unwrap() >= row["opt_faults"].as_u64().unwrap(),
                "{row}"
            );
        }
        for policy in ["lru", "opt"] {
            let curve = faults(&format!("sim --refs {refs} --frames 1-41 --policy {policy}"));
            assert!(curve.is_sorted_by(|fewer, more| fewer >= more), "{policy}, seed {seed}");
        }
    }
}

#[test]
fn third_chance_spares_a_dirty_page_once_and_still_writes_it() {
    let call = "sim --frames 2 --policy third-chance --refs";
    assert_eq!(faults(&format!("{call} 1w,2,3,1")), [3]);
    assert_eq!(rows(&format!("{call} 1w,2,3,4"))[0]["writebacks"], 1);
}

#[test]
fn decay_lets_a_once_hot_page_leave() {
    let call = format!("sim --frames 2 --policy lfu --refs 1,1,1,1{}", ",2,3".repeat(20));
    assert!(faults(&format!("{call} --decay 4"))[0] < faults(&call)[0] / 2);
}

#[test]
fn eat_weighs_the_two_times_by_the_fault_rate() {
    let row = &rows("sim --refs 1,1,1,1 --frames 1 --policy lru --t-mem 100ns --t-fault 8ms")[0];
    assert_eq!(row["eat_model_ns"], 2_000_075.0);
}

#[test]
fn steps_show_victims_bits_and_the_hand() {
    let (_, text) = pagecap("sim --refs 1w,2,3 --frames 2 --policy clock --steps");
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains("3 R- >2 -- fault, evicts 1 (written back)"), "{text}");
}

#[test]
fn steps_show_letters_as_letters() {
    let (_, text) = pagecap("sim --refs A,Bw,a,C --frames 2 --policy lru --steps");
    assert!(text.contains("Bw") && text.contains("evicts B (written back)"), "{text}");
}

#[test]
fn wrong_calls_exit_with_2() {
    for wrong in
        ["0", "4-2", "99999999999", "1-9999", "3 --policy lur", "3 --t-fault 8", "65 --steps"]
    {
        assert_eq!(pagecap(&format!("sim --refs 1,2 --frames {wrong}")), (Some(2), String::new()));
    }
}
