//! How a cap is divided among frames, buffers and bookkeeping, and the sizes that follow from it.

use super::pace::Pipeline;
use crate::store::storage::STRIPE_BYTES;

/// Bytes of the cap set aside for each frame's records, here and in the policy.
const FRAME_RECORDS: usize = 96;
const BUFFER_BYTES: usize = 4 << 20;
/// The most bytes in one transfer, unless a page is larger.
const RUN_BYTES: usize = 1 << 20;
/// Pages this far apart in the swap file are read in one transfer, with what lies between them.
const NEAR_BYTES: usize = 24 << 10;
/// The most in one extent of compressed pages. A cloud volume takes about as long over this as over one operation.
pub const EXTENT_BYTES: usize = 64 << 10;
/// How much a scan may skip and still be followed.
const SKIP_BYTES: usize = 64 << 10;

/// What so many bytes of frames take of a cap.
pub fn with_records(bytes: u64, page_size: u64) -> u64 {
    bytes + bytes / page_size * FRAME_RECORDS as u64
}

/// The bytes of frames that take so much of a cap.
#[cfg(feature = "cli")]
pub fn without_records(bytes: u64, page_size: u64) -> u64 {
    bytes / (page_size + FRAME_RECORDS as u64) * page_size
}

/// Sizes in pages, unless they are named as bytes.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub cap_bytes: usize,
    pub page_size: usize,
    pub readahead_bytes: usize,
    pub frames: usize,
    /// Buffers for transfers in flight.
    pub buffers: usize,
    /// Victims taken together, and the unit of the watermarks.
    pub batch: usize,
    /// Textbook behaviour: evict only when full, one page at a time, and trap all that matters.
    pub exact: bool,
    pub pipeline: Pipeline,
}

impl Budget {
    pub fn new(cap_bytes: usize, page_size: usize, readahead_bytes: usize) -> Self {
        Self::with_pipeline(cap_bytes, page_size, readahead_bytes, Pipeline::Wide)
    }

    pub fn with_pipeline(
        cap_bytes: usize,
        page_size: usize,
        readahead_bytes: usize,
        pipeline: Pipeline,
    ) -> Self {
        // A power of two, so that it seldom changes with the cap.
        let buffers =
            pipeline.scale(cap_bytes / page_size / 16).clamp(2, Self::most_buffers(page_size));
        let buffers = 1 << buffers.ilog2();
        let frames = (cap_bytes - buffers * page_size) / (page_size + FRAME_RECORDS);
        let frames = frames.min(u32::MAX as usize / 2);
        let batch = pipeline.scale(frames / 64).clamp(1, (RUN_BYTES / page_size).max(1));
        Self {
            cap_bytes,
            page_size,
            readahead_bytes,
            frames,
            buffers,
            batch,
            exact: false,
            pipeline,
        }
    }

    #[cfg(feature = "cli")]
    pub fn exact(frames: usize, page_size: usize) -> Self {
        let cap_bytes = (frames + 1) * page_size;
        Self {
            cap_bytes,
            page_size,
            readahead_bytes: 0,
            frames,
            buffers: 1,
            batch: 1,
            exact: true,
            pipeline: Pipeline::Wide,
        }
    }

    /// A cap under which so many bytes of frames fit.
    pub fn cap_for(bytes: usize, page_size: usize) -> usize {
        with_records(bytes as u64, page_size as u64) as usize + (bytes / 14).min(BUFFER_BYTES)
    }

    /// What a frame takes of the cap.
    pub fn frame_bytes(&self) -> usize {
        self.page_size + FRAME_RECORDS
    }

    pub fn most_buffers(page_size: usize) -> usize {
        (BUFFER_BYTES / page_size).max(8)
    }

    /// The pages in so many bytes, and at least one.
    pub fn pages_in(&self, bytes: usize) -> usize {
        (bytes / self.page_size).max(1)
    }

    pub fn longest_run(&self) -> usize {
        self.pages_in(RUN_BYTES)
    }

    pub fn stripe(&self) -> usize {
        self.pages_in(STRIPE_BYTES)
    }

    pub fn extent_slots(&self) -> usize {
        self.pages_in(EXTENT_BYTES)
    }

    pub fn near(&self) -> usize {
        self.pages_in(NEAR_BYTES)
    }

    pub fn scan_slack(&self) -> usize {
        self.pages_in(SKIP_BYTES)
    }

    /// The high watermark: frames to keep free, or on their way to being free.
    pub fn headroom(&self) -> usize {
        5 * self.batch
    }

    /// The most pages that the tracker closes together.
    pub fn close_batch(&self) -> usize {
        (self.frames / 128).clamp(1, self.longest_run())
    }

    /// The pages one stream asks for at a time. Two such windows can be in flight.
    pub fn stream_window(&self) -> usize {
        (self.readahead_bytes / self.page_size / 2).min(self.pipeline.scale(self.frames / 32))
    }

    /// How many of the pages that faults last asked for are safe from eviction.
    pub fn recent(&self) -> usize {
        if self.exact { 0 } else { (self.frames / 4).min(64) }
    }

    /// How many pages stay open for a policy that wants every hit.
    pub fn open_window(&self) -> usize {
        if self.exact { 1 } else { self.frames / 4 }
    }

    /// How many pages all system calls together may hold.
    pub fn holdable(&self) -> usize {
        self.cap_bytes / self.page_size / 4
    }

    /// How many pages may be pinned at once.
    pub fn pinnable(&self) -> usize {
        self.cap_bytes / self.page_size / 2
    }
}
