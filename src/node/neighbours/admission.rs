//! Who gets a place in the table (section 4.2).

use core::time::Duration;

use defmt_or_log::{debug, info};

use super::announcement::Announcement;
use super::arrival::Arrival;
use super::cookie::Occasion;
use super::eviction;
use super::neighbour::{Neighbour, Origin};
use super::proof::AMPLIFICATION;
use super::strangers::Referral;
use super::table::Place;
use crate::Instant;
use crate::base::address;
use crate::base::route::Route;
use crate::node::Node;
use crate::node::index::NeighbourIndex;
use crate::node::stats::Cause;
use crate::node::sync::rules::Offer;
use crate::wall::{Age, Order};
use crate::wire::Tlvs;

impl Node<'_> {
    /// The index of the sender of a good packet of `length` bytes, who is added if new. `None` if
    /// there is nothing more to do with the packet.
    #[inline]
    pub(in crate::node) fn find_or_admit_sender(
        &mut self,
        route: Route,
        tlvs: &Tlvs<'_>,
        length: usize,
        now: Instant,
    ) -> Option<NeighbourIndex> {
        let index = self.table.find_route(route);
        if index.is_some() && !tlvs.starts_with_neighbour() {
            return index;
        }
        let arrival = Arrival::new(route, tlvs.clone(), length);
        let index = self.sort_out_arrival(&arrival, now);
        if index.is_none() {
            // A packet that is ignored may still be one of our own challenges coming back.
            arrival.challenges().for_each(|id| _ = self.recognise_echo(id, now));
        }
        index
    }

    /// A packet that is not simply the next one from a neighbour.
    #[cold]
    fn sort_out_arrival(&mut self, arrival: &Arrival<'_>, now: Instant) -> Option<NeighbourIndex> {
        let Route { remote: sender, local } = arrival.route;
        if let Some(local) = local {
            self.recognise(local, now);
        }
        if !address::is_unicast(sender) || self.own_addresses.contains(sender, now) {
            self.context.stats.count_drop(Cause::BadAddress);
            return None;
        }
        let index = self.table.find_route(arrival.route).or_else(|| self.find_moved(arrival));
        let neighbour = index.and_then(|index| self.table.get_mut(index));
        // From a base peer that is our neighbour, a lone Neighbour TLV answers our request.
        if neighbour.as_ref().is_none_or(|it| it.is_extended()) && arrival.is_referral() {
            self.on_referral(arrival, index, now);
            None
        } else if let Some(neighbour) = neighbour {
            neighbour.route.local = local.or(neighbour.route.local);
            index
        } else if arrival.is_to_group {
            let differs = self.differs_from_ours(arrival, now)?;
            self.on_overheard(sender, differs, now);
            None
        } else {
            self.admit(arrival, now)
        }
    }

    /// The neighbour that a packet is from, although it came to another of our addresses or to an
    /// unknown one. Those that we dialled write to wherever our packets now come from, but a
    /// greeting opens a path of its own.
    fn find_moved(&self, arrival: &Arrival<'_>) -> Option<NeighbourIndex> {
        let has_moved = |it: &Neighbour| {
            it.route.local.and(arrival.route.local).is_none()
                || (it.origin == Origin::Dialled && !arrival.is_greeting())
        };
        let mut candidates =
            self.table.iter().filter(|(_, it)| it.address() == arrival.route.remote);
        candidates.find(|(_, it)| has_moved(it)).map(|(index, _)| index)
    }

    /// Section 4.2: a stranger is added while the table has fewer than 15 neighbours, and otherwise
    /// its packet is ignored.
    ///
    /// A full node does more. It refers the stranger to others, and if their walls differ it
    /// invites it to prove its address. A stranger that does is lent a place as soon as a visit has
    /// ended.
    fn admit(&mut self, arrival: &Arrival<'_>, now: Instant) -> Option<NeighbourIndex> {
        let (sender, origin) = (arrival.route.remote, self.origin_of(arrival, now));
        if let Some(index) = self.table.reservation(sender).or_else(|| self.table.vacancy()) {
            return self.seat(index, arrival, origin, now);
        }

        let (loopback, extended) = (sender.ip().is_loopback(), arrival.announcement.is_some());
        let has_claim = match self.differs_from_ours(arrival, now) {
            _ if origin == Origin::Dialled && self.census().wants_more() => true,
            Some(differs) => differs,
            None => extended || origin != Origin::Unasked,
        };
        let idle = eviction::idle(&self.table, now);
        let victim = match origin {
            Origin::Unasked if loopback => idle,
            Origin::Unasked => None,
            _ if has_claim => idle
                .or_else(|| eviction::overrepresented(&self.table, sender))
                .or_else(|| eviction::ended_lease(&self.table, now)),
            _ => idle,
        };
        if let Some(index) = victim {
            self.evict(index, now);
            return self.seat(index, arrival, origin, now);
        }

        self.context.stats.count_drop(Cause::NeighboursFull);
        if origin == Origin::Invited {
            self.take_visitors_post(arrival, now);
        }
        // Tools on loopback may take every Node Hash for an entry.
        let invites = (has_claim || idle.is_some()) && (extended || !loopback);
        if origin == Origin::Dialled {
            self.on_no_place(sender, None, now);
        }
        // A base peer takes whoever answers for a neighbour. One that has our wall is left to
        // expire us, or its table would fill with nodes that only ever turn it away.
        if (extended || has_claim || invites) && self.may_reply(sender, now) {
            // It would also take the answer to its challenge to mean that it has a place.
            let answer = arrival.challenges().next().filter(|_| extended);
            let limit = AMPLIFICATION * arrival.length;
            self.strangers.refer(Referral { route: arrival.route, limit, answer, invites });
        }
        None
    }

    /// A visitor that has just posted brings its post along, so that need not wait for a place.
    fn take_visitors_post(&mut self, arrival: &Arrival<'_>, now: Instant) {
        let Some((summary, data)) = arrival.state() else { return };
        let breaks_ties = arrival.announcement.is_some();
        let offer = Offer { summary, data, sender: arrival.route.remote, breaks_ties };
        if let (_, Some(slot)) = self.take_state(&offer, now) {
            let is_exact = arrival.announcement.is_some_and(Announcement::reads_ages);
            self.wall.set_age(slot, Age::new(Duration::ZERO, is_exact), now);
            self.spread_news(slot, None, now);
        }
    }

    /// Loopback is sent no cookie with a greeting, so there we go by whom we have greeted.
    fn origin_of(&mut self, arrival: &Arrival<'_>, now: Instant) -> Origin {
        let sender = arrival.route.remote;
        let answers = |occasion| arrival.asks_for(&self.cookies.valid(sender, occasion, now));
        if answers(Occasion::Greeting) {
            Origin::Dialled
        } else if answers(Occasion::Referral) {
            Origin::Invited
        } else if sender.ip().is_loopback() && self.awaits_answer(sender) {
            Origin::Dialled
        } else {
            Origin::Unasked
        }
    }

    /// Whether the Network Hash of a packet may differ from ours, if it has one.
    fn differs_from_ours(&mut self, arrival: &Arrival<'_>, now: Instant) -> Option<bool> {
        let (theirs, hashes) = (arrival.network_hash()?, &mut self.sync.hashes);
        let is_resting = now < hashes.ready_at(&self.wall, &self.context);
        Some(
            is_resting
                || theirs != hashes.ours(&mut self.wall, Order::Bytewise, now, &mut self.context),
        )
    }

    /// Gives the sender of a packet the place at `index`, which is free or reserved for it.
    #[inline(never)] // Keeps the new record out of the caller's stack frame.
    fn seat(
        &mut self,
        index: NeighbourIndex,
        arrival: &Arrival<'_>,
        origin: Origin,
        now: Instant,
    ) -> Option<NeighbourIndex> {
        let route = arrival.route;
        let contact = self.book.get_mut(route.remote);
        let is_contact = contact.is_some_and(|contact| contact.expires_at == Instant::MAX);
        let place = self.table.place_mut(index)?;
        let mut neighbour = Neighbour::new(route, origin, &self.sender, now, &mut self.context);
        neighbour.is_contact = is_contact;
        neighbour.tells_ages = arrival.is_greeting() && arrival.state().is_some();
        let mut is_visit = origin == Origin::Invited;
        if let Place::Reserved(peer) = place {
            neighbour.permanent = true;
            neighbour.proof.accept(now);
            neighbour.bytes_in = peer.bytes_in;
            neighbour.bytes_out = peer.bytes_out;
            is_visit = peer.referred_at.is_some();
        }
        match origin {
            Origin::Dialled => neighbour.sync.trickle.told(now, &mut self.context.random),
            Origin::Invited => neighbour.sync.hash_due = true,
            Origin::Unasked => {}
        }
        *place = Place::Taken(neighbour);

        if is_visit {
            debug!("neighbour {} is here for a visit", route.remote);
        } else if self.context.log.neighbours(now) {
            info!("neighbour {} is up", route.remote);
        }
        if !self.census().takes_hearsay() {
            self.book.retain(|contact| !contact.is_untried());
        }
        self.run_upkeep_soon();
        Some(index)
    }
}
