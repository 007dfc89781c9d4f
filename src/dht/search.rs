//! A search: a look-up in each family, what they found, and what is then stored.

use core::net::SocketAddr;
use core::time::Duration;

use heapless::Vec;

use super::contact::{Contact, Family, PerFamily};
use super::krpc::{Body, Method, Opaque, Query};
use super::lookup::{Evidence, Lookup};
use super::peers::{CloseSource, OURSELVES, Peers, Source};
use super::store::Item;
use super::{Id, K};
use crate::Instant;

/// What a search is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal<'a> {
    /// The id of the node at an address.
    Ping(SocketAddr),
    /// The nodes closest to an id.
    FindNode(Id),
    /// The peers of a swarm.
    GetPeers(Id),
    /// The peers of a swarm, and a place among them until the search is cancelled.
    Announce {
        /// The swarm.
        info_hash: Id,
        /// The port to announce.
        port: u16,
        /// Announce instead the port that our datagrams come from, as a NAT has changed it.
        implied_port: bool,
    },
    /// The immutable item with this key.
    Get(Id),
    /// Keeps a bencoded value stored under its hash until the search is cancelled.
    Put(&'a [u8]),
}

/// What a search found in one pass: a look-up in each family, and any stores that follow it.
pub struct Outcome<'a>(pub(super) &'a Search);

impl Outcome<'_> {
    /// How many nodes were asked on the way.
    pub fn queries(&self) -> u16 {
        self.0.lookups.v4.queries() + self.0.lookups.v6.queries()
    }

    /// How many of them answered.
    pub fn answers(&self) -> u16 {
        self.0.answers
    }

    /// How many answers had a write token, which shows that the node knows the method.
    pub fn tokens(&self) -> u16 {
        self.0.tokens
    }

    /// How many nodes took our announcement or item.
    pub fn stored(&self) -> u16 {
        self.0.stored
    }

    /// The code of the latest error that a node answered with.
    pub fn refusal(&self) -> Option<i64> {
        self.0.refusal
    }

    /// The closest nodes that answered: up to eight of IPv4, closest first, then as many of IPv6.
    pub fn closest(&self) -> impl Iterator<Item = Contact> {
        self.0.lookups.both().into_iter().flat_map(Lookup::closest)
    }

    /// The item, bencoded. Its hash has been checked.
    pub fn item(&self) -> Option<&[u8]> {
        Some(&*self.0.item).filter(|item| !item.is_empty())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Free,
    /// The next pass starts at this time.
    Due(Instant),
    Running,
    /// The pass is over, and the caller has yet to hear of it. Any next one starts at this time.
    Over(Instant),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Looking,
    Storing,
    Done,
}

pub(super) struct Search {
    /// For a put, the value is in `item`.
    pub goal: Goal<'static>,
    pub stage: Stage,
    lookups: PerFamily<Lookup>,
    steps: PerFamily<Step>,
    pub item: Item,
    peers: Peers,
    answers: u16,
    tokens: u16,
    stored: u16,
    pub refusal: Option<i64>,
}

impl Search {
    pub const FREE: Self = Self {
        goal: Goal::FindNode(Id([0; 20])),
        stage: Stage::Free,
        lookups: PerFamily { v4: Lookup::IDLE, v6: Lookup::IDLE },
        steps: PerFamily { v4: Step::Done, v6: Step::Done },
        item: Vec::new(),
        peers: Peers::NONE,
        tokens: 0,
        answers: 0,
        stored: 0,
        refusal: None,
    };

    pub fn target(&self) -> Id {
        match self.goal {
            Goal::Ping(_) => Id::default(),
            Goal::FindNode(id) | Goal::GetPeers(id) | Goal::Get(id) => id,
            Goal::Announce { info_hash, .. } => info_hash,
            Goal::Put(_) => Id::hash(&[&self.item]),
        }
    }

    /// The search for our own ids has a different target in each family.
    pub fn target_in(&self, family: Family) -> Id {
        self.lookups[family].target()
    }

    fn method(&self) -> Method {
        match self.goal {
            Goal::Ping(_) => Method::Ping,
            Goal::FindNode(_) => Method::FindNode,
            Goal::GetPeers(_) | Goal::Announce { .. } => Method::GetPeers,
            Goal::Get(_) | Goal::Put(_) => Method::Get,
        }
    }

    /// The time from one pass to the next, for a search that stores.
    pub fn period(&self) -> Option<Duration> {
        let minutes = match self.goal {
            Goal::Announce { .. } | Goal::Put(_) if self.stored == 0 => 1,
            // With a tenth of jitter these stay within the customary 15 minutes and BEP 44's hour.
            Goal::Announce { .. } => 13,
            Goal::Put(_) => 54,
            _ => return None,
        };
        Some(Duration::from_secs(60 * minutes))
    }

    /// Starts a pass in the families that have a target.
    pub fn begin(&mut self, targets: PerFamily<Option<Id>>) {
        let secure = matches!(self.method(), Method::GetPeers | Method::Get);
        for family in Family::ALL {
            self.lookups[family].restart(targets[family].unwrap_or_default(), secure);
            self.steps[family] = targets[family].map_or(Step::Done, |_| Step::Looking);
        }
        self.forget_peers();
        (self.stage, self.refusal) = (Stage::Running, None);
        (self.answers, self.tokens, self.stored) = (0, 0, 0);
        if let Goal::Ping(address) = self.goal {
            let contact = Contact { id: Id::default(), address };
            self.lookups[Family::of(address)].offer(contact, Evidence::Hearsay);
        }
    }

    pub fn is_looking(&self, family: Family) -> bool {
        self.steps[family] == Step::Looking
    }

    /// Tells the search of a node that it could ask.
    pub fn offer(&mut self, contact: Contact, evidence: Evidence) {
        let family = Family::of(contact.address);
        if self.is_looking(family) && self.method() != Method::Ping {
            self.lookups[family].offer(contact, evidence);
        }
    }

    /// Whether the search is for nodes, and has heard from too few to do without any others.
    pub fn is_short(&self) -> bool {
        self.method() != Method::Ping && usize::from(self.answers) < K
    }

    /// Whether a look-up with nobody to ask may yet be told of somebody by the other family's.
    pub fn awaits_other_family(&self, family: Family) -> bool {
        let is_active = |other| self.is_looking(other) && !self.lookups[other].has_converged();
        self.lookups[family].queries() == 0 && Family::ALL.into_iter().any(is_active)
    }

    pub fn seeks_peers(&self, info_hash: Id) -> bool {
        self.stage != Stage::Free && self.method() == Method::GetPeers && self.target() == info_hash
    }

    /// Adds peers that were announced to this node.
    pub fn add_own_peers(&mut self, peers: impl Iterator<Item = SocketAddr>) {
        self.add_peers(OURSELVES, peers);
    }

    fn add_peers(&mut self, source: Source, peers: impl Iterator<Item = SocketAddr>) {
        let ourselves = CloseSource { source: OURSELVES, compliant: true };
        let others = self.lookups.both().into_iter().flat_map(Lookup::sources).take(4 * K);
        let closest: Vec<_, { 1 + 4 * K }> = [ourselves].into_iter().chain(others).collect();
        self.peers.add(source, peers, &closest);
    }

    pub fn forget_peers(&mut self) {
        self.peers.clear();
    }

    /// Which peers are worth reporting is known only once the closest nodes are.
    pub fn has_peer(&self) -> bool {
        self.stage != Stage::Running && self.peers.has_unreported()
    }

    /// The next peer that the caller has not been told of.
    pub fn next_peer(&mut self) -> Option<SocketAddr> {
        if self.has_peer() { self.peers.report() } else { None }
    }

    /// Ends a get, if `item` is what it was looking for.
    pub fn add_item(&mut self, item: &[u8]) {
        if self.goal == Goal::Get(Id::hash(&[item])) && self.item.is_empty() {
            self.item = Item::from_slice(item).unwrap_or_default();
            self.halt();
        }
    }

    /// Whether the answer of a node that the search has asked is to be believed.
    pub fn believes(&self, contact: Contact) -> bool {
        self.method() == Method::Ping || self.lookups[Family::of(contact.address)].believes(contact)
    }

    /// Notes an answer that [`Self::believes`] has refused.
    pub fn on_disbelief(&mut self, contact: Contact) {
        self.lookups[Family::of(contact.address)].on_disbelief(contact);
    }

    /// Notes the answer to the query that [`Self::query`] gave, and the usable peers in it.
    pub fn on_answer(
        &mut self,
        contact: Contact,
        body: &Body<'_>,
        peers: impl Iterator<Item = SocketAddr>,
    ) {
        let (family, stores) = (Family::of(contact.address), self.period().is_some());
        let lookup = &mut self.lookups[family];
        let is_storing = self.steps[family] == Step::Storing;
        if is_storing || lookup.neighbours_wanted(contact.address).is_some() {
            self.stored += u16::from(is_storing);
            return lookup.on_second_answer(contact.address);
        }
        self.answers += 1;
        self.tokens += u16::from(body.token.is_some());
        let source = self.answers;
        match body.token.and_then(|token| Opaque::from_slice(token).ok()) {
            None if stores => lookup.on_failure(contact.address),
            token => lookup.on_answer(contact, source, token.unwrap_or_default()),
        }
        if self.method() == Method::GetPeers {
            self.add_peers(source, peers);
        }
        body.item.into_iter().for_each(|item| self.add_item(item));
    }

    /// Notes that the query to `address` is being sent again.
    pub fn on_late(&mut self, address: SocketAddr) {
        self.lookups[Family::of(address)].on_late(address);
    }

    /// Notes that the query to `address` has failed.
    pub fn on_failure(&mut self, address: SocketAddr) {
        self.lookups[Family::of(address)].on_failure(address);
    }

    /// The next node of `family` to send a query to, and the id that it should answer under.
    pub fn next_to_ask(&mut self, family: Family) -> Option<(SocketAddr, Option<Id>)> {
        let Contact { id, address } = match self.steps[family] {
            Step::Looking => self.lookups[family].next_to_ask()?,
            Step::Storing => self.lookups[family].next_to_store()?,
            Step::Done => return None,
        };
        Some((address, Some(id).filter(|_| self.method() != Method::Ping)))
    }

    /// Moves `family` on if its step is complete, and says whether it did.
    pub fn complete_step(&mut self, family: Family) -> bool {
        let stores = self.period().is_some();
        let lookup = &mut self.lookups[family];
        self.steps[family] = match self.steps[family] {
            Step::Looking if lookup.has_converged() && stores => {
                lookup.choose();
                Step::Storing
            }
            Step::Looking if lookup.has_converged() => Step::Done,
            Step::Storing if lookup.has_stored() => Step::Done,
            _ => return false,
        };
        true
    }

    pub fn is_done(&self) -> bool {
        self.steps.both() == [&Step::Done; 2]
    }

    /// Stops asking anybody anything.
    pub fn halt(&mut self) {
        self.steps = PerFamily { v4: Step::Done, v6: Step::Done };
    }

    /// What to ask the node at `address` in the present step.
    pub fn query(&self, address: SocketAddr, want_both: bool) -> Query<'_> {
        let family = Family::of(address);
        if let Some(target) = self.lookups[family].neighbours_wanted(address) {
            return Query::Lookup { method: Method::FindNode, target, want_both };
        }
        let target = self.lookups[family].target();
        let token =
            self.lookups[family].token(address).filter(|_| self.steps[family] == Step::Storing);
        match (self.goal, token) {
            (Goal::Ping(_), _) => Query::Ping,
            (Goal::Announce { info_hash, port, implied_port }, Some(token)) => {
                Query::AnnouncePeer { info_hash, port, implied_port, token }
            }
            (Goal::Put(_), Some(token)) => Query::Put { item: &self.item, token },
            _ => Query::Lookup { method: self.method(), target, want_both },
        }
    }
}
