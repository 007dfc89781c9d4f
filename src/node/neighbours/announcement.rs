//! What a node says of itself in the two free bytes of the extension's announcement.
//!
//! Anyone can claim any of it, so it only steers whom we name and whether we tell ages.

use crate::wire::{NodeId, extension};

const MARK: u16 = 0x0fff;
const HAS_ROOM: u16 = 0x1000;
const REACHABLE: u16 = 0x2000;
const WANTS_PLACE: u16 = 0x4000;
const AGES: u16 = 0x8000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::node) struct Announcement(u16);

impl Announcement {
    /// The announcement of a node that is starting, with a mark taken from `random`.
    pub fn new(random: [u8; 2]) -> Self {
        Self(u16::from_be_bytes(random)).with_flags(true, false)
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

    /// The mark is drawn at each start. Only release 0.2.0 reads it.
    pub(super) fn with_flags(self, has_room: bool, reachable: bool) -> Self {
        let flag = |is_set, bit| u16::from(is_set) * bit;
        Self(self.0 & MARK | flag(has_room, HAS_ROOM) | flag(reachable, REACHABLE) | AGES)
    }

    /// The announcement of a greeting, without which a full node of release 0.2.0 lends no place.
    pub(super) fn wanting_place(self) -> Self {
        Self(self.0 | WANTS_PLACE)
    }

    /// Whether its table has a free place.
    pub(super) fn has_room(self) -> bool {
        self.0 & HAS_ROOM != 0
    }

    /// Whether one of its neighbours came to it from the Internet, as another stranger could.
    pub(super) fn is_reachable(self) -> bool {
        self.0 & REACHABLE != 0
    }

    /// Whether it wants the ages of our Node States.
    #[inline]
    pub fn reads_ages(self) -> bool {
        self.0 & AGES != 0
    }
}
