//! What the caller chooses.

use core::fmt;

use crate::wall::IdFilter;
use crate::wire::{NodeId, size};

/// The fastest that Node States and Node Hashes leave, in UDP payload bytes. Below these ceilings,
/// the node slows down towards a neighbour whose link is congested.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Pace {
    /// To each neighbour, one whole wall a second, but from 32,000 to 100,000 bytes a second;
    /// to all together, 110,000. That fits a link of 1 Mbit/s.
    #[default]
    Auto,
    /// This many bytes a second to each neighbour, and twice that to all together.
    Fixed(u32),
    /// As fast as the caller takes them.
    Unlimited,
}

/// The settings of a [`Node`](super::Node).
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The node's id. Keep it across restarts: entries never expire, so each new id leaves one
    /// more on every wall.
    pub id: NodeId,
    /// The most entries to accept, if the [`Storage`](super::Storage) has room for them. The
    /// default is 16,384.
    pub max_entries: usize,
    /// The rate of the token buckets.
    pub pace: Pace,
    /// The bytes that one neighbour may be sent at once after a pause; all together, twice that.
    /// The default is 16,384, and less than 1024 counts as 1024.
    pub burst: u32,
    /// Whether to tell neighbours about their malformed packets. Off by default, because a
    /// Warning makes one implementation exit.
    pub send_warnings: bool,
    /// The longest datagram to write, for a caller that wraps each in a header of its own. The
    /// default and the most is 1023, and less than 896 counts as 896.
    pub max_datagram: usize,
    /// Which ids to keep, for a node too small for the whole wall. Other entries are neither stored
    /// nor passed on, and our own is always kept. The default, `None`, keeps all.
    pub filter: Option<IdFilter>,
    pub(super) seed: [u8; 32],
}

impl Config {
    /// The default settings. `seed` must be secret, random and new at each start: the node's
    /// challenges come from it.
    pub fn new(id: NodeId, seed: [u8; 32]) -> Self {
        Self {
            id,
            max_entries: 16_384,
            pace: Pace::Auto,
            burst: 16_384,
            send_warnings: false,
            max_datagram: size::MAX_SENT,
            filter: None,
            seed,
        }
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("id", &self.id)
            .field("max_entries", &self.max_entries)
            .field("pace", &self.pace)
            .field("burst", &self.burst)
            .field("send_warnings", &self.send_warnings)
            .field("max_datagram", &self.max_datagram)
            .finish_non_exhaustive()
    }
}
