//! The process through which a run reaches its remote store.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::deadline;
use crate::common::servers::{Servers, eventually};
use crate::redis::{loaded_sort, said, sorted_input};
use crate::running::cases::{CAP, compiled, passes_every_case};
use crate::running::{Mode, Running};

test_in!(children_read_what_their_ancestors_have_stored: container);
fn children_read_what_their_ancestors_have_stored(mode: Mode) {
    let Some(server) = Servers::single(&[]) else { return };
    passes_every_case(&compiled("process"), "./process", mode, &["--store", &server.url()], &[]);
    assert_eq!(server.keys(), [0]);
}

test_in!(the_pages_of_a_process_go_when_it_ends: container);
fn the_pages_of_a_process_go_when_it_ends(mode: Mode) {
    let Some(server) = Servers::single(&[]) else { return };
    let (shop, words) =
        (compiled("footprint"), ["sh", "-c", "./footprint fill_and_check; : >ended; read line"]);
    let run = Running::start(&mut shop.pagecap(mode, CAP, &["--store", &server.url()], &words));
    eventually("it has ended", || shop.path("ended").exists());
    eventually("its keys are gone", || server.keys() == [0]);
    run.wait();
    assert!(shop.stat("writebacks") > 0);
}

/// The helper among a process's children.
fn helper_of(parent: u32) -> Option<Pid> {
    let children =
        std::fs::read_to_string(format!("/proc/{parent}/task/{parent}/children")).ok()?;
    let is_it = |id: &&str| {
        std::fs::read_to_string(format!("/proc/{id}/stat"))
            .is_ok_and(|it| it.contains("(pagecap-helper) S"))
    };
    children.split_whitespace().find(is_it).map(|id| Pid::from_raw(id.parse().unwrap()))
}

#[test]
fn a_helper_that_dies_loses_no_page() {
    const EXPIRY: Duration = Duration::from_secs(4);
    let _deadline = deadline();
    let Some(cluster) = Servers::cluster() else { return };
    let mut sort = loaded_sort(&cluster, &format!("?expiry={}", EXPIRY.as_secs()));
    let supervisor = sort.id();
    let kill_helper =
        || helper_of(supervisor).is_some_and(|helper| kill(helper, Signal::SIGKILL).is_ok());
    // While the program is idle, only the next helper can keep its keys from expiring.
    eventually("a helper is killed", kill_helper);
    std::thread::sleep(EXPIRY * 3 / 2);
    drop(sort.stdin.take());
    let (sort, mut kills) = (std::thread::spawn(|| sort.wait_with_output().unwrap()), 0);
    while !sort.is_finished() && kills < 8 {
        kills += usize::from(kill_helper());
        std::thread::sleep(Duration::from_millis(100));
    }
    let output = sort.join().unwrap();
    assert!(output.status.success() && output.stdout == sorted_input(), "{}", said(&output));
    assert!(kills > 0 && cluster.keys() == [0, 0, 0]);
}

#[test]
fn the_standby_has_a_helper_of_its_own() {
    let _deadline = deadline();
    let Some(cluster) = Servers::cluster() else { return };
    let mut sort = loaded_sort(&cluster, "");
    let helper = crate::common::eventually(|| helper_of(sort.id()));
    sort.kill().unwrap();
    kill(helper, Signal::SIGKILL).unwrap();
    let output = sort.wait_with_output().unwrap();
    assert!(output.stdout == sorted_input(), "{}", said(&output));
    eventually("the keys are gone", || cluster.keys() == [0, 0, 0]);
}
