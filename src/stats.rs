//! What a pager counts. One table gives the live counters, the snapshot and the JSON names.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::units::{Bytes, Nanos};

/// Latency buckets: four to each doubling, from 1 ns to about 18 minutes.
const BUCKETS: usize = 160;

/// A number that one thread at a time writes, and any thread may read.
#[derive(Debug, Default, Zeroable)]
#[repr(transparent)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// For one that several threads add to at once.
    pub fn add_shared(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// The same for any change. Returns the value before.
    pub fn update(&self, change: impl Fn(u64) -> u64) -> u64 {
        let (Ok(before) | Err(before)) =
            self.0.fetch_update(Relaxed, Relaxed, |it| Some(change(it)));
        before
    }
}

macro_rules! statistics {
    (
        levels { $($(#[doc = $level_doc:literal])+ $level:ident,)+ }
        totals { $($(#[doc = $total_doc:literal])+ $total:ident,)+ }
    ) => {
        /// A snapshot of a pager's counters. Field names are the names in `--json` output.
        ///
        /// With the `serde` feature it is serialized under those names, with `latency_histogram` beside
        /// them. Unknown fields are ignored and missing ones are 0, so a `--stats` file can be read too.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(default))]
        #[non_exhaustive]
        pub struct Stats {
            $($(#[doc = $level_doc])+ pub $level: u64,)+
            $($(#[doc = $total_doc])+ pub $total: u64,)+
            /// The median time to serve a fault.
            pub fault_p50_ns: u64,
            /// The time within which nine faults in ten were served.
            pub fault_p90_ns: u64,
            /// The time within which 99 faults in 100 were served.
            pub fault_p99_ns: u64,
            /// The time within which every fault was served.
            pub fault_max_ns: u64,
            /// Faults by bucket, up to the last one that has any.
            #[cfg_attr(feature = "serde", serde(rename = "latency_histogram", with = "histogram"))]
            latency: Vec<u64>,
        }

        /// The live counters.
        #[derive(Debug, Zeroable)]
        #[repr(C)]
        pub(crate) struct Counters {
            $(pub $level: Counter,)+
            $(pub $total: Counter,)+
            /// While the kernel serves a process's faults: the most that it could have touched.
            pub mapped_bytes: Counter,
            /// The time from hearing of a fault or trap to serving it, and the parts that major faults and
            /// traps took. The pager steers by these, as they leave out what no share of memory can change.
            pub service_ns: Counter,
            pub major_service_ns: Counter,
            pub trap_service_ns: Counter,
            /// How many threads are stalled, and until when `wall_stall_ns` has been counted.
            pub stalled: Counter,
            latency: [Counter; BUCKETS],
        }

        impl Counters {
            pub fn snapshot(&self) -> Stats {
                Stats {
                    $($level: self.$level.get(),)+
                    $($total: self.$total.get(),)+
                    latency: self.latency.iter().map(Counter::get).collect(),
                    ..Stats::default()
                }
                .with_percentiles()
            }
        }

        impl Stats {
            /// Every field, by name.
            pub fn fields(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [
                    $((stringify!($level), self.$level),)+
                    $((stringify!($total), self.$total),)+
                    ("fault_p50_ns", self.fault_p50_ns),
                    ("fault_p90_ns", self.fault_p90_ns),
                    ("fault_p99_ns", self.fault_p99_ns),
                    ("fault_max_ns", self.fault_max_ns),
                ]
                .into_iter()
            }

            /// Both together. The peak is the larger of the two, as they need not coincide.
            #[cfg(feature = "cli")]
            pub(crate) fn plus(&self, other: &Self) -> Self {
                let bucket = |stats: &Self, i: usize| stats.latency.get(i).copied().unwrap_or(0);
                let sum = Self {
                    $($level: self.$level.saturating_add(other.$level),)+
                    $($total: self.$total.saturating_add(other.$total),)+
                    latency: (0..BUCKETS).map(|i| bucket(self, i).saturating_add(bucket(other, i))).collect(),
                    ..Self::default()
                };
                Self {
                    page_bytes: self.page_bytes.max(other.page_bytes),
                    peak_resident_bytes: self.peak_resident_bytes.max(other.peak_resident_bytes),
                    ..sum.with_percentiles()
                }
            }

            /// The totals alone.
            #[cfg(feature = "cli")]
            pub(crate) fn without_levels(&self) -> Self {
                Self { $($level: 0,)+ ..self.clone() }
            }

            /// Reads what [`encode`](Self::encode) wrote. Unknown names are left out.
            #[cfg(feature = "cli")]
            pub(crate) fn decode(text: &str) -> Self {
                let mut stats = Self { latency: vec![0; BUCKETS], ..Self::default() };
                for (name, value) in text.split(' ').filter_map(|pair| pair.split_once('=')) {
                    let place = match name {
                        $(stringify!($level) => Some(&mut stats.$level),)+
                        $(stringify!($total) => Some(&mut stats.$total),)+
                        _ => name.parse().ok().and_then(|i: usize| stats.latency.get_mut(i)),
                    };
                    place.into_iter().for_each(|place| *place = value.parse().unwrap_or(0));
                }
                stats.with_percentiles()
            }

            /// What happened after `earlier`. Sizes in bytes stay as they are now.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                let before = earlier.latency.iter().chain(std::iter::repeat(&0));
                Self {
                    $($level: self.$level,)+
                    $($total: self.$total.saturating_sub(earlier.$total),)+
                    latency: self.latency.iter().zip(before).map(|(a, b)| a.saturating_sub(*b)).collect(),
                    ..Self::default()
                }
                .with_percentiles()
            }
        }
    };
}

statistics! {
    levels {
        /// The cap now in force.
        cap_bytes,
        /// The size of a page.
        page_bytes,
        /// Memory that holds page data now: frames and I/O buffers.
        resident_bytes,
        /// The most that `resident_bytes` has been.
        peak_resident_bytes,
        /// Memory that has been touched and not discarded, wherever it lives now.
        touched_bytes,
        /// Space in use in the store.
        stored_bytes,
        /// The part of `resident_bytes` that holds compressed pages.
        compressed_bytes,
        /// An estimate of the memory touched in the last half second of running.
        working_set_bytes,
        /// How much more memory would have kept the typical page that is being read back.
        shortfall_bytes,
    }
    totals {
        /// Touches of a page that was not mapped: the sum of the next three.
        faults,
        /// Faults on a page with no contents yet, served with zeros.
        zero_faults,
        /// Faults that waited for a read.
        major_faults,
        /// Faults served from memory: reclaims, and pages already read ahead.
        minor_faults,
        /// Evicted pages that were taken back, without I/O, before their frame was reused.
        reclaims,
        /// Touches of a resident page, trapped to set its R or M bit.
        tracking_traps,
        /// Touches of a resident page, trapped to estimate the working set.
        sampling_traps,
        /// Pages that the policy gave up.
        evictions,
        /// Pages written to a store.
        writebacks,
        /// Dirty victims that needed no write, because they held only zeros.
        zero_evictions,
        /// Victims that were kept compressed, or as one repeated word.
        compressions,
        /// Pages read from a store.
        pages_read,
        /// Bytes written to swap. They are fewer than those of `writebacks` where pages are compressed.
        swap_written_bytes,
        /// Bytes read from swap.
        swap_read_bytes,
        /// Pages read before a fault asked for them.
        readahead_pages,
        /// Pages read ahead that the program went on to reach.
        readahead_used,
        /// Pages read ahead that the program was not seen to reach.
        readahead_wasted,
        /// Store calls that failed, and pages that failed their checksum.
        store_errors,
        /// Time that the program lost to faults, traps and the pager's part in system calls, summed over
        /// threads.
        stall_ns,
        /// The part of `stall_ns` that major faults took.
        major_stall_ns,
        /// The part of `stall_ns` that tracking traps took.
        trap_stall_ns,
        /// The part of `stall_ns` spent waiting for I/O. This and the next two add up to it.
        io_stall_ns,
        /// The part that the kernel took to deliver faults and traps, and to return from them.
        delivery_stall_ns,
        /// The part that the pager's own work took.
        pager_stall_ns,
        /// Time during which at least one thread was stalled.
        wall_stall_ns,
    }
}

/// The first latency that is too long for a bucket.
fn bucket_end(bucket: usize) -> u64 {
    (5 + bucket as u64 % 4) << (bucket / 4) >> 2
}

fn bucket_of(nanos: u64) -> usize {
    let nanos = nanos.max(4);
    let doubling = nanos.ilog2();
    (4 * doubling as usize + (nanos >> (doubling - 2)) as usize % 4).min(BUCKETS - 1)
}

fn used_buckets(counts: &[u64]) -> impl Iterator<Item = (u64, u64)> + '_ {
    counts
        .iter()
        .enumerate()
        .filter(|(_, count)| **count > 0)
        .map(|(i, count)| (bucket_end(i), *count))
}

/// Pairs of a bucket's end and its count, so that what is stored does not depend on the number of buckets.
#[cfg(feature = "serde")]
mod histogram {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::stats::{bucket_of, used_buckets};

    pub fn serialize<S: Serializer>(counts: &[u64], to: S) -> Result<S::Ok, S::Error> {
        used_buckets(counts).collect::<Vec<_>>().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u64>, D::Error> {
        let mut counts: Vec<u64> = Vec::new();
        for (end, count) in Vec::<(u64, u64)>::deserialize(from)? {
            let bucket = bucket_of(end.saturating_sub(1));
            counts.resize(counts.len().max(bucket + 1), 0);
            counts[bucket] = counts[bucket].saturating_add(count);
        }
        Ok(counts)
    }
}

#[cfg(test)]
impl AsRef<Self> for Counters {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Counters {
    pub fn set_resident(&self, bytes: u64) {
        self.resident_bytes.set(bytes);
        self.peak_resident_bytes.set(bytes.max(self.peak_resident_bytes.get()));
    }

    /// Counts faults that the kernel served.
    pub fn count_first_touches(&self, pages: u64) {
        self.faults.add(pages);
        self.zero_faults.add(pages);
    }

    pub fn record_latency(&self, nanos: u64) {
        self.latency[bucket_of(nanos)].add(1);
    }
}

impl Stats {
    /// Fault latencies, as the end of each bucket in nanoseconds and the faults in it.
    /// A bucket is at most a quarter wider than its start. Empty ones are left out.
    pub fn latency_histogram(&self) -> impl Iterator<Item = (u64, u64)> + '_ {
        used_buckets(&self.latency)
    }

    /// One line of `name=value` pairs. A latency bucket is named by its number.
    pub(crate) fn encode(&self) -> String {
        let buckets = self.latency.iter().enumerate().map(|(i, count)| (i.to_string(), *count));
        let pairs = self.fields().map(|(name, value)| (name.to_owned(), value)).chain(buckets);
        let pairs = pairs.filter(|(_, value)| *value > 0);
        pairs.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
    }

    fn with_percentiles(mut self) -> Self {
        self.latency
            .truncate(self.latency.iter().rposition(|count| *count > 0).map_or(0, |last| last + 1));
        let total: u64 = self.latency.iter().sum();
        [self.fault_p50_ns, self.fault_p90_ns, self.fault_p99_ns, self.fault_max_ns] =
            [50, 90, 99, 100].map(|percent: u64| {
                let mut seen = 0;
                let reached = self.latency_histogram().find(|(_, count)| {
                    seen += count;
                    seen * 100 >= total * percent
                });
                reached.map_or(0, |(end, _)| end)
            });
        self
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |nanos: u64| Nanos(nanos as f64);
        writeln!(
            f,
            "memory      peak {} of a {} cap; {} touched, {} stored",
            Bytes(self.peak_resident_bytes),
            Bytes(self.cap_bytes),
            Bytes(self.touched_bytes),
            Bytes(self.stored_bytes),
        )?;
        writeln!(
            f,
            "faults      {} ({} major, {} minor, {} zero); {} tracking traps",
            self.faults,
            self.major_faults,
            self.minor_faults,
            self.zero_faults,
            self.tracking_traps,
        )?;
        writeln!(
            f,
            "evictions   {} ({} written back, {} reclaimed without I/O)",
            self.evictions, self.writebacks, self.reclaims,
        )?;
        writeln!(
            f,
            "read-ahead  {} pages ({} used, {} wasted)",
            self.readahead_pages, self.readahead_used, self.readahead_wasted,
        )?;
        write!(f, "stall       {}", time(self.stall_ns))?;
        if self.wall_stall_ns < self.stall_ns - self.stall_ns / 100 {
            write!(f, " of thread time in {} of wall time", time(self.wall_stall_ns))?;
        }
        writeln!(
            f,
            " ({} waiting for I/O, {} trapping, {} in the pager)",
            time(self.io_stall_ns),
            time(self.delivery_stall_ns),
            time(self.pager_stall_ns),
        )?;
        write!(
            f,
            "latency     a fault takes {} (median), {} (p99), {} (worst)",
            time(self.fault_p50_ns),
            time(self.fault_p99_ns),
            time(self.fault_max_ns),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_a_quarter_above_the_truth() {
        let counters = Counters::zeroed();
        (1..=1000).for_each(|micros| counters.record_latency(micros * 1000));
        let stats = counters.snapshot();
        for (got, truth) in [(stats.fault_p50_ns, 500_000), (stats.fault_p99_ns, 990_000)] {
            assert!((truth..=truth * 5 / 4).contains(&got), "{got} for {truth}");
        }
    }

    #[test]
    fn since_subtracts_totals_and_keeps_levels() {
        let counters = Counters::zeroed();
        counters.faults.add(3);
        counters.resident_bytes.set(10);
        counters.record_latency(1_000_000);
        let earlier = counters.snapshot();
        counters.faults.add(4);
        counters.record_latency(100);
        let change = counters.snapshot().since(&earlier);
        assert_eq!((change.faults, change.resident_bytes, change.fault_max_ns), (4, 10, 112));
    }
}
