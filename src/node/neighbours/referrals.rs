//! What we do when a full node refers us to others.

use core::net::SocketAddr;

use defmt_or_log::info;
use heapless::Vec;

use super::arrival::Arrival;
use super::book::{Contact, RETENTION};
use super::cookie::Occasion;
use super::naming::MAX_NAMED;
use super::visit::Visits;
use crate::Instant;
use crate::node::Node;
use crate::node::index::NeighbourIndex;
use crate::node::stats::Cause;
use crate::wire::NodeId;

impl Node<'_> {
    /// A referral is genuine if it answers a challenge of ours. It then means that its sender has
    /// no place for us, and the addresses that it names are kept for the search.
    pub(super) fn on_referral(
        &mut self,
        arrival: &Arrival<'_>,
        index: Option<NeighbourIndex>,
        now: Instant,
    ) {
        let sender = arrival.route.remote;
        let secret = index.and_then(|index| self.table.get(index)).map(|it| it.proof.secret());
        let is_genuine = arrival.asks_for(&self.cookies.valid(sender, Occasion::Greeting, now))
            || arrival.asks_for(secret.as_slice())
            || (sender.ip().is_loopback() && (index.is_some() || self.awaits_answer(sender)));
        if !is_genuine {
            return self.on_doubtful_referral(arrival, index, now);
        }
        self.context.stats.referrals_in += 1;
        let invitation = arrival.challenges().last();
        match index {
            Some(index) => self.on_turned_out(index, now),
            None => self.on_no_place(sender, invitation, now),
        }
        if let Some(peer) = self.table.absent(sender) {
            peer.bytes_in += arrival.length as u64;
            let is_news = peer.referred_at.replace(now).is_none() && index.is_none();
            if is_news && self.context.log.neighbours(now) {
                info!("peer {} is full, and has referred us to its neighbours", sender);
            }
        }
        if self.census().takes_hearsay() {
            // The latest address is greeted first, and the most promising was named first.
            let named = Vec::<_, MAX_NAMED>::from_iter(arrival.named().take(MAX_NAMED));
            for &named in named.iter().rev() {
                if let Some(named) = self.vet(named, sender, now) {
                    self.add_hearsay(named, now);
                }
            }
        }
    }

    /// A referral that anyone could have forged changes nothing that we know. A neighbour is
    /// challenged, and answers with a genuine one if it has really dropped us. From a stranger it
    /// counts for no more than a Neighbour TLV for each address, or for its sender if it invites
    /// us.
    fn on_doubtful_referral(
        &mut self,
        arrival: &Arrival<'_>,
        index: Option<NeighbourIndex>,
        now: Instant,
    ) {
        let sender = arrival.route.remote;
        let census = self.census();
        let is_recent = |it: &mut Contact| !it.is_hearsay && now < it.visits.due_at;
        if let Some(neighbour) = index.and_then(|index| self.table.get_mut(index)) {
            neighbour.proof.repeat(neighbour.sync.round_trip.timeout(), now);
            self.run_timers_soon();
        } else if self.is_known(sender, now) || self.book.get_mut(sender).is_some_and(is_recent) {
            // It answers what we sent before we knew that it had no place for us.
        } else if arrival.challenges().next().is_some() {
            // A keyed transport greets the members of its link without a challenge.
            self.greet_at_once(sender, now);
        } else if census.takes_hearsay() && !census.is_full {
            arrival.named().for_each(|named| self.on_neighbour(named, sender, now));
        } else {
            self.context.stats.count_drop(Cause::NeighboursFull);
        }
    }

    /// Whether we have greeted `address`, which is no neighbour, and it has not answered.
    pub(super) fn awaits_answer(&mut self, address: SocketAddr) -> bool {
        self.table.absent(address).is_some_and(|peer| peer.visits.is_unanswered())
            || self.book.get_mut(address).is_some_and(|contact| contact.visits.is_unanswered())
    }

    /// `address` has answered our greeting, and one of us has no place for the other. It may have
    /// sent an `invitation`. Without one, it holds the wall that we do.
    pub(super) fn on_no_place(
        &mut self,
        address: SocketAddr,
        invitation: Option<NodeId>,
        now: Instant,
    ) {
        let has_nobody = self.census().live == 0;
        let random = &mut self.context.random;
        if let Some(peer) = self.table.absent(address) {
            peer.visits.hear_referral(invitation, has_nobody, now, random);
        } else {
            // An address that the node's user had us greet is not in the book yet.
            let (mut visits, expires_at) = match self.book.remove(address) {
                Some(contact) => (contact.visits, contact.expires_at),
                None => (Visits::greeted(), now + RETENTION),
            };
            visits.hear_referral(invitation, has_nobody, now, random);
            self.book.add(address, visits, expires_at, random);
        }
        if invitation.is_none() {
            self.in_touch_at = now;
        }
        self.run_upkeep_soon();
    }
}
