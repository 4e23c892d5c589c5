//! One cap for a tree of processes, watched and changed while it runs.

use std::os::fd::AsRawFd;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, connect, recv, send, socket,
};
use serde_json::Value;

use crate::common::{self, eventually};
use crate::running::{MIB, Mode, PAGECAP, Running, Workshop};

/// `holders` programs that each fill 24 MiB, wait for a line, and then check their bytes.
fn start(shop: &Workshop, cap: u64, holders: usize) -> Running {
    shop.prepare("cc -O2 holder.c -o holder");
    let script = format!("exec 3<&0; {} wait", "./holder 24 <&3 >>done & ".repeat(holders));
    Running::start(&mut shop.pagecap(Mode::Gate, cap, &[], &["sh", "-c", &script]))
}

/// The first sample in which `holders` programs have filled their memory, and `wanted` holds.
fn sample(
    shop: &Workshop,
    run: &Running,
    holders: usize,
    wanted: impl Fn(&Value) -> bool,
) -> Value {
    sample_of(shop, &run.pid().to_string(), holders, wanted)
}

/// The same, for the run that a process is in.
fn sample_of(
    shop: &Workshop,
    process: &str,
    holders: usize,
    wanted: impl Fn(&Value) -> bool,
) -> Value {
    eventually(|| {
        let top = shop.plain(&[PAGECAP, "top", process, "--json", "-n1", "-i.01"]);
        let sample: Value = serde_json::from_str(&top.stdout).ok()?;
        let filled = |tenant: &&Value| tenant["touched_bytes"].as_u64() >= Some(24 * MIB);
        (sample["tenants"].as_array()?.iter().filter(filled).count() == holders && wanted(&sample))
            .then_some(sample)
    })
}

fn holders(sample: &Value) -> impl Iterator<Item = &Value> {
    sample["tenants"].as_array().unwrap().iter().filter(|tenant| tenant["name"] == "holder")
}

fn rss(tenant: &Value) -> u64 {
    common::status_bytes(&tenant["id"].to_string(), "RssAnon:") as u64
}

fn intact(shop: &Workshop, count: usize) -> bool {
    std::fs::read_to_string(shop.path("done")).unwrap() == "intact\n".repeat(count)
}

#[test]
fn the_cap_is_for_the_whole_tree_and_a_killed_process_gives_its_share_back() {
    let shop = Workshop::new();
    let run = start(&shop, 32 * MIB, 3);
    let before = sample(&shop, &run, 3, |whole| whole["resident_bytes"].as_u64() <= Some(32 * MIB));
    assert!(holders(&before).map(rss).sum::<u64>() < 38 * MIB, "{before}");
    for tenant in holders(&before).skip(1) {
        kill(nix::unistd::Pid::from_raw(tenant["id"].as_i64().unwrap() as i32), Signal::SIGKILL)
            .unwrap();
    }
    sample(&shop, &run, 1, |whole| {
        holders(whole).all(|tenant| tenant["cap_bytes"].as_u64() > Some(20 * MIB))
    });
    let ended = run.wait();
    assert!(ended.status.success() && intact(&shop, 1), "{ended:?}");
}

#[test]
fn a_lower_cap_brings_the_resident_memory_down() {
    let shop = Workshop::new();
    let run = start(&shop, 40 * MIB, 1);
    let whole = sample(&shop, &run, 1, |whole| holders(whole).all(|tenant| rss(tenant) > 24 * MIB));
    let holder = holders(&whole).next().unwrap();
    let set = |cap: &str| shop.plain(&[PAGECAP, "set", &holder["id"].to_string(), "--cap", cap]);
    assert_eq!((set("10K").status.code(), set("12M").status.code()), (Some(2), Some(0)));
    eventually(|| (rss(holder) < 14 * MIB).then_some(()));
    let lines = shop.plain(&[PAGECAP, "top", &run.pid().to_string(), "-n1", "-i.01"]).stdout;
    assert!(
        lines.lines().all(|line| line.split_whitespace().count() == 13) && lines.contains("holder"),
        "{lines}"
    );
    assert!(run.wait().status.success() && intact(&shop, 1));
}

#[test]
fn programs_carry_on_when_pagecap_is_killed() {
    let shop = Workshop::new();
    let mut run = start(&shop, 16 * MIB, 2);
    sample(&shop, &run, 2, |_| true);
    kill(run.pid(), Signal::SIGKILL).unwrap();
    drop(run.child.stdin.take());
    eventually(|| intact(&shop, 2).then_some(()));
}

/// A shell that waits for a line, and then starts three holders. It has a session of its own.
const DAEMON: &str = "echo $$ >daemon; read line; exec 3<&0; \
                      for i in 1 2 3; do ./holder 24 <&3 >>done & done; wait";

/// Checks that the holders, started once `pagecap run` is gone, still share its cap.
fn outlived_by_a_daemon(script: &str, kill_run: bool) {
    let shop = Workshop::new();
    shop.prepare("cc -O2 holder.c -o holder");
    let mut run =
        Running::start(&mut shop.pagecap(Mode::Gate, 40 * MIB, &[], &["sh", "-c", script, DAEMON]));
    let (mut input, id) = (run.child.stdin.take().unwrap(), run.pid().to_string());
    let read =
        || std::fs::read_to_string(shop.path("daemon")).ok().filter(|text| text.ends_with('\n'));
    let daemon = eventually(read).trim().to_owned();
    let set =
        |process: &str, cap: &str| shop.plain(&[PAGECAP, "set", process, "--cap", cap]).status;
    assert!(set(&id, "32M").success());
    if kill_run {
        kill(run.pid(), Signal::SIGKILL).unwrap();
    }
    run.wait();
    std::io::Write::write_all(&mut input, b"\n").unwrap();
    let whole =
        sample_of(&shop, &daemon, 3, |whole| whole["resident_bytes"].as_u64() <= Some(32 * MIB));
    assert!(
        whole["cap_bytes"] == 32 * MIB && holders(&whole).map(rss).sum::<u64>() < 38 * MIB,
        "{whole}"
    );
    assert!(set(&daemon, "12M").success());
    eventually(|| (holders(&whole).map(rss).sum::<u64>() < 18 * MIB).then_some(()));
    drop(input);
    eventually(|| intact(&shop, 3).then_some(()));
    // The last process takes the supervisor with it.
    eventually(|| {
        (!shop.plain(&[PAGECAP, "top", &id, "-n1", "-i.01"]).status.success()).then_some(())
    });
}

#[test]
fn the_cap_holds_and_can_be_changed_for_a_daemon() {
    outlived_by_a_daemon(r#"exec 3<&0; setsid sh -c "$0" <&3 &"#, false);
}

#[test]
fn the_cap_holds_and_can_be_changed_when_pagecap_is_killed() {
    outlived_by_a_daemon(r#"setsid -w sh -c "$0""#, true);
}

#[test]
fn a_run_that_leaves_nothing_behind_leaves_no_process_of_its_own() {
    let shop = Workshop::new();
    let script = "sleep 0.2; cat /proc/$PPID/task/$PPID/children";
    let ended = shop.capped(Mode::Gate, 4 * MIB, &["sh", "-c", script]);
    let lives = |id: &str| std::path::Path::new("/proc").join(id).exists();
    assert!(!ended.stdout.is_empty() && !ended.stdout.split_whitespace().any(lives), "{ended:?}");
}

#[test]
fn garbage_and_other_users_are_refused_without_harm() {
    let shop = Workshop::new();
    let run = start(&shop, 16 * MIB, 1);
    sample(&shop, &run, 1, |_| true);
    let sockets = std::fs::read_to_string("/proc/net/unix").unwrap();
    let prefix = format!("pagecap/{}/", run.pid());
    let name = sockets
        .lines()
        .filter_map(|line| line.split_once('@'))
        .find(|(_, name)| name.starts_with(&prefix));
    let address = UnixAddr::new_abstract(name.unwrap().1.as_bytes()).unwrap();
    let connected = || {
        let socket =
            socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None).unwrap();
        connect(socket.as_raw_fd(), &address).map(|()| socket).unwrap()
    };
    let _silent: Vec<_> = (0..40).map(|_| connected()).collect();
    for garbage in
        [&b"\xff\0\n"[..], b"cap -1", b"cap 0", b"cap 18446744073709551615", &[b'x'; 50_000]]
    {
        let (socket, mut reply) = (connected(), [0; 6]);
        send(socket.as_raw_fd(), garbage, MsgFlags::empty()).unwrap();
        recv(socket.as_raw_fd(), &mut reply, MsgFlags::empty()).unwrap();
        assert_eq!(&reply, b"error ");
    }
    if common::is_root("only root can ask as another user") && common::installed("python3") {
        // The command checks too, so ask as a program of the other user's own would.
        let script = "import socket, sys\ns = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)\n\
                      s.connect('\\0' + sys.argv[1])\ntry: s.send(b'cap 2000000')\nexcept OSError: pass\n\
                      try: print(s.recv(99))\nexcept OSError: print(s.recv(99))";
        let as_nobody =
            |words: &[&str]| shop.plain(&[&["setpriv", "--reuid=nobody"], words].concat());
        assert!(
            as_nobody(&["python3", "-Ic", script, name.unwrap().1]).stdout.contains("another user")
        );
    }
    assert_eq!(sample(&shop, &run, 1, |_| true)["cap_bytes"], 16 * MIB);
    assert!(run.wait().status.success() && intact(&shop, 1));
}
