//! The table of peers, and who gives way when it is full.

use core::net::SocketAddr;

use heapless::Vec;

use super::peer::Peer;
use super::protocol::Protocol;
use crate::Instant;
use crate::base::address;
use crate::node::Route;

/// A node that is reached at two of its addresses has a peer for each pair of ends, because the
/// other side has two sessions with it.
pub(super) struct Table<const N: usize> {
    peers: Vec<Peer, N>,
    /// The latest [`Peer::redeemed`] of those that were evicted. Tokens up to it count as used.
    /// Addresses are spread over `N` of these, or the turnover of a busy table would spoil every
    /// cookie that has a long way to go.
    forgotten: [Instant; N],
    evicted: u64,
}

impl<const N: usize> Table<N> {
    pub const fn new() -> Self {
        Self { peers: Vec::new(), forgotten: [Instant::MIN; N], evicted: 0 }
    }

    /// How many peers have lost their place while they had a session or a handshake.
    pub fn evicted(&self) -> u64 {
        self.evicted
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.peers.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.iter_mut()
    }

    pub fn at(&mut self, remote: SocketAddr) -> impl Iterator<Item = &mut Peer> {
        self.peers.iter_mut().filter(move |peer| peer.route.remote == remote)
    }

    /// Whether `remote` may still bring back a token with this timestamp. Each is good once.
    pub fn is_unused(&self, remote: SocketAddr, issued_at: Instant) -> bool {
        let mut peers = self.iter().filter(|peer| peer.route.remote == remote);
        self.forgotten.get(Self::spread(remote)).is_some_and(|&at| issued_at > at)
            && peers.all(|peer| issued_at > peer.redeemed)
    }

    fn spread(remote: SocketAddr) -> usize {
        let mix = |sum: usize, byte| sum.wrapping_mul(31).wrapping_add(usize::from(byte));
        address::to_bytes(remote).into_iter().fold(0, mix).checked_rem(N).unwrap_or(0)
    }

    /// The peer to carry a packet for `route`: any at that address will do.
    pub fn for_packet(&self, route: Route) -> Option<usize> {
        let peers = self.iter().enumerate().filter(|(_, peer)| peer.route.remote == route.remote);
        let fitness = |peer: &Peer| (peer.key().is_some(), peer.way_out() == route, peer.used_at);
        peers.max_by_key(|(_, peer)| fitness(peer)).map(|(index, _)| index)
    }

    /// The peer for a handshake that came by `route`: one with the same ends, or else one whose
    /// local end is not known yet.
    pub fn for_handshake(&self, route: Route) -> Option<usize> {
        let find = |route: Route| self.iter().position(|peer| peer.route == route);
        find(route).or_else(|| find(route.remote.into()))
    }

    /// The peer that was `found`, or else a new one.
    pub fn get_or_insert(
        &mut self,
        found: Option<usize>,
        now: Instant,
        route: Route,
        inner: &dyn Protocol,
    ) -> Option<&mut Peer> {
        if let Some(index) = found {
            return self.peers.get_mut(index);
        }
        if !self.peers.is_full() {
            self.peers.push(Peer::new(now, route)).ok()?;
            return self.peers.last_mut();
        }
        // However many members pass by, the node's neighbours keep their sessions. An offer
        // has to last for a round trip, however slow.
        let worth = |peer: &Peer| {
            let is_neighbour = inner.is_neighbour(peer.route.remote);
            (is_neighbour, peer.has_offer(), peer.is_active(), peer.used_at)
        };
        let peer = self.peers.iter_mut().min_by_key(|peer| worth(peer))?;
        self.evicted += u64::from(peer.is_active());
        let forgotten = self.forgotten.get_mut(Self::spread(peer.route.remote))?;
        *forgotten = peer.redeemed.max(*forgotten);
        *peer = Peer::new(now, route);
        Some(peer)
    }
}
