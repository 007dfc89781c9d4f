//! Greetings and referrals: the few short datagrams that go to nodes which are not neighbours.

use core::net::SocketAddr;
use core::time::Duration;

use heapless::{Deque, Vec};

use super::cookie::{Occasion, Tag};
use super::naming;
use crate::Instant;
use crate::base::address;
use crate::base::bucket::{Bucket, Rate};
use crate::base::route::{Route, Transmit};
use crate::node::Node;
use crate::wall::Order;
use crate::wire::{MAX_DATAGRAM, NodeId, Summary, Tlv, Writer, size};

const MAX_GREETINGS: usize = 16;
const MAX_REFERRALS: usize = 8;

/// Replies to all strangers together.
const REPLIES: Rate = Rate::per_second(200, 200);

/// Replies to one address, which ends the loop with a peer that answers every packet.
const REPLIES_TO_ONE: Rate = Rate::every(Duration::from_secs(1), 8);

/// How many addresses that rate is kept for.
const MAX_RECENT: usize = 12;

/// A post this young goes with our answer to an invitation, and counts as just made.
const FRESH_POST: Duration = Duration::from_secs(3);

/// "I have no place for you. Try these."
pub(super) struct Referral {
    pub route: Route,
    /// The most bytes that it may take.
    pub limit: usize,
    /// The stranger's challenge, whose answer shows that the referral is not forged.
    pub answer: Option<NodeId>,
    /// Whether it holds a cookie, with which the stranger can come in.
    pub invites: bool,
}

pub(in crate::node) struct Strangers {
    /// Each with the cookie that it answers.
    greetings: Deque<(SocketAddr, Option<NodeId>), MAX_GREETINGS>,
    referrals: Deque<Referral, MAX_REFERRALS>,
    replies: Bucket,
    recent: Vec<(Tag, Bucket), MAX_RECENT>,
}

impl Strangers {
    pub fn new() -> Self {
        let (greetings, referrals) = (Deque::new(), Deque::new());
        Self { greetings, referrals, replies: Bucket::FULL, recent: Vec::new() }
    }

    pub(super) fn can_greet(&self) -> bool {
        !self.greetings.is_full()
    }

    /// Queues a greeting. Returns false if there is no room.
    pub fn greet(&mut self, address: SocketAddr, cookie: Option<NodeId>) -> bool {
        self.greetings.iter().any(|&queued| queued == (address, cookie))
            || self.greetings.push_back((address, cookie)).is_ok()
    }

    /// Queues a referral, if there is room. Whoever misses one sends again.
    pub(super) fn refer(&mut self, referral: Referral) {
        let _ = self.referrals.push_back(referral);
    }
}

impl Node<'_> {
    /// Whether `address` may be sent a reply now, which is then counted.
    pub(super) fn may_reply(&mut self, address: SocketAddr, now: Instant) -> bool {
        let Strangers { referrals, replies, recent, .. } = &mut self.strangers;
        if referrals.is_full() || now < replies.ready_at(REPLIES, 1) {
            return false;
        }
        let tag = self.cookies.tag(address);
        let known = recent.iter().position(|&(recent, _)| recent == tag);
        let mut bucket = known.map_or(Bucket::FULL, |at| recent.swap_remove(at).1);
        let allowed = bucket.take(REPLIES_TO_ONE, now) && replies.take(REPLIES, now);
        if let Err(entry) = recent.push((tag, bucket))
            && let Some(fullest) =
                recent.iter_mut().min_by_key(|it| it.1.ready_at(REPLIES_TO_ONE, 1))
        {
            *fullest = entry;
        }
        allowed
    }

    /// When there is a datagram for a stranger. A greeting may have to wait for our hash.
    #[inline]
    pub(in crate::node) fn strangers_ready_at(&self) -> Option<Instant> {
        if !self.strangers.referrals.is_empty() {
            Some(Instant::MIN)
        } else if !self.strangers.greetings.is_empty() {
            Some(self.sync.hashes.ready_at(&self.wall, &self.context))
        } else {
            None
        }
    }

    /// Writes the next datagram for a stranger.
    #[cold]
    pub(in crate::node) fn write_to_stranger(
        &mut self,
        buffer: &mut [u8; MAX_DATAGRAM],
        now: Instant,
    ) -> Option<Transmit> {
        while self.strangers_ready_at()? <= now {
            let mut writer = Writer::new(buffer);
            let route = if let Some(referral) = self.strangers.referrals.pop_front() {
                self.write_referral(&referral, &mut writer, now);
                referral.route
            } else {
                let (address, cookie) = self.strangers.greetings.pop_front()?;
                self.write_greeting(address, cookie, &mut writer, now);
                address.into()
            };
            if !writer.is_empty() {
                let len = writer.finish().len();
                if let Some(peer) = self.table.absent(route.remote) {
                    peer.bytes_out += len as u64;
                }
                return Some(Transmit { route, len });
            }
        }
        None
    }

    /// Our Network Hash, the answer to the `cookie` of an invitation, a prompt and the
    /// announcement.
    fn write_greeting(
        &mut self,
        to: SocketAddr,
        cookie: Option<NodeId>,
        writer: &mut Writer<'_>,
        now: Instant,
    ) {
        // It would add to what an unproven neighbour may be sent.
        if self
            .table
            .place_of(to)
            .and_then(|index| self.table.get(index))
            .is_some_and(|it| !it.is_live())
        {
            return;
        }
        // An equal hash draws no reply, but either of these does. Loopback needs no proof, and
        // tools there may take every Node Hash for an entry.
        let prompt = address::is_unicast(to).then(|| match to.ip().is_loopback() {
            true => Tlv::NodeStateRequest(self.id()),
            false => {
                Tlv::NodeHash(Summary::challenge(self.cookies.make(to, Occasion::Greeting, now)))
            }
        });
        let hash = self.sync.hashes.ours(&mut self.wall, Order::Bytewise, now, &mut self.context);
        let announcement = Tlv::NodeStateRequest(self.unused(self.announced.wanting_place()).id());
        let answer = cookie.map(Tlv::NodeStateRequest);
        let tlvs = [Some(Tlv::NetworkHash(hash)), answer, prompt, Some(announcement)];
        tlvs.iter().flatten().for_each(|tlv| _ = writer.push(tlv));
        let age = self.own().age(now);
        if cookie.is_some() && age.is_exact() && age.duration() < FRESH_POST {
            let _ = writer.push_state(self.own().state());
        }
    }

    fn write_referral(&mut self, referral: &Referral, writer: &mut Writer<'_>, now: Instant) {
        let &Referral { route: Route { remote: to, .. }, limit, answer, invites } = referral;
        // It has come in meanwhile.
        if self.table.find_route(referral.route).is_some() {
            return;
        }
        let closing = usize::from(invites) * size::NODE_HASH
            + usize::from(answer.is_some()) * size::NODE_STATE_REQUEST;
        writer.set_limit(limit.saturating_sub(closing));
        let mut named = naming::referral(&self.table, to, &mut self.context.random);
        // A referral is known by its first TLV, so one that has nobody to name names the stranger.
        if named.is_empty() {
            let _ = named.push(to);
        }
        named.into_iter().for_each(|address| _ = writer.push(&Tlv::Neighbour(address)));
        writer.set_limit(limit);
        if !writer.is_empty() {
            self.context.stats.referrals_out += 1;
            let _ = answer.is_some_and(|id| writer.push(&Tlv::NodeStateRequest(id)));
        }
        if invites {
            let cookie = self.cookies.make(to, Occasion::Referral, now);
            let _ = writer.push(&Tlv::NodeHash(Summary::challenge(cookie)));
        }
    }
}
