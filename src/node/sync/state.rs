//! The state machine that decides when our wall is compared with one neighbour's (section 4.3).
//!
//! ```text
//!                    its hash differs           its turn comes
//! Unknown, InSync, -------------------> Differs --------------> Comparing
//! Behind, Resting                          ^                        |
//!    ^                                     '------------------------| a part was lost
//!    '--------------------------------------------------------------' it ran to its end
//! ```
//!
//! The specification compares on every Network Hash that differs. Here four things hold that back:
//!
//! - *Settling.* Healthy nodes differ all the time on a busy wall, so a hash that came while news
//!   was spreading proves nothing, until our patience ends.
//! - *Known hashes.* Many implementations' hashes never match ours, so a wall that we have had, or
//!   have read in vain, is not read again soon.
//! - *An allowance* of bytes for comparisons that bring no new id. Some walls can never be equal.
//! - *Turns*, which `node::compare` gives, because neighbours mostly hold the same entries.

use core::time::Duration;

use super::comparison::{Comparison, Method, RangeProgress};
use super::hash_cache::Verdict;
use super::list::{List, ListHistory};
use super::trickle::{I_MAX, I_MIN};
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::base::random::Random;
use crate::wire::NetworkHash;

/// The bytes a second that may go on comparisons which bring no new ids.
const BUDGET: u32 = 300;

/// What a list is charged. So any neighbour may be listed once in `I_MAX`, as in the
/// specification, and three times at once.
const LIST_COST: u32 = BUDGET * I_MAX.as_secs() as u32;
const ALLOWANCE: Rate = Rate::per_second(BUDGET as u64, 3 * LIST_COST);

/// The longest wait after a comparison.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// The longest that we leave a difference to the neighbour's own comparisons, unless they are
/// bringing it our entries.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(5);

/// After this many comparisons by ranges have failed in a row, the list is asked for.
const RANGE_FAILURES: u8 = 2;

/// How a neighbour's wall stands to ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Agreement {
    /// Its latest Network Hash matched ours, apart from changes that were on their way.
    InSync,
    /// Entries are on their way, or it has not told us its hash.
    Syncing,
    /// The hashes differ, and asking no longer brings anything.
    Disagreeing,
}

enum State {
    /// We have no hash that describes its present wall.
    Unknown,
    InSync,
    /// Its wall has nothing for us, and it is for the neighbour to ask.
    Behind {
        since: Instant,
    },
    /// A comparison has been called for `since` then, and may begin at `from`.
    Differs {
        since: Instant,
        from: Instant,
    },
    Comparing(Comparison),
    /// The wall with this `hash` brought nothing, and starts no comparison before `until`.
    Resting {
        hash: Option<NetworkHash>,
        until: Instant,
    },
}

/// What is known of a comparison that has ended.
pub(in crate::node) struct Ending {
    /// Whether an entry that we asked for never came.
    pub gave_up: bool,
    /// When news last had the walls differ.
    pub calm_at: Instant,
    /// How long an answer may take.
    pub timeout: Duration,
}

pub(in crate::node) struct Reconciler {
    state: State,
    /// Its latest hash, and when that came.
    theirs: Option<NetworkHash>,
    heard_at: Instant,
    /// Whether that hash has yet to be checked against ours.
    unchecked: bool,
    /// Until when news may go on explaining every difference. After that a hash counts even on a
    /// busy wall, since lost news would otherwise hide for ever. It runs from the first hash after
    /// the walls were last seen to agree.
    patient_until: Option<Instant>,
    allowance: Bucket,
    /// Whole comparisons in a row that brought nothing.
    fruitless: u8,
    range_failures: u8,
    /// Whether we have had all of its wall at some time.
    caught_up: bool,
    lists: ListHistory,
}

impl Reconciler {
    pub fn new() -> Self {
        Self {
            state: State::Unknown,
            theirs: None,
            heard_at: Instant::MIN,
            unchecked: false,
            patient_until: Some(Instant::MIN),
            allowance: Bucket::FULL,
            fruitless: 0,
            range_failures: 0,
            caught_up: false,
            lists: ListHistory::default(),
        }
    }

    pub fn theirs(&self) -> Option<NetworkHash> {
        self.theirs
    }

    pub fn has_caught_up(&self) -> bool {
        self.caught_up
    }

    pub fn comparison(&self) -> Option<&Comparison> {
        if let State::Comparing(comparison) = &self.state { Some(comparison) } else { None }
    }

    pub fn comparison_mut(&mut self) -> Option<&mut Comparison> {
        if let State::Comparing(comparison) = &mut self.state { Some(comparison) } else { None }
    }

    pub fn agreement(&self) -> Agreement {
        match self.state {
            State::InSync => Agreement::InSync,
            State::Behind { since } if since + I_MAX / 2 <= self.heard_at => Agreement::Disagreeing,
            _ if self.fruitless >= 2 => Agreement::Disagreeing,
            _ => Agreement::Syncing,
        }
    }

    /// A Network Hash arrived, from one of `neighbours` neighbours.
    pub fn hear(&mut self, hash: NetworkHash, neighbours: u32, now: Instant, random: &mut Random) {
        match &mut self.state {
            State::Behind { since } if self.theirs != Some(hash) => *since = now,
            // A comparison that began on a hint, and has had no answer, gives way to a real one.
            State::Comparing(Comparison { method: Method::List(list), theirs: None, .. })
                if list.len() == 0 =>
            {
                self.state = State::Unknown;
            }
            _ => {}
        }
        // The neighbours of a busy wall lose patience at different times.
        let patience = || now + random.between(I_MIN / 2, I_MIN * neighbours);
        self.patient_until.get_or_insert_with(patience);
        self.theirs = Some(hash);
        self.heard_at = now;
        self.unchecked = true;
    }

    /// The neighbour answered our hash with a request, so its own differs. If it has not told us
    /// its hash, which may take it 20 s, that is reason enough to compare.
    pub fn hint(&mut self, now: Instant) {
        if self.theirs.is_none() && matches!(self.state, State::Unknown) {
            self.state = State::Differs { since: now, from: now };
        }
    }

    /// Drops a hint, because the comparison that is running with another neighbour may settle it.
    pub fn drop_hint(&mut self) {
        if self.theirs.is_none() && matches!(self.state, State::Differs { .. }) {
            self.state = State::Unknown;
        }
    }

    /// The neighbour is fetching whole ranges from us. Our comparison waits, within limits,
    /// or it would send some of the entries twice.
    pub fn hear_entries_request(&mut self, now: Instant) {
        if let State::Differs { since, from } = &mut self.state {
            *from = (now + LONGEST_DEFERRAL).min(*since + LONGEST_WAIT / 2);
        }
    }

    /// Has its hash checked again at once, and ends any rest.
    pub fn reconsider(&mut self) {
        if self.comparison().is_none() {
            self.state = State::Unknown;
        }
        self.unchecked = self.theirs.is_some();
        self.patient_until = Some(Instant::MIN);
    }

    fn is_overdue(&self) -> bool {
        self.patient_until.is_some_and(|until| until <= self.heard_at)
    }

    /// When its latest hash is to be checked, if the news will have landed by `calm_at`.
    pub fn checks_at(&self, calm_at: Instant) -> Option<Instant> {
        let at = if self.is_overdue() { Instant::MIN } else { calm_at };
        (self.unchecked && self.comparison().is_none()).then_some(at)
    }

    /// Its hash has been checked against ours. Returns what that showed, in words for the log.
    pub fn check(&mut self, verdict: Verdict, calm_at: Instant, now: Instant) -> &'static str {
        self.unchecked = false;
        let raced = self.heard_at < calm_at && !self.is_overdue();
        if verdict != Verdict::Different {
            self.patient_until = None;
            self.fruitless = 0;
            self.caught_up = true;
            // Whatever the comparisons cost, they have worked, so no debt is left of them.
            if now < self.allowance.ready_at(ALLOWANCE, 0) {
                self.allowance.drain(ALLOWANCE, now);
            }
        }
        let (state, finding) = match (verdict, &self.state) {
            (Verdict::Same, _) => (State::InSync, "matches ours"),
            (Verdict::NothingNew, State::Behind { .. }) => return "is still of a wall that we know",
            (Verdict::NothingNew, State::InSync) if raced => return "crossed our news",
            (Verdict::NothingNew, _) => {
                (State::Behind { since: self.heard_at }, "is of a wall that we know")
            }
            (Verdict::Different, State::Differs { .. }) => return "still differs",
            (Verdict::Different, _) if raced => return "differs, but came while news was spreading",
            (Verdict::Different, &State::Resting { hash, until })
                if hash == self.theirs && now < until =>
            {
                return "differs, but comparing with that wall brought nothing";
            }
            (Verdict::Different, _) => (State::Differs { since: now, from: now }, "differs"),
        };
        self.state = state;
        finding
    }

    /// When a comparison may begin, if one is called for. One by ranges serves both sides, so ours
    /// waits while the neighbour's is running, which is until `answering_until`.
    pub fn begins_at(&self, answering_until: Instant) -> Option<Instant> {
        let State::Differs { from, .. } = self.state else { return None };
        let deferred_until = answering_until.clamp(from, from + LONGEST_DEFERRAL);
        Some(deferred_until.max(self.allowance.ready_at(ALLOWANCE, LIST_COST)))
    }

    /// Begins a comparison, by ranges if the neighbour is `extended` and they have not failed.
    /// Returns whether it is by ranges.
    pub fn begin(&mut self, extended: bool, now: Instant) -> bool {
        let by_ranges = extended && self.range_failures < RANGE_FAILURES;
        let method = match by_ranges {
            true => Method::Ranges(RangeProgress::default()),
            false => Method::List(List::new(now)),
        };
        self.state = State::Comparing(Comparison::new(method, self.theirs, now));
        self.unchecked = false;
        by_ranges
    }

    /// Ends the comparison, and decides what comes next. Returns the outcome, in words for the log.
    pub fn end(&mut self, ending: &Ending, now: Instant, random: &mut Random) -> &'static str {
        let State::Comparing(comparison) = core::mem::replace(&mut self.state, State::Unknown)
        else {
            return "had not begun";
        };
        let complete = self.is_complete(&comparison.method);
        let whole = complete && !ending.gave_up;
        let gained = comparison.gained_at.is_some();
        let copied = gained && comparison.is_copying();

        if copied || comparison.brought_new_ids {
            self.allowance = Bucket::FULL;
        } else {
            let cost = match comparison.method {
                Method::List(_) => LIST_COST,
                Method::Ranges(progress) if !whole => progress.bytes.max(LIST_COST),
                Method::Ranges(progress) if gained => progress.bytes.min(LIST_COST),
                Method::Ranges(progress) => progress.bytes,
            };
            self.allowance.spend(ALLOWANCE, now, cost);
        }
        if gained {
            self.fruitless = 0;
        }
        self.caught_up |= whole;
        self.patient_until = None;

        // The list of a changing wall cannot be known to be whole, so there the race is blamed
        // first.
        if !copied && comparison.began_at < ending.calm_at && (whole || comparison.is_by_list()) {
            "raced with news"
        } else if !whole {
            // Without its hash, only lists of unequal length show that something is missing.
            if self.theirs.is_some() || self.lists.are_uneven() {
                self.state = State::Differs {
                    since: now,
                    from: if gained { now } else { now + ending.timeout },
                };
            }
            "may have lost a part"
        } else if gained {
            "brought entries"
        } else {
            let wait = Duration::from_secs(3_u64.saturating_pow(self.fruitless.into()));
            let until = now + random.jitter(wait.min(LONGEST_WAIT));
            self.state = State::Resting { hash: comparison.theirs, until };
            self.fruitless = self.fruitless.saturating_add(1);
            "brought nothing"
        }
    }

    /// Whether a comparison that has ended is known to have covered the neighbour's whole wall.
    fn is_complete(&mut self, method: &Method) -> bool {
        match method {
            Method::Ranges(progress) if !progress.whole => {
                self.range_failures += u8::from(progress.failed);
                false
            }
            Method::Ranges(_) => {
                self.range_failures = 0;
                true
            }
            Method::List(list) => {
                self.range_failures = 0;
                self.lists.is_whole(list, self.theirs)
            }
        }
    }
}

#[cfg(test)]
mod tests;
