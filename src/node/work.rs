//! The bound on the processor time that other nodes can make this one spend on its whole wall.

use core::time::Duration;

use crate::Instant;
use crate::base::bucket::{Bucket, Rate};

/// The most entries that are hashed, sorted or read for fingerprints, whatever arrives: so many a
/// second, and so many beyond that at once.
#[doc(hidden)]
pub const WORK_LIMIT: (u64, u64) = (500_000 + 62_500, (4 + 2 + 3) << 16);

/// Entries read for fingerprints, asking and answering together. The burst covers one comparison of
/// the largest wall, and the requests that are under way may overdraw it by two walls.
const SCANS: Rate = Rate::per_second(500_000, 4 << 16);

/// The rest that each hashed or sorted entry earns, before a changed wall is hashed again. One
/// version of the wall takes three passes at most.
const REST_PER_HASHED_ENTRY: Duration = Duration::from_micros(16);

pub(super) struct Work {
    scans: Bucket,
    hashes_at: Instant,
}

impl Work {
    pub const fn new() -> Self {
        Self { scans: Bucket::FULL, hashes_at: Instant::MIN }
    }

    /// When entries may next be read for fingerprints.
    pub fn scans_at(&self) -> Instant {
        self.scans.ready_at(SCANS, 1)
    }

    /// When a changed wall may next be hashed.
    pub fn hashes_at(&self) -> Instant {
        self.hashes_at
    }

    pub fn charge_scan(&mut self, entries: usize, now: Instant) {
        self.scans.spend(SCANS, now, entries as u32);
    }

    pub fn charge_hashing(&mut self, entries: usize, now: Instant) {
        self.hashes_at = self.hashes_at.max(now) + REST_PER_HASHED_ENTRY * entries as u32;
    }
}
