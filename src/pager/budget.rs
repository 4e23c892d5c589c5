//! How a cap is divided among frames, buffers and bookkeeping, and the sizes that follow from it.

/// Bytes of the cap set aside for each frame's records, here and in the policy.
const FRAME_RECORDS: usize = 96;
const BUFFER_BYTES: usize = 4 << 20;

/// Sizes in pages, but for `cap`, `page` and `readahead`, which are bytes.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub cap: usize,
    pub page: usize,
    pub readahead: usize,
    pub frames: usize,
    /// Buffers for reads in flight.
    pub buffers: usize,
    /// Victims taken together, and the low watermark of free frames.
    pub batch: usize,
    /// Textbook behaviour: evict only when full, one page at a time, and trap all that matters.
    pub exact: bool,
}

impl Budget {
    pub fn new(cap: usize, page: usize, readahead: usize) -> Self {
        // A power of two, so that it seldom changes with the cap.
        let buffers = 1 << (cap / page / 16).clamp(2, Self::most_buffers(page)).ilog2();
        let frames = ((cap - buffers * page) / (page + FRAME_RECORDS)).min(u32::MAX as usize / 2);
        let batch = (frames / 64).clamp(1, ((1 << 20) / page).max(1));
        Self { cap, page, readahead, frames, buffers, batch, exact: false }
    }

    #[cfg(feature = "cli")]
    pub fn exact(frames: usize, page: usize) -> Self {
        Self {
            cap: (frames + 1) * page,
            page,
            readahead: 0,
            frames,
            buffers: 1,
            batch: 1,
            exact: true,
        }
    }

    pub fn most_buffers(page: usize) -> usize {
        (BUFFER_BYTES / page).max(8)
    }

    /// The high watermark: frames to keep free, being written, or buffered.
    pub fn headroom(&self) -> usize {
        4 * self.batch
    }

    /// The pages one stream asks for at a time. Two such windows can be in flight.
    pub fn stream_window(&self) -> usize {
        (self.readahead / self.page / 2).min(self.frames / 32)
    }

    /// How many of the pages that faults last asked for are safe from eviction.
    pub fn recent(&self) -> usize {
        if self.exact { 0 } else { (self.frames / 4).min(64) }
    }

    /// How many pages stay open for a policy that wants every hit.
    pub fn open_window(&self) -> usize {
        if self.exact { 1 } else { self.frames / 4 }
    }

    /// How many pages may be pinned at once.
    pub fn pinnable(&self) -> usize {
        self.cap / self.page / 2
    }
}
