//! Where a datagram comes from or goes to.

use core::net::SocketAddr;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The other node.
    pub remote: SocketAddr,
    /// Our end, if the socket tells it. The node then answers from the address that was written
    /// to, and knows that address for its own.
    pub local: Option<SocketAddr>,
}

impl From<SocketAddr> for Route {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// A datagram that `poll_transmit` has written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// Where to send it, and from where.
    pub route: Route,
    /// How many bytes of the buffer it takes.
    pub len: usize,
}

impl Transmit {
    /// A datagram of `len` bytes, to be sent along `route`.
    #[doc(hidden)]
    pub const fn new(route: Route, len: usize) -> Self {
        Self { route, len }
    }
}
