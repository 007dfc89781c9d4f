//! Finding the entries that have left a wall, for a reader that is told which are still there.

use std::collections::HashMap;
use std::mem;

use crate::wire::{NodeId, Seqno};

/// The entries that a reader has been given, with their latest seqnos.
#[derive(Debug, Default)]
pub struct Roll {
    /// Those that the call under way has not named, which between calls is all of them.
    uncalled: HashMap<NodeId, Seqno>,
    called: HashMap<NodeId, Seqno>,
}

impl Roll {
    pub fn insert(&mut self, id: NodeId, seqno: Seqno) {
        self.uncalled.insert(id, seqno);
    }

    /// Takes one part of a roll call. If that `completes` it, returns the entries that have left.
    pub fn answer(&mut self, present: &[NodeId], completes: bool) -> Vec<(NodeId, Seqno)> {
        self.called.extend(present.iter().filter_map(|id| self.uncalled.remove_entry(id)));
        if !completes {
            return Vec::new();
        }
        Vec::from_iter(mem::replace(&mut self.uncalled, mem::take(&mut self.called)))
    }
}
