//! A real program whose memory is on a Redis cluster, while the cluster has trouble.

use std::io::Write;
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use crate::common::servers::{Servers, eventually};
use crate::common::{deadline, installed, noise};
use crate::running::cases::OVERHEAD;
use crate::running::{MIB, Mode, Running, Workshop};

/// Enough keys that every node all but surely holds some.
const INPUT_BYTES: usize = 48 << 20;

/// Lines of random letters.
fn input() -> Vec<u8> {
    let mut text = noise(1, INPUT_BYTES);
    for line in text.chunks_mut(4096) {
        line.iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
        line[4095] = b'\n';
    }
    text
}

pub fn sorted_input() -> Vec<u8> {
    let text = input();
    let mut lines: Vec<&[u8]> = text.chunks(4096).collect();
    lines.sort();
    lines.concat()
}

fn run(url: &str, program: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagecap"));
    command.args(["run", "--cap", "8M", "--store", url, "--"]).args(program).env("LC_ALL", "C");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// `sort`, with all of its input in memory on every node, and waiting for the end of it.
pub fn loaded_sort(cluster: &Servers, parameters: &str) -> Child {
    let url = cluster.url() + parameters;
    // A crash leaves no core file.
    let script = "ulimit -c 0; exec sort -S 200M --parallel 1";
    let mut sort = run(&url, &["sh", "-c", script]).spawn().unwrap();
    if sort.stdin.as_mut().unwrap().write_all(&input()).is_err() {
        panic!("{}", said(&sort.wait_with_output().unwrap()));
    }
    eventually("every node holds pages", || !cluster.keys().contains(&0));
    sort
}

pub fn said(output: &Output) -> String {
    format!("{}: {}", output.status, String::from_utf8_lossy(&output.stderr))
}

#[test]
fn a_program_rides_out_a_paused_node_and_leaves_no_keys() {
    let _deadline = deadline();
    let Some(cluster) = Servers::cluster() else { return };
    let mut sort = loaded_sort(&cluster, "");
    cluster.pause(1);
    drop(sort.stdin.take());
    let sort = std::thread::spawn(|| sort.wait_with_output().unwrap());
    std::thread::sleep(Duration::from_secs(5));
    assert!(!sort.is_finished(), "it did not need the node");
    cluster.resume(1);
    let output = sort.join().unwrap();
    assert!(output.status.success() && output.stdout == sorted_input(), "{}", said(&output));
    assert_eq!(cluster.keys(), [0, 0, 0]);
}

#[test]
fn a_program_stops_at_a_killed_node_and_never_sees_a_wrong_byte() {
    let _deadline = deadline();
    let Some(mut cluster) = Servers::cluster() else { return };
    let sort = loaded_sort(&cluster, "?timeout=3");
    cluster.kill(1);
    let output = sort.wait_with_output().unwrap();
    let said = said(&output);
    assert!(!output.status.success() && sorted_input().starts_with(&output.stdout), "{said}");
    assert!(said.contains(&format!("{} cannot be reached", cluster.address(1))), "{said}");
}

#[test]
fn an_unfit_server_is_refused_before_the_program_starts() {
    let _deadline = deadline();
    let options = ["--requirepass", "hunter2", "--maxmemory-policy", "allkeys-lru"];
    let Some(server) = Servers::single(&options) else { return };
    let url = format!("redis://:hunter2@{}", server.address(0));
    let refused = run(&url, &["echo", "ran"]).output().unwrap();
    assert!(refused.status.code() == Some(125) && refused.stdout.is_empty(), "{}", said(&refused));
    assert!(said(&refused).contains("allkeys-lru"), "{}", said(&refused));
    let allowed = run(&(url + "?allow-eviction"), &["echo", "ran"]).output().unwrap();
    assert!(allowed.status.success() && allowed.stdout == b"ran\n", "{}", said(&allowed));
    assert!(!(said(&refused) + &said(&allowed)).contains("hunter2"));
}

test_in!(python_is_capped_whole: gate container);
fn python_is_capped_whole(mode: Mode) {
    let Some(server) = Servers::single(&[]).filter(|_| installed("python3")) else { return };
    let (shop, words) = (Workshop::new(), ["python3", "objects.py", "150000"]);
    let mut command = shop.pagecap(mode, 16 * MIB, &["--store", &server.url()], &words);
    let ended = Running::start(&mut command).wait();
    assert!(ended.status.success() && ended.stdout == shop.plain(&words).stdout, "{ended:?}");
    assert!(shop.stat("writebacks") > 0 && ended.peak_bytes < 16 * MIB + OVERHEAD, "{ended:?}");
    assert_eq!(server.keys(), [0]);
}
