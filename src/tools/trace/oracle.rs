//! libCacheSim's `oracleGeneral`: records of 24 bytes, with no header.

use std::io::Read;

use anyhow::{Context, Result};

use super::format::Reference;
use crate::error::Error;

const RECORD_BYTES: usize = 24;
/// No trace has so many requests. Eight bytes of text are always more.
const MOST_REQUESTS: i64 = 1 << 36;

struct Record {
    time: u32,
    object: u64,
    size: u32,
    /// The number of the object's next request. It is negative or the largest number if there is none.
    next: i64,
}

fn records(bytes: &[u8]) -> impl Iterator<Item = Record> {
    fn field<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
        *record[at..].first_chunk().expect("the field lies in the record")
    }
    bytes.chunks_exact(RECORD_BYTES).map(|record| Record {
        time: u32::from_le_bytes(field(record, 0)),
        object: u64::from_le_bytes(field(record, 4)),
        size: u32::from_le_bytes(field(record, 12)),
        next: i64::from_le_bytes(field(record, 16)),
    })
}

/// Whether the start of a file is such records. The form has no magic number, so their values must tell.
pub fn fits(start: &[u8]) -> bool {
    let all: Vec<Record> = records(start).collect();
    let backwards = all.windows(2).filter(|pair| pair[1].time < pair[0].time).count();
    all.iter().all(|record| matches!(record.next, -2..MOST_REQUESTS | i64::MAX))
        && all.iter().any(|record| record.size > 0)
        && backwards * 4 <= all.len()
}

/// Each request is a read of one page, its object. Returns the form, in words.
pub fn read(mut bytes: impl Read, emit: &mut impl FnMut(Reference)) -> Result<String> {
    let (mut batch, mut requests, mut empty) = (Vec::new(), 0, 0u64);
    loop {
        batch.clear();
        let outcome = (&mut bytes).take(4096 * RECORD_BYTES as u64).read_to_end(&mut batch);
        requests += batch.len() / RECORD_BYTES;
        let len = outcome.with_context(|| format!("cannot read request {}", requests + 1))?;
        if len % RECORD_BYTES != 0 {
            return Err(Error::Invalid(format!(
                "it ends inside request {}; an oracleGeneral file is whole records of {RECORD_BYTES} \
                 bytes, so copy it again, or keep its first {} bytes",
                requests + 1,
                requests * RECORD_BYTES
            ))
            .into());
        }
        for Record { object, size, .. } in records(&batch) {
            // libCacheSim leaves these out too.
            if size == 0 { empty += 1 } else { emit(Reference { page: object, write: false }) }
        }
        if len == 0 {
            let skipped = format!(", skipping {empty} of size 0");
            let skipped = if empty > 0 { &skipped } else { "" };
            return Ok(format!(
                "libCacheSim's oracleGeneral requests, a page for each object{skipped}"
            ));
        }
    }
}
