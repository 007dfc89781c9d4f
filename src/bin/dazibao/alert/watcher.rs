//! Which changes of state are worth an alert, decided from readings of the node.
//!
//! A member that is up is believed at once. One that is down is only a suspect, since the fault may
//! be on our side, until the node has been in [contact](crate::contact) since and has had the time
//! to catch up.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::text::Escaped;
use dazibao::members::{Member, State};
use dazibao::relay::control::Entry;
use dazibao::wall::Age;
use dazibao::wire::{NodeId, Seqno};

use crate::contact::{Contact, Neighbour};

/// How long a post that exists may take to reach a node that is in contact.
const GRACE: Duration = Duration::from_secs(5);

/// How long a live member may take to find us again, or to overtake a stale version of its entry.
/// It greets a silent peer every 42 s, and two greetings in a row may be lost.
const REJOIN: Duration = Duration::from_secs(135);

/// Two readings that are further apart show that this machine has slept.
const SLEEP: Duration = Duration::from_secs(25);

/// Ids that have left the wall may come back, and are remembered until there are this many in all.
const MAX_RECORDS: usize = 1 << 17;

/// What the node says at one moment.
#[derive(Debug)]
pub struct Reading {
    pub uptime: Duration,
    /// Whether it has no live neighbour at all.
    pub is_alone: bool,
    pub neighbours: Vec<Neighbour>,
    pub wall: Vec<Entry>,
}

/// One alert. Others' text is escaped in it as `dazibao wall` escapes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub id: NodeId,
    /// The member's name, or the id of a node that is no member.
    pub name: String,
    /// `down`, `up` or `alone`.
    pub state: &'static str,
    pub text: String,
}

impl Notice {
    fn new(entry: &Entry, state: &'static str) -> Self {
        let name = match Member::parse(&entry.data) {
            Some(member) => Escaped(member.name().as_bytes()).to_string(),
            None => entry.id.to_string(),
        };
        Self { id: entry.id, name, state, text: Escaped(&entry.data).to_string() }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.name, self.state)
    }
}

/// The whole decision, with no clock, socket or process.
#[derive(Debug)]
pub struct Watcher {
    records: HashMap<NodeId, Record>,
    /// `None` until the node has been read.
    view: Option<View>,
    /// When a reading was last attempted.
    tried_at: Instant,
    began_at: Instant,
    /// When the machine last woke up.
    woke_at: Instant,
    told_alone: bool,
}

/// What the latest reading left behind, apart from the records.
#[derive(Debug)]
struct View {
    read_at: Instant,
    contact: Contact,
    own: Option<Entry>,
    has_other_members: bool,
}

impl Watcher {
    pub fn new(now: Instant) -> Self {
        Self {
            records: HashMap::new(),
            view: None,
            tried_at: now,
            began_at: now,
            woke_at: Instant::MIN,
            told_alone: false,
        }
    }

    /// Takes a reading, or `None` if the node did not answer, and returns what is to be told.
    pub fn observe(&mut self, now: Instant, reading: Option<&Reading>) -> Vec<Notice> {
        if now.since(std::mem::replace(&mut self.tried_at, now)) > SLEEP {
            self.woke_at = now;
        }
        let mut notices = reading.map_or(Vec::new(), |reading| self.review(now, reading));
        notices.sort_unstable_by(|a, b| (&a.name, a.id).cmp(&(&b.name, b.id)));
        notices.splice(..0, self.isolation(now));
        notices
    }

    fn review(&mut self, now: Instant, reading: &Reading) -> Vec<Notice> {
        let started_at = now - reading.uptime;
        let has_news = reading.wall.iter().any(|entry| self.is_news(entry));
        let (mut contact, news_since) = match self.view.take() {
            Some(view) => (view.contact, has_news.then_some(view.read_at)),
            None => (Contact::new(now, started_at, reading.is_alone), None),
        };
        contact.observe(now, &reading.neighbours, news_since);

        let moment = Moment { now, contact: &contact, running_since: started_at.max(self.woke_at) };
        let notices = Vec::from_iter(reading.wall.iter().filter_map(|entry| {
            let record = self.records.entry(entry.id).or_insert_with(|| Record::new(entry.seqno));
            Some(Notice::new(entry, record.update(entry, &moment)?.as_str()))
        }));
        if self.records.len() > MAX_RECORDS {
            let present = HashSet::<NodeId>::from_iter(reading.wall.iter().map(|entry| entry.id));
            self.records.retain(|id, _| present.contains(id));
        }

        let is_other_member = |entry: &Entry| !entry.own && Member::parse(&entry.data).is_some();
        let has_other_members = reading.wall.iter().any(is_other_member);
        let own = reading.wall.iter().find(|entry| entry.own).cloned();
        self.view = Some(View { read_at: now, contact, own, has_other_members });
        notices
    }

    /// Whether `entry` has come from another node since the last reading. A blank may have been made
    /// here by `erase`, and an older version read from the disk.
    fn is_news(&self, entry: &Entry) -> bool {
        let known = self.records.get(&entry.id).map(|record| record.seqno);
        let is_newer = known.is_none_or(|known| entry.seqno.is_newer_than(known));
        is_newer && !entry.own && !entry.data.is_empty()
    }

    /// Tells once that the node is cut off or does not answer, and once that this is over.
    fn isolation(&mut self, now: Instant) -> Option<Notice> {
        let View { contact, own, has_other_members, .. } = self.view.as_ref()?;
        let watched_since = self.began_at.max(self.woke_at);
        let state = match self.told_alone {
            false if *has_other_members && contact.is_alone(now, watched_since) => "alone",
            true if !contact.is_alone(now, Instant::MIN) => State::Up.as_str(),
            _ => return None,
        };
        self.told_alone = !self.told_alone;
        own.as_ref().map(|own| Notice::new(own, state))
    }
}

/// The circumstances in which an entry is judged.
struct Moment<'a> {
    now: Instant,
    contact: &'a Contact,
    /// Since when a script on this machine has been able to post.
    running_since: Instant,
}

/// What is remembered of one id.
#[derive(Debug)]
struct Record {
    seqno: Seqno,
    belief: Belief,
    /// When its entry last stopped being a member's, as by `erase`. An earlier report is stale.
    retired_at: Instant,
}

#[derive(Debug)]
enum Belief {
    Alive,
    Suspect(Suspicion),
    /// It has been told of. It has made so many `posts` since, of unknown age.
    Dead {
        posts: u8,
    },
}

impl Record {
    fn new(seqno: Seqno) -> Self {
        Self { seqno, belief: Belief::Alive, retired_at: Instant::MIN }
    }

    /// Returns the state that is to be told, if any.
    fn update(&mut self, entry: &Entry, moment: &Moment<'_>) -> Option<State> {
        let previous = std::mem::replace(&mut self.seqno, entry.seqno);
        let age = entry.age.unwrap_or(Age::AtLeast(Duration::ZERO));
        let posted_at = moment.now - age.duration();
        let Some(member) = Member::parse(&entry.data) else {
            self.retired_at = posted_at;
            self.acquit();
            return None;
        };
        match (member.state(age), &mut self.belief) {
            (State::Down, Belief::Dead { posts }) => *posts = 0,
            (State::Down, _) if posted_at < self.retired_at => self.acquit(),
            (State::Down, Belief::Suspect(suspicion)) if entry.seqno == previous => {
                let is_proven = match entry.own {
                    true => suspicion.outlasts_own_period(member.period(), moment),
                    false => suspicion.outlasts_contact(member.period(), posted_at, moment),
                };
                if is_proven {
                    self.belief = Belief::Dead { posts: 0 };
                    return Some(State::Down);
                }
            }
            // A version that is down on arrival may be a stale one, half a circle of seqnos ahead.
            (State::Down, _) => {
                let wait = if entry.seqno == previous { GRACE } else { REJOIN };
                self.belief = Belief::Suspect(Suspicion::new(moment.now, wait));
            }
            // Behind an earlier release no age is ever exact. One new version may then be an old
            // post that is late, but a second shows that its author is at work.
            (State::Unknown, Belief::Dead { posts }) if *posts == 0 || entry.seqno == previous => {
                *posts += u8::from(entry.seqno.is_newer_than(previous));
            }
            (State::Up | State::Unknown, Belief::Dead { .. }) => {
                self.belief = Belief::Alive;
                return Some(State::Up);
            }
            (State::Up | State::Unknown, _) => self.acquit(),
        }
        None
    }

    /// Ends a suspicion. A death that has been told stands until the member is back.
    fn acquit(&mut self) {
        if let Belief::Suspect(_) = self.belief {
            self.belief = Belief::Alive;
        }
    }
}

/// A member that is down, and has not been told of.
#[derive(Debug)]
struct Suspicion {
    /// When it was first seen down.
    since: Instant,
    /// Nothing is concluded before then.
    until: Instant,
    awaited: Awaited,
}

/// What must still happen before a death is believed.
#[derive(Debug)]
enum Awaited {
    /// Any contact since the suspicion began.
    Contact,
    /// Unless a neighbour is in sync, more contact after the wait: the first may have been the one
    /// packet that got through.
    MoreContact,
    Nothing,
}

impl Suspicion {
    fn new(now: Instant, wait: Duration) -> Self {
        Self { since: now, until: now + wait, awaited: Awaited::Contact }
    }

    /// Our own entry needs no contact, but a script has a period to notice a restart or a resume.
    fn outlasts_own_period(&self, period: Duration, moment: &Moment<'_>) -> bool {
        moment.now >= self.since.max(moment.running_since + period) + GRACE
    }

    /// Whether the member has stayed down through enough contact to have been heard of.
    fn outlasts_contact(&mut self, period: Duration, posted_at: Instant, moment: &Moment) -> bool {
        let Moment { now, contact, .. } = *moment;
        match self.awaited {
            // The contact so far has not lasted, so the node may not have caught up.
            _ if contact.is_alone(now, Instant::MIN) => self.awaited = Awaited::Contact,
            Awaited::Contact if contact.heard_at >= self.since => {
                // If the silence was long enough to swallow a post, the next is waited for.
                let next_post = if contact.gap > period { period } else { Duration::ZERO };
                self.wait(now + GRACE + next_post.min(REJOIN), Awaited::MoreContact);
                // After an outage, those who reach the wall through this node must find it again.
                if posted_at < contact.returned_at {
                    self.until = self.until.max(contact.returned_at + REJOIN);
                }
            }
            Awaited::MoreContact if contact.synced_at >= self.since => {
                self.wait(now, Awaited::Nothing);
            }
            Awaited::MoreContact if contact.heard_at >= self.until => {
                self.wait(now + contact.gap.min(GRACE), Awaited::Nothing);
            }
            Awaited::Contact | Awaited::MoreContact | Awaited::Nothing => {}
        }
        matches!(self.awaited, Awaited::Nothing) && now >= self.until
    }

    fn wait(&mut self, until: Instant, awaited: Awaited) {
        self.until = self.until.max(until);
        self.awaited = awaited;
    }
}
