//! What the relay adds to the keyed transport: its log lines and its fields in `status`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use super::fields::Fields;
use super::trace::trace;
use crate::Instant;
use crate::node::{Node, Route};
use crate::noise::{HandshakeStatus, Protocol, Transport};
use crate::wire::MAX_DATAGRAM;

/// A node whose packets are logged as they are inside the encryption.
pub struct Traced<'a, 's>(pub &'a mut Node<'s>);

impl Protocol for Traced<'_, '_> {
    fn handle_packet(&mut self, now: Instant, route: Route, packet: &[u8]) {
        trace("from", route.remote, packet);
        self.0.handle_packet(now, route, packet);
    }

    fn poll_packet(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)> {
        let (route, len) = self.0.poll_packet(now, buffer)?;
        trace("to", route.remote, &buffer[..len]);
        Some((route, len))
    }

    fn is_neighbour(&self, address: SocketAddr) -> bool {
        self.0.is_neighbour(address)
    }

    fn may_be_delayed(&self, packet: &[u8], delay: Duration) -> bool {
        self.0.may_be_delayed(packet, delay)
    }
}

/// The `private` object of `status`.
pub fn status(transport: &Transport, fields: &mut Fields<'_>) -> fmt::Result {
    let stats = transport.stats();
    let counts = [
        ("keys", transport.keys().iter().count() as u64),
        ("sessions", transport.sessions().count() as u64),
        ("old_key_sessions", transport.sessions().filter(|&(_, key)| key > 0).count() as u64),
        ("unauthenticated", stats.unauthenticated),
        ("replayed", stats.replayed),
        ("resets", stats.resets),
        ("handshakes", stats.handshakes),
        ("unanswered", stats.unanswered),
        ("evicted", stats.evicted),
        ("unsent", stats.unsent),
    ];
    fields.object("private", |fields| counts.iter().try_for_each(|(name, n)| fields.value(name, n)))
}

/// The `handshake` field of a neighbour.
pub fn handshake(transport: &Transport, address: SocketAddr) -> &'static str {
    match transport.handshake_status(address) {
        HandshakeStatus::Done => "done",
        HandshakeStatus::Pending => "pending",
        HandshakeStatus::Unanswered => "unanswered",
    }
}
