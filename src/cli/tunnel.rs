//! A tool's end of the keyed transport, towards one node.

use std::net::SocketAddr;
use std::time::Duration;

use crate::Instant;
use crate::node::Route;
use crate::noise::{HandshakeStatus, Keys, Protocol, Transport};
use crate::os::clock::Clock;
use crate::os::error::Result;
use crate::os::seed;
use crate::wire::MAX_DATAGRAM;

/// Encrypts a tool's packets, and decrypts the node's. The tool keeps its socket: each method gives
/// `send` the datagrams to put on it.
pub struct Tunnel {
    transport: Box<Transport>,
    node: SocketAddr,
    clock: Clock,
}

/// Lends the transport at most one packet, and takes at most one.
struct Hatch<'a> {
    outgoing: Option<(SocketAddr, &'a [u8])>,
    receive: &'a mut dyn FnMut(&[u8]),
}

impl Protocol for Hatch<'_> {
    fn handle_packet(&mut self, _: Instant, _: Route, packet: &[u8]) {
        (self.receive)(packet);
    }

    fn poll_packet(
        &mut self,
        _: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)> {
        let (node, packet) = self.outgoing.take()?;
        buffer.get_mut(..packet.len())?.copy_from_slice(packet);
        Some((node.into(), packet.len()))
    }

    fn is_neighbour(&self, _: SocketAddr) -> bool {
        false
    }
}

impl Tunnel {
    /// The handshake begins with the first packet.
    pub fn new(node: SocketAddr, keys: &Keys) -> Result<Self> {
        let transport = Transport::boxed(keys.clone(), seed()?);
        Ok(Self { transport, node, clock: Clock::start() })
    }

    /// Sends `packet`, if there is one, after whatever else is due.
    pub fn transmit(&mut self, packet: Option<&[u8]>, send: &mut dyn FnMut(&[u8])) {
        let outgoing = packet.map(|packet| (self.node, packet));
        let (hatch, mut buffer) =
            (&mut Hatch { outgoing, receive: &mut |_| {} }, [0; MAX_DATAGRAM]);
        let now = self.clock.now();
        while let Some(sent) = self.transport.poll_transmit(now, hatch, &mut buffer) {
            send(&buffer[..sent.len]);
        }
    }

    /// Gives `receive` the packet in a datagram from the node, if there is one.
    pub fn handle(
        &mut self,
        datagram: &[u8],
        send: &mut dyn FnMut(&[u8]),
        receive: &mut dyn FnMut(&[u8]),
    ) {
        let (hatch, mut buffer) = (&mut Hatch { outgoing: None, receive }, [0; MAX_DATAGRAM]);
        let (now, route) = (self.clock.now(), self.node.into());
        if let Some(answer) =
            self.transport.handle_datagram(now, route, datagram, hatch, &mut buffer)
        {
            send(&buffer[..answer.len]);
        }
    }

    /// How soon [`Self::transmit`] should be called, even with no packet.
    pub fn timeout(&self) -> Duration {
        self.transport.poll_at().since(self.clock.now())
    }

    /// Whether the node has answered the handshake.
    pub fn is_established(&self) -> bool {
        self.transport.handshake_status(self.node) == HandshakeStatus::Done
    }
}
