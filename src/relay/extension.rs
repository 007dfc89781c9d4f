//! Where optional machines join the relay's loop. One that is off does not exist, and so costs
//! nothing.

use std::fmt;
use std::task::Context;

use super::Fields;
use super::peers::Peers;
use crate::Instant;
use crate::node::{Node, Route};
use crate::noise::{Keys, Transport};
use crate::os::udp::{Outbox, Socket};
use crate::relay::state::{Saved, Store};
use crate::wire::MAX_DATAGRAM;

/// What the loop lends to each of its parts in turn.
pub struct Turn<'a, 's> {
    /// Wakes the loop. A part with a socket or a task of its own polls it with this.
    pub cx: &'a mut Context<'a>,
    /// The time.
    pub now: Instant,
    /// The Dazibao node.
    pub node: &'a mut Node<'s>,
    /// The node's socket.
    pub socket: &'a Socket,
    /// The keyed transport, if the wall is private.
    pub transport: Option<&'a Transport>,
    /// The state folder's writer.
    pub store: &'a mut Store,
    /// The peers that the operator gave.
    pub peers: &'a mut Peers,
}

/// When the node or any of `extensions` next has work.
pub(super) fn deadline(node: &Node, extensions: &[Box<dyn Extension>]) -> Instant {
    extensions.iter().map(|extension| extension.poll_at()).fold(node.poll_at(), Instant::min)
}

/// A machine that runs beside the node, on its socket or on one of its own. No method may block
/// or allocate.
#[allow(unused_variables)]
pub trait Extension: Send {
    /// The longest datagram that it sends or receives on the node's socket.
    fn max_datagram(&self) -> usize {
        MAX_DATAGRAM
    }

    /// Offers a datagram from the node's socket that lacks Dazibao's magic. Returns whether it
    /// was this machine's; one that nobody takes counts as malformed.
    fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &[u8]) -> bool {
        false
    }

    /// Writes one datagram for the node's socket, if there is one, and returns whether it did.
    /// The outbox has room. It is called after each batch and each [`poll`](Self::poll).
    fn poll_transmit(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        false
    }

    /// Does a bounded amount of any other work. It is called whenever the loop wakes, and every
    /// millisecond or so under load, so it must be cheap. Watch a socket with
    /// [`became_readable`](crate::os::stream::became_readable), not with the reactor alone.
    fn poll(&mut self, turn: &mut Turn<'_, '_>) {}

    /// When `poll` or `poll_transmit` next has work, or [`Instant::MAX`].
    fn poll_at(&self) -> Instant;

    /// Whether it looks for neighbours, so that having none is worth a warning.
    fn finds_neighbours(&self) -> bool {
        false
    }

    /// Adds its fields to `status`: at most 1 KiB.
    fn status(&self, now: Instant, fields: &mut Fields<'_>) -> fmt::Result {
        Ok(())
    }

    /// What it keeps in the state folder.
    fn saved(&self) -> Option<&dyn Saved> {
        None
    }

    /// The keys of a private wall have changed. This alone may allocate, and frees what it takes.
    fn set_keys(&mut self, keys: &Keys) {}

    /// The relay is stopping. `poll_transmit` is called once more.
    fn stop(&mut self, now: Instant) {}

    /// Takes the place of `poll` while the relay saves its state for the last time.
    fn poll_close(&mut self, turn: &mut Turn<'_, '_>) {}
}
