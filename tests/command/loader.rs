//! Programs that glibc's loader does not start: each is capped, and cannot tell how it was started.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::{installed, needs_root, untested};
use crate::running::cases::{CAP, OVERHEAD, compiled, passes_every_case};
use crate::running::{Ended, MIB, Mode, PAGECAP, Running, Workshop};

const STATIC: &str = "cc -static";
const STATIC_PIE: &str = "cc -static-pie";
const MUSL: &str = "musl-gcc";
const STATIC_MUSL: &str = "musl-gcc -static";

/// Compiles one of the programs. If that compiler is missing, it says so.
fn build(shop: &Workshop, compiler: &str, program: &str, output: &str) -> bool {
    let is_there = installed(compiler.split(' ').next().unwrap());
    if is_there {
        // musl has no kernel headers of its own.
        let headers = "-idirafter /usr/include -idirafter /usr/include/x86_64-linux-gnu";
        shop.prepare(&format!(
            "{compiler} -O2 -w -fno-builtin -pthread {headers} {program}.c -o {output}"
        ));
    }
    is_there
}

/// Runs a command plainly and under a cap, each after `reset`, and returns the second.
fn prints_alike(mode: Mode, shop: &Workshop, reset: &str, words: &[&str]) -> Ended {
    shop.prepare(reset);
    let plain = shop.plain(words);
    assert!(plain.status.success() && !plain.stdout.is_empty(), "{words:?}: {plain:?}");
    shop.prepare(reset);
    let ended = Running::start(&mut shop.pagecap(mode, CAP, &["--quiet"], words)).wait();
    let difference =
        plain.stdout.lines().zip(ended.stdout.lines()).find(|(one, other)| one != other);
    assert!(
        ended.status.success() && ended.stdout == plain.stdout,
        "{difference:?}\n{words:?}: {ended:?}"
    );
    ended
}

fn is_capped_and_prints_alike(mode: Mode, shop: &Workshop, reset: &str, words: &[&str]) {
    let ended = prints_alike(mode, shop, reset, words);
    assert!(ended.stderr.is_empty() && shop.stat("processes") > 0, "{words:?}: {ended:?}");
}

test_in!(every_kind_of_program_is_capped: gate container);
fn every_kind_of_program_is_capped(mode: Mode) {
    let shop = compiled("footprint");
    shop.prepare("cp /lib64/ld-linux-x86-64.so.2 own-loader");
    let is_capped = |words: &[&str]| {
        let ended = shop.capped(mode, CAP, &[words, &["fill_and_check"]].concat());
        assert!(
            ended.status.success() && ended.peak_bytes < CAP + OVERHEAD,
            "{words:?}: {ended:?}"
        );
        assert!(
            shop.stat("evictions") > 0 && !ended.stderr.contains("outside the cap:"),
            "{words:?}: {ended:?}"
        );
    };
    is_capped(&["./own-loader", "./footprint"]);
    for compiler in [STATIC, STATIC_PIE, MUSL, STATIC_MUSL, "cc -Wl,--dynamic-linker=./own-loader"]
    {
        if build(&shop, compiler, "footprint", "a") {
            is_capped(&["./a"]);
            is_capped(&["env", "-i", "./a"]);
        }
    }
}

#[test]
fn a_loaded_programs_static_data_is_capped() {
    let shop = Workshop::new();
    build(&shop, "cc -static -Wl,--allow-multiple-definition", "own_malloc", "a");
    let ended = shop.capped(Mode::Container, CAP, &["./a"]);
    assert!(ended.stdout == "ran\n" && ended.peak_bytes < CAP + OVERHEAD, "{ended:?}");
    assert!(shop.stat("evictions") > 0);
}

#[test]
fn a_program_sees_itself_as_the_kernel_would_have_shown_it() {
    let shop = Workshop::new();
    shop.prepare("ln -s /proc/self/exe link-to-exe; echo '#!/proc/self/exe -x' >script-of-exe; chmod +x script-of-exe");
    for compiler in [STATIC, "cc -static-pie -z execstack", MUSL, STATIC_MUSL] {
        if build(&shop, compiler, "identity", "built") {
            let reset = "cp built a-program-with-a-long-name";
            let words = ["./a-program-with-a-long-name", "again", "", "x y"];
            is_capped_and_prints_alike(Mode::Container, &shop, reset, &words);
            let by_exec = [&["env", "-i", "B=2"], &words[..]].concat();
            is_capped_and_prints_alike(Mode::Container, &shop, reset, &by_exec);
        }
    }
}

/// Writes files that can be run, and returns the command that tries each.
fn files_to_try<'a>(shop: &Workshop, files: &'a [(String, Vec<u8>)]) -> Vec<&'a str> {
    for (name, bytes) in files {
        fs::write(shop.path(name), bytes).unwrap();
        fs::set_permissions(shop.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    ["./try_exec"].into_iter().chain(files.iter().map(|(name, _)| name.as_str())).collect()
}

#[test]
fn scripts_and_files_that_cannot_be_run_fare_as_with_the_kernel() {
    let shop = compiled("try_exec");
    build(&shop, STATIC, "identity", "a");
    let long = "x".repeat(300);
    let lines = [
        "#!./a\n",
        "#! \t./a  two words \t\n",
        "#!./a",
        "#!./a ",
        "#!./a -e ",
        "#!./a\0 x\n",
        "#!./a x\0y\n",
        "#!\n",
        "#!./absent\n",
        "#!./a\r\n",
        "#!./unrunnable\n",
        "#!.\n",
        &format!("#!./a {long}\n"),
        &format!("#!./{long}\n"),
        "",
    ];
    let mut files: Vec<(String, Vec<u8>)> = lines
        .iter()
        .enumerate()
        .map(|(nth, line)| (format!("script{nth}"), line.as_bytes().into()))
        .collect();
    files.extend((1..8).map(|depth| {
        (
            format!("script0{}", "+".repeat(depth)),
            format!("#!script0{} {depth}\n", "+".repeat(depth - 1)).into(),
        )
    }));
    files.extend(
        ["busy-script", "at-script", "at-closed-script"]
            .map(|name| (name.into(), "#!./a\n".into())),
    );
    let mut words = files_to_try(&shop, &files);
    shop.prepare(
        "cp a busy; cp a at-closed; cp a at-nofollow; ln -s a at-nofollow-link; install -m644 a unrunnable; mkfifo -m777 fifo",
    );
    words.extend([
        "busy",
        "at-closed",
        "at-nofollow",
        "at-nofollow-link",
        "unrunnable",
        "fifo",
        ".",
        "a/",
        "absent",
        "",
    ]);
    for loader in ["absent", "script0", "unrunnable", "check.h"] {
        shop.prepare(&format!("cc words.c -Wl,--dynamic-linker=./{loader} -o needs-{loader}"));
    }
    words.extend(["needs-absent", "needs-script0", "needs-unrunnable", "needs-check.h"]);
    is_capped_and_prints_alike(Mode::Container, &shop, "", &words);
    for script in ["./script1", "./script0++"] {
        is_capped_and_prints_alike(Mode::Container, &shop, "", &[script, "last"]);
    }
}

#[test]
fn a_damaged_program_fares_as_with_the_kernel() {
    const HEADERS_END: usize = 64 + 4 * 56;
    let shop = compiled("try_exec");
    // It depends on no address, and on no more of itself than its code.
    shop.prepare(
        "echo '.globl _start; _start: mov $60, %eax; mov $7, %edi; syscall; .data; .byte 1; .bss; .zero 9000' >tiny.s \
         && cc -nostdlib -static -s -Wl,--build-id=none tiny.s -o fixed \
         && cc -nostdlib -static-pie -s tiny.s -o movable",
    );
    let wholes = ["fixed", "movable"].map(|name| fs::read(shop.path(name)).unwrap());
    let damage = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut file = wholes[random.usize(..2)].clone();
        match random.u8(..5) {
            0 => file.truncate(
                [random.usize(..HEADERS_END), random.usize(..wholes[0].len())][random.usize(..2)],
            ),
            // The entry point is left alone, as what follows a wild jump depends on where things happen to be.
            _ => {
                file[Some(random.usize(..HEADERS_END))
                    .filter(|at| !(24..32).contains(at))
                    .unwrap_or(16)] ^= 1 << random.u8(..8)
            }
        }
        (format!("seed{seed}"), file)
    };
    let files: Vec<_> = (0..600).map(damage).collect();
    let ended = prints_alike(Mode::Container, &shop, "", &files_to_try(&shop, &files));
    for outcome in ["Exec format error", "status 0x700", "status 0xb"] {
        assert!(ended.stdout.contains(outcome), "none has {outcome}");
    }
    fs::write(shop.path("seed0"), &wholes[0][..100]).unwrap();
    let ended = shop.capped(Mode::Container, CAP, &["./seed0"]);
    assert!(
        ended.status.code() == Some(126) && ended.stderr.contains("Exec format error"),
        "{ended:?}"
    );
}

fn passes_when_built_by(compiler: &str, mode: Mode, programs: &[&str]) {
    let shop = Workshop::new();
    for program in programs.iter().filter(|program| build(&shop, compiler, program, program)) {
        passes_every_case(&shop, &format!("./{program}"), mode, &[], &[]);
    }
}

#[cfg(target_arch = "x86_64")]
test_in!(call_sites_and_gs_in_a_preloaded_program: container rewritten);
#[cfg(target_arch = "x86_64")]
fn call_sites_and_gs_in_a_preloaded_program(mode: Mode) {
    passes_when_built_by("cc", mode, &["sites"]);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn call_sites_and_gs_in_a_loaded_program() {
    passes_when_built_by(STATIC, Mode::Container, &["sites"]);
}

test_in!(io_is_whole_in_a_musl_program: container rewritten);
fn io_is_whole_in_a_musl_program(mode: Mode) {
    passes_when_built_by(MUSL, mode, &["io"]);
}

test_in!(all_else_works_in_a_static_program: container rewritten);
fn all_else_works_in_a_static_program(mode: Mode) {
    passes_when_built_by(STATIC, mode, &["process", "handlers", "boundary", "mmap", "io", "code"]);
}

test_in!(every mode: go_runs_with_cgo_or_without);
fn go_runs_with_cgo_or_without(mode: Mode) {
    if !installed("go") {
        return;
    }
    let shop = Workshop::new();
    let build = "GOCACHE=$PWD/cache GOPROXY=off go build";
    shop.prepare(&format!(
        "{build} -o static busy.go && {build} -ldflags=-linkmode=external -o cgo busy.go"
    ));
    for program in ["./static", "./cgo"] {
        let (plain, ended) = (shop.plain(&[program]), shop.capped(mode, 12 * MIB, &[program]));
        assert!(ended.status.success() && ended.stdout == plain.stdout, "{ended:?}\n{plain:?}");
        assert!(shop.stat("evictions") > 0 && ended.peak_bytes < 12 * MIB + OVERHEAD, "{ended:?}");
    }
}

#[test]
fn a_run_inside_a_run_has_its_own_cap() {
    let shop = Workshop::new();
    build(&shop, STATIC, "footprint", "a");
    let inner =
        [PAGECAP, "run", "--cap", "4M", "--stats", "inner.json", "--", "./a", "fill_and_check"];
    let ended = shop.capped(Mode::Container, 256 * MIB, &inner);
    assert!(ended.status.success() && ended.peak_bytes < CAP + 2 * OVERHEAD, "{ended:?}");
    fs::rename(shop.path("inner.json"), shop.path("stats.json")).unwrap();
    assert!(shop.stat("evictions") > 0);
}

#[test]
fn the_one_file_runs_in_a_root_with_no_libc_that_cannot_be_written() {
    let shop = Workshop::new();
    if !cfg!(linked_statically) {
        return untested("there was no static libc to link with");
    } else if !shop.plain(&["unshare", "-m", "true"]).status.success() {
        return needs_root("this user cannot mount a file system");
    } else if !build(&shop, MUSL, "footprint", "musl") {
        return;
    }
    build(&shop, STATIC, "footprint", "static");
    build(&shop, STATIC, "words", "words");
    // The only folder that can be written allows no programs, and the script has no `#!` line.
    let script = r#"mkdir -m 755 root root/bin root/lib root/proc; mkdir -m 777 root/swap
        cp "$0" musl static root; cp words root/bin/sh; cp /lib/ld-musl-x86_64.so.1 root/lib
        echo text >root/script; chmod -R a+rX root; chmod +x root/script
        mount --bind root root; mount --bind root/swap root/swap; mount -o remount,bind,noexec root/swap
        mount --rbind /proc root/proc; mount -o remount,bind,ro root
        for program in /script '/musl fill_and_check' '/static fill_and_check'; do
            env -i $(command -v chroot) --userspec=65534:65534 root /pagecap run -q --cap 4M \
                --swap-dir /swap --stats /swap/stats.json -- $program
            grep -cE '"evictions": [1-9]' root/swap/stats.json || true
        done"#;
    let ended = shop.plain(&["unshare", "-m", "sh", "-ec", script, PAGECAP]);
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
    assert_eq!(ended.stdout, "/script\n0\n1\n1\n");
}

#[test]
fn the_librarys_own_libc_lacks_nothing_and_its_string_functions_are_right() {
    assert_eq!(env!("PAGECAP_LIBC_LACKS"), "");
    #[cfg(target_arch = "x86_64")]
    let text = concat!(
        ".intel_syntax noprefix\n",
        include_str!("../../src/entry/preload/libc/string_x86_64.s")
    );
    #[cfg(target_arch = "aarch64")]
    let text = include_str!("../../src/entry/preload/libc/string_aarch64.s");
    let shop = Workshop::new();
    fs::write(shop.path("own.s"), text).unwrap();
    shop.prepare("cc -O1 -fno-builtin -U_FORTIFY_SOURCE -z noexecstack strings.c own.s -o strings && ./strings");
}
