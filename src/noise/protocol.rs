//! What the transport carries packets for.

use core::net::SocketAddr;
use core::time::Duration;

use crate::Instant;
use crate::node::{Node, Route};
use crate::wire::{self, MAX_DATAGRAM, Tlv};

/// A Node State that came later than this would seem younger than it is. The hash that follows it
/// has it fetched instead, with its true age.
const STATE_LIFETIME: Duration = Duration::from_secs(2);

/// What speaks through a [`Transport`](super::Transport): a [`Node`], or a tool that reads a wall.
pub trait Protocol {
    /// Takes a packet that a member has sent.
    fn handle_packet(&mut self, now: Instant, route: Route, packet: &[u8]);

    /// Writes the next packet to send, of at most [`MAX_PACKET`](super::MAX_PACKET) bytes, and returns its route and
    /// its length. An empty one is not delivered, but makes sure of a session.
    fn poll_packet(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)>;

    /// Whether the session with `address` should outlast others when the table is full.
    fn is_neighbour(&self, address: SocketAddr) -> bool;

    /// Whether a packet that has waited up to `delay` for a handshake may still be sent.
    #[doc(hidden)]
    fn may_be_delayed(&self, _packet: &[u8], _delay: Duration) -> bool {
        true
    }
}

impl Protocol for Node<'_> {
    fn handle_packet(&mut self, now: Instant, route: Route, packet: &[u8]) {
        self.handle_datagram(now, route, packet);
    }

    fn poll_packet(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)> {
        self.poll_transmit(now, buffer).map(|transmit| (transmit.route, transmit.len))
    }

    fn is_neighbour(&self, address: SocketAddr) -> bool {
        self.neighbours().any(|neighbour| neighbour.address == address)
    }

    fn may_be_delayed(&self, packet: &[u8], delay: Duration) -> bool {
        let is_state = |tlv| matches!(tlv, Ok(Tlv::NodeState(..)));
        delay <= STATE_LIFETIME || !wire::parse(packet).is_ok_and(|mut tlvs| tlvs.any(is_state))
    }
}
