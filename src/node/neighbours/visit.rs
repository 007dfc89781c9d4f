//! When we greet an address that is not our neighbour.
//!
//! A *visit* is a greeting, and whatever follows from it. Where both tables have room, the two
//! nodes become neighbours and stay so. A full node answers with a referral instead, and invites us
//! in if our walls differ. We are then its neighbour until it needs the place for another visitor.

use core::net::SocketAddr;
use core::time::Duration;

use crate::Instant;
use crate::base::random::Random;
use crate::wire::NodeId;

/// The time between visits to a node that has no lasting place for us. Two of them, with their
/// jitter, carry a post through a full node within a minute.
pub(super) const VISIT_GAP: Duration = Duration::from_secs(26);

/// The least time between visits, when we have posted or were turned out too soon. It is also the
/// first gap between greetings that go unanswered, and each further gap is twice as long.
pub(super) const LEAST_GAP: Duration = Duration::from_secs(1);

/// The longest gap between greetings to a silent permanent neighbour. Linux forgets an unanswered
/// flow after 30 s, so a bad entry in a router's connection table does not last from one to the
/// next, even with the time for which a keyed transport repeats its handshake.
pub(super) const PERMANENT_GAP: Duration = Duration::from_secs(42);

/// The longest gap for any other address, which is how long a partition can outlast its cause.
pub(super) const CONTACT_GAP: Duration = Duration::from_secs(140);

/// A node that has invited us may be busy with other visitors. We try again after this long, and
/// the gap doubles `RETRY_DOUBLINGS` times.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const RETRY_DOUBLINGS: u8 = 4;

/// How far our visits to one address have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// So many greetings in a row have had no answer.
    Calling(u8),
    /// It has invited us with this cookie, which our next greeting answers.
    Invited(NodeId),
    /// The last visit is over.
    Met,
}

pub(super) struct Visits {
    stage: Stage,
    /// Invitations in a row that have not led to a place.
    invitations: u8,
    pub due_at: Instant,
}

impl Visits {
    /// An address that is to be greeted at `due_at`, and then until it answers.
    pub fn calling(due_at: Instant) -> Self {
        Self { stage: Stage::Calling(0), invitations: 0, due_at }
    }

    /// An address that has been greeted once.
    pub fn greeted() -> Self {
        Self { stage: Stage::Calling(1), invitations: 0, due_at: Instant::MAX }
    }

    /// An address with which a visit began at `began_at`, and is over.
    pub fn met(began_at: Instant, random: &mut Random) -> Self {
        Self { stage: Stage::Met, invitations: 0, due_at: began_at + random.jitter(VISIT_GAP) }
    }

    pub fn is_met(&self) -> bool {
        self.stage == Stage::Met
    }

    /// Whether a greeting is waiting for its answer.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.stage, Stage::Calling(1..))
    }

    /// Counts a greeting, and returns the cookie that it is to answer.
    pub fn greet(
        &mut self,
        longest_gap: Duration,
        now: Instant,
        random: &mut Random,
    ) -> Option<NodeId> {
        if self.is_met() {
            self.invitations = 0;
        }
        let (greetings, cookie) = match self.stage {
            Stage::Calling(greetings) => (greetings, None),
            Stage::Invited(cookie) => (0, Some(cookie)),
            Stage::Met => (0, None),
        };
        self.stage = Stage::Calling(greetings.saturating_add(1));
        self.due_at = now + random.jitter(longest_gap.min(LEAST_GAP * (1 << greetings.min(16))));
        cookie
    }

    /// The address has answered our greeting with a referral, and perhaps with an `invitation`.
    /// Only a node that `has_nobody` else goes on knocking at a door that stays busy.
    ///
    /// On a slow path several greetings are under way at once. An invitation counts even after the
    /// answer to an earlier one has ended the visit, since either wall may have changed in between.
    pub fn hear_referral(
        &mut self,
        invitation: Option<NodeId>,
        has_nobody: bool,
        now: Instant,
        random: &mut Random,
    ) {
        match invitation.filter(|_| has_nobody || self.invitations <= RETRY_DOUBLINGS) {
            None if self.is_unanswered() => {
                let invitations = if invitation.is_some() { self.invitations } else { 0 };
                *self = Self { invitations, ..Self::met(now, random) };
            }
            None => {}
            Some(_) if matches!(self.stage, Stage::Calling(0) | Stage::Invited(_)) => {}
            Some(cookie) => {
                let wait = match self.invitations.checked_sub(1) {
                    Some(refusals) => FIRST_RETRY * (1 << refusals.min(RETRY_DOUBLINGS)),
                    None => Duration::ZERO,
                };
                self.stage = Stage::Invited(cookie);
                self.invitations = self.invitations.saturating_add(1);
                self.due_at = now + random.between(wait / 2, wait);
            }
        }
    }
}

/// A permanent neighbour that is silent, or has no place for us.
pub(in crate::node) struct AbsentPeer {
    pub address: SocketAddr,
    pub(super) visits: Visits,
    /// When it was added, and then when our latest visit began.
    pub(super) visited_at: Instant,
    pub added_at: Instant,
    pub last_heard: Option<Instant>,
    /// When it last answered that it is full.
    pub referred_at: Option<Instant>,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

impl AbsentPeer {
    pub(super) fn new(address: SocketAddr, now: Instant) -> Self {
        Self {
            address,
            visits: Visits::calling(now),
            visited_at: now,
            added_at: now,
            last_heard: None,
            referred_at: None,
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    /// When it is greeted next. A post that we made at `posted_at` does not wait for the usual gap,
    /// unless the peer seems to be gone.
    pub(super) fn due_at(&self, posted_at: Instant) -> Instant {
        let is_there = !self.visits.is_unanswered() || self.referred_at.is_some();
        if is_there && self.visited_at < posted_at {
            self.visits.due_at.min(self.visited_at + LEAST_GAP)
        } else {
            self.visits.due_at
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COOKIE: NodeId = NodeId([7; 8]);

    #[test]
    fn unanswered_greetings_are_repeated_at_doubling_gaps() {
        let (mut visits, mut random) = (Visits::calling(Instant::ZERO), Random::for_tests(1));
        for seconds in [1, 2, 4, 8, 16, 32, 42, 42] {
            let (now, gap) = (visits.due_at, Duration::from_secs(seconds));
            assert_eq!(visits.greet(PERMANENT_GAP, now, &mut random), None);
            assert!((gap * 9 / 10..gap * 11 / 10).contains(&visits.due_at.since(now)));
        }
    }

    #[test]
    fn an_invitation_is_taken_at_once_and_a_referral_that_we_did_not_ask_for_is_ignored() {
        let (mut visits, mut random) = (Visits::calling(Instant::ZERO), Random::for_tests(1));
        visits.hear_referral(Some(COOKIE), true, Instant::ZERO, &mut random);
        assert_eq!(visits.greet(PERMANENT_GAP, Instant::ZERO, &mut random), None);
        visits.hear_referral(Some(COOKIE), true, Instant::ZERO, &mut random);
        assert_eq!(visits.due_at, Instant::ZERO);
        assert_eq!(visits.greet(PERMANENT_GAP, Instant::ZERO, &mut random), Some(COOKIE));
    }

    #[test]
    fn an_invitation_counts_after_the_answer_to_an_earlier_greeting() {
        let (mut visits, mut random) = (Visits::greeted(), Random::for_tests(1));
        visits.hear_referral(None, true, Instant::ZERO, &mut random);
        visits.hear_referral(Some(COOKIE), true, Instant::ZERO, &mut random);
        assert_eq!(visits.due_at, Instant::ZERO);
        assert_eq!(visits.greet(PERMANENT_GAP, Instant::ZERO, &mut random), Some(COOKIE));
    }

    #[test]
    fn only_a_node_that_has_nobody_keeps_knocking_at_a_busy_door() {
        for (has_nobody, expected) in [(false, 6), (true, 100)] {
            let (mut visits, mut random) = (Visits::calling(Instant::ZERO), Random::for_tests(1));
            let mut knocks = 0;
            while !visits.is_met() && knocks < 100 {
                let now = visits.due_at;
                visits.greet(PERMANENT_GAP, now, &mut random);
                visits.hear_referral(Some(COOKIE), has_nobody, now, &mut random);
                assert!(visits.is_met() || visits.due_at <= now + Duration::from_secs(4));
                knocks += 1;
            }
            assert_eq!(knocks, expected);
            // The answers to greetings that were still under way do not start it again.
            visits.hear_referral(Some(COOKIE), has_nobody, visits.due_at, &mut random);
            assert_eq!(visits.is_met(), !has_nobody);
        }
    }
}
