//! What a program asks of a running relay.

use std::fmt;
use std::net::SocketAddr;

use super::changes::Changes;
use super::error::Error;
use super::mailbox::Requests;
use crate::node::{Node, StoreError};
use crate::os::endpoint::Endpoint;
use crate::relay::Turn;
use crate::relay::erase::erase;
use crate::relay::state::Data;
use crate::wire::{NetworkHash, NodeId, Seqno};

/// A handle on a relay, from [`Builder::open`](super::Builder::open). Its clones may be used from
/// any task or thread.
///
/// Requests are served in order, and only while the relay's [`Driver`](super::Driver) is running.
/// One whose future is dropped may still be carried out.
#[derive(Clone)]
pub struct Relay {
    id: NodeId,
    address: SocketAddr,
    requests: Requests,
}

impl Relay {
    pub(super) fn new(id: NodeId, address: SocketAddr, requests: Requests) -> Self {
        Self { id, address, requests }
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The address of the node's socket, with the port that the system chose if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Replaces the node's entry with up to 192 bytes, and returns its new seqno.
    ///
    /// The post is on the disk before anyone hears of it. If it cannot be saved, it is not made.
    pub async fn post(&self, data: impl AsRef<[u8]>) -> Result<Seqno, Error> {
        let data = data.as_ref();
        let too_long = |_| Error::new(StoreError::TooLong(data.len()));
        self.requests.post(Data::from_slice(data).map_err(too_long)?).await
    }

    /// Blanks another node's entry **on every node**, and returns its id. `id` is in hex: all of a
    /// [`NodeId`], or enough of its first digits to match one entry.
    ///
    /// If the entry's author is alive, it takes the entry back. A blank one is left as it is.
    pub async fn erase(&self, id: &str) -> Result<NodeId, Error> {
        let not_an_id = |error| Error::new(format_args!("cannot erase {id:?}: {error}"));
        let prefix = id.parse().map_err(not_an_id)?;
        self.requests.call(move |turn| erase(prefix, turn)).await?.map_err(Error::new)
    }

    /// Adds a permanent neighbour until the relay stops: an address, or text such as
    /// `"example.org"` or `"[2001:db8::1]:1212"`. The port is 1212 unless one is given.
    ///
    /// It does not wait for the peer to answer. A name is looked up in the background, and again
    /// whenever the peer is silent. A node has room for 15 peers. One whose address is blocked is
    /// kept, and contacted once it is unblocked.
    pub async fn add_peer(&self, peer: impl ToString) -> Result<(), Error> {
        let peer = parse(&peer.to_string())?;
        let added =
            self.requests.call(|turn| turn.peers.add(peer, turn.now, turn.node, turn.socket));
        added.await?.map_err(Error::new)
    }

    /// Removes a peer, given as it was to [`add_peer`](Self::add_peer). Returns whether there was
    /// one. A node that keeps sending comes back as a transient neighbour, as any node may. A peer
    /// that `dazibao peers add` has saved comes back at the next start.
    pub async fn remove_peer(&self, peer: impl ToString) -> Result<bool, Error> {
        let peer = parse(&peer.to_string())?;
        self.requests.call(move |turn| remove(&peer, turn)).await
    }

    /// Follows the wall: first every entry that it holds, ours included, and then each change.
    pub fn changes(&self) -> Changes {
        Changes::new(self.requests.clone())
    }

    /// Lets `read` look at the node's wall, neighbours and counters, and returns its result.
    ///
    /// It runs in the [`Driver`](super::Driver), which does nothing else meanwhile, so it should
    /// be quick.
    pub async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Node<'_>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.requests.call(|turn| read(turn.node)).await
    }

    /// The hash of the wall, which is equal on nodes whose walls are equal.
    pub async fn network_hash(&self) -> Result<NetworkHash, Error> {
        self.requests.call(|turn| turn.node.network_hash()).await
    }

    /// Asks the relay to serve the requests that are queued, save its state and stop. Await the
    /// [`Driver`](super::Driver) to know that it has.
    pub fn stop(&self) {
        self.requests.close();
    }
}

/// Removes a peer from the saved neighbours too, or the relay would go on greeting it.
fn remove(peer: &Endpoint, turn: &mut Turn<'_, '_>) -> bool {
    let name = turn.peers.names().iter().find(|name| name.endpoint() == peer);
    if let Some(address) = name.map_or(peer.address(), |name| name.address()) {
        turn.store.forget_contact(address);
    }
    turn.peers.remove(peer, turn.node)
}

fn parse(peer: &str) -> Result<Endpoint, Error> {
    peer.parse().map_err(|error| Error::new(format_args!("cannot use the peer {peer:?}: {error}")))
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, address, .. } = self;
        f.debug_struct("Relay").field("id", id).field("address", address).finish_non_exhaustive()
    }
}
