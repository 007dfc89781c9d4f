//! The peers that a search has been told of. Any node can make peers up, so when there are too many
//! the closest nodes are believed first, and no one of them may take more than its share.

use core::net::SocketAddr;

use heapless::Vec;

use crate::base::address;

/// The most peers that one pass of a search reports.
const MAX_PEERS: usize = 256;

/// Numbers the nodes that have answered in one pass.
pub type Source = u16;

/// This node, whose store holds what was announced to it.
pub const OURSELVES: Source = 0;

/// One of the closest nodes that have answered so far.
#[derive(Clone, Copy)]
pub struct CloseSource {
    pub source: Source,
    /// Whether its id follows BEP 42.
    pub compliant: bool,
}

#[derive(Clone, Copy)]
struct Peer {
    address: [u8; 18],
    /// The closest node that named it, and the closest compliant one. Of all that named it, one of
    /// these two is the last to be displaced by closer nodes.
    sources: [Source; 2],
    /// Whether no source is among the closest nodes, where announcements are made.
    from_afar: bool,
    /// How many peers a source named before this one.
    position: u8,
}

impl Peer {
    /// Lower is better.
    fn rank(&self) -> (bool, u8) {
        (self.from_afar, self.position)
    }

    /// Takes the better of two namings of one peer.
    fn merge(&mut self, other: Self, closest: &[CloseSource]) {
        let named_by = [self.sources, other.sources];
        let mut close = closest.iter().filter(|it| named_by.as_flattened().contains(&it.source));
        if let Some(first) = close.clone().next() {
            self.sources =
                [first, close.find(|it| it.compliant).unwrap_or(first)].map(|it| it.source);
        }
        (self.from_afar, self.position) = self.rank().min(other.rank());
    }
}

pub struct Peers {
    peers: Vec<Peer, MAX_PEERS>,
    /// How many of them the caller has been told of.
    reported: usize,
}

impl Peers {
    pub const NONE: Self = Self { peers: Vec::new(), reported: 0 };

    pub fn clear(&mut self) {
        self.peers.clear();
        self.reported = 0;
    }

    /// Adds the peers that one node named. `closest` has the closest source first.
    pub fn add(
        &mut self,
        source: Source,
        named: impl Iterator<Item = SocketAddr>,
        closest: &[CloseSource],
    ) {
        let from_afar =
            |sources: [Source; 2]| !closest.iter().any(|it| sources.contains(&it.source));
        self.peers.iter_mut().for_each(|peer| peer.from_afar = from_afar(peer.sources));
        let sources = [source; 2];
        let from_afar = from_afar(sources);
        for (position, address) in (0..=u8::MAX).zip(named.map(address::to_bytes)) {
            self.insert(Peer { address, sources, from_afar, position }, closest);
        }
    }

    fn insert(&mut self, peer: Peer, closest: &[CloseSource]) {
        if let Some(same) = self.peers.iter_mut().find(|known| known.address == peer.address) {
            same.merge(peer, closest);
        } else if self.peers.push(peer).is_err() {
            let worst = self.peers.iter_mut().skip(self.reported).max_by_key(|known| known.rank());
            if let Some(worst) = worst.filter(|worst| peer.rank() < worst.rank()) {
                *worst = peer;
            }
        }
    }

    pub fn has_unreported(&self) -> bool {
        self.reported < self.peers.len()
    }

    /// The best peer that the caller has not been told of.
    pub fn report(&mut self) -> Option<SocketAddr> {
        let unreported = self.peers.get_mut(self.reported..)?;
        let (best, &peer) = unreported.iter().enumerate().min_by_key(|(_, peer)| peer.rank())?;
        unreported.get_mut(..=best)?.rotate_right(1);
        self.reported += 1;
        Some(address::from_bytes(peer.address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named_by(source: Source) -> impl Iterator<Item = SocketAddr> {
        (0..100).map(move |n| ([10, 0, 0, n], source).into())
    }

    /// Only sources with even numbers are compliant.
    fn close(sources: impl IntoIterator<Item = Source>) -> std::vec::Vec<CloseSource> {
        sources
            .into_iter()
            .map(|source| CloseSource { source, compliant: source % 2 == 0 })
            .collect()
    }

    #[test]
    fn a_peer_is_close_for_as_long_as_any_node_that_named_it() {
        for last_to_stay in [1, 2] {
            let mut peers = Peers::NONE;
            for source in [4, 1, 2, 3] {
                peers.add(source, named_by(9).take(1), &close(1..=4));
            }
            peers.add(5, core::iter::empty(), &close([last_to_stay]));
            assert!(!peers.peers[0].from_afar, "{last_to_stay}");
        }
    }

    #[test]
    fn the_closest_nodes_share_the_room_and_far_ones_get_what_is_left() {
        for (closest, shares) in [(5..=6, [100, 100]), (3..=6, [64, 64])] {
            let mut peers = Peers::NONE;
            // Each node is among the closest when it answers, until closer ones have.
            for source in 1..=6 {
                peers.add(source, named_by(source), &close(closest.clone().chain([source])));
            }
            peers.add(7, named_by(7), &close(closest.clone()));
            let all: std::vec::Vec<_> = core::iter::from_fn(|| peers.report()).collect();
            let share = |source| all.iter().filter(|peer| peer.port() == source).count();
            assert_eq!((all.len(), [5, 6].map(share)), (MAX_PEERS, shares));
            assert!(all.is_sorted_by_key(|peer| !closest.contains(&peer.port())));
        }
    }
}
