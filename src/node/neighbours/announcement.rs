//! What a node says of itself in the two free bytes of the extension's announcement.
//!
//! Anyone can claim any of it, so it only ever steers a choice or prompts a check.

use crate::wire::{NodeId, extension};

const MARK: u16 = 0x0fff;
const HAS_ROOM: u16 = 0x1000;
const REACHABLE: u16 = 0x2000;
const ALONE: u16 = 0x4000;
const AGES: u16 = 0x8000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::node) struct Announcement(u16);

impl Announcement {
    /// The announcement of a node that is starting, with a mark taken from `random`.
    pub fn new(random: [u8; 2]) -> Self {
        Self(u16::from_be_bytes(random)).with_flags(true, false, true)
    }

    /// Reads the id of a Node State Request.
    #[inline]
    pub fn parse(id: NodeId) -> Option<Self> {
        extension::is_announcement(id).then(|| Self(u16::from_be_bytes([id.0[2], id.0[3]])))
    }

    #[inline]
    pub(super) fn id(self) -> NodeId {
        extension::announcement(self.0.to_be_bytes())
    }

    /// Another announcement, which nearly always differs only in its mark.
    pub(super) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The mark is drawn at each start. Release 0.2.0 tells nodes apart by it, and lends a place in a
    /// full table only to one that is `alone`.
    pub(super) fn with_flags(self, has_room: bool, reachable: bool, alone: bool) -> Self {
        let flag = |is_set, bit| u16::from(is_set) * bit;
        let flags = flag(has_room, HAS_ROOM) | flag(reachable, REACHABLE) | flag(alone, ALONE);
        Self(self.0 & MARK | flags | AGES)
    }

    /// Whether its table has a free place.
    pub(super) fn has_room(self) -> bool {
        self.0 & HAS_ROOM != 0
    }

    /// Whether one of its neighbours came to it from the Internet, as another stranger could.
    pub(super) fn is_reachable(self) -> bool {
        self.0 & REACHABLE != 0
    }

    /// Whether it tells the age of each Node State that it sends, and reads ours.
    #[inline]
    pub fn has_ages(self) -> bool {
        self.0 & AGES != 0
    }
}
