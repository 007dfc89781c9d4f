//! What every part of the node may use.

use super::log::LogLimits;
use super::stats::Stats;
use super::work::Work;
use crate::Instant;
use crate::base::random::Random;

pub(super) struct Context {
    pub random: Random,
    pub stats: Stats,
    pub log: LogLimits,
    pub work: Work,
}

impl Context {
    pub fn new(seed: [u8; 32]) -> Self {
        let (stats, log) = (Stats::default(), LogLimits::new());
        Self { random: Random::new(seed), stats, log, work: Work::new() }
    }

    /// So many `entries` have been read for fingerprints.
    pub fn count_scan(&mut self, entries: usize, now: Instant) {
        self.work.charge_scan(entries, now);
        self.stats.entries_read += entries as u64;
    }

    /// So many `entries` have been hashed or sorted.
    pub fn count_hashing(&mut self, entries: usize, now: Instant) {
        self.work.charge_hashing(entries, now);
        self.stats.entries_read += entries as u64;
    }
}
