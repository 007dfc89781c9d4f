//! What may be sent to one neighbour at one moment.

use core::time::Duration;

use crate::Instant;
use crate::base::route::Route;
use crate::wall::{Age, Entry};

/// A version that is younger than this may be sent without its age.
const JUST_POSTED: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct Link {
    pub route: Route,
    /// The longest datagram.
    pub limit: usize,
    /// The longest datagram that entries and their hashes may fill.
    pub bulk_limit: usize,
    pub proven: bool,
    /// Whether its latest packet announced the extension.
    pub extended: bool,
    /// Whether that was recent enough for extension TLVs to be sent.
    pub takes_extension: bool,
    /// Whether it takes a Node State that comes with no age for one that has just been posted.
    pub reads_ages: bool,
}

impl Link {
    /// Whether long datagrams carry probes. Loopback has no path to be measured.
    #[inline]
    pub fn is_probed(&self) -> bool {
        self.proven && !self.route.remote.ip().is_loopback()
    }

    /// Whether `entry` can be sent now without seeming younger than it is.
    pub fn can_carry(&self, entry: &Entry, now: Instant) -> bool {
        let is_fresh = |age: Age| age.is_exact() && age.duration() < JUST_POSTED;
        !self.reads_ages || self.takes_extension || is_fresh(entry.age(now))
    }
}
