//! Our network hash, computed only when it is needed, and what another node's says about it.

use heapless::HistoryBuf;

use crate::Instant;
use crate::node::context::Context;
use crate::wall::{Order, Version, Wall};
use crate::wire::NetworkHash;

/// How many hashes of walls with nothing new for us are remembered.
const KNOWN: usize = 16;

/// How a neighbour's wall stands to ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::node) enum Verdict {
    Same,
    /// It is another wall, but we have all of it that we can take.
    NothingNew,
    Different,
}

#[derive(Default)]
pub(in crate::node) struct HashCache {
    /// The wall that `cached` is for.
    version: Version,
    /// In each order.
    cached: [Option<NetworkHash>; 2],
    /// Walls that we have had, or have read to the end.
    known: HistoryBuf<NetworkHash, KNOWN>,
}

impl HashCache {
    /// When [`Self::ours`] and [`Self::judge`] may be called, within the bound on hashing.
    pub fn ready_at(&self, wall: &Wall<'_>, context: &Context) -> Instant {
        if self.version == wall.version() { Instant::MIN } else { context.work.hashes_at() }
    }

    /// Our hash for the node's user, who is not held to that bound.
    pub fn for_user(&mut self, wall: &mut Wall<'_>) -> NetworkHash {
        self.get(wall, Order::Bytewise).0
    }

    pub fn ours(
        &mut self,
        wall: &mut Wall<'_>,
        order: Order,
        now: Instant,
        context: &mut Context,
    ) -> NetworkHash {
        let (hash, entries) = self.get(wall, order);
        context.count_hashing(entries, now);
        context.stats.wall_hashes += u64::from(entries > 0);
        hash
    }

    /// The hash of the wall, and how many entries had to be hashed or sorted for it.
    fn get(&mut self, wall: &mut Wall<'_>, order: Order) -> (NetworkHash, usize) {
        if self.version != wall.version() {
            self.version = wall.version();
            self.cached = [None; 2];
        }
        let [bytewise, little_endian] = &mut self.cached;
        let cached = if order == Order::Bytewise { bytewise } else { little_endian };
        if let Some(hash) = *cached {
            return (hash, 0);
        }
        let entries = wall.len() + wall.unsorted(order);
        let hash = *cached.insert(wall.hash(order));
        self.known.write(hash);
        (hash, entries)
    }

    /// Remembers that the wall with this hash has nothing more for us.
    pub fn mark_fully_fetched(&mut self, hash: NetworkHash) {
        self.known.write(hash);
    }

    /// Forgets which walls have nothing for us, because we now take more than we did.
    pub fn forget_known(&mut self) {
        self.known.clear();
    }

    /// Compares a neighbour's hash with our wall in each of `orders`. Also returns the order that
    /// matched, which is how the neighbour sorts.
    pub fn judge(
        &mut self,
        wall: &mut Wall<'_>,
        theirs: NetworkHash,
        orders: &[Order],
        now: Instant,
        context: &mut Context,
    ) -> (Verdict, Option<Order>) {
        match orders.iter().find(|&&order| self.ours(wall, order, now, context) == theirs) {
            Some(&order) => (Verdict::Same, Some(order)),
            None if self.known.contains(&theirs) => (Verdict::NothingNew, None),
            None => (Verdict::Different, None),
        }
    }
}
