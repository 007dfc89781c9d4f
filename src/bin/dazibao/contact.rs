//! Whether the node is in touch with the rest of the wall, for the alerts and for the page.
//!
//! A member's silence means something only while other news gets through. The neighbour table is
//! no guide to that: it keeps a neighbour for 70 s after the cable is cut, and may be empty on a
//! node that visits a full hub. So contact is what brings news, or shows that there is none: a post
//! of another node, or a word from a neighbour that has nothing more for us.

use std::time::Duration;

use dazibao::Instant;
use dazibao::relay::control::Peer;

/// A silence this long is an outage. Neighbours speak at least every 23 s, and a node with no place
/// at a hub visits it about every 26 s.
const OUTAGE: Duration = Duration::from_secs(30);

/// After a silence this long, which a lost datagram or two do not explain, the node is cut off.
const ALONE_AFTER: Duration = Duration::from_secs(70);

/// Two times of contact that are no further apart count as one.
const JITTER: Duration = Duration::from_millis(500);

/// A live neighbour from which the node has all that it can get.
#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    /// How long ago it last spoke.
    pub heard: Duration,
    /// Whether its wall equals ours, rather than differs for good.
    pub in_sync: bool,
}

impl Neighbour {
    /// Those among the node's `peers`.
    pub fn all(peers: &[Peer]) -> Vec<Self> {
        let neighbour = |peer: &Peer| {
            let heard = peer.heard.filter(|_| peer.live)?;
            match peer.state.as_str() {
                "in sync" => Some(Self { heard, in_sync: true }),
                "disagreeing" => Some(Self { heard, in_sync: false }),
                _ => None,
            }
        };
        peers.iter().filter_map(neighbour).collect()
    }
}

/// When the node was last in touch, and how it was before that.
#[derive(Debug)]
pub struct Contact {
    /// The latest contact.
    pub heard_at: Instant,
    /// The latest contact that showed our wall to be complete.
    pub synced_at: Instant,
    /// The silence that came before the latest contact.
    pub gap: Duration,
    /// When the node last came back from an outage, or else when it started.
    pub returned_at: Instant,
    /// The start of the present silence, as far as it is known.
    silent_since: Instant,
}

impl Contact {
    /// A node that is first read at `now`. If it `is_alone`, it may have been so since its start.
    pub fn new(now: Instant, started_at: Instant, is_alone: bool) -> Self {
        Self {
            heard_at: Instant::MIN,
            synced_at: Instant::MIN,
            gap: Duration::ZERO,
            returned_at: started_at,
            silent_since: if is_alone { started_at } else { now },
        }
    }

    /// Whether it is cut off, when no silence before `watched_since` is counted.
    pub fn is_alone(&self, now: Instant, watched_since: Instant) -> bool {
        now.since(self.heard_at.max(watched_since)) >= ALONE_AFTER
    }

    /// Takes a reading made at `now`, which shows a post that has arrived `news_since` some time.
    pub fn observe(&mut self, now: Instant, neighbours: &[Neighbour], news_since: Option<Instant>) {
        let last_word = |neighbour: &Neighbour| now - neighbour.heard;
        let in_sync = neighbours.iter().filter(|neighbour| neighbour.in_sync);
        self.synced_at = in_sync.map(last_word).fold(self.synced_at, Instant::max);

        let Some(latest) = neighbours.iter().map(last_word).chain(news_since).max() else { return };
        // The same word, timed by two readings, differs by as much as the node took to answer.
        if latest > self.heard_at + JITTER {
            self.gap = latest.since(self.silent_since);
            self.heard_at = latest;
            self.silent_since = latest;
            if self.gap >= OUTAGE {
                self.returned_at = now;
            }
        }
    }
}
