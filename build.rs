//! Builds the library that `pagecap run` puts into a program, for the binary to embed: `cargo install`
//! installs no shared library. It is this same crate again, with the `preload` feature.
//! And it has the binary linked statically where it can, so that the one file runs in any image.

use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

/// The library is a program too, has no C runtime, and starts before any other library.
const STANDALONE: [&str; 4] = [
    "-Cpanic=abort",
    "-Clink-arg=-nostartfiles",
    "-Clink-arg=-Wl,-e,pagecap_entry",
    "-Clink-arg=-Wl,-z,initfirst,-z,nopack-relative-relocs",
];

/// zstd must call nothing that the library's own libc lacks. Only its fastest strategy is used.
const C_FLAGS: &str = "-DZSTD_TRACE=0 -U_FORTIFY_SOURCE -fno-stack-protector \
    -DZSTD_EXCLUDE_DFAST_BLOCK_COMPRESSOR -DZSTD_EXCLUDE_GREEDY_BLOCK_COMPRESSOR \
    -DZSTD_EXCLUDE_LAZY_BLOCK_COMPRESSOR -DZSTD_EXCLUDE_LAZY2_BLOCK_COMPRESSOR \
    -DZSTD_EXCLUDE_BTLAZY2_BLOCK_COMPRESSOR -DZSTD_EXCLUDE_BTOPT_BLOCK_COMPRESSOR \
    -DZSTD_EXCLUDE_BTULTRA_BLOCK_COMPRESSOR";

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn build(out: &Path, flags: &[String]) -> Vec<u8> {
    let (target, release) = (variable("TARGET"), variable("PROFILE") == "release");
    let mut cargo = Command::new(variable("CARGO"));
    cargo.args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features"]);
    cargo
        .args(["--features", "preload", "--target", &target, "--target-dir"])
        .arg(out.join("preload"));
    cargo.args(["--profile", if release { "preload" } else { "dev" }]);
    // Calls inside the library must reach its own functions, and none may be bound late.
    cargo.args(["--", "-Clink-arg=-Wl,-Bsymbolic-functions", "-Clink-arg=-Wl,-z,now"]).args(flags);
    for (name, _) in env::vars().filter(|(name, _)| name.starts_with("CARGO_FEATURE_")) {
        cargo.env_remove(name);
    }
    cargo.env("CARGO_BUILD_BUILD_DIR", out.join("preload"));
    cargo.env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo.env("CFLAGS", format!("{} {C_FLAGS}", env::var("CFLAGS").unwrap_or_default()));
    cargo.stdout(std::io::stderr());
    // The outer build has fetched every crate, unless it chose other versions than the lock file's.
    let mut succeeds = |offline: &str| {
        cargo.env("CARGO_NET_OFFLINE", offline).status().expect("cargo runs").success()
    };
    let built = succeeds("true") || (env::var("CARGO_NET_OFFLINE").is_err() && succeeds("false"));
    assert!(built, "cannot build the library that `pagecap run` preloads");
    let folder = out.join("preload").join(target).join(if release { "preload" } else { "debug" });
    std::fs::read(folder.join("libpagecap.so")).expect("the library was built")
}

/// The names that a library needs another to define.
fn imports(library: &[u8]) -> Vec<String> {
    use object::{Object, ObjectSymbol};

    let file = object::read::elf::ElfFile64::<object::Endianness>::parse(library)
        .expect("it is an ELF file");
    let undefined = file.dynamic_symbols().filter(ObjectSymbol::is_undefined);
    undefined.filter_map(|symbol| Some(symbol.name().ok()?.to_owned())).collect()
}

/// Returns the library, and the functions that its own libc lacks. Another version of std may name some, and
/// most likely never calls them. They must not be bound to the program's.
fn build_standalone(out: &Path) -> (Vec<u8>, Vec<String>) {
    let mut flags = STANDALONE.map(String::from).to_vec();
    let library = build(out, &flags);
    let lacking = imports(&library);
    if lacking.is_empty() {
        return (library, lacking);
    }
    println!(
        "cargo::warning=this Rust's std names functions that pagecap's own libc lacks ({}); a program under \
         `pagecap run` stops with a message if one is called",
        lacking.join(", ")
    );
    flags.extend(
        lacking.iter().map(|name| format!("-Clink-arg=-Wl,--defsym={name}=pagecap_missing")),
    );
    (build(out, &flags), lacking)
}

/// Has the binary linked statically, if the linker has all that it needs for that. `crt-static` would apply to
/// the library too, so a folder of linker scripts leads each shared library that std names to an archive.
fn link_statically(out: &Path) -> bool {
    let folder = out.join("static");
    let write = |name: &str, text: &str| {
        std::fs::write(folder.join(name), text).expect("the folder is writable")
    };
    std::fs::create_dir_all(&folder).expect("the output folder is writable");
    for name in ["c", "m", "dl", "pthread", "rt", "util", "gcc_s"] {
        write(
            &format!("lib{name}.so"),
            "GROUP(-l:libc.a -l:libm.a -l:libpthread.a -l:libdl.a -l:librt.a -lgcc -lgcc_eh)",
        );
    }
    write("probe.c", "int main(void) { return 0; }");
    let flags = ["-static-pie".into(), format!("-L{}", folder.display())];
    let mut linker = Command::new(env::var("RUSTC_LINKER").unwrap_or("cc".into()));
    linker
        .current_dir(&folder)
        .args(["-fPIE", "-pie", "probe.c", "-Wl,-Bdynamic", "-lc"])
        .args(&flags);
    let works = linker.output().is_ok_and(|output| output.status.success());
    if works {
        flags.iter().for_each(|flag| println!("cargo::rustc-link-arg-bins={flag}"));
    } else {
        println!(
            "cargo::warning=there is no static libc here, so this `pagecap` runs only where glibc is; for one \
             that runs in any image, install it (glibc-static on Fedora), and build again after `cargo clean`"
        );
    }
    works
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(dispatch, standalone, linked_statically)");
    if variable("CARGO_CFG_TARGET_ARCH") == "x86_64" {
        println!("cargo::rustc-cfg=dispatch");
    }
    if cfg!(feature = "preload") {
        println!("cargo::rustc-cfg=standalone");
    }
    if !cfg!(feature = "cli") {
        return;
    }
    for path in ["src", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={path}");
    }
    println!("cargo::rerun-if-env-changed=RUSTC_WORKSPACE_WRAPPER");
    let out = PathBuf::from(variable("OUT_DIR"));
    if link_statically(&out) {
        println!("cargo::rustc-cfg=linked_statically");
    }
    // The linter makes no binary.
    let linting = env::var("RUSTC_WORKSPACE_WRAPPER").is_ok_and(|tool| tool.contains("clippy"));
    let (library, lacking) = if linting { Default::default() } else { build_standalone(&out) };
    println!("cargo::rustc-env=PAGECAP_LIBC_LACKS={}", lacking.join(", "));
    let mut hasher = DefaultHasher::new();
    library.hash(&mut hasher);
    println!("cargo::rustc-env=PAGECAP_LIBRARY_NAME=libpagecap-{:016x}.so", hasher.finish());
    std::fs::write(out.join("library.so"), library).expect("the output folder is writable");
}
