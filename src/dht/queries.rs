//! Our queries: sending them, sending them again, and matching what comes back.

use core::net::SocketAddr;
use core::ops::Range;
use core::time::Duration;

use defmt_or_log::debug;

use super::bencode::Writer;
use super::contact::{Contact, Family, is_usable, read_contacts, same_node};
use super::id::Id;
use super::krpc::{Kind, Message, Method, Query};
use super::lookup::Evidence;
use super::search::Search;
use super::{Dht, K};
use crate::Instant;
use crate::base::route::Route;

/// Queries that await an answer or their turn. Half are kept for searches.
pub const MAX_PENDING: usize = 128;

/// As many peers as other programs put in one reply. One node may not fill a pass's list alone.
const MAX_VALUES: usize = 100;

/// The wait after each sending. A query is sent twice, so that one lost datagram neither hides
/// the closest node nor counts against it.
const PATIENCE: [Duration; 2] = [Duration::from_secs(1), Duration::from_millis(1500)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A ping, to learn whether a node deserves its place in the table.
    Check,
    /// A `find_node` for our own id, to a node of which we know only the address.
    Bootstrap,
    /// Whatever the search in this slot is asking at the moment.
    Search(usize),
}

#[derive(Clone, Copy)]
pub struct Pending {
    pub address: SocketAddr,
    pub purpose: Purpose,
    /// The id under which the node was named to us, if a search is asking it.
    expected: Option<Id>,
    /// Random, so that only a node on the path can forge the answer.
    transaction: [u8; 4],
    sent: usize,
    due_at: Instant,
}

impl Dht<'_> {
    /// Queues a query, if there is room.
    pub(super) fn ask(&mut self, address: SocketAddr, expected: Option<Id>, purpose: Purpose) {
        let transaction = self.random.bytes();
        let _ = self.pending.push(Pending {
            address,
            purpose,
            expected,
            transaction,
            sent: 0,
            due_at: Instant::MIN,
        });
        self.wake_at = Instant::MIN;
    }

    /// Queues a query that no search depends on, unless the node is being asked already.
    pub(super) fn ask_in_background(&mut self, address: SocketAddr, purpose: Purpose) -> bool {
        let covers = |query: &Pending| purpose == Purpose::Check || query.purpose == purpose;
        let free = self.pending.len() < MAX_PENDING / 2
            && !self.pending.iter().any(|query| query.address == address && covers(query));
        if free {
            self.ask(address, None, purpose);
        }
        free
    }

    /// Cuts a search's queries to one family loose. Those on their way still inform the table.
    pub(super) fn abandon(&mut self, slot: usize, family: Family) {
        self.pending.retain_mut(|query| {
            let ours =
                query.purpose == Purpose::Search(slot) && Family::of(query.address) == family;
            if ours {
                query.purpose = Purpose::Check;
            }
            !ours || query.sent > 0
        });
    }

    /// Gives up on the queries whose last wait is over.
    pub(super) fn expire_queries(&mut self, now: Instant) {
        let expired = |query: &Pending| query.sent >= PATIENCE.len() && query.due_at <= now;
        while let Some(index) = self.pending.iter().position(expired) {
            let query = self.pending.remove(index);
            debug!("DHT: no answer from {}", query.address);
            self.stats.timeouts += 1;
            self.tables[Family::of(query.address)].on_silence(query.address);
            self.fail(query);
        }
    }

    /// Gives up at once on the queries to an address that the system has no route to.
    pub fn handle_unreachable(&mut self, address: SocketAddr) {
        while let Some(index) = self.pending.iter().position(|query| query.address == address) {
            let query = self.pending.remove(index);
            self.tables[Family::of(address)].on_silence(address);
            self.fail(query);
            self.wake_at = Instant::MIN;
        }
    }

    fn search_for(&mut self, purpose: Purpose) -> Option<&mut Search> {
        let Purpose::Search(slot) = purpose else { return None };
        self.searches.get_mut(slot)
    }

    fn fail(&mut self, Pending { address, purpose, .. }: Pending) {
        self.search_for(purpose).into_iter().for_each(|search| search.on_failure(address));
    }

    /// Writes the oldest query that may go now and gives its destination, or else says when to
    /// try again.
    pub(super) fn write_query(
        &mut self,
        now: Instant,
        out: &mut Writer<'_>,
    ) -> Result<SocketAddr, Instant> {
        let mut retry_at = Instant::MAX;
        let ready = self.pending.iter_mut().find_map(|query| {
            let cleared = match query.sent {
                0 => self.guard.clear_to_send(now, query.address),
                _ if query.due_at <= now => Ok(()),
                _ => Err(query.due_at),
            };
            cleared.map_err(|at| retry_at = retry_at.min(at)).ok()?;
            query.due_at = now + *PATIENCE.get(query.sent)?;
            query.sent += 1;
            Some(*query)
        });
        let pending = ready.ok_or(retry_at)?;
        if let Some(search) = self.search_for(pending.purpose).filter(|_| pending.sent > 1) {
            search.on_late(pending.address);
        }
        let id = self.id(Family::of(pending.address));
        self.query(pending).write(out, id, &pending.transaction, self.read_only);
        Ok(pending.address)
    }

    fn query(&self, Pending { address, purpose, .. }: Pending) -> Query<'_> {
        let dual_stack = self.families.v4 && self.families.v6;
        let target = self.id(Family::of(address));
        match purpose {
            Purpose::Check => Query::Ping,
            Purpose::Bootstrap => {
                Query::Lookup { method: Method::FindNode, target, want_both: dual_stack }
            }
            Purpose::Search(slot) => self.searches.get(slot).map_or(Query::Ping, |search| {
                // Looking for ourselves is BEP 32's occasion to hear of the other family.
                search.query(address, dual_stack && search.target_in(Family::of(address)) == target)
            }),
        }
    }

    pub(super) fn on_reply(&mut self, now: Instant, route: Route, message: &Message<'_>) {
        let address = route.remote;
        let asked = |query: &Pending| {
            query.sent > 0 && query.address == address && query.transaction == message.transaction
        };
        let Some(index) = self.pending.iter().position(asked) else {
            debug!("DHT: a reply from {} matches no query", address);
            return self.stats.unsolicited += 1;
        };
        let query = self.pending.remove(index);
        self.stats.answers_in += 1;
        self.wake_at = Instant::MIN;
        let family = Family::of(address);
        match message.body.id.filter(|&id| id != self.id(family)) {
            Some(id) => self.on_response(now, route, query, id, message),
            None => self.on_refusal(query, message.kind),
        }
        if let Some(seen_as) = message.seen_as {
            self.count_vote(now, address, seen_as);
        }
    }

    fn on_response(
        &mut self,
        now: Instant,
        route: Route,
        query: Pending,
        id: Id,
        message: &Message<'_>,
    ) {
        let contact = Contact { id, address: query.address };
        let table = &mut self.tables[Family::of(contact.address)];
        if query.expected.is_none_or(|expected| expected == id) {
            table.on_answer(now, contact);
        } else {
            // If it is in the table it is now pinged, and a ping has no target to choose an id by.
            table.on_silence(contact.address);
        }
        match self.search_for(query.purpose) {
            Some(search) if !search.believes(contact) => {
                debug!("DHT: the answer of {} is not believed", contact.address);
                search.on_disbelief(contact);
            }
            _ => self.learn(route, query.purpose, contact, message),
        }
    }

    /// An error, an answer without an id, or one from ourselves.
    fn on_refusal(&mut self, query: Pending, kind: Kind<'_>) {
        self.fail(query);
        if let Kind::Error(code) = kind {
            let slots = self.slots_served(query.purpose);
            let searches = self.searches.get_mut(slots).unwrap_or_default();
            searches.iter_mut().for_each(|search| search.refusal = Some(code));
        }
        // A node may decline one method and serve the others.
        if !matches!((query.purpose, kind), (Purpose::Search(_), Kind::Error(_))) {
            self.tables[Family::of(query.address)].on_silence(query.address);
        }
    }

    /// The searches that a reply is of use to.
    fn slots_served(&self, purpose: Purpose) -> Range<usize> {
        match purpose {
            Purpose::Search(slot) => slot..slot + 1,
            Purpose::Bootstrap => 0..self.searches.len(),
            Purpose::Check => 0..0,
        }
    }

    /// Hands what a response holds to the searches that can use it.
    fn learn(&mut self, route: Route, purpose: Purpose, from: Contact, message: &Message<'_>) {
        let body = &message.body;
        for slot in self.slots_served(purpose) {
            if purpose == Purpose::Bootstrap {
                self.offer(slot, from, Evidence::Firsthand);
            }
            for family in Family::ALL {
                // Some nodes send twice the usual number. More would only flush the list.
                let nodes = || read_contacts(body.nodes[family], family).take(2 * K);
                for (index, node) in nodes().enumerate() {
                    // One reply may not use up the ports that a look-up tries for an IP address.
                    let is_repeat =
                        nodes().take(index).any(|it| same_node(it.address, node.address));
                    let is_ours = node.id == self.id(family);
                    if is_usable(node.address, self.local_network) && !is_repeat && !is_ours {
                        self.offer(slot, node, Evidence::Hearsay);
                    }
                }
            }
        }
        // A node that was announced with `implied_port` finds itself among the peers, under the
        // very address that this answer says its query came from.
        let ourselves = [message.seen_as, route.local, self.external(Family::of(from.address))];
        let local_network = self.local_network;
        let peers = body.peers(Family::of(from.address)).take(MAX_VALUES);
        let peers = peers
            .filter(|&peer| is_usable(peer, local_network) && !ourselves.contains(&Some(peer)));
        if let Some(search) = self.search_for(purpose) {
            search.on_answer(from, body, peers);
        }
    }

    fn offer(&mut self, slot: usize, contact: Contact, evidence: Evidence) {
        self.searches.get_mut(slot).into_iter().for_each(|search| search.offer(contact, evidence));
    }
}
