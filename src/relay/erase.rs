//! Erasing another node's entry, for the control socket and for the library.

use std::fmt;

use super::extension::Turn;
use super::id_prefix::{IdPrefix, Mismatch};
use crate::wall::Entry;
use crate::wire::NodeId;

/// Why nothing was erased.
pub enum EraseError {
    Mismatch(Mismatch<IdPrefix>),
    Own(NodeId),
    Stopping,
}

/// Blanks the one entry that `prefix` matches, unless it is blank already, and returns its id.
pub fn erase(prefix: IdPrefix, turn: &mut Turn<'_, '_>) -> Result<NodeId, EraseError> {
    if turn.store.is_closing() {
        return Err(EraseError::Stopping);
    }
    let wall = turn.node.wall();
    // Thousands are erased by their whole ids, which must not each cost a pass over the wall.
    let id = match prefix.whole() {
        Some(id) => prefix.find(wall.get(id).into_iter().map(Entry::id)),
        None => prefix.find(wall.iter().map(Entry::id)),
    };
    let id = id.map_err(EraseError::Mismatch)?;
    if id == turn.node.id() {
        return Err(EraseError::Own(id));
    }
    if turn.node.erase(turn.now, id) {
        turn.store.purge(turn.now);
    }
    Ok(id)
}

impl fmt::Display for EraseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mismatch(mismatch) => mismatch.fmt(f),
            Self::Own(id) => write!(f, "{id} is this node's own entry: post an empty text instead"),
            Self::Stopping => f.write_str("the node is stopping"),
        }
    }
}
