//! Builds the libraries that `pagecap run` preloads, for the binary to embed: `cargo install` installs
//! no shared library. Each is this same crate again, with the `preload` or the `interpose` feature.

use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn build(out: &Path, features: &str) -> Vec<u8> {
    let (target, release) = (variable("TARGET"), variable("PROFILE") == "release");
    let mut cargo = Command::new(variable("CARGO"));
    cargo.args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features"]);
    cargo
        .args(["--features", features, "--target", &target, "--target-dir"])
        .arg(out.join("preload"));
    cargo.args(["--profile", if release { "preload" } else { "dev" }]);
    // Calls inside the library must reach its own functions, and none may be bound late.
    cargo.args(["--", "-C", "link-arg=-Wl,-Bsymbolic-functions", "-C", "link-arg=-Wl,-z,now"]);
    if features == "preload" {
        // The gate must be on before any other library maps memory or starts a thread.
        cargo.args(["-C", "link-arg=-Wl,-z,initfirst"]);
    }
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
    println!("cargo::rustc-check-cfg=cfg(gate)");
    let has_gate =
        variable("CARGO_CFG_TARGET_ARCH") == "x86_64" && variable("CARGO_CFG_TARGET_ENV") == "gnu";
    if has_gate && !cfg!(feature = "interpose") {
        println!("cargo::rustc-cfg=gate");
    }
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
    let interpose = if cfg!(feature = "redis") { "interpose,redis" } else { "interpose" };
    for (kind, features, wanted) in [("GATE", "preload", has_gate), ("INTERPOSE", interpose, true)]
    {
        let library = if wanted && !linting { build(&out, features) } else { Vec::new() };
        let mut hasher = DefaultHasher::new();
        library.hash(&mut hasher);
        println!("cargo::rustc-env=PAGECAP_{kind}_NAME=libpagecap-{:016x}.so", hasher.finish());
        std::fs::write(out.join(format!("{kind}.so")), library)
            .expect("the output folder is writable");
    }
}
