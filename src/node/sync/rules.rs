//! Section 4.3 for one entry: how a neighbour's version stands to ours.
//!
//! Node Hashes, Node States and the extension's lists and names are all judged by this one rule.

use core::net::SocketAddr;

use crate::wall::{Entry, OWN, Slot, Wall};
use crate::wire::{NodeId, Seqno, Summary};

/// A Node State that has arrived.
pub(in crate::node) struct Offer<'a> {
    pub summary: Summary,
    pub data: &'a [u8],
    pub sender: SocketAddr,
    /// Whether its sender speaks the extension, which orders two versions of one seqno.
    pub breaks_ties: bool,
}

/// What a neighbour's version of an entry means for us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::node) enum Standing {
    /// We hold the same version, so there is nothing to do.
    Same(Slot),
    /// Ours is newer, so the neighbour should be sent it.
    TheirsOlder(Slot),
    /// It would change our wall, so we should have it.
    Wanted,
    /// It differs, but the seqnos are equal or half the circle apart. Neither replaces the other.
    Unordered(Slot),
    /// Its id is new, and the wall is full.
    NoRoom,
    /// Its id is blocked, or not one that the filter keeps.
    Unwanted,
}

/// Judges the version `seqno` of `id`. `is_same` compares it with the entry that we hold, and
/// `is_blank` says whether it is known to have no data.
pub(in crate::node) fn judge(
    wall: &Wall<'_>,
    id: NodeId,
    seqno: Seqno,
    is_same: impl FnOnce(&Entry) -> bool,
    is_blank: impl FnOnce() -> bool,
) -> Standing {
    match wall.find(id) {
        Some((slot, ours)) if is_same(ours) => Standing::Same(slot),
        Some((slot, ours)) if ours.seqno().is_newer_than(seqno) => Standing::TheirsOlder(slot),
        // Any version of our own entry that is not older makes us take a higher seqno.
        Some((slot, ours)) if slot == OWN || seqno.is_newer_than(ours.seqno()) => Standing::Wanted,
        Some((slot, _)) => Standing::Unordered(slot),
        None if !wall.filter.admits(id) => Standing::Unwanted,
        // On a full wall, only an entry with data takes the place of a blank one.
        None if wall.is_full() && (!wall.has_room() || is_blank()) => Standing::NoRoom,
        None => Standing::Wanted,
    }
}

/// Orders two versions that have the same seqno, between nodes that speak the extension.
///
/// An author that has lost its state can publish both, and then may never meet the other one. So
/// one is made to win, and spreads: if it is not the author's, the author overtakes it. The longer
/// data wins, because some implementations cut data short.
pub(in crate::node) fn break_tie(
    wall: &Wall<'_>,
    slot: Slot,
    theirs: Summary,
    data: &[u8],
) -> Standing {
    match wall.at(slot).filter(|ours| ours.seqno() == theirs.seqno) {
        Some(ours) if (ours.data().len(), ours.hash()) < (data.len(), theirs.hash) => {
            Standing::Wanted
        }
        Some(_) => Standing::TheirsOlder(slot),
        None => Standing::Unordered(slot),
    }
}

/// Whether a version that differs from ours, and that was wanted when it was offered, still is.
pub(super) fn is_wanted(wall: &Wall<'_>, id: NodeId, seqno: Seqno) -> bool {
    judge(wall, id, seqno, |_| false, || false) == Standing::Wanted
}
