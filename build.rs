//! Builds the library that `pagecap run` preloads, for the binary to embed: `cargo install` installs
//! no shared library. It is this same crate again, with the `preload` feature.

use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn build(out: &Path) -> Vec<u8> {
    let (target, release) = (variable("TARGET"), variable("PROFILE") == "release");
    let features = if cfg!(feature = "redis") { "preload,redis" } else { "preload" };
    let mut cargo = Command::new(variable("CARGO"));
    cargo.args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features"]);
    cargo
        .args(["--features", features, "--target", &target, "--target-dir"])
        .arg(out.join("preload"));
    cargo.args(["--profile", if release { "preload" } else { "dev" }]);
    // Calls inside the library must reach its own functions, and none may be bound late.
    cargo.args(["--", "-C", "link-arg=-Wl,-Bsymbolic-functions", "-C", "link-arg=-Wl,-z,now"]);
    for (name, _) in env::vars().filter(|(name, _)| name.starts_with("CARGO_FEATURE_")) {
        cargo.env_remove(name);
    }
    cargo.env("CARGO_BUILD_BUILD_DIR", out.join("preload"));
    cargo.env("CARGO_PROFILE_DEV_DEBUG", "false");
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

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if !cfg!(feature = "cli") {
        return;
    }
    for path in ["src", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={path}");
    }
    println!("cargo::rerun-if-env-changed=RUSTC_WORKSPACE_WRAPPER");
    let out = PathBuf::from(variable("OUT_DIR"));
    // The linter makes no binary.
    let linting = env::var("RUSTC_WORKSPACE_WRAPPER").is_ok_and(|tool| tool.contains("clippy"));
    let library = if linting { Vec::new() } else { build(&out) };
    let mut hasher = DefaultHasher::new();
    library.hash(&mut hasher);
    println!("cargo::rustc-env=PAGECAP_PRELOAD_NAME=libpagecap-{:016x}.so", hasher.finish());
    std::fs::write(out.join("libpagecap.so"), library).expect("the output folder is writable");
}
