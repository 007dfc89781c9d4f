//! What a node tells its user about a neighbour.

use core::net::SocketAddr;

use super::sync::Agreement;
use crate::Instant;

/// What a node knows of one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NeighbourInfo {
    /// Where it is. IPv4 addresses are unmapped.
    pub address: SocketAddr,
    /// Whether it was given to [`Node::add_peer`](super::Node::add_peer), and so never expires.
    pub permanent: bool,
    /// Whether it has shown that it receives our packets, or need not.
    pub proven: bool,
    /// Whether it is proven and has spoken in the last 70 s. Only a live neighbour is sent posts.
    pub live: bool,
    /// Whether it is permanent or answered our greeting, rather than came by itself.
    pub chosen: bool,
    /// For a permanent neighbour that does not answer, when it last spoke or else was added.
    pub silent_since: Option<Instant>,
    /// For a permanent neighbour whose table is full, when it last referred us to others.
    pub referred_at: Option<Instant>,
    /// For a permanent neighbour that is live under another address, that address.
    pub same_as: Option<SocketAddr>,
    /// When it last sent a packet, other than a referral.
    pub last_heard: Option<Instant>,
    /// How its wall stands to ours.
    pub agreement: Agreement,
    /// Whether it sorts ids as little-endian integers.
    pub little_endian: bool,
    /// Whether it speaks the sync extension.
    pub extended: bool,
    /// The bytes a second to which flow control has slowed it. `None` while it gets the full pace.
    pub slowed_to: Option<u32>,
    /// The longest datagram that it is sent, which is less where long ones vanish.
    pub max_datagram: usize,
    /// Bytes that it is owed and has not been sent.
    pub backlog: usize,
    /// Bytes received from it.
    pub bytes_in: u64,
    /// Bytes sent to it.
    pub bytes_out: u64,
}
