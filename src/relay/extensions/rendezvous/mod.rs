//! `dazibao run --rendezvous`: a DHT node on the relay's socket.

mod saved;
mod unanswered;

use std::fmt;
use std::net::IpAddr;
use std::task::Poll;
use std::time::Duration;

use self::saved::SavedDht;
use self::unanswered::Unanswered;
use crate::Instant;
use crate::dht::rendezvous::{Rendezvous, info_hash};
use crate::dht::{Config, Dht, Family, Id, MAX_RECEIVED, MAX_SEARCHES};
use crate::node::Route;
use crate::noise::{Keys, MAX_KEYS};
use crate::os::endpoint::Endpoint;
use crate::os::error::{Error, Result};
use crate::os::resolver::Lookup;
use crate::os::seed;
use crate::os::udp::Outbox;
use crate::relay::state::{Kind, Records, Saved};
use crate::relay::{EventLoop, Extension, Fields, Turn};

/// The pause between two look-ups of a bootstrap host. It doubles.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

/// The extension that finds neighbours by announcing the wall's name in the DHT.
pub struct DhtRendezvous {
    dht: Box<Dht<'static>>,
    rendezvous: Rendezvous,
    unanswered: Unanswered,
    name: String,
    /// The address that the relay's socket is bound to.
    local: IpAddr,
    hosts: Vec<BootstrapHost>,
    saved: SavedDht,
    /// Whether the state folder has yet to be given any node.
    is_unsaved: bool,
    /// The time of the latest turn.
    now: Instant,
}

impl DhtRendezvous {
    /// Joins the DHT through `bootstrap` and the nodes that the state folder remembers.
    pub fn open(name: &str, bootstrap: &[Endpoint], relay: &mut EventLoop) -> Result<Self> {
        let mut saved = SavedDht::default();
        relay.store().load(&saved::FILE, &mut |record| saved.load(record))?;
        let (now, local) = (relay.now(), relay.socket().address());
        let config = Config { ids: saved.ids, ..Config::new(seed()?) };
        let mut dht = crate::os::dht::start(relay.socket(), config, now)?;

        let remembered = saved.nodes.iter().filter(|&&node| dht.add_bootstrap(node)).count();
        if remembered == 0 && bootstrap.is_empty() {
            log::warn!(
                "no DHT node is saved yet: --rendezvous needs a --dht-bootstrap to start from"
            );
        }
        let mut hosts = Vec::new();
        for endpoint in bootstrap {
            if endpoint.address().is_none() {
                hosts.push(BootstrapHost::new(endpoint.clone(), now));
            } else if let Err(error) =
                crate::os::dht::add_bootstrap(&mut dht, endpoint, endpoint.resolve(), local)
            {
                log::warn!("{error}");
            }
        }
        let swarms = swarms(name, relay.keys());
        let rendezvous =
            Rendezvous::new(&mut dht, &swarms, local.port(), seed()?).map_err(Error::new)?;
        Ok(Self {
            dht,
            rendezvous,
            unanswered: Unanswered::default(),
            name: name.into(),
            local: local.ip(),
            hosts,
            saved,
            is_unsaved: remembered == 0,
            now,
        })
    }
}

/// Where the wall called `name` meets. Nobody can work that out for a private wall without a key.
fn swarms(name: &str, keys: Option<&Keys>) -> Vec<Id> {
    const { assert!(MAX_KEYS <= MAX_SEARCHES) };
    match keys {
        None => vec![info_hash(name)],
        Some(keys) => keys.iter().map(|key| Id(key.info_hash(name))).collect(),
    }
}

impl Extension for DhtRendezvous {
    fn max_datagram(&self) -> usize {
        MAX_RECEIVED
    }

    fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &[u8]) -> bool {
        let is_ours = Dht::claims(datagram);
        if is_ours {
            self.dht.handle_datagram(now, route, datagram);
        }
        is_ours
    }

    fn poll_transmit(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        crate::os::dht::transmit(&mut self.dht, now, self.local, outbox)
    }

    fn poll(&mut self, turn: &mut Turn<'_, '_>) {
        self.now = turn.now;
        self.hosts.iter_mut().for_each(|host| host.poll(turn, &mut self.dht));
        self.rendezvous.poll(turn.now, &mut self.dht, turn.node);
        let has_found = self.rendezvous.found() > 0;
        self.unanswered.observe(turn.now, has_found, self.rendezvous.has_neighbour());
        // Save the first DHT nodes at once, so that the relay can rejoin after a power cut.
        if self.is_unsaved && self.rendezvous.announced() > 0 {
            self.is_unsaved = false;
            turn.store.save_now(turn.now);
        }
    }

    fn poll_at(&self) -> Instant {
        let ours = self.dht.poll_at().min(self.rendezvous.poll_at(&self.dht));
        self.hosts.iter().filter_map(|host| host.look_up_at).fold(ours, Instant::min)
    }

    fn finds_neighbours(&self) -> bool {
        true
    }

    fn status(&self, now: Instant, fields: &mut Fields<'_>) -> fmt::Result {
        fields.object("rendezvous", |fields| {
            fields.text_or_null("infohash", self.rendezvous.swarms().next())?;
            fields.value("announced", &self.rendezvous.announced())?;
            fields.value("found", &self.rendezvous.found())
        })?;
        let is_lasting = self.unanswered.is_lasting(now);
        let unanswered = self.rendezvous.examples().filter(|_| is_lasting);
        fields.objects("unanswered", unanswered, |fields, address| {
            let ours = self.dht.external(Family::of(address));
            fields.text("address", &address)?;
            fields.value("behind_our_router", &ours.is_some_and(|it| it.ip() == address.ip()))
        })?;
        let (stats, (peers, items)) = (self.dht.stats(), self.dht.stored(now));
        let good = |family| self.dht.good_nodes(now, family).count() as u64;
        let counts = [
            ("nodes", good(Family::V4)),
            ("nodes6", good(Family::V6)),
            ("peers", peers as u64),
            ("items", items as u64),
            ("queries", stats.queries_out),
            ("timeouts", stats.timeouts),
            ("answers", stats.answers_out),
            ("rate_limited", stats.rate_limited),
            ("ignored", stats.malformed + stats.unsolicited),
        ];
        fields.object("dht", |fields| counts.iter().try_for_each(|(name, n)| fields.value(name, n)))
    }

    fn set_keys(&mut self, keys: &Keys) {
        if let Err(error) = self.rendezvous.move_to(&mut self.dht, &swarms(&self.name, Some(keys)))
        {
            log::warn!("cannot announce under the new keys: {error}");
        }
    }

    fn saved(&self) -> Option<&dyn Saved> {
        Some(self)
    }
}

impl Saved for DhtRendezvous {
    fn kind(&self) -> &'static Kind {
        &saved::FILE
    }

    fn write(&self, records: &mut Records) {
        self.saved.write(self.now, &self.dht, records);
    }
}

/// A bootstrap node given by name. It is looked up at start, and again while no node answers.
struct BootstrapHost {
    lookup: Lookup,
    /// `None` during a look-up.
    look_up_at: Option<Instant>,
    pause: Duration,
}

impl BootstrapHost {
    fn new(endpoint: Endpoint, now: Instant) -> Self {
        Self { lookup: Lookup::new(endpoint), look_up_at: Some(now), pause: FIRST_PAUSE }
    }

    fn poll(&mut self, turn: &mut Turn<'_, '_>, dht: &mut Dht<'_>) {
        let is_first = self.pause == FIRST_PAUSE;
        match self.look_up_at {
            Some(at) if at > turn.now => return,
            Some(_) if !is_first && dht.is_connected(turn.now) => {
                return self.look_up_at = Some(turn.now + LONGEST_PAUSE);
            }
            _ => self.look_up_at = None,
        }
        let Poll::Ready(found) = self.lookup.poll(turn.cx) else { return };
        let found = found.map_err(|cause| self.lookup.endpoint().unresolved(cause));
        let added = crate::os::dht::add_bootstrap(
            dht,
            self.lookup.endpoint(),
            found,
            turn.socket.address(),
        );
        if let Err(error) = added {
            log::log!(if is_first { log::Level::Warn } else { log::Level::Debug }, "{error}");
        }
        self.look_up_at = Some(turn.now + self.pause);
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }
}
