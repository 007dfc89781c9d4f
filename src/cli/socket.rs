//! The socket on which a tool talks to one node.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::sockopt;

use crate::os::error::{Context, Error, Result};

/// Each source port takes one of the node's 15 neighbour slots for 70 s. Trying the same ports
/// first lets a tool be run again and again without filling them. These are above the range that
/// Linux hands out.
const PORTS: Range<u16> = 61_212..61_244;

/// Room for the whole list of a large wall, from a peer that sends it in one burst.
const RECEIVE_BUFFER: usize = 4 << 20;

/// The most sockets that [`wait_readable`] watches: a node has room for no more neighbours.
pub const MAX_SOCKETS: usize = crate::node::MAX_NEIGHBOURS;

/// A non-blocking socket that hears only `node`.
pub fn connect(node: SocketAddr) -> Result<UdpSocket> {
    open(node).context(format_args!("cannot reach {node}"))
}

fn open(node: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if node.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let bind = |port| UdpSocket::bind(SocketAddr::new(any, port));
    // On the node's own port, a socket connected to loopback would hear itself.
    let usual = PORTS.filter(|&port| port != node.port()).find_map(|port| bind(port).ok());
    let socket = usual.map_or_else(|| bind(0), Ok)?;
    socket.connect(node)?;
    socket.set_nonblocking(true)?;
    // A small buffer only costs retries.
    let _ = sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER);
    Ok(socket)
}

/// Waits until some of `sockets` have a datagram or an error, and says which.
pub fn wait_readable<'a>(
    sockets: impl IntoIterator<Item = &'a UdpSocket>,
    timeout: Duration,
) -> [bool; MAX_SOCKETS] {
    let polls = sockets.into_iter().take(MAX_SOCKETS).map(|each| PollFd::new(each, PollFlags::IN));
    let mut polls = heapless::Vec::<_, MAX_SOCKETS>::from_iter(polls);
    // An interrupted wait finds nothing readable, and the caller comes back.
    let _ = poll(&mut polls, timeout.try_into().ok().as_ref());
    std::array::from_fn(|index| polls.get(index).is_some_and(|poll| !poll.revents().is_empty()))
}

/// Why nothing came from `node`, given the last error on its socket.
pub fn no_answer(node: SocketAddr, cause: Option<&io::Error>) -> Error {
    match cause {
        Some(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => {
            Error::new(format_args!("no node is listening on {node}"))
        }
        Some(cause) => Error::new(format_args!("no answer from {node}: {cause}")),
        None => Error::new(format_args!(
            "no answer from {node}: it is down, is behind a firewall, needs a --key-file or already has 15 neighbours"
        )),
    }
}
