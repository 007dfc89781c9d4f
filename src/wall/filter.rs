//! Which ids a wall takes: those that the library user's filter keeps, less those that are blocked.

use core::fmt;
use core::panic::RefUnwindSafe;

use heapless::VecView;

use crate::wire::NodeId;

/// The most ids that can be blocked. A smaller [`Storage`](crate::node::Storage) blocks as many as
/// it holds entries.
pub const MAX_BLOCKED: usize = 256;

/// Says which ids to keep, and must always say the same of one id. `&|id| id.0[0] < 16` will do, and
/// `Box::leak` makes one from a closure that captures.
pub type IdFilter = &'static (dyn Fn(NodeId) -> bool + Sync + RefUnwindSafe);

/// Why an id cannot be blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum BlockError {
    /// The list of blocked ids is full.
    Full,
    /// The id is this node's own.
    Myself,
}

impl fmt::Display for BlockError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => {
                write!(f, "the list of blocked ids is full; it holds at most {MAX_BLOCKED}")
            }
            Self::Myself => f.write_str("it is this node's own id"),
        }
    }
}

impl core::error::Error for BlockError {}

pub(crate) struct Filter<'a> {
    pub keeps: Option<IdFilter>,
    /// Sorted.
    blocked: &'a mut VecView<NodeId>,
}

impl<'a> Filter<'a> {
    pub fn new(blocked: &'a mut VecView<NodeId>) -> Self {
        blocked.clear();
        Self { keeps: None, blocked }
    }

    pub fn admits(&self, id: NodeId) -> bool {
        !self.is_blocked(id) && self.keeps.is_none_or(|keeps| keeps(id))
    }

    pub fn is_blocked(&self, id: NodeId) -> bool {
        self.blocked.binary_search(&id).is_ok()
    }

    pub fn blocked(&self) -> &[NodeId] {
        self.blocked
    }

    pub fn block(&mut self, id: NodeId) -> Result<(), BlockError> {
        match self.blocked.binary_search(&id) {
            Ok(_) => Ok(()),
            Err(_) if self.blocked.len() >= MAX_BLOCKED => Err(BlockError::Full),
            Err(rank) => self.blocked.insert(rank, id).map_err(|_| BlockError::Full),
        }
    }

    /// Returns whether `id` was blocked.
    pub fn unblock(&mut self, id: NodeId) -> bool {
        self.blocked.binary_search(&id).map(|rank| self.blocked.remove(rank)).is_ok()
    }
}
