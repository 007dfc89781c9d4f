//! The state machine behind `dump`. It sends nothing but requests, so the peer's wall never changes.

use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::time::Duration;

use dazibao::Instant;
use dazibao::wire::{self, MAX_DATAGRAM, NetworkHash, NodeId, Summary, Tlv, Writer};

use super::census::Census;
use super::requests::{Asked, Requests};

/// Four times what our own node can hold. It bounds what a peer can make us store.
pub const MAX_ENTRIES: usize = 1 << 18;

/// An entry that comes with a wrong hash this often will never come right.
const MAX_WRONG_HASHES: u8 = 2;

/// Challenges that wait for an answer. It is more than one read of the socket can bring.
const MAX_CHALLENGES: usize = 256;

/// Asked for after each Network State Request, because one implementation drops a packet whose
/// body is only two bytes. A peer ignores a request for an entry that it lacks.
const FILLER: NodeId = NodeId([0; 8]);

/// How a dump ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The entries hash to the peer's Network Hash.
    Proven,
    /// The peer gave no Network Hash that matches, but this many lists named nothing else.
    Listed(u32),
    /// The peer sent nothing of its wall.
    Silent,
    /// Some entries that the peer lists did not come, or came only with a wrong hash.
    Missing {
        /// Entries that did not come.
        unanswered: usize,
        /// Entries whose hash does not match their contents.
        wrong_hash: usize,
    },
    /// All that was listed came, but the lists may have left something out.
    Unsure,
    /// The peer lists more than [`MAX_ENTRIES`].
    TooLarge,
}

struct Slot {
    /// The newest that the peer has said of this entry.
    summary: Summary,
    /// The newest Node State whose hash is right.
    state: Option<(Summary, Box<[u8]>)>,
    /// Whether we still want a Node State.
    wanted: bool,
    /// Whether the id is in the reader's queue.
    queued: bool,
    wrong_hashes: u8,
    asked: Option<Asked>,
    /// Requests for it that have had no answer.
    unanswered: u8,
    /// The number of the last list that named it.
    last_list: u32,
}

impl Slot {
    fn new(summary: Summary) -> Self {
        let (state, wanted, queued, wrong_hashes, asked, unanswered, last_list) =
            Default::default();
        Self { summary, state, wanted, queued, wrong_hashes, asked, unanswered, last_list }
    }
}

/// Reads one peer's wall.
pub struct Reader {
    slots: BTreeMap<NodeId, Slot>,
    /// Ids take turns, new ones first, so that an early retry asks a slow peer for something new.
    queue: VecDeque<NodeId>,
    wanted: usize,
    requests: Requests,
    census: Census,
    /// Our own nodes repeat the challenge in long datagrams, and slow down if any goes unanswered.
    challenges: VecDeque<NodeId>,
    heard_a_packet: bool,
    /// The peer's last Network Hash, and whether the slots match it. `None` until compared.
    network_hash: Option<NetworkHash>,
    matches: Option<bool>,
    timeout: Duration,
    progress_at: Instant,
    outcome: Option<Outcome>,
}

impl Reader {
    /// A reader that gives up after `timeout` without progress.
    pub fn new(timeout: Duration, now: Instant) -> Self {
        Self {
            slots: BTreeMap::new(),
            queue: VecDeque::new(),
            wanted: 0,
            requests: Requests::default(),
            census: Census::default(),
            challenges: VecDeque::new(),
            heard_a_packet: false,
            network_hash: None,
            matches: None,
            timeout,
            progress_at: now,
            outcome: None,
        }
    }

    /// Takes a datagram from the peer. Whatever is malformed is skipped.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        let Ok(tlvs) = wire::parse(datagram) else { return };
        self.heard_a_packet = true;
        for tlv in tlvs.flatten() {
            match tlv {
                Tlv::NodeHash(summary) if summary.is_challenge() => {
                    self.challenges.truncate(MAX_CHALLENGES - 1);
                    self.challenges.push_back(summary.id);
                }
                Tlv::NodeHash(summary) => self.handle_hash(now, summary, datagram.len()),
                Tlv::NodeState(summary, data) => {
                    self.handle_state(now, summary, data, datagram.len());
                }
                Tlv::NetworkHash(hash) if self.network_hash != Some(hash) => {
                    (self.network_hash, self.matches) = (Some(hash), None);
                }
                _ => {}
            }
        }
    }

    /// Records what the peer says of an entry, and wants its state if that is news.
    fn note(&mut self, summary: Summary) {
        let is_known = self.slots.contains_key(&summary.id);
        if !is_known && self.slots.len() == MAX_ENTRIES {
            self.outcome = Some(Outcome::TooLarge);
            return;
        }
        let slot = self.slots.entry(summary.id).or_insert_with(|| Slot::new(summary));
        if !is_known || summary.seqno.is_newer_than(slot.summary.seqno) {
            (slot.summary, slot.wrong_hashes, self.matches) = (summary, 0, None);
            self.wanted += usize::from(!std::mem::replace(&mut slot.wanted, true));
            if !std::mem::replace(&mut slot.queued, true) {
                self.queue.push_front(summary.id);
            }
        }
    }

    fn handle_hash(&mut self, now: Instant, summary: Summary, datagram_len: usize) {
        self.note(summary);
        if let Some(slot) = self.slots.get_mut(&summary.id)
            && let Some(waited) = self.census.sight(now, &mut slot.last_list)
        {
            self.requests.observe(now, waited, datagram_len);
            self.progress_at = now;
        }
    }

    fn handle_state(&mut self, now: Instant, summary: Summary, data: &[u8], datagram_len: usize) {
        let verified = summary == Summary::of(summary.id, summary.seqno, data);
        if verified {
            self.note(summary);
        }
        let Some(slot) = self.slots.get_mut(&summary.id) else { return };
        // A second answer shows that the first request was slow, and not lost.
        if slot.unanswered > 0 {
            slot.unanswered -= 1;
            self.requests.count_answer();
            self.census.extend(now);
        }
        if !slot.wanted || verified && slot.summary.seqno.is_newer_than(summary.seqno) {
            return;
        }
        if let Some(asked) = slot.asked.take() {
            self.requests.answer(now, asked, datagram_len);
        }
        // Only an entry's first answer is progress, or a busy author could keep us for ever.
        if slot.state.is_none() && slot.wrong_hashes == 0 {
            self.progress_at = now;
        }
        if verified {
            (slot.state, slot.wrong_hashes) = (Some((summary, data.into())), 0);
        } else {
            slot.wrong_hashes += 1;
        }
        slot.wanted = (1..MAX_WRONG_HASHES).contains(&slot.wrong_hashes);
        self.wanted -= usize::from(!slot.wanted);
    }

    /// Runs the timers, and returns the next datagram to send.
    ///
    /// Each kind of request opens a packet, since some peers act on only the first TLV.
    pub fn poll_transmit<'a>(
        &mut self,
        now: Instant,
        buffer: &'a mut [u8; MAX_DATAGRAM],
    ) -> Option<&'a [u8]> {
        self.requests.expire(now);
        self.census.expire(now, &self.requests);
        let whole = self.whole();
        if self.outcome.is_none()
            && (self.wanted == 0 && whole.is_some() || now >= self.gives_up_at())
        {
            self.outcome = Some(self.conclude(whole));
        }
        if self.outcome.is_some() {
            return None;
        }
        let mut writer = Writer::new(buffer);
        if let Some(id) = self.challenges.pop_front() {
            let _ = writer.push(&Tlv::NodeStateRequest(id));
        } else if whole.is_none() && self.census.ask(now) {
            let _ = [Tlv::NetworkStateRequest, Tlv::NodeStateRequest(FILLER)]
                .map(|tlv| writer.push(&tlv));
        } else {
            self.write_requests(now, &mut writer);
        }
        (!writer.is_empty()).then(|| writer.finish())
    }

    fn write_requests(&mut self, now: Instant, writer: &mut Writer<'_>) {
        let mut room = self.requests.room();
        for _ in 0..self.queue.len() {
            if room == 0 {
                break;
            }
            let Some(id) = self.queue.pop_front() else { break };
            let Some(slot) = self.slots.get_mut(&id) else { continue };
            slot.queued = slot.wanted;
            if !slot.wanted {
                continue;
            }
            self.queue.push_back(id);
            if !self.requests.is_in_flight(slot.asked) && writer.push(&Tlv::NodeStateRequest(id)) {
                self.requests.ask(now, &mut slot.asked);
                slot.unanswered = slot.unanswered.saturating_add(1);
                room -= 1;
            }
        }
        if !writer.is_empty() {
            self.requests.sent(now);
        }
    }

    /// How we know that there is no entry beyond the slots, if we do.
    fn whole(&mut self) -> Option<Outcome> {
        // Hashing the wall for each datagram would be quadratic, so wait until it has settled.
        if self.matches.is_none() && self.wanted == 0 && !self.slots.is_empty() {
            self.matches = self.network_hash.map(|hash| self.hashes_to(hash));
        }
        if self.matches == Some(true) {
            return Some(Outcome::Proven);
        }
        let listed = self.census.is_whole(self.slots.len(), self.requests.loss());
        listed.then(|| Outcome::Listed(self.census.lists()))
    }

    /// Tries the specified order, then that of peers that sort ids as little-endian integers.
    fn hashes_to(&self, hash: NetworkHash) -> bool {
        let in_order = self.slots.values().map(|slot| slot.summary.hash);
        if NetworkHash::of(in_order) == hash {
            return true;
        }
        // A heap sort is several kilobytes less code than `sort_unstable`.
        let keys = self.slots.keys().map(|id| u64::from_le_bytes(id.0));
        let keys = BinaryHeap::from_iter(keys).into_sorted_vec();
        let slots = keys.iter().filter_map(|key| self.slots.get(&NodeId(key.to_le_bytes())));
        NetworkHash::of(slots.map(|slot| slot.summary.hash)) == hash
    }

    fn conclude(&self, whole: Option<Outcome>) -> Outcome {
        let wrong_hash = self.slots.values().filter(|slot| slot.wrong_hashes > 0).count();
        let absent = |slot: &&Slot| slot.wanted && slot.wrong_hashes == 0;
        match self.slots.values().filter(absent).count() {
            _ if self.slots.is_empty() => Outcome::Silent,
            0 if wrong_hash == 0 => whole.unwrap_or(Outcome::Unsure),
            unanswered => Outcome::Missing { unanswered, wrong_hash },
        }
    }

    fn gives_up_at(&self) -> Instant {
        self.progress_at + self.timeout
    }

    /// When [`poll_transmit`](Self::poll_transmit) next has something to do.
    pub fn poll_at(&self) -> Instant {
        let timers = [self.requests.ends_at(), self.census.quiet_at(&self.requests)];
        timers.into_iter().flatten().fold(self.gives_up_at(), Instant::min)
    }

    /// How the dump ended, once it has.
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }

    /// Whether the peer has sent any Dazibao packet, even one that says nothing of its wall.
    pub fn heard_a_packet(&self) -> bool {
        self.heard_a_packet
    }

    /// How many entries have come, and how many the peer has listed.
    pub fn progress(&self) -> (usize, usize) {
        (self.slots.len() - self.wanted, self.slots.len())
    }

    /// The entries that came with a right hash, in the order of their ids.
    pub fn entries(&self) -> impl Iterator<Item = (Summary, &[u8])> {
        self.slots.values().filter_map(|slot| slot.state.as_ref()).map(|(of, data)| (*of, &**data))
    }
}
