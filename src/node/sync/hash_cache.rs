//! Our network hash, computed only when it is needed, and what another node's says about it.

use heapless::HistoryBuf;

use crate::Instant;
use crate::node::context::Context;
use crate::wall::{NONE, OWN, Order, Version, Wall};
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
    /// In each order, with our own entry and without.
    cached: [[Option<NetworkHash>; 2]; 2],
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
        self.get(wall, Order::Bytewise, true).0
    }

    pub fn ours(
        &mut self,
        wall: &mut Wall<'_>,
        order: Order,
        now: Instant,
        context: &mut Context,
    ) -> NetworkHash {
        charged(self.get(wall, order, true), now, context)
    }

    /// A hash of the wall, and how many entries had to be hashed or sorted for it.
    fn get(&mut self, wall: &mut Wall<'_>, order: Order, with_own: bool) -> (NetworkHash, usize) {
        if self.version != wall.version() {
            self.version = wall.version();
            self.cached = [[None; 2]; 2];
        }
        let [bytewise, little_endian] = &mut self.cached;
        let [whole, without_own] = if order == Order::Bytewise { bytewise } else { little_endian };
        let (cached, except) = if with_own { (whole, NONE) } else { (without_own, OWN) };
        if let Some(hash) = *cached {
            return (hash, 0);
        }
        let entries = wall.len() + wall.unsorted(order);
        let hash = *cached.insert(wall.hash(order, except));
        if with_own {
            self.known.write(hash);
        }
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
        // A wall that lacks only our entry is what we see right after joining.
        let guesses = [(Verdict::Same, true), (Verdict::NothingNew, false)];
        for (verdict, with_own) in guesses.into_iter().take(wall.len()) {
            for &order in orders {
                if charged(self.get(wall, order, with_own), now, context) == theirs {
                    return (verdict, Some(order));
                }
            }
        }
        (if self.known.contains(&theirs) { Verdict::NothingNew } else { Verdict::Different }, None)
    }
}

fn charged(hashed: (NetworkHash, usize), now: Instant, context: &mut Context) -> NetworkHash {
    let (hash, entries) = hashed;
    context.count_hashing(entries, now);
    context.stats.wall_hashes += u64::from(entries > 0);
    hash
}
