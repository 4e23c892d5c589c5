//! The store by itself, against real servers.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use super::*;
use crate::common::noise;
use crate::common::servers::{Servers, eventually};

const MIB: usize = 1 << 20;

fn read(store: &dyn Store, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    store.read(&mut [(offset as u64, &mut bytes)]).map(|()| bytes)
}

/// A store that holds `noise(1, len)`.
fn filled(url: &str, run: u64, len: usize) -> Redis {
    let store = Redis::open(url, run).unwrap();
    store.write(&[(0, &noise(1, len))]).unwrap();
    store
}

fn refusal(url: &str) -> String {
    Redis::open(url, 1).err().expect("the store is refused").to_string()
}

#[test]
fn any_part_of_a_write_reads_back_and_nothing_else_does() {
    let Some(server) = Servers::single(&[]) else { return };
    let (store, bytes) = (filled(&server.url(), 1, 2 * MIB), noise(1, 2 * MIB));
    for (start, len) in [(0, 2 * MIB), (PAGE, PAGE), (MIB - 3 * PAGE, 40 * PAGE)] {
        assert!(read(&store, start, len).unwrap() == bytes[start..start + len]);
    }
    assert_eq!(read(&store, 2 * MIB - PAGE, 2 * PAGE).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(read(&store, 1, PAGE).unwrap_err().kind(), ErrorKind::InvalidInput);
    drop(store);
    assert_eq!(server.keys(), [0]);
}

#[test]
fn a_release_frees_its_pages_but_never_a_later_write() {
    let Some(server) = Servers::single(&[]) else { return };
    let (store, newer) = (filled(&server.url(), 1, 3 * MIB), noise(2, PAGE));
    server.pause(0);
    let started = Instant::now();
    store.release(PAGE as u64..u64::MAX);
    assert!(started.elapsed() < Duration::from_secs(2));
    server.resume(0);
    let late = store.stamp();
    store.write(&[(MIB as u64, &newer)]).unwrap();
    store
        .lease
        .nodes
        .run(&mut Remove { keys: store.lease.keys, pages: 256..257, stamp: late })
        .unwrap();
    eventually("the last key goes", || server.keys() == [2]);
    assert!(read(&store, 0, PAGE).unwrap() == noise(1, PAGE));
    assert!(read(&store, MIB, PAGE).unwrap() == newer);
    assert!(read(&store, PAGE, PAGE).is_err() && read(&store, MIB + PAGE, PAGE).is_err());
}

#[test]
fn a_write_that_arrives_late_does_not_replace_a_later_one() {
    let Some(server) = Servers::single(&[]) else { return };
    let store = Redis::open(&server.url(), 1).unwrap();
    let (old, new) = (noise(1, PAGE), noise(2, PAGE));
    let mut pages = Pages::new(store.lease.keys);
    pages.add(0, old.chunks(PAGE));
    let mut late = Write { pages, stamp: store.stamp(), expiry: Duration::from_secs(60) };
    store.write(&[(0, &new)]).unwrap();
    store.lease.nodes.run(&mut late).unwrap();
    assert!(read(&store, 0, PAGE).unwrap() == new);
}

#[test]
fn an_heir_keeps_the_keys_alive_and_they_expire_after_it() {
    let Some(server) = Servers::single(&[]) else { return };
    let parent = filled(&format!("{}?expiry=2", server.url()), 1, 2 * MIB);
    let (inherited, sibling) = (parent.inherit().unwrap(), parent.sibling().unwrap());
    assert!(read(&*sibling, 0, PAGE).is_err() && inherited.write(&[(0, &[1; PAGE])]).is_err());
    // As if the parent had crashed.
    parent.refresher().take().unwrap().stop();
    std::mem::forget(parent);
    std::thread::sleep(Duration::from_secs(3));
    assert!(read(&*inherited, 0, 2 * MIB).unwrap() == noise(1, 2 * MIB));
    drop(inherited);
    assert_eq!(server.keys(), [2]);
    eventually("the keys expire", || server.keys() == [0]);
}

#[test]
fn a_dead_server_fails_in_time_then_at_once_and_is_used_again_when_it_returns() {
    let Some(mut server) = Servers::single(&[]) else { return };
    let store = filled(&format!("{}?timeout=1", server.url()), 1, PAGE);
    server.kill(0);
    let started = Instant::now();
    for _ in 0..100 {
        let message = read(&store, 0, PAGE).unwrap_err().to_string();
        assert!(message.contains(&server.address(0)) && message.contains("gave up"), "{message}");
    }
    assert!((1..10).contains(&started.elapsed().as_secs()), "{:?}", started.elapsed());
    server.restart(0);
    eventually("a write succeeds", || store.write(&[(PAGE as u64, &[1; PAGE])]).is_ok());
    assert_eq!(read(&store, 0, PAGE).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_full_server_says_so_and_can_still_be_read() {
    let Some(server) = Servers::single(&["--maxmemory", "4mb"]) else { return };
    let store = filled(&server.url(), 1, PAGE);
    let error = store.write(&[(MIB as u64, &noise(2, 8 * MIB))]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
    assert!(read(&store, 0, PAGE).unwrap() == noise(1, PAGE));
}

#[test]
fn a_server_with_too_many_clients_is_waited_for() {
    for (options, login, database) in
        [(&[][..], "", 0), (&[][..], "", 3), (&["--requirepass", "secret"][..], ":secret@", 0)]
    {
        let Some(server) = Servers::single(options) else { return };
        let url = format!("redis://{login}{}/{database}", server.address(0));
        let store = filled(&url, 1, MIB);
        let mut admin = redis::Client::open(url).unwrap().get_connection().unwrap();
        let mut ask = |words: &[&str]| -> String {
            let reply: redis::Value =
                redis::cmd(words[0]).arg(&words[1..]).query(&mut admin).unwrap();
            format!("{reply:?}")
        };
        ask(&["CONFIG", "SET", "maxclients", "1"]);
        ask(&["CLIENT", "KILL", "TYPE", "normal"]);
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| read(&store, 0, MIB));
            eventually("the reader is turned away five times", || {
                let stats = ask(&["INFO", "stats"]);
                let count = stats.split("rejected_connections:").nth(1).unwrap();
                let digits: String = count.chars().take_while(char::is_ascii_digit).collect();
                reader.is_finished() || digits.parse::<u32>().unwrap() >= 5
            });
            ask(&["CONFIG", "SET", "maxclients", "100"]);
            assert!(reader.join().unwrap().unwrap() == noise(1, MIB));
        });
    }
}

#[test]
fn a_password_logs_in_and_is_never_shown() {
    let Some(server) = Servers::single(&["--requirepass", "hunter@2"]) else { return };
    let url = |login: &str| format!("redis://{login}{}/3", server.address(0));
    let store = filled(&url(":hunter%402@"), 1, PAGE);
    assert_eq!(store.name(), url("***@"));
    for url in [url(":hunter3@"), url("me:hunter3@"), server.url()] {
        let message = refusal(&url);
        assert!(message.contains("refuses the login") && !message.contains("hunter"), "{message}");
    }
}

#[test]
fn a_cluster_is_vetted_and_purged_on_every_node() {
    let Some(cluster) = Servers::cluster() else { return };
    cluster.ask::<()>(2, &["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
    let message = refusal(&cluster.url());
    assert!(
        message.contains(&cluster.address(2)) && message.contains("allow-eviction"),
        "{message}"
    );
    let url = format!("{}?allow-eviction", cluster.url());
    let (ours, theirs) = (filled(&url, 1, PAGE), filled(&url, 2, PAGE));
    // A sibling starts with no map of the cluster.
    let sibling = ours.sibling().unwrap();
    (0..100).for_each(|key| sibling.write(&[(key << 20, &[1; PAGE])]).unwrap());
    assert!(cluster.keys().iter().all(|keys| *keys > 1));
    Redis::purge(&url, 1).unwrap();
    assert_eq!(cluster.keys().iter().sum::<usize>(), 1);
    assert!(read(&theirs, 0, PAGE).unwrap() == noise(1, PAGE));
}

#[test]
fn pages_are_followed_while_their_slot_moves_to_another_node() {
    let Some(cluster) = Servers::cluster() else { return };
    let store = filled(&cluster.url(), 1, MIB);
    let key = store.lease.keys.name(0);
    let slot = cluster.ask::<u16>(0, &["CLUSTER", "KEYSLOT", &key]).to_string();
    let from = cluster.keys().iter().position(|keys| *keys == 1).unwrap();
    let to = (from + 1) % 3;
    let set_slot = |node, state, other| {
        let id: String = cluster.ask(other, &["CLUSTER", "MYID"]);
        cluster.ask::<()>(node, &["CLUSTER", "SETSLOT", &slot, state, &id]);
    };
    set_slot(to, "IMPORTING", from);
    set_slot(from, "MIGRATING", to);
    let port = cluster.address(to).replace("127.0.0.1:", "");
    cluster.ask::<()>(from, &["MIGRATE", "127.0.0.1", &port, &key, "0", "10000"]);
    assert!(read(&store, 0, MIB).unwrap() == noise(1, MIB));
    store.write(&[(0, &noise(2, MIB))]).unwrap();
    set_slot(to, "NODE", to);
    set_slot(from, "NODE", to);
    assert!(read(&store, 0, MIB).unwrap() == noise(2, MIB));
}

#[test]
fn the_rights_in_the_manual_are_enough() {
    let Some(server) = Servers::single(&[]) else { return };
    let rights = include_str!("../../../docs/redis.md").split('`').find(|s| s.starts_with('~'));
    let user = format!("ACL SETUSER me on >secret {}", rights.unwrap());
    server.ask::<()>(0, &user.split(' ').collect::<Vec<_>>());
    let url = format!("redis://me:secret@{}", server.address(0));
    let store = filled(&url, 1, 2 * MIB);
    store.release(MIB as u64..u64::MAX);
    eventually("the released key goes", || server.keys() == [1]);
    assert!(read(&store, 0, MIB).unwrap() == noise(1, MIB));
    Redis::purge(&url, 1).unwrap();
    assert_eq!(server.keys(), [0]);
}

#[test]
fn calls_that_time_out_on_a_paused_server_are_sent_again() {
    let Some(server) = Servers::single(&[]) else { return };
    let store = filled(&format!("{}?timeout=6", server.url()), 1, MIB);
    server.pause(0);
    std::thread::scope(|scope| {
        scope.spawn(|| store.write(&[(MIB as u64, &noise(2, MIB))]).unwrap());
        scope.spawn(|| assert!(read(&store, 0, MIB).unwrap() == noise(1, MIB)));
        std::thread::sleep(store.lease.nodes.settings.timeout / 2);
        server.resume(0);
    });
    assert!(read(&store, MIB, MIB).unwrap() == noise(2, MIB));
}

#[test]
fn the_server_spends_about_a_third_more_than_is_stored() {
    let Some(server) = Servers::single(&[]) else { return };
    let store = filled(&server.url(), 1, MIB);
    let key = store.lease.keys.name(0);
    let used: usize = server.ask(0, &["MEMORY", "USAGE", &key, "SAMPLES", "0"]);
    assert!((MIB..MIB * 4 / 3).contains(&used), "{used}");
}
