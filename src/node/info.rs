//! What a node tells its user about a neighbour.

use core::net::SocketAddr;

use super::Node;
use super::neighbours::Place;
use super::sync::state::Agreement;
use crate::Instant;
use crate::wall::Order;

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
    /// Always `None`: each address of a node is a neighbour of its own.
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

impl Node<'_> {
    /// The neighbour table.
    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourInfo> {
        self.table.places().filter_map(|(index, place)| match place {
            Place::Free => None,
            Place::Reserved(peer) => Some(NeighbourInfo {
                address: peer.address,
                permanent: true,
                proven: true,
                live: false,
                chosen: true,
                silent_since: match peer.referred_at {
                    Some(_) => None,
                    None => peer.last_heard.or(Some(peer.added_at)),
                },
                referred_at: peer.referred_at,
                same_as: None,
                last_heard: peer.last_heard,
                agreement: Agreement::Syncing,
                little_endian: false,
                extended: false,
                slowed_to: None,
                max_datagram: self.sender.max_datagram,
                backlog: 0,
                bytes_in: peer.bytes_in,
                bytes_out: peer.bytes_out,
            }),
            Place::Taken(neighbour) => Some(NeighbourInfo {
                address: neighbour.address(),
                permanent: neighbour.permanent,
                proven: neighbour.is_live(),
                live: neighbour.is_live(),
                chosen: neighbour.is_chosen(),
                silent_since: None,
                referred_at: None,
                same_as: None,
                last_heard: Some(neighbour.last_heard),
                agreement: neighbour.sync.reconciler.agreement(),
                little_endian: neighbour.sync.order == Order::LittleEndian,
                extended: neighbour.is_extended(),
                slowed_to: neighbour.send.path.rate(),
                max_datagram: neighbour.send.path.max_datagram(),
                backlog: self.sender.backlog(index, &neighbour.send, &self.wall),
                bytes_in: neighbour.bytes_in,
                bytes_out: neighbour.bytes_out,
            }),
        })
    }
}
