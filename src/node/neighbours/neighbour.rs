//! The one record of a neighbour (section 4.1), which the other parts of the node borrow from.

use core::net::SocketAddr;
use core::time::Duration;

use heapless::Vec;

use super::announcement::Announcement;
use super::proof::Proof;
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::base::route::Route;
use crate::node::context::Context;
use crate::node::index::MAX_NEIGHBOURS;
use crate::node::link::Link;
use crate::node::send::{SendState, Sender};
use crate::node::sync::SyncState;
use crate::wire::{Error, NodeId, Summary, Tlv, Writer, size};

/// Extension TLVs go to a neighbour only this soon after a packet that announced the extension,
/// because a base peer may take over its address without a word.
const ANNOUNCEMENT_LIFETIME: Duration = Duration::from_millis(1500);

/// A neighbour that has shown itself a base peer is announced to in only one hash of this many.
const REMINDER: u8 = 8;

/// Answers to one neighbour's requests: a table's worth at once. The rest are dropped, which ends
/// the loop with a neighbour that answers every packet with a request.
const INTRODUCTIONS: Rate = Rate::every(Duration::from_secs(3), MAX_NEIGHBOURS as u32);

/// Warnings sent to one neighbour.
const WARNINGS: Rate = Rate::every(Duration::from_secs(10), 3);

/// How many of a neighbour's challenges can wait for their answers.
const MAX_ANSWERS: usize = 8;

/// The short TLVs that the table owes a neighbour.
#[derive(Default)]
struct Notices {
    /// The ids of the neighbour's own challenges.
    answers: Vec<NodeId, MAX_ANSWERS>,
    neighbour_request: bool,
    neighbour: Option<SocketAddr>,
    warning: Option<Error>,
}

/// How a neighbour came to be one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// It answered our greeting.
    Dialled,
    /// It answered the cookie of our referral.
    Invited,
    /// It wrote to us, or somebody did in its name.
    Unasked,
}

pub(in crate::node) struct Neighbour {
    /// Its address, and the one of ours that it last wrote to.
    pub route: Route,
    pub permanent: bool,
    pub(super) origin: Origin,
    /// Whether the book kept it for good before it came.
    pub(super) is_contact: bool,
    /// When it took its place.
    pub since: Instant,
    pub last_heard: Instant,
    /// What its latest packet announced.
    pub(super) announcement: Option<Announcement>,
    /// Whether it has sent an Ages TLV. Only then does a Node State without one count as just
    /// posted.
    pub tells_ages: bool,
    /// Our hashes since its own came with no announcement, if it has.
    hashes_as_base: Option<u8>,
    pub(super) proof: Proof,
    notices: Notices,
    introductions: Bucket,
    introduced: bool,
    warnings: Bucket,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub sync: SyncState,
    pub send: SendState,
}

impl Neighbour {
    pub(super) fn new(
        route: Route,
        origin: Origin,
        sender: &Sender<'_>,
        now: Instant,
        context: &mut Context,
    ) -> Self {
        let loopback = route.remote.ip().is_loopback();
        let proven = loopback || origin != Origin::Unasked;
        Self {
            route,
            permanent: false,
            origin,
            is_contact: false,
            since: now,
            last_heard: now,
            announcement: None,
            tells_ages: false,
            hashes_as_base: None,
            proof: Proof::new(proven, loopback, now, &mut context.random),
            notices: Notices::default(),
            introductions: Bucket::FULL,
            introduced: false,
            warnings: Bucket::FULL,
            bytes_in: 0,
            bytes_out: 0,
            sync: SyncState::new(now, context),
            send: SendState::new(sender, context),
        }
    }

    #[inline]
    pub fn address(&self) -> SocketAddr {
        self.route.remote
    }

    /// Whether we or the operator made the first move.
    pub fn is_chosen(&self) -> bool {
        self.permanent || self.origin == Origin::Dialled
    }

    /// Whether the operator named it, but it made the first move. Once it has answered a greeting,
    /// we follow the route to it like the side that dialled.
    pub fn is_yet_to_be_dialled(&self) -> bool {
        self.permanent && self.origin != Origin::Dialled && !self.address().ip().is_loopback()
    }

    /// Whether it came on our invitation, while the table was full.
    pub fn is_visitor(&self) -> bool {
        self.origin == Origin::Invited
    }

    /// Whether it has shown that it receives what we send, or need not.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.proof.is_proven()
    }

    #[inline]
    pub fn is_extended(&self) -> bool {
        self.announcement.is_some()
    }

    /// Whether a stranger is likely to reach it. A base peer cannot tell us, so we go by whether we
    /// did.
    pub(super) fn is_reachable(&self) -> bool {
        self.permanent || self.announcement.map_or(self.is_chosen(), Announcement::is_reachable)
    }

    /// Whether either of us is still reading the other's wall, or may be about to.
    pub(super) fn is_exchanging_walls(&self, now: Instant) -> bool {
        let next_request_by =
            self.since.max(self.send.read_at(now)) + self.sync.round_trip.next_request_within();
        self.proof.is_open()
            || now < next_request_by
            || self.send.backlog.queued_bytes() > size::MAX_SENT
            || self.sync.reconciler.comparison().is_some()
    }

    /// The side that dialled follows the system's route. The other side answers from the address
    /// that was dialled, since a NAT or a firewall would drop anything else.
    #[inline]
    pub fn link(&self, now: Instant) -> Link {
        let local = if self.origin == Origin::Dialled { None } else { self.route.local };
        Link {
            route: Route { remote: self.route.remote, local },
            limit: self.proof.limit(),
            bulk_limit: self.proof.bulk_limit(),
            proven: self.is_live(),
            extended: self.is_extended(),
            takes_extension: self.is_extended() && now < self.last_heard + ANNOUNCEMENT_LIFETIME,
            reads_ages: self.announcement.is_some_and(Announcement::reads_ages),
        }
    }

    #[inline]
    pub fn received(&mut self, bytes: usize, now: Instant) {
        self.last_heard = now;
        self.bytes_in += bytes as u64;
        self.proof.received(bytes);
        if self.proof.is_open() && !self.permanent {
            self.proof.repeat(self.sync.round_trip.timeout(), now);
        }
    }

    #[inline]
    pub fn sent(&mut self, bytes: usize) {
        self.bytes_out += bytes as u64;
        self.proof.sent(bytes);
    }

    /// Records what its latest packet announced. Returns whether it has begun to announce the
    /// extension, or has stopped.
    #[inline]
    pub fn set_announcement(&mut self, said: Option<Announcement>) -> bool {
        let changed = core::mem::replace(&mut self.announcement, said).is_some() != said.is_some();
        if changed {
            self.hashes_as_base = None;
            self.tells_ages &= said.is_some();
        }
        changed
    }

    /// It sent its Network Hash, which one of our nodes would announce with.
    pub fn hear_network_hash(&mut self) {
        self.hashes_as_base.get_or_insert(0);
    }

    /// Whether the announcement goes with our hash, although it does not speak the extension.
    pub fn count_hash_for_reminder(&mut self) -> bool {
        self.hashes_as_base = self.hashes_as_base.map(|count| (count + 1) % REMINDER);
        self.hashes_as_base.is_none_or(|count| count == 0)
    }

    /// Sends our challenge again, unless the neighbour is proven.
    pub fn repeat_challenge(&mut self) {
        self.proof.is_due |= !self.is_live();
    }

    /// Answers its challenge, even when the wall is full. Of too many, the latest are answered.
    pub(super) fn answer(&mut self, id: NodeId) {
        let answers = &mut self.notices.answers;
        answers.retain(|&queued| queued != id);
        if answers.is_full() {
            answers.remove(0);
        }
        let _ = answers.push(id);
    }

    /// The request takes the place of the next keep-alive.
    pub(super) fn ask_for_neighbour(&mut self, now: Instant) {
        self.sync.trickle.hurry(now);
        self.notices.neighbour_request = true;
    }

    /// Answers its Neighbour Request with `other`. Its own address is of no use to it, so that is
    /// the answer only when there is no other, and only once. Returns false if it asks too often.
    pub(super) fn introduce(&mut self, other: Option<SocketAddr>, now: Instant) -> bool {
        let itself = (self.is_live() && !self.introduced).then_some(self.route.remote);
        let Some(named) = other.or(itself) else { return true };
        let allowed = self.introductions.take(INTRODUCTIONS, now);
        if allowed {
            self.notices.neighbour = Some(named);
            self.introduced = true;
            // Like the request, the answer takes the place of the next keep-alive.
            if self.is_extended() {
                self.sync.trickle.hurry(now);
            }
        }
        allowed
    }

    /// Tells it about its malformed packet, at a bounded rate.
    pub fn warn(&mut self, error: Error, now: Instant) {
        if self.warnings.take(WARNINGS, now) {
            self.notices.warning = Some(error);
        }
    }

    #[inline]
    pub fn has_notices(&self) -> bool {
        let Notices { answers, neighbour_request, neighbour, warning } = &self.notices;
        self.proof.is_due
            || *neighbour_request
            || !answers.is_empty()
            || neighbour.is_some()
            || warning.is_some()
    }

    /// Writes what proves either end. Returns whether that includes our challenge.
    pub fn write_proofs(&mut self, writer: &mut Writer<'_>) -> bool {
        self.notices.answers.retain(|&id| !writer.push(&Tlv::NodeStateRequest(id)));
        let challenge = Tlv::NodeHash(Summary::challenge(self.proof.secret()));
        writer.push_if(&mut self.proof.is_due, &challenge)
    }

    /// Writes the notices that are in no hurry.
    pub fn write_notices(&mut self, writer: &mut Writer<'_>) {
        let notices = &mut self.notices;
        writer.push_if(&mut notices.neighbour_request, &Tlv::NeighbourRequest);
        notices.neighbour.take_if(|named| writer.push(&Tlv::Neighbour(*named)));
        notices.warning.take_if(|error| writer.push(&Tlv::Warning(error.as_str().as_bytes())));
    }
}
