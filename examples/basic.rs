//! Uses 64 MiB of a 1 TiB region under a 16 MiB cap, and prints what that cost.

fn main() -> pagecap::Result<()> {
    let pager = pagecap::Pager::builder().cap(16 << 20).build()?;
    let mut region = pager.region(1 << 40)?;

    let squares = &mut region.as_mut_slice_of::<u64>()[..8 << 20];
    (0..).zip(squares.iter_mut()).for_each(|(n, square)| *square = n * n);
    assert!((0..).zip(squares.iter()).all(|(n, square)| *square == n * n));

    println!("{}", pager.stats());
    Ok(())
}
