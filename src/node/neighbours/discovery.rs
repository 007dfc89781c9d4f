//! Whom we ask for neighbours, whom we greet, and when (section 4.2).
//!
//! | address | is greeted |
//! | --- | --- |
//! | an absent permanent neighbour, and a silent node that we have met | by its own `Visits` |
//! | one that a neighbour names | at once, if a place is free |
//! | one that a referral names | while we want more neighbours |
//! | any other in the book | one in each `VISIT_GAP`, drawn at random |

use core::net::SocketAddr;
use core::time::Duration;

use super::book::Contact;
use super::naming;
use super::neighbour::Neighbour;
use super::visit::{CONTACT_GAP, LEAST_GAP, PERMANENT_GAP, VISIT_GAP};
use crate::Instant;
use crate::base::address;
use crate::base::bucket::{Bucket, Rate};
use crate::node::Node;
use crate::node::index::MAX_NEIGHBOURS;
use crate::node::stats::Cause;
use crate::node::timing::Earliest;

/// With fewer live neighbours than this, we ask for more.
pub(crate) const ENOUGH_NEIGHBOURS: usize = 5;

/// The places that are kept for neighbours of our own choosing. Without them, whoever came first
/// could fill the table and be all that we ever hear.
pub(super) const CHOSEN_PLACES: usize = 3;

/// The least and the most time between Neighbour Requests. It is as long as we have been asking,
/// because a small network has no more to give.
const REQUEST_GAPS: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(120));

/// Greetings that others can cause at once, by naming an address or by writing to a group.
const GREETINGS: Rate = Rate::every(Duration::from_secs(2), 8);

/// Greetings to the addresses that referrals name, and the gap that lets each be answered before
/// the next one leaves.
const SEARCHES: Rate = Rate::every(Duration::from_secs(15), 16);
const SEARCH_GAP: Duration = Duration::from_millis(100);

/// Counts of the table.
#[derive(Clone, Copy)]
pub(super) struct Census {
    pub live: usize,
    /// Live, and chosen by us or by the operator.
    pub chosen: usize,
    pub is_full: bool,
}

impl Census {
    pub fn wants_more(self) -> bool {
        self.live < ENOUGH_NEIGHBOURS || self.chosen < CHOSEN_PLACES
    }

    /// Whether we follow what anyone but a neighbour tells us. Beyond half the table, a further
    /// neighbour would only take a place that a newcomer needs.
    pub fn takes_hearsay(self) -> bool {
        self.wants_more() || self.live <= MAX_NEIGHBOURS / 2
    }
}

pub(in crate::node) struct Discovery {
    /// When we last posted or erased something.
    pub posted_at: Instant,
    /// Whether no neighbour was live at the last count.
    is_alone: bool,
    /// When we got our first neighbour, or last lost one to silence.
    asking_since: Instant,
    requested_at: Instant,
    greetings: Bucket,
    searches: Bucket,
    search_at: Instant,
    /// When we last drew an address from the book, and when we do so next.
    visited_at: Instant,
    visit_at: Instant,
}

impl Discovery {
    pub fn new(now: Instant) -> Self {
        Self {
            posted_at: Instant::MIN,
            is_alone: true,
            asking_since: now,
            requested_at: Instant::MIN,
            greetings: Bucket::FULL,
            searches: Bucket::FULL,
            search_at: now,
            visited_at: now,
            visit_at: now,
        }
    }

    /// Has Neighbour Requests start again from the least gap.
    pub(super) fn ask_anew(&mut self, now: Instant) {
        self.asking_since = now;
    }
}

impl Node<'_> {
    pub(super) fn census(&self) -> Census {
        Census {
            live: self.table.select(Neighbour::is_live).len() as usize,
            chosen: self.table.select(|it| it.is_live() && it.is_chosen()).len() as usize,
            is_full: self.table.vacancy().is_none(),
        }
    }

    /// Section 4.2: below five neighbours, a random one is sent a Neighbour Request now and then.
    /// We also ask when the table is full and fewer than three neighbours are chosen. One that is
    /// unproven may be forged, and is asked only for want of any other.
    pub(super) fn ask_for_neighbours(&mut self, census: Census, now: Instant, next: &mut Earliest) {
        let is_short = census.live < ENOUGH_NEIGHBOURS || (census.is_full && census.wants_more());
        let askable =
            self.table.select(if census.live > 0 { Neighbour::is_live } else { |_| true });
        let discovery = &mut self.discovery;
        if core::mem::replace(&mut discovery.is_alone, census.live == 0) && census.live > 0 {
            discovery.ask_anew(now);
        }
        let due_at = |Discovery { asking_since, requested_at, .. }: &Discovery| {
            let gap = requested_at.since(*asking_since).clamp(REQUEST_GAPS.0, REQUEST_GAPS.1);
            // A visit is over before it would be asked.
            (*requested_at + gap).max(*asking_since + LEAST_GAP)
        };
        if is_short && askable.len() > 0 && next.is_due(due_at(discovery), now) {
            let asked =
                askable.iter().nth(self.context.random.below(askable.len().into()) as usize);
            if let Some(neighbour) = asked.and_then(|index| self.table.get_mut(index)) {
                neighbour.ask_for_neighbour(now);
            }
            discovery.requested_at = now;
            next.add(due_at(discovery));
        }
    }

    /// Section 4.2: the address in a Neighbour TLV is sent our Network Hash, and becomes a
    /// neighbour only by answering. While the table is full, it is kept for when we want it.
    pub(in crate::node) fn on_neighbour(
        &mut self,
        named: SocketAddr,
        namer: SocketAddr,
        now: Instant,
    ) {
        let Some(named) = self.vet(named, namer, now) else { return };
        if self.table.vacancy().is_some() {
            self.greet_at_once(named, now);
        } else {
            self.add_hearsay(named, now);
        }
    }

    /// Section 5: a node that is no neighbour has written to a group. If we have neighbours enough,
    /// it is worth a visit only if its wall `differs` from ours.
    pub(super) fn on_overheard(&mut self, sender: SocketAddr, differs: bool, now: Instant) {
        let census = self.census();
        if self.is_known(sender, now) {
        } else if census.takes_hearsay() && !census.is_full {
            self.greet_at_once(sender, now);
        } else if differs || census.wants_more() {
            self.add_hearsay(sender, now);
        }
    }

    pub(super) fn greet_at_once(&mut self, address: SocketAddr, now: Instant) {
        if self.strangers.can_greet() && self.discovery.greetings.take(GREETINGS, now) {
            self.add_hearsay(address, now);
            self.greet_contact(address, now);
        } else {
            self.context.stats.count_drop(Cause::RateLimited);
        }
    }

    pub(super) fn add_hearsay(&mut self, address: SocketAddr, now: Instant) {
        self.book.add_hearsay(address, now);
        self.run_upkeep_soon();
    }

    /// The address that `namer` means by `named`, if that is usable and new.
    pub(super) fn vet(
        &mut self,
        mut named: SocketAddr,
        namer: SocketAddr,
        now: Instant,
    ) -> Option<SocketAddr> {
        // A link-local address is on the link that it was heard on.
        if let (SocketAddr::V6(named), SocketAddr::V6(namer)) = (&mut named, namer) {
            named.set_scope_id(namer.scope_id());
        }
        let named = address::canonical(named);
        if !address::is_unicast(named) || !naming::is_shared(named, namer) {
            self.context.stats.count_drop(Cause::BadAddress);
            return None;
        }
        (!self.is_known(named, now)).then_some(named)
    }

    /// Greets the permanent neighbours that are away.
    pub(super) fn visit_peers(&mut self, now: Instant, next: &mut Earliest) {
        let posted_at = self.discovery.posted_at;
        for peer in self.table.absent_mut() {
            if peer.due_at(posted_at) <= now && self.strangers.can_greet() {
                let cookie = peer.visits.greet(PERMANENT_GAP, now, &mut self.context.random);
                self.strangers.greet(peer.address, cookie);
                peer.visited_at = now;
                peer.referred_at.take_if(|at| *at + 2 * VISIT_GAP <= now);
            }
            next.add(peer.due_at(posted_at));
        }
    }

    /// Greets whoever in the book is due.
    pub(super) fn visit_contacts(&mut self, census: Census, now: Instant, next: &mut Earliest) {
        self.book.retain(|contact| now < contact.expires_at);
        while let Some(address) = self.pick_contact(census, now) {
            self.context.stats.spare_greetings += u64::from(self.greet_contact(address, now));
        }
        for contact in self.book.iter() {
            next.add(self.contact_due_at(contact, census).min(contact.expires_at));
        }
    }

    /// When a contact may be greeted, if no other is greeted first.
    fn contact_due_at(&self, contact: &Contact, census: Census) -> Instant {
        let Discovery { posted_at, searches, search_at, visited_at, visit_at, .. } = self.discovery;
        match Reason::of(contact, census) {
            None => Instant::MAX,
            Some(Reason::Call) => contact.visits.due_at,
            Some(Reason::Search) => search_at.max(searches.ready_at(SEARCHES, 1)),
            Some(Reason::Tour) if census.live == 0 && visited_at < posted_at => {
                visited_at + LEAST_GAP
            }
            Some(Reason::Tour) => visit_at.max(contact.visits.due_at),
        }
    }

    /// Takes the turn of a contact that is due. The search takes the one that was named last.
    fn pick_contact(&mut self, census: Census, now: Instant) -> Option<SocketAddr> {
        let is_due = |contact: &&Contact| self.contact_due_at(contact, census) <= now;
        let last = self.book.iter().rfind(is_due).filter(|_| self.strangers.can_greet())?;
        match Reason::of(last, census)? {
            Reason::Call => Some(last.address()),
            Reason::Search => {
                self.discovery.searches.spend(SEARCHES, now, 1);
                self.discovery.search_at = now + SEARCH_GAP;
                Some(last.address())
            }
            Reason::Tour => {
                self.discovery.visited_at = now;
                self.discovery.visit_at = now + self.context.random.jitter(VISIT_GAP);
                let toured =
                    self.book.iter().filter(|it| Reason::of(it, census) == Some(Reason::Tour));
                self.context.random.choose(toured).map(Contact::address)
            }
        }
    }

    fn greet_contact(&mut self, address: SocketAddr, now: Instant) -> bool {
        let random = &mut self.context.random;
        let contact = self.book.get_mut(address);
        let cookie = contact.and_then(|contact| contact.visits.greet(CONTACT_GAP, now, random));
        self.strangers.greet(address, cookie)
    }
}

/// Why a contact is to be greeted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// We have met it, and it is silent or has invited us.
    Call,
    /// We want more neighbours.
    Search,
    /// Every node visits somebody now and then, in case their walls differ.
    Tour,
}

impl Reason {
    fn of(contact: &Contact, census: Census) -> Option<Self> {
        match contact.is_hearsay {
            true if !contact.is_untried() => None,
            true if census.wants_more() => Some(Self::Search),
            false if !contact.visits.is_met() => Some(Self::Call),
            _ => Some(Self::Tour),
        }
    }
}
