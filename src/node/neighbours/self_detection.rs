//! Noticing that a neighbour is this node itself.
//!
//! Packets carry no sender id, so there are two signs: a packet comes from an address at which we
//! receive, or one of our own challenges comes back, as it does through a NAT.

use core::net::SocketAddr;
use core::time::Duration;

use defmt_or_log::info;
use heapless::Vec;

use crate::Instant;
use crate::node::Node;
use crate::node::timing::Earliest;
use crate::wire::NodeId;

const MAX_ADDRESSES: usize = 8;

/// An address may pass to another node, so it is ours only for a while.
const MEMORY: Duration = Duration::from_secs(600);

struct OwnAddress {
    address: SocketAddr,
    seen_at: Instant,
    /// Whether it was a permanent neighbour, which it becomes again once we are no longer sure.
    is_peer: bool,
}

/// Addresses that lead back to us, the one seen longest ago first.
pub(in crate::node) struct OwnAddresses(Vec<OwnAddress, MAX_ADDRESSES>);

impl OwnAddresses {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    pub fn contains(&self, address: SocketAddr, now: Instant) -> bool {
        self.0.iter().any(|own| own.address == address && now < own.seen_at + MEMORY)
    }

    /// Returns whether `address` had not been seen before.
    pub fn remember(&mut self, address: SocketAddr, now: Instant) -> bool {
        let known = self.0.iter().position(|own| own.address == address);
        let is_peer = known.is_some_and(|at| self.0.remove(at).is_peer);
        if self.0.is_full() {
            self.0.remove(self.0.iter().position(|own| !own.is_peer).unwrap_or_default());
        }
        let _ = self.0.push(OwnAddress { address, seen_at: now, is_peer });
        known.is_none()
    }

    pub fn set_peer(&mut self, address: SocketAddr, is_peer: bool) {
        self.0
            .iter_mut()
            .filter(|own| own.address == address)
            .for_each(|own| own.is_peer = is_peer);
    }

    /// A former permanent neighbour that may no longer be this node.
    pub fn take_doubtful_peer(&mut self, now: Instant, next: &mut Earliest) -> Option<SocketAddr> {
        let own =
            self.0.iter_mut().find(|own| own.is_peer && next.is_due(own.seen_at + MEMORY, now))?;
        own.is_peer = false;
        Some(own.address)
    }
}

impl Node<'_> {
    /// Whether the challenge `id` is one of ours. If so, the neighbour that it was sent to is this
    /// node itself.
    pub(super) fn recognise_echo(&mut self, id: NodeId, now: Instant) -> bool {
        let target = self.table.iter().find(|(_, it)| it.proof.secret() == id);
        let target = target.map(|(_, it)| it.address());
        target.map(|target| self.recognise(target, now)).is_some()
    }

    /// `address` is ours, so it is no neighbour.
    pub(super) fn recognise(&mut self, address: SocketAddr, now: Instant) {
        let is_news = self.own_addresses.remember(address, now);
        self.book.remove(address);
        let Some(index) = self.table.place_of(address) else { return };
        if is_news && self.context.log.neighbours(now) {
            info!("neighbour {} is this node itself; dropping it", address);
        }
        self.own_addresses.set_peer(address, self.table.get(index).is_none_or(|it| it.permanent));
        self.vacate(index);
    }
}
