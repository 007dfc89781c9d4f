//! An iterative look-up in one family: the list of the closest nodes known, and whom to ask next.
//!
//! Most nodes that others name may be dead or invented, so only answers decide where it ends.

mod offers;
#[cfg(test)]
mod tests;

use core::net::SocketAddr;

use heapless::Vec;

use super::K;
use super::contact::{Contact, is_global, same_node};
use super::id::Id;
use super::krpc::Opaque;
use super::peers::{CloseSource, Source};
use super::secure::is_compliant;
use crate::base::address;

/// Queries in flight at once, not counting those that are late. Each late one allows one more, up
/// to [`MAX_PARALLEL`], so that a run of dead nodes is not waited for three at a time.
const PARALLEL: usize = 3;
const MAX_PARALLEL: usize = 12;

/// Room for the closest that have answered, those being asked, and others to fall back on.
const MAX_CANDIDATES: usize = 8 * K;

/// How often one node may be asked for nodes other than those near the target.
const MAX_DETOURS: u8 = 4;

/// Ends a look-up among nodes that invent ever closer ones.
const MAX_QUERIES: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Named by another node, and not yet asked.
    Unverified,
    /// Not yet asked, but it has answered us before: a bootstrap node, or one from the table.
    Known,
    Asked,
    /// Asked and late. Others are asked meanwhile, but its answer still counts.
    Late,
    /// It answered under a closer id than it was named under, so either it or its namer lied. It
    /// is listed under the id that it gave, and is asked again if somebody names it so.
    Disputed,
    Answered,
    /// It has answered, and is now being asked for other nodes that it knows.
    AskedForNeighbours,
    /// Chosen to keep what we store, and not yet asked to.
    Chosen,
    Storing,
}

struct Candidate {
    contact: Contact,
    state: State,
    /// Whether its id follows BEP 42. Until it answers, whether any id given for it does.
    compliant: bool,
    /// How often it has been asked for neighbours.
    detours: u8,
    source: Source,
    token: Opaque,
}

impl Candidate {
    fn has_answered(&self) -> bool {
        use State::{Answered, AskedForNeighbours, Chosen, Storing};
        matches!(self.state, Answered | AskedForNeighbours | Chosen | Storing)
    }

    fn is_unasked(&self) -> bool {
        matches!(self.state, State::Unverified | State::Known)
    }
}

/// How a look-up comes to hear of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Another node names it.
    Hearsay,
    /// It has answered a query of ours under this id.
    Firsthand,
}

pub struct Lookup {
    target: Id,
    /// Closest first.
    candidates: Vec<Candidate, MAX_CANDIDATES>,
    /// Where each query went. A node that has left `candidates` is not asked again.
    asked: Vec<[u8; 18], MAX_QUERIES>,
    /// How many queries have been late.
    late: usize,
    /// Whether the K closest nodes with BEP 42 ids must be found too, however many others are
    /// closer. Those others are not shunned, as much of the DHT is made of them.
    secure: bool,
}

impl Lookup {
    pub const IDLE: Self = Self {
        target: Id([0; 20]),
        candidates: Vec::new(),
        asked: Vec::new(),
        late: 0,
        secure: false,
    };

    pub fn restart(&mut self, target: Id, secure: bool) {
        self.candidates.clear();
        self.asked.clear();
        (self.target, self.late, self.secure) = (target, 0, secure);
    }

    pub fn target(&self) -> Id {
        self.target
    }

    pub fn queries(&self) -> u16 {
        self.asked.len() as u16
    }

    fn is_closer(&self, a: Id, b: Id) -> bool {
        self.target.distance(&a) < self.target.distance(&b)
    }

    /// Where the queries to the IP address of `address` went, if that counts as one node.
    fn asked_at(&self, address: SocketAddr) -> impl Iterator<Item = SocketAddr> {
        let asked = self.asked.iter().copied().map(address::from_bytes);
        asked.filter(move |&other| same_node(other, address))
    }

    /// Whether another port has answered, and so holds the one place of this IP address.
    fn is_taken(&self, address: SocketAddr) -> bool {
        let is_rival = |other| other != address && same_node(other, address);
        self.candidates.iter().any(|it| it.has_answered() && is_rival(it.contact.address))
    }

    /// The candidates that matter, with their places: those that fewer than K closer nodes have
    /// answered before.
    fn front(&self) -> impl Iterator<Item = (usize, &Candidate)> {
        let (mut all, mut compliant) = (0, 0);
        self.candidates.iter().enumerate().filter(move |(_, candidate)| {
            let matters = all < K || self.secure && candidate.compliant && compliant < K;
            all += usize::from(candidate.has_answered());
            compliant += usize::from(candidate.has_answered() && candidate.compliant);
            matters
        })
    }

    /// Forgets the candidates that fail `keep`, which is also told whether each is in the front.
    fn retain(&mut self, keep: impl Fn(&Candidate, bool) -> bool) {
        let front: Vec<usize, MAX_CANDIDATES> = self.front().map(|(index, _)| index).collect();
        let mut indices = 0..;
        self.candidates.retain(|it| keep(it, indices.next().is_some_and(|i| front.contains(&i))));
    }

    fn count(&self, state: State) -> usize {
        self.candidates.iter().filter(|candidate| candidate.state == state).count()
    }

    /// The place of the next node to ask, and its state once it has been.
    ///
    /// Near the target every node names the same K others. When most of those are dead, asking
    /// for the target leads no further, and so each node is asked for its own neighbours instead.
    /// If that leaves us with fewer than K, they are asked for their farthest buckets too.
    fn next_query(&self) -> Option<(usize, State)> {
        let detours = match self.closest().count() {
            _ if 2 * self.late <= self.asked.len() => 0,
            ..K => MAX_DETOURS,
            _ => 1,
        };
        // Invented nodes may use up half of the queries. Then those known to exist go first.
        let known_first = self.asked.len() >= MAX_QUERIES / 2;
        let unasked = self.front().filter(|(_, it)| it.is_unasked());
        let unasked = unasked.min_by_key(|(_, it)| known_first && it.state != State::Known);
        let next = unasked.map(|(index, _)| (index, State::Asked)).or_else(|| {
            let (index, _) =
                self.front().find(|(_, it)| it.state == State::Answered && it.detours < detours)?;
            Some((index, State::AskedForNeighbours))
        });
        next.filter(|_| !self.asked.is_full())
    }

    /// The next node to ask, which then counts as asked.
    pub fn next_to_ask(&mut self) -> Option<Contact> {
        let in_flight = self.count(State::Asked) + self.count(State::AskedForNeighbours);
        if in_flight >= MAX_PARALLEL.min(PARALLEL + self.late) {
            return None;
        }
        let (index, state) = self.next_query()?;
        let candidate = self.candidates.get_mut(index)?;
        candidate.state = state;
        candidate.detours += u8::from(state == State::AskedForNeighbours);
        self.asked.push(address::to_bytes(candidate.contact.address)).ok()?;
        Some(candidate.contact)
    }

    /// Whether the closest nodes have all answered, and so named none closer.
    pub fn has_converged(&self) -> bool {
        let is_awaited =
            |state| matches!(state, State::Asked | State::Late | State::AskedForNeighbours);
        self.next_query().is_none() && !self.front().any(|(_, it)| is_awaited(it.state))
    }

    fn find(&self, address: SocketAddr) -> Option<(usize, &Candidate)> {
        self.candidates.iter().enumerate().find(|(_, it)| it.contact.address == address)
    }

    fn find_mut(&mut self, address: SocketAddr) -> Option<&mut Candidate> {
        self.candidates.iter_mut().find(|it| it.contact.address == address)
    }

    /// Notes that the query to `address` is being sent again.
    pub fn on_late(&mut self, address: SocketAddr) {
        if let Some(candidate) = self.find_mut(address).filter(|it| it.state == State::Asked) {
            candidate.state = State::Late;
            self.late += 1;
        }
    }

    /// Notes that the query to `address` got no answer, or one of no use.
    pub fn on_failure(&mut self, address: SocketAddr) {
        match self.find_mut(address) {
            Some(it) if it.state == State::AskedForNeighbours => it.state = State::Answered,
            _ => self.candidates.retain(|it| it.contact.address != address),
        }
    }

    /// Whether to believe an answer. A node may have changed its id since it was named to us, but
    /// one that has moved towards the target is most likely saying whatever gets it chosen, unless
    /// BEP 42 ties that id to its address.
    pub fn believes(&self, contact: Contact) -> bool {
        let Some((_, listed)) = self.find(contact.address) else { return false };
        let is_tied = is_global(contact.address.ip()) && is_compliant(contact);
        !self.is_taken(contact.address)
            && (is_tied || !self.is_closer(contact.id, listed.contact.id))
    }

    /// Notes an answer that is not believed. Up to K nodes at a time get one more chance.
    pub fn on_disbelief(&mut self, contact: Contact) {
        let queries = self.asked_at(contact.address).filter(|&to| to == contact.address).count();
        match self.find(contact.address) {
            Some((index, _)) if queries == 1 && self.count(State::Disputed) < K => {
                let asked = self.candidates.remove(index);
                let (state, compliant) = (State::Disputed, is_compliant(contact));
                self.insert(Candidate { contact, state, compliant, ..asked });
            }
            _ => self.on_failure(contact.address),
        }
    }

    /// Notes a node's first answer. It takes the place of the id that it gave, and its other ports
    /// need not be tried.
    pub fn on_answer(&mut self, contact: Contact, source: Source, token: Opaque) {
        let Some((index, _)) = self.find(contact.address) else { return };
        let asked = self.candidates.remove(index);
        let (state, compliant) = (State::Answered, is_compliant(contact));
        self.insert(Candidate { contact, state, compliant, source, token, ..asked });
        self.retain(|it, in_front| match it.state {
            State::Answered => in_front,
            _ => !(it.is_unasked() && same_node(it.contact.address, contact.address)),
        });
    }

    /// Notes the answer to a second query, for neighbours or to store.
    pub fn on_second_answer(&mut self, address: SocketAddr) {
        self.find_mut(address).into_iter().for_each(|it| it.state = State::Answered);
    }

    /// What to ask the node at `address` for, if it is being asked for neighbours: first its own
    /// id, and then ids in its farthest buckets.
    pub fn neighbours_wanted(&self, address: SocketAddr) -> Option<Id> {
        let (_, it) = self.find(address).filter(|(_, it)| it.state == State::AskedForNeighbours)?;
        let mut id = it.contact.id;
        id.0[0] ^= it.detours.checked_sub(2).map_or(0, |bucket| 0x80 >> bucket);
        Some(id)
    }

    /// The closest nodes that have answered so far.
    pub fn sources(&self) -> impl Iterator<Item = CloseSource> {
        let answered = self.front().filter(|(_, it)| it.has_answered());
        answered.map(|(_, it)| CloseSource { source: it.source, compliant: it.compliant })
    }

    /// Picks the nodes of a converged look-up that are to keep what we store.
    pub fn choose(&mut self) {
        self.retain(|it, in_front| in_front && it.has_answered());
        self.candidates.iter_mut().for_each(|it| it.state = State::Chosen);
    }

    /// The next chosen node, which then counts as asked to store.
    pub fn next_to_store(&mut self) -> Option<Contact> {
        let candidate = self.candidates.iter_mut().find(|it| it.state == State::Chosen)?;
        candidate.state = State::Storing;
        Some(candidate.contact)
    }

    /// Whether every chosen node has answered or failed.
    pub fn has_stored(&self) -> bool {
        self.count(State::Chosen) + self.count(State::Storing) == 0
    }

    pub fn token(&self, address: SocketAddr) -> Option<&[u8]> {
        Some(&self.find(address)?.1.token)
    }

    /// The closest nodes that answered.
    pub fn closest(&self) -> impl Iterator<Item = Contact> {
        self.candidates.iter().filter(|it| it.has_answered()).map(|it| it.contact).take(K)
    }
}
