//! A region that is computed on demand: a table of 2³² square roots, in 16 MiB of memory.

fn main() -> pagecap::Result<()> {
    let pager = pagecap::Pager::builder().cap(16 << 20).build()?;
    let table = pager.region_with(size_of::<f64>() << 32, |offset, bytes| {
        let numbers = (offset / size_of::<f64>()..).zip(bytes.chunks_mut(size_of::<f64>()));
        numbers.for_each(|(n, place)| place.copy_from_slice(&(n as f64).sqrt().to_ne_bytes()));
        Ok(())
    })?;
    let roots = table.as_slice_of::<f64>();
    println!("the root of 4,000,000,000 is {}", roots[4_000_000_000]);
    println!("the first 20 million add up to {:.0}", roots[..20_000_000].iter().sum::<f64>());
    println!("{}", pager.stats());
    Ok(())
}
