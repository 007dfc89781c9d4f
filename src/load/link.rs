//! One neighbour's way to the node: a socket that may segment, under a tunnel if there is a key.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use crate::cli::socket;
use crate::cli::tunnel::Tunnel;
use crate::noise::{Keys, OVERHEAD};
use crate::os::error::Result;
use crate::os::sys::load::set_segment_size;
use crate::wire::MAX_DATAGRAM;

pub struct Link {
    sender: Sender,
    tunnel: Option<Tunnel>,
    /// The length of a packet of requests.
    size: usize,
    /// Encrypted packets of requests, end to end.
    sealed: Vec<u8>,
}

struct Sender {
    socket: UdpSocket,
    /// The length of a datagram of requests.
    size: usize,
    /// Whether the system cuts what we send into datagrams of that length.
    segmenting: bool,
}

impl Link {
    /// A link for packets of `size` bytes, which uses UDP_SEGMENT if asked to and able to.
    pub fn open(node: SocketAddr, keys: Option<&Keys>, size: usize, segment: bool) -> Result<Self> {
        let tunnel = keys.map(|keys| Tunnel::new(node, keys)).transpose()?;
        let (socket, on_the_wire) = (socket::connect(node)?, size + keys.map_or(0, |_| OVERHEAD));
        let segmenting = segment && set_segment_size(&socket, on_the_wire as u16).is_ok();
        let sender = Sender { socket, size: on_the_wire, segmenting };
        Ok(Self { sender, tunnel, size, sealed: Vec::new() })
    }

    pub fn socket(&self) -> &UdpSocket {
        &self.sender.socket
    }

    /// Whether packets can leave at once. If not, it asks for a session.
    pub fn connect(&mut self) -> bool {
        let is_ready = self.tunnel.as_ref().is_none_or(Tunnel::is_established);
        if !is_ready {
            self.send(&[]);
        }
        is_ready
    }

    /// The packet in a datagram from the node, or no bytes if there is none.
    pub fn packet<'a>(
        &mut self,
        datagram: &'a [u8],
        buffer: &'a mut [u8; MAX_DATAGRAM],
    ) -> &'a [u8] {
        let Some(tunnel) = &mut self.tunnel else { return datagram };
        let mut len = 0;
        tunnel.handle(datagram, &mut |answer| self.sender.send(answer), &mut |packet| {
            len = packet.len();
            buffer[..len].copy_from_slice(packet);
        });
        &buffer[..len]
    }

    /// Sends one packet, of any length.
    pub fn send(&mut self, packet: &[u8]) {
        match &mut self.tunnel {
            None => self.sender.send(packet),
            Some(tunnel) => {
                tunnel.transmit(Some(packet), &mut |datagram| self.sender.send(datagram))
            }
        }
    }

    /// Sends the packets of requests that lie end to end in `packets`, and whatever the tunnel has
    /// due. Returns how many packets left.
    pub fn send_all(&mut self, packets: &[u8]) -> usize {
        let Self { sender, tunnel: Some(tunnel), size, sealed } = self else {
            return self.sender.send_all(packets);
        };
        sealed.clear();
        for packet in packets.chunks(*size).map(Some).chain([None]) {
            tunnel.transmit(packet, &mut |datagram| match datagram.len() == sender.size {
                true => sealed.extend_from_slice(datagram),
                false => sender.send(datagram),
            });
        }
        sender.send_all(sealed)
    }
}

impl Sender {
    /// An error is one more loss.
    fn send(&self, datagram: &[u8]) {
        let would_be_cut = self.segmenting && datagram.len() > self.size;
        if would_be_cut {
            let _ = set_segment_size(&self.socket, 0);
        }
        let _ = self.socket.send(datagram);
        if would_be_cut {
            let _ = set_segment_size(&self.socket, self.size as u16);
        }
    }

    fn send_all(&mut self, datagrams: &[u8]) -> usize {
        if self.segmenting && !datagrams.is_empty() {
            match self.socket.send(datagrams) {
                Ok(_) => return datagrams.len() / self.size,
                Err(error) if !cannot_segment(&error) => return 0,
                Err(_) => {
                    self.segmenting = false;
                    let _ = set_segment_size(&self.socket, 0);
                }
            }
        }
        datagrams.chunks(self.size).filter(|datagram| self.socket.send(datagram).is_ok()).count()
    }
}

/// Linux accepts the option, then refuses to send, on a route without checksum offload.
fn cannot_segment(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE))
}
