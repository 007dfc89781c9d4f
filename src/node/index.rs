//! Names for the places of the neighbour table, and sets of them.

/// The size of the neighbour table (section 4.2).
pub const MAX_NEIGHBOURS: usize = 15;

/// Where a neighbour is in the table. It does not change while the neighbour stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NeighbourIndex(u8);

impl NeighbourIndex {
    #[inline]
    pub fn at(position: u8) -> Self {
        debug_assert!(usize::from(position) < MAX_NEIGHBOURS);
        Self(position)
    }

    #[inline]
    pub fn position(self) -> usize {
        self.0.into()
    }
}

/// A set of neighbours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct NeighbourSet(u16);

impl NeighbourSet {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << MAX_NEIGHBOURS) - 1);

    pub fn contains(self, index: NeighbourIndex) -> bool {
        self.0 & 1 << index.0 != 0
    }

    /// Returns whether the set changed.
    pub fn insert(&mut self, index: NeighbourIndex) -> bool {
        let absent = !self.contains(index);
        self.0 |= 1 << index.0;
        absent
    }

    /// Returns whether the set changed.
    pub fn remove(&mut self, index: NeighbourIndex) -> bool {
        let present = self.contains(index);
        self.0 &= !(1 << index.0);
        present
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn len(self) -> u32 {
        self.0.count_ones()
    }

    pub fn iter(self) -> impl Iterator<Item = NeighbourIndex> {
        self.iter_after(NeighbourIndex(MAX_NEIGHBOURS as u8))
    }

    /// The members, starting after `last` and going round.
    pub fn iter_after(self, last: NeighbourIndex) -> impl Iterator<Item = NeighbourIndex> {
        let start = last.0 + 1;
        let mut left = self.0.rotate_right(start.into());
        core::iter::from_fn(move || {
            let offset = (left != 0).then(|| left.trailing_zeros() as u8)?;
            left &= left - 1;
            Some(NeighbourIndex((start + offset) % u16::BITS as u8))
        })
    }
}

impl FromIterator<NeighbourIndex> for NeighbourSet {
    fn from_iter<I: IntoIterator<Item = NeighbourIndex>>(members: I) -> Self {
        Self(members.into_iter().fold(0, |set, index| set | 1 << index.0))
    }
}
