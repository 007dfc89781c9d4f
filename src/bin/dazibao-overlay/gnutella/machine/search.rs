//! Queries flood outwards, and Hits come back along the reverse path.

use core::time::Duration;

use dazibao::Instant;

use super::message::{Body, Entry, MAX_TTL, Message, Resource};
use super::{Event, Node};
use crate::keys::{Keys, MAX_KEY};
use crate::seen::Seen;
use crate::stream::{LinkId, concat};

/// How long a Query counts as a duplicate, and its Hits can find their way back.
const ROUTE_LIFETIME: Duration = Duration::from_secs(60);

/// Where each recent Query came from: a link, or `None` for our own.
pub(super) type Routes = Seen<u32, Option<LinkId>, 4096>;

impl<K: Keys<Value = Resource>> Node<'_, K> {
    /// Searches this node, and the network through the neighbours that had joined by `joined_by`.
    /// Returns the id that the Hits will bear, or `None` if the key is longer than [`MAX_KEY`].
    pub fn query(&mut self, now: Instant, key: &[u8], joined_by: Instant) -> Option<u32> {
        if key.len() > MAX_KEY {
            return None;
        }
        let query = self.broadcast(now, joined_by, MAX_TTL, Body::Query(&concat(&[key, &[0]])));
        self.routes.insert(now, query, None, ROUTE_LIFETIME);
        if let Some(&resource) = self.keys.lookup(key) {
            self.report(Event::Hit { query, at: self.address, resource });
        }
        Some(query)
    }

    pub(super) fn on_query(
        &mut self,
        now: Instant,
        from: LinkId,
        query: Message<'_>,
        criteria: &[u8],
    ) {
        if self.routes.get(now, &query.id).is_some() {
            return;
        }
        self.routes.insert(now, query.id, Some(from), ROUTE_LIFETIME);
        let key = criteria.split(|&byte| byte == 0).next().unwrap_or_default();
        if let Some(&resource) = self.keys.lookup(key) {
            self.send(now, from, MAX_TTL, query.id, Body::Hit(&[resource.to_entry()]));
        }
        self.forward(now, query, |id| id != from);
    }

    pub(super) fn on_hit(
        &mut self,
        now: Instant,
        from: LinkId,
        hit: Message<'_>,
        entries: &[Entry],
    ) {
        match self.routes.get(now, &hit.id) {
            Some(None) => {
                for resource in entries.iter().copied().map(Resource::from_entry) {
                    self.report(Event::Hit { query: hit.id, at: hit.origin, resource });
                }
            }
            Some(Some(back)) if back != from => self.forward(now, hit, |id| id == back),
            _ => {}
        }
    }

    /// Passes a message on to the chosen neighbours, changed only in its TTL, if that allows.
    fn forward(&mut self, now: Instant, message: Message<'_>, to: impl Fn(LinkId) -> bool) {
        if message.ttl > 1 {
            let bytes = Message { ttl: message.ttl - 1, ..message }.encode();
            let links = self.links.iter_mut().filter(|(id, link)| link.is_neighbour() && to(*id));
            links.for_each(|(_, link)| link.send(now, &bytes));
        }
    }
}
