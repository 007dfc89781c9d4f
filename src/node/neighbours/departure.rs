//! How a neighbour leaves the table, and what we keep of it.

use core::time::Duration;

use defmt_or_log::{debug, info};

use super::book::RETENTION;
use super::eviction;
use super::strangers::Referral;
use super::table::Place;
use super::visit::{AbsentPeer, LEAST_GAP, Visits};
use crate::Instant;
use crate::node::Node;
use crate::node::index::NeighbourIndex;
use crate::node::timing::Earliest;
use crate::wire::size;

/// A neighbour that has been silent this long is gone (section 4.2).
pub(super) const EXPIRY: Duration = Duration::from_secs(70);

impl Node<'_> {
    /// Section 4.2: a transient neighbour that has been silent for 70 s is dropped. A permanent one
    /// keeps its place, but is sent only greetings.
    pub(super) fn expire_neighbours(&mut self, now: Instant, next: &mut Earliest) {
        for index in self.table.indices().iter() {
            let Some(neighbour) = self.table.get(index) else { continue };
            if next.is_due(neighbour.last_heard + EXPIRY, now) {
                if self.context.log.neighbours(now) {
                    let silence = now.since(neighbour.last_heard).as_secs();
                    info!("neighbour {} has been silent for {} s", neighbour.address(), silence);
                }
                if neighbour.is_live() {
                    self.discovery.ask_anew(now);
                }
                self.retire(index, Visits::calling(now), now);
            }
        }
    }

    /// Drops a neighbour for a newcomer. One that is known to receive our packets is sent a
    /// referral.
    pub(super) fn evict(&mut self, index: NeighbourIndex, now: Instant) {
        let Some(neighbour) = self.table.get(index) else { return };
        debug!("neighbour {} gives way to a newcomer", neighbour.address());
        self.context.stats.evictions += 1;
        if neighbour.is_live() {
            let route = neighbour.link(now).route;
            self.strangers.refer(Referral {
                route,
                limit: size::MAX_SENT,
                answer: None,
                invites: false,
            });
        }
        if eviction::is_silent(neighbour, now) {
            // It may be beyond a partition, so it is called as if it had expired.
            self.retire(index, Visits::calling(neighbour.last_heard + EXPIRY), now);
        } else if neighbour.is_chosen() || neighbour.is_contact {
            let visits = Visits::met(now, &mut self.context.random);
            self.retire(index, visits, now);
        } else {
            // It came by itself, and will again.
            self.vacate(index);
        }
    }

    /// A neighbour has shown that it no longer has a place for us. If it turned us out before we
    /// had read its wall, the visit is soon made again.
    pub(super) fn on_turned_out(&mut self, index: NeighbourIndex, now: Instant) {
        let Some(neighbour) = self.table.get(index) else { return };
        debug!("neighbour {} has no place for us", neighbour.address());
        self.in_touch_at = now;
        if !neighbour.is_chosen() && !neighbour.is_contact {
            return self.vacate(index);
        }
        let random = &mut self.context.random;
        let visits = match neighbour.sync.reconciler.has_caught_up() {
            true => Visits::met(neighbour.since, random),
            false => Visits::calling(now + random.jitter(LEAST_GAP)),
        };
        self.retire(index, visits, now);
    }

    /// Takes a neighbour out of the table, and keeps its address for further `visits`. One that we
    /// dialled and that stayed is kept for good. One that came by itself is kept only for as long
    /// again as it stayed, since it will come back if it can, unless it was the last that we had.
    fn retire(&mut self, index: NeighbourIndex, visits: Visits, now: Instant) {
        let Some(neighbour) = self.table.get(index) else { return };
        let address = neighbour.address();
        if neighbour.permanent {
            let peer = AbsentPeer {
                visits,
                visited_at: neighbour.since,
                last_heard: Some(neighbour.last_heard),
                bytes_in: neighbour.bytes_in,
                bytes_out: neighbour.bytes_out,
                ..AbsentPeer::new(address, now)
            };
            self.vacate(index);
            return self.reserve(index, peer);
        }
        let stay = neighbour.last_heard.since(neighbour.since);
        let expires_at = match neighbour.is_chosen() {
            _ if neighbour.is_contact => Instant::MAX,
            true if stay >= EXPIRY => Instant::MAX,
            false if self.census().live > 1 => now + stay.min(RETENTION),
            _ => now + RETENTION,
        };
        let was_live = neighbour.is_live();
        self.vacate(index);
        if was_live && self.table.place_of(address).is_none() {
            self.book.add(address, visits, expires_at, &mut self.context.random);
        }
    }

    pub(super) fn reserve(&mut self, index: NeighbourIndex, peer: AbsentPeer) {
        if let Some(place) = self.table.place_mut(index) {
            *place = Place::Reserved(peer);
        }
    }

    /// Frees a place, and cancels whatever was under way with its neighbour.
    pub(super) fn vacate(&mut self, index: NeighbourIndex) {
        if let Some(neighbour) = self.table.get_mut(index) {
            self.sync.forget(index, &mut neighbour.sync);
            self.sender.queue.cancel(index, &mut neighbour.send.backlog);
        }
        if let Some(place) = self.table.place_mut(index) {
            *place = Place::Free;
        }
        self.run_upkeep_soon();
    }
}
