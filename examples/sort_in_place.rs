//! Sorts a file of little-endian 64-bit numbers where it lies, in 128 MiB of memory.
//!
//! ```sh
//! head -c 1G /dev/urandom > numbers
//! cargo run --release --example sort_in_place numbers
//! ```

use pagecap::{FileMode, Pager};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: sort_in_place FILE")?;
    let pager = Pager::builder().cap(128 << 20).build()?;
    let mut file = pager.map_file(path, FileMode::Shared)?;
    file.as_mut_slice_of::<u64>().sort_unstable_by_key(|number| u64::from_le(*number));
    file.flush()?;
    eprintln!("{}", pager.stats());
    Ok(())
}
