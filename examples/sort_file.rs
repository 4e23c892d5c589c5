//! Sorts a file of little-endian 64-bit numbers, of any size, in 32 MiB of memory.
//!
//! ```sh
//! head -c 128M /dev/urandom > numbers
//! cargo run --release --example sort_file numbers sorted
//! ```

use std::error::Error;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

fn sort(input: &Path, output: &Path) -> Result<(), Box<dyn Error>> {
    let source = File::open(input).map_err(|cause| format!("cannot open {input:?}: {cause}"))?;
    let len = usize::try_from(source.metadata()?.len())?;
    if len == 0 || !len.is_multiple_of(8) {
        return Err(format!("{input:?} must hold one or more whole 8-byte numbers").into());
    }

    let pager = pagecap::Pager::builder().cap(32 << 20).build()?;
    let mut region = pager.region(len)?;
    region.read_from(.., source)?;
    region.as_mut_slice_of::<u64>().sort_unstable_by_key(|number| u64::from_le(*number));
    let sink = File::create(output).map_err(|cause| format!("cannot make {output:?}: {cause}"))?;
    region.write_to(.., sink)?;

    eprintln!("{}", pager.stats());
    Ok(())
}

fn main() -> ExitCode {
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [input, output] = paths.as_slice() else {
        eprintln!("usage: sort_file INPUT OUTPUT");
        return ExitCode::from(2);
    };
    if let Err(error) = sort(input, output) {
        eprintln!("sort_file: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
