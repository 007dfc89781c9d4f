//! Walls that find each other by name: when to ask the DHT, and whom to greet of those it finds.

use core::net::SocketAddr;
use core::time::Duration;

use heapless::Vec;
use siphasher::sip::SipHasher24;

use super::{Dht, Event, Goal, Id, MAX_SEARCHES, SearchError, SearchId};
use crate::Instant;
use crate::base::address;
use crate::base::random::Random;
use crate::node::{ENOUGH_NEIGHBOURS, Node};

/// A node that has enough still greets this many of those it finds, so that a partition heals.
/// They are the same ones every time. Greeting new ones would in the end fill every
/// neighbour table, and a node whose table is full takes neither newcomers nor the other half.
const FAVOURITES: usize = 3;

const MAX_CANDIDATES: usize = 128;

/// How many of the addresses that were found are kept to be shown.
const EXAMPLES: usize = 4;

/// Leaves a greeting the time to be answered before too many more have gone out.
const GREETING_GAP: Duration = Duration::from_millis(250);

/// The wait between announcements starts small while the node is short of neighbours, because
/// nodes that start together each look before the others have announced. It doubles up to
/// [`LONGEST_WAIT`].
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(5 * 60);

/// The swarm in which the walls of one name meet.
pub fn info_hash(name: &str) -> Id {
    Id::hash(&[b"dazibao:", name.as_bytes()])
}

struct Candidate {
    address: [u8; 18],
    greeted: bool,
}

/// Keeps a node announced under a name, and picks whom it greets.
pub struct Rendezvous {
    /// One search in each swarm. The first one decides when the next announcement is due.
    searches: Vec<(Id, SearchId), MAX_SEARCHES>,
    port: u16,
    random: Random,
    /// Ranks addresses in an order that is this node's own.
    ranking: SipHasher24,
    /// What this announcement has found, favourites first.
    candidates: Vec<Candidate, MAX_CANDIDATES>,
    /// When the next announcement is due, or `None` during one.
    announce_at: Option<Instant>,
    wait: Duration,
    greet_at: Instant,
    neighbours: usize,
    announced: u16,
    found: usize,
    examples: Vec<[u8; 18], EXAMPLES>,
}

impl Rendezvous {
    /// Starts announcing in `swarms`, for a node that shares the DHT's socket on `port`.
    pub fn new(
        dht: &mut Dht<'_>,
        swarms: &[Id],
        port: u16,
        seed: [u8; 32],
    ) -> Result<Self, SearchError> {
        let mut random = Random::new(seed);
        let mut rendezvous = Self {
            searches: Vec::new(),
            port,
            ranking: SipHasher24::new_with_key(&random.bytes()),
            random,
            candidates: Vec::new(),
            announce_at: None,
            wait: FIRST_WAIT,
            greet_at: Instant::MIN,
            neighbours: 0,
            announced: 0,
            found: 0,
            examples: Vec::new(),
        };
        rendezvous.move_to(dht, swarms).map(|()| rendezvous)
    }

    /// Announces in `swarms` from now on, and greets those found in any. A private wall has one
    /// for each key, so that nodes meet while they share a key.
    pub fn move_to(&mut self, dht: &mut Dht<'_>, swarms: &[Id]) -> Result<(), SearchError> {
        if self.swarms().eq(swarms.iter().copied()) {
            return Ok(());
        }
        self.searches.drain(..).for_each(|(_, search)| dht.cancel(search));
        (self.announce_at, self.wait) = (None, FIRST_WAIT);
        self.candidates.clear();
        swarms.iter().try_for_each(|&info_hash| {
            let search =
                dht.search(Goal::Announce { info_hash, port: self.port, implied_port: true })?;
            self.searches.push((info_hash, search)).map_err(|_| SearchError::Busy)
        })
    }

    /// The infohashes that are announced.
    pub fn swarms(&self) -> impl Iterator<Item = Id> {
        self.searches.iter().map(|&(info_hash, _)| info_hash)
    }

    /// Has `node` greet whom it should. This takes all of the DHT's events: call it after the
    /// DHT's `poll_transmit` and before the node's.
    pub fn poll(&mut self, now: Instant, dht: &mut Dht<'_>, node: &mut Node<'_>) {
        self.take_events(now, dht);
        self.count_neighbours(now, node.neighbours().filter(|it| it.live).count());
        while let Some(index) = self.next_candidate().filter(|_| self.greet_at <= now)
            && let Some(candidate) = self.candidates.get_mut(index)
        {
            candidate.greeted = true;
            let address = address::from_bytes(candidate.address);
            if node.neighbours().all(|neighbour| neighbour.address != address) {
                node.greet(address);
                self.greet_at = now + GREETING_GAP;
            }
        }
        // An announcement forgets what the last one found, so greet all of those first.
        if self.announce_at.is_some_and(|at| at <= now) && self.next_candidate().is_none() {
            self.announce_at = None;
            self.candidates.clear();
            self.searches.iter().for_each(|&(_, search)| dht.hurry(search));
        }
    }

    /// When [`Self::poll`] must next be called, if nothing happens before.
    pub fn poll_at(&self, dht: &Dht<'_>) -> Instant {
        if dht.has_event() {
            return Instant::MIN;
        }
        self.next_candidate().map(|_| self.greet_at).or(self.announce_at).unwrap_or(Instant::MAX)
    }

    /// How many other nodes the last announcement found under the name.
    pub fn found(&self) -> usize {
        self.found
    }

    /// A few of their addresses.
    pub fn examples(&self) -> impl Iterator<Item = SocketAddr> {
        self.examples.iter().copied().map(address::from_bytes)
    }

    /// Whether the node had a live neighbour at the last [`Self::poll`].
    pub fn has_neighbour(&self) -> bool {
        self.neighbours > 0
    }

    /// How many DHT nodes took the last announcement.
    pub fn announced(&self) -> u16 {
        self.announced
    }

    fn is_short(&self) -> bool {
        self.neighbours < ENOUGH_NEIGHBOURS
    }

    fn next_candidate(&self) -> Option<usize> {
        let eligible = match self.announce_at {
            _ if self.is_short() => MAX_CANDIDATES,
            Some(_) => FAVOURITES,
            // The favourites are not known until the announcement is over.
            None => 0,
        };
        self.candidates.iter().take(eligible).position(|candidate| !candidate.greeted)
    }

    fn take_events(&mut self, now: Instant, dht: &mut Dht<'_>) {
        while let Some(event) = dht.poll_event() {
            match event {
                Event::Peer(_, peer) => self.add(address::to_bytes(peer)),
                Event::Done(search, _) if self.searches.first().is_none_or(|it| it.1 != search) => {
                }
                Event::Done(_, outcome) => {
                    // Whoever regained the DHT at the same moment has started together with us.
                    if core::mem::replace(&mut self.announced, outcome.stored()) == 0
                        && self.announced > 0
                    {
                        self.wait = FIRST_WAIT;
                    }
                    self.found = self.candidates.len();
                    self.examples =
                        self.candidates.iter().take(EXAMPLES).map(|it| it.address).collect();
                    let wait = if self.is_short() { self.wait } else { LONGEST_WAIT };
                    // The DHT repeats announcements too, which must not put ours off for ever.
                    let due_at = now + self.random.jitter(wait);
                    self.announce_at = Some(self.announce_at.map_or(due_at, |at| at.min(due_at)));
                    self.wait = (wait * 2).min(LONGEST_WAIT);
                }
            }
        }
    }

    fn add(&mut self, address: [u8; 18]) {
        let rank = self.ranking.hash(&address);
        let place =
            self.candidates.binary_search_by_key(&rank, |other| self.ranking.hash(&other.address));
        // The most credible peers are reported first, so a full list stays as it is.
        if let Err(place) = place {
            let _ = self.candidates.insert(place, Candidate { address, greeted: false });
        }
    }

    /// Looks again soon when the node has just become short of neighbours, or lost its last.
    fn count_neighbours(&mut self, now: Instant, neighbours: usize) {
        let before = core::mem::replace(&mut self.neighbours, neighbours);
        if neighbours < before
            && (neighbours == 0 || self.is_short() && before >= ENOUGH_NEIGHBOURS)
        {
            self.wait = FIRST_WAIT;
            self.announce_at = self.announce_at.map(|at| at.min(now + FIRST_WAIT));
        }
    }
}
