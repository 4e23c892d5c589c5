//! On a shared machine, `pagecap run` trusts no name that another user could take.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

use crate::common::{eventually, installed, is_root, needs_root};
use crate::running::{self, MIB, Mode, PAGECAP, Running, Workshop};

const CAP: u64 = 4 * MIB;
const AS_NOBODY: [&str; 4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];

/// A shell script under `pagecap run`, in mounts of its own, where `/var/cache` is the folder `cache`.
fn with_own_cache(shop: &Workshop, script: &str) -> Option<running::Ended> {
    if !shop.plain(&["unshare", "-m", "true"]).status.success() {
        needs_root("this user cannot mount a file system");
        return None;
    }
    let run = r#"mount --bind cache /var/cache && exec "$0" run -q --cap 4M --stats stats.json -- sh -ec "$1""#;
    Some(shop.plain(&["unshare", "-m", "sh", "-c", run, PAGECAP, script]))
}

#[test]
fn no_other_user_can_change_the_way_to_the_library() {
    is_root("root keeps the library in another place");
    let shop = Workshop::new();
    shop.prepare("mkdir -m 777 open && mkdir open/home");
    let mut command = shop.pagecap(Mode::Gate, CAP, &[], &["sh", "-c", "echo $LD_PRELOAD"]);
    let home = shop.path("open/home");
    command.envs(["HOME", "XDG_CACHE_HOME", "XDG_RUNTIME_DIR"].map(|name| (name, &home)));
    let ended = Running::start(&mut command).wait();
    let library = Path::new(ended.stdout.trim());
    let is_private = |step: &Path| {
        let found = step.metadata().unwrap();
        [0, geteuid().as_raw()].contains(&found.uid()) && found.mode() & 0o022 == 0
    };
    // Only root can follow another user's link in /proc.
    let in_proc = library.starts_with("/proc") && !geteuid().is_root();
    assert!(library.is_absolute() && (in_proc || library.ancestors().all(is_private)), "{ended:?}");
}

#[test]
fn a_library_of_the_right_length_but_other_bytes_is_replaced() {
    let shop = Workshop::new();
    shop.prepare("mkdir cache");
    let spoil = r#"cp $LD_PRELOAD good; tr '\0' x <good >bad; cp bad $LD_PRELOAD.new; mv $LD_PRELOAD.new $LD_PRELOAD"#;
    let Some(ended) = with_own_cache(&shop, spoil) else { return };
    assert!(ended.status.success(), "{ended:?}");
    let ended = with_own_cache(&shop, "cmp good $LD_PRELOAD").unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[test]
fn children_are_still_capped_after_a_cleaner_has_removed_the_library() {
    let shop = Workshop::new();
    shop.prepare("mkdir cache && cc -O2 -pthread footprint.c -o footprint");
    let script = r#"rm -r "${LD_PRELOAD%/*}"; ./footprint fill_and_check"#;
    let Some(ended) = with_own_cache(&shop, script) else { return };
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
    assert!(shop.stat("evictions") > 0);
}

/// Becomes `nobody` and starts a program.
const DROP: &str =
    "import os, sys; os.setgid(65534); os.setuid(65534); os.execv(sys.argv[1], sys.argv[1:])";

#[test]
fn a_program_that_changes_its_user_stays_under_the_cap() {
    if is_root("only root can change its user") && installed("python3") {
        let shop = Workshop::new();
        shop.prepare("chmod 755 . && cc -O2 -pthread footprint.c -o footprint");
        let ended =
            shop.capped(Mode::Gate, CAP, &["python3", "-c", DROP, "./footprint", "one_block"]);
        assert!(
            ended.status.success() && shop.stats()["uncapped"] == serde_json::json!([]),
            "{ended:?}"
        );
        assert!(shop.stat("touched_bytes") >= 64 * MIB, "{ended:?}");
    }
}

#[test]
fn whoever_takes_the_runs_socket_name_is_given_nothing() {
    if !is_root("only root can listen as another user") || !installed("python3") {
        return;
    }
    let shop = Workshop::new();
    fs::set_permissions(shop.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    let script = r#"echo "$$ ${PAGECAP_RUN%%.*}" >run; read line
                    dd if=/dev/zero of=/dev/null bs=2M count=1; : >started"#;
    let mut run = Running::start(&mut shop.pagecap(Mode::Gate, CAP, &[], &["sh", "-c", script]));
    let text = eventually(|| {
        fs::read_to_string(shop.path("run")).ok().filter(|text| text.ends_with('\n'))
    });
    let (program, number) = text.trim().split_once(' ').unwrap();
    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.pid())).unwrap();
    for helper in children.split_whitespace().filter(|child| *child != program) {
        kill(Pid::from_raw(helper.parse().unwrap()), Signal::SIGKILL).unwrap();
    }
    kill(run.pid(), Signal::SIGKILL).unwrap();
    let listen = "import socket, sys, time\n\
                  def take(kind):\n  s = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)\n  \
                  while True:\n    try: s.bind(f'\\0pagecap-{kind}/{sys.argv[1]}'); s.listen(); return s\n    \
                  except OSError: time.sleep(.01)\n\
                  taken = [take(kind) for kind in sys.argv[2:]]\n\
                  open('listening', 'w'); print({s.accept()[0].recv(99) for s in taken})";
    let kinds = ["run", "starts"];
    let words = [&AS_NOBODY[..], &["python3", "-Ic", listen, number], &kinds].concat();
    let stranger = Running::start(&mut shop.command(&words));
    eventually(|| shop.path("listening").exists().then_some(()));
    run.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    eventually(|| shop.path("started").exists().then_some(()));
    assert_eq!(stranger.wait().stdout, "{b''}\n");
}
