//! The C API, as its users meet it: built by `scripts/build-c` and found through pkg-config.
//! The Python module is tested here too, as it loads the same library.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::common;

const SHARED: &str =
    "$(pkg-config --libs pagecap) -Wl,-rpath,$(pkg-config --variable=libdir pagecap)";
const STATIC: &str = "-l:libpagecap.a -Wl,--as-needed $(pkg-config --static --libs pagecap)";

/// Where the libraries are. `scripts/test` builds them first, as the user who tests may not be able to.
static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
    let build = || {
        let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-c"));
        build.args(["--debug", "--prefix"]).arg(scratch.join("c"));
        succeed(
            build.env("CARGO", env!("CARGO")).env("CARGO_TARGET_DIR", scratch.parent().unwrap()),
        );
        scratch.join("c")
    };
    std::env::var_os("TEST_C_PREFIX").map_or_else(build, PathBuf::from)
});

fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{said}", output.status);
    output
}

/// Makes `program` in a new folder, or says why it cannot be done here.
fn compile(compiler: &str, flags: &str, source: &str, libraries: &str) -> Option<TempDir> {
    [compiler, "pkg-config"].into_iter().all(common::installed).then_some(())?;
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("source"), source).unwrap();
    // `eval` undoes pkg-config's quoting of spaces.
    let line = format!(
        "eval {compiler} -Wall -Wextra -Werror -pedantic {flags} source -o program \
         \"$(pkg-config --cflags pagecap) {libraries}\""
    );
    let mut shell = Command::new("sh");
    shell.args(["-c", &line]).env("PKG_CONFIG_PATH", PREFIX.join("lib/pkgconfig"));
    succeed(shell.current_dir(&folder));
    Some(folder)
}

fn with_deadline(program: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["-sKILL", &common::progress::TIME_LIMIT.as_secs().to_string(), program]);
    command
}

/// The compiled program, with a deadline, and without the libraries that cargo puts in reach.
fn program(folder: &TempDir) -> Command {
    let mut command = with_deadline("./program");
    command.current_dir(folder).env_remove("LD_LIBRARY_PATH");
    command
}

/// Checks the example, and returns the shared libraries that it loads.
fn example_reverses_four_caps(libraries: &str) -> Option<String> {
    let folder =
        compile("cc", "-xc -std=c99", include_str!("../../examples/reverse.c"), libraries)?;
    let _deadline = common::deadline();
    let (input, path) = (common::noise(1, (16 << 20) + 5), folder.path().join("input"));
    fs::write(&path, &input).unwrap();
    let output = succeed(program(&folder).stdin(File::open(path).unwrap()));
    assert!(output.stdout.iter().eq(input.iter().rev()));
    let said = String::from_utf8(output.stderr).unwrap();
    let words = said.lines().last().unwrap().split(' ');
    let numbers: Vec<u64> = words.filter_map(|word| word.parse().ok()).collect();
    assert!(numbers[0] <= 4 << 20 && numbers[1] > 0, "{said}");
    let loaded = succeed(Command::new("ldd").arg(folder.path().join("program")));
    Some(String::from_utf8(loaded.stdout).unwrap())
}

#[test]
fn the_example_runs_on_the_shared_library() {
    let Some(loaded) = example_reverses_four_caps(SHARED) else { return };
    assert!(loaded.contains("libpagecap.so.0 =>"), "{loaded}");
}

#[test]
fn the_example_runs_on_the_static_library() {
    let Some(loaded) = example_reverses_four_caps(STATIC) else { return };
    assert!(!loaded.contains("libpagecap"), "{loaded}");
}

#[test]
fn every_call_works_from_cpp_and_refuses_bad_arguments() {
    let Some(folder) = compile("c++", "-xc++ -std=c++11 -pthread", EVERY_CALL, SHARED) else {
        return;
    };
    assert_eq!(succeed(&mut program(&folder)).stdout, env!("CARGO_PKG_VERSION").as_bytes());
}

/// A Python that has numpy. If none has, numpy is installed in the target folder.
fn python_with_numpy(module: &Path) -> Option<Command> {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join("python");
    let path = std::env::join_paths([module, &packages]).unwrap();
    let python = |name: &str| {
        let mut command = with_deadline(name);
        command.arg("-B").env("PYTHONPATH", &path);
        command
    };
    let works =
        |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
    let has_numpy = |name: &&str| works(python(name).args(["-c", "import numpy"]));
    let install = ["-m", "pip", "install", "--upgrade", "numpy", "--target"];
    let gets_numpy = |name: &&str| works(python(name).args(install).arg(&packages));
    let names = ["/usr/bin/python3", "python3"].into_iter();
    names.clone().find(has_numpy).or_else(|| names.clone().find(gets_numpy)).map(python)
}

#[test]
fn the_python_module_passes_its_tests() {
    let folder = tempfile::tempdir().unwrap();
    // They are embedded, as the checkout may be out of this user's reach.
    let files = [
        ("pagecap/__init__.py", include_str!("../../python/pagecap/__init__.py")),
        ("pagecap/_layout.py", include_str!("../../python/pagecap/_layout.py")),
        ("pagecap/_leaving.py", include_str!("../../python/pagecap/_leaving.py")),
        ("pagecap/_native.py", include_str!("../../python/pagecap/_native.py")),
        ("pagecap/_shared_files.py", include_str!("../../python/pagecap/_shared_files.py")),
        ("test_pager.py", include_str!("../python/test_pager.py")),
    ];
    fs::create_dir(folder.path().join("pagecap")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let library = folder.path().join("pagecap/libpagecap.so");
    std::os::unix::fs::symlink(PREFIX.join("lib/libpagecap.so.0"), library).unwrap();
    let Some(mut python) = python_with_numpy(folder.path()) else {
        return common::needs_root("install python3 with numpy or pip");
    };
    let command = option_env!("CARGO_BIN_EXE_pagecap").and_then(|file| Path::new(file).parent());
    let path = std::env::var("PATH").unwrap();
    python.envs(command.map(|folder| ("PATH", format!("{}:{path}", folder.display()))));
    if !common::has_userfaultfd() {
        python.env("WITHOUT_USERFAULTFD", "1");
    }
    let output = succeed(python.args(["test_pager.py", "-v"]).current_dir(&folder));
    let said = String::from_utf8_lossy(&output.stderr);
    said.lines().filter(|line| line.contains("skipped")).for_each(common::untested);
    assert!(said.contains("test_forked_workers_get_a_snapshot"), "{said}");
}

const EVERY_CALL: &str = r#"
#include <pagecap.h>

#include <cassert>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <fcntl.h>
#include <thread>
#include <unistd.h>
#include <vector>

#define OK(call) assert((call) == PAGECAP_OK)
#define FAILS(call, status, words) assert((call) == (status) && strstr(pagecap_last_error(), words))
#define INVALID(call, words) FAILS(call, PAGECAP_INVALID, words)

const size_t MIB = 1 << 20, LEN = 8 * MIB;

static int start(std::vector<const char *> options, pagecap_pager **pager) {
    options.push_back(nullptr);
    return pagecap_pager_new(options.data(), pager);
}

static void bad_options() {
    pagecap_pager *pager = reinterpret_cast<pagecap_pager *>(1);
    INVALID(pagecap_pager_new(nullptr, &pager), "cap");
    assert(!pager);
    INVALID(start({"cap"}, &pager), "no value");
    INVALID(start({"cap", "lots"}, &pager), "lots");
    INVALID(start({"cap", "\xff"}, &pager), "UTF-8");
    INVALID(start({"cap", "2M", "colour", "red"}, &pager), "colour");
    INVALID(start({"cap", "2M"}, nullptr), "`pager`");
    FAILS(start({"cap", "2M", "swap-dir", "missing"}, &pager), PAGECAP_SYSTEM, "missing");
    assert(errno == ENOENT);
    std::thread([] { assert(!*pagecap_last_error()); }).join();
}

static void bad_arguments(pagecap_pager *pager, pagecap_region *region) {
    pagecap_region *other;
    pagecap_pin *pin;
    uint64_t value;
    size_t count;
    INVALID(pagecap_pager_set_cap(nullptr, MIB), "`pager`");
    INVALID(pagecap_pager_set_cap(pager, 1), "cap");
    INVALID(pagecap_pager_health(nullptr), "`pager`");
    INVALID(pagecap_pager_stat(pager, nullptr, &value), "`name`");
    INVALID(pagecap_pager_stat(pager, "colour", &value), "major_faults");
    INVALID(pagecap_pager_stat(pager, "faults", nullptr), "`value`");
    INVALID(pagecap_pager_stats(pager, nullptr, 1, &count), "`stats`");
    INVALID(pagecap_region_new(nullptr, 1, &other), "`pager`");
    FAILS(pagecap_region_new(pager, SIZE_MAX, &other), PAGECAP_SYSTEM, "address space");
    INVALID(pagecap_region_pin(region, 0, 1, nullptr), "`pin`");
    INVALID(pagecap_region_pin(region, 0, LEN, &pin), "pin");
    INVALID(pagecap_region_prefetch(region, LEN, 1), "not inside");
    INVALID(pagecap_region_discard(region, 2, SIZE_MAX), "not inside");
    INVALID(pagecap_region_discard(nullptr, 0, 0), "`region`");
    INVALID(pagecap_region_flush(nullptr), "`region`");
    pagecap_region *unmapped;
    INVALID(pagecap_region_map_file(pager, nullptr, PAGECAP_FILE_SHARED, &unmapped), "`path`");
    INVALID(pagecap_region_map_file(pager, "source", 9, &unmapped), "PAGECAP_FILE_");
    INVALID(pagecap_parse_size("1M", nullptr), "`bytes`");
    INVALID(pagecap_region_write_to(region, 1, LEN, 1, nullptr), "not inside");
    FAILS(pagecap_region_read_from(region, 0, 1, -1, &count), PAGECAP_SYSTEM, "descriptor -1");
    assert(errno == EBADF && count == 0);
    assert(!pagecap_region_data(nullptr) && !pagecap_region_len(nullptr));
    pagecap_unpin(nullptr);
    pagecap_region_free(nullptr);
    pagecap_pager_free(nullptr);
}

static void statistics(pagecap_pager *pager) {
    size_t count;
    OK(pagecap_pager_stats(pager, nullptr, 0, &count));
    std::vector<pagecap_stat> stats(count + 1);
    OK(pagecap_pager_stats(pager, stats.data(), 1, &count));
    assert(stats[0].name && !stats[1].name);
    OK(pagecap_pager_stats(pager, stats.data(), stats.size(), &count));
    assert(!stats[count].name);
    uint64_t cap = 0;
    for (size_t i = 0; i < count; i++)
        if (!strcmp(stats[i].name, "cap_bytes")) cap = stats[i].value;
    assert(cap == 2 * MIB);
}

int main() {
    bad_options();
    pagecap_pager *pager;
    pagecap_region *region;
    OK(start({"cap", "4M", "policy", "fifo"}, &pager));
    OK(pagecap_region_new(pager, LEN, &region));
    bad_arguments(pager, region);

    char *bytes = static_cast<char *>(pagecap_region_data(region));
    for (size_t i = 0; i < LEN; i++) bytes[i] = i % 101;
    OK(pagecap_pager_set_cap(pager, 2 * MIB));
    statistics(pager);

    pagecap_pin *pin;
    int ends[2];
    assert(pipe2(ends, O_NONBLOCK) == 0);
    OK(pagecap_region_pin(region, 0, 100, &pin));
    assert(write(ends[1], bytes, 100) == 100);
    size_t done;
    assert(pagecap_region_read_from(region, MIB, 200, ends[0], &done) == PAGECAP_SYSTEM);
    assert(errno == EAGAIN && done == 100 && !memcmp(bytes, bytes + MIB, 100));

    OK(pagecap_region_discard(region, MIB - 1, MIB));
    OK(pagecap_region_prefetch(region, 0, LEN));
    for (size_t i = 0; i < LEN; i++)
        assert(bytes[i] == char(i >= MIB - 1 && i < 2 * MIB - 1 ? 0 : i % 101));
    OK(pagecap_pager_health(pager));

    pagecap_pager_free(pager);
    pagecap_region_free(region);
    assert(bytes[7] == 7);
    pagecap_unpin(pin);
    fputs(pagecap_version(), stdout);
}
"#;
