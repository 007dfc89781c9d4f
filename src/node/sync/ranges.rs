//! The asking side of range reconciliation. It runs with one neighbour at a time.
//!
//! We ask about a range of ids, and the neighbour splits it into parts with a fingerprint each. We
//! go on with the parts whose fingerprint differs from ours, until they are short enough to be
//! listed. A part in which we hold nothing is fetched outright. Every request stands alone, so a
//! lost one is simply sent again, and a change of either wall spoils nothing.

use heapless::VecView;

use super::comparison::RangeProgress;
use crate::Instant;
use crate::base::random::Random;
use crate::node::context::Context;
use crate::node::index::NeighbourIndex;
use crate::node::timing::RoundTrip;
use crate::wall::{Entry, Wall};
use crate::wire::extension::{Extension, FAN_OUT, IdRange, MAX_IN_FLIGHT, Part, Salt};
use crate::wire::{NodeId, Writer};

/// How often a range can be split before it is short. The largest wall needs three.
const MAX_DEPTH: u8 = 5;

/// The most ranges that are open at once. Splitting several at a time may fill two thirds of the
/// table, which leaves room to follow one of them to the bottom.
pub(in crate::node) const MAX_RANGES: usize = 8 * FAN_OUT;

/// The most entries in a range that is fetched outright. Each range brings one datagram a round
/// trip, so a longer one is split first. That also brings the ids nearly in order, which is the
/// cheapest order to store them in.
const MAX_FETCHED: usize = 32 * FAN_OUT;

/// How often a request is sent before the neighbour counts as silent.
pub(super) const TRIES: u8 = 5;

/// A comparison whose requests and answers have taken this many bytes, without the entries, is
/// given up. The largest wall needs a quarter of it, so the neighbour is only keeping us busy.
const MAX_BYTES: u32 = 8 << 20;

/// What we ask of a range.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Question {
    /// A Range Request, whose answer is expected to open this many more ranges at most.
    Describe(u8),
    /// An Entries Request.
    Entries,
}

/// A range that is not settled yet.
pub(in crate::node) struct OpenRange {
    range: IdRange,
    question: Question,
    depth: u8,
    /// The number of its first request, whose low half is the tag.
    first_request: Option<u32>,
    /// The number of the request that is in flight.
    request: Option<u32>,
}

impl OpenRange {
    fn new(range: IdRange, question: Question, depth: u8) -> Self {
        Self { range, question, depth, first_request: None, request: None }
    }

    fn expected_parts(&self) -> usize {
        if let Question::Describe(parts) = self.question { parts.into() } else { 0 }
    }
}

/// A range whose request has been answered, and where in the table it was.
pub(in crate::node) struct Answered {
    position: usize,
    open: OpenRange,
}

impl Answered {
    pub fn range(&self) -> IdRange {
        self.open.range
    }
}

pub(in crate::node) struct Ranges<'a> {
    /// The neighbour that is being asked.
    with: Option<NeighbourIndex>,
    /// A stack with the lowest ids on top.
    open: &'a mut VecView<OpenRange>,
    salt: Salt,
    next_request: u32,
    /// The request whose round trip is being measured.
    timed: Option<(u32, Instant)>,
    /// When the requests in flight count as lost. Each answer puts it off.
    deadline: Option<Instant>,
    /// Time-outs since the last answer.
    timeouts: u8,
    failed: bool,
    bytes: u32,
}

impl<'a> Ranges<'a> {
    pub fn new(open: &'a mut VecView<OpenRange>, random: &mut Random) -> Self {
        open.clear();
        Self {
            with: None,
            open,
            salt: Salt([0; 8]),
            next_request: u16::from_be_bytes(random.bytes()).into(),
            timed: None,
            deadline: None,
            timeouts: 0,
            failed: false,
            bytes: 0,
        }
    }

    /// Begins to ask a neighbour, in place of any other.
    pub fn begin(&mut self, index: NeighbourIndex, random: &mut Random) {
        self.open.clear();
        let _ = self.open.push(OpenRange::new(IdRange::ALL, Question::Describe(FAN_OUT as u8), 0));
        self.with = Some(index);
        self.salt = Salt(random.bytes());
        self.timed = None;
        self.deadline = None;
        self.timeouts = 0;
        self.failed = false;
        self.bytes = 0;
    }

    pub fn stop(&mut self, index: NeighbourIndex) {
        self.with.take_if(|with| *with == index);
    }

    #[inline]
    pub fn is_with(&self, index: NeighbourIndex) -> bool {
        self.with == Some(index)
    }

    pub fn salt(&self) -> Salt {
        self.salt
    }

    pub fn is_running(&self) -> bool {
        !self.open.is_empty()
    }

    /// Whether the first request has had no answer yet.
    fn is_at_root(&self) -> bool {
        self.open.iter().any(|open| open.depth == 0)
    }

    /// Whether the neighbour has let two time-outs pass in a row.
    pub fn is_stalled(&self) -> bool {
        self.timeouts >= 2
    }

    pub fn progress(&self) -> RangeProgress {
        let whole = self.open.is_empty() && !self.failed;
        // Another neighbour may take the table over before this one has had all its tries.
        let failed = self.failed || (self.is_stalled() && self.is_at_root());
        RangeProgress { whole, failed, bytes: self.bytes }
    }

    /// Counts bytes that the comparison has cost.
    pub fn charge(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes as u32);
    }

    /// Runs the timer, and returns when it is next due.
    pub fn poll(&mut self, round_trip: &mut RoundTrip, now: Instant) -> Option<Instant> {
        if self.deadline.take_if(|at| *at <= now).is_some() {
            self.open.iter_mut().for_each(|open| open.request = None);
            self.timeouts += 1;
            self.timed = None;
            round_trip.back_off();
        }
        self.failed |= self.timeouts >= TRIES || self.bytes > MAX_BYTES;
        if self.failed {
            self.open.clear();
        }
        let deadline = self.deadline.unwrap_or(now + round_trip.retry_timeout());
        self.deadline = self.is_running().then_some(deadline);
        self.deadline
    }

    /// The range to ask about next, if the window and the table allow one.
    fn next_due(&self) -> Option<usize> {
        let flying = self.open.iter().filter(|open| open.request.is_some());
        let expected: usize = flying.clone().map(OpenRange::expected_parts).sum();
        let next = self.open.iter().rposition(|open| open.request.is_none())?;
        let more = self.open.get(next)?.expected_parts();
        let fits =
            expected.min(more) == 0 || self.open.len() + expected + more <= MAX_RANGES * 2 / 3;
        (fits && flying.count() < MAX_IN_FLIGHT).then_some(next)
    }

    #[inline]
    pub fn has_requests(&self, index: NeighbourIndex) -> bool {
        self.is_with(index) && self.next_due().is_some()
    }

    /// Writes the requests that are due.
    pub fn write(&mut self, writer: &mut Writer<'_>, now: Instant) {
        while let Some(open) = self.next_due().and_then(|next| self.open.get_mut(next)) {
            let (number, before) = (self.next_request, writer.len());
            let (tag, range) = (open.first_request.unwrap_or(number) as u16, open.range);
            let request = match open.question {
                Question::Entries => Extension::EntriesRequest { tag, range },
                Question::Describe(_) => Extension::RangeRequest { tag, range, salt: self.salt },
            };
            if !request.write(writer) {
                return;
            }
            if *open.first_request.get_or_insert(number) == number {
                self.timed.get_or_insert((number, now));
            }
            (open.request, self.next_request) = (Some(number), number.wrapping_add(1));
            self.charge(writer.len() - before);
        }
    }

    /// An answer of `size` bytes arrived. Takes its range out of the table.
    pub fn answered(
        &mut self,
        index: NeighbourIndex,
        tag: u16,
        size: usize,
        round_trip: &mut RoundTrip,
        now: Instant,
    ) -> Option<Answered> {
        let has_tag = |open: &OpenRange| open.first_request.is_some_and(|it| it as u16 == tag);
        let position = self.open.iter().position(has_tag).filter(|_| self.is_with(index))?;
        let open = self.open.remove(position);
        // Answers come in the order of the requests, so earlier ones that are still open were lost.
        if open.request == open.first_request {
            for earlier in self.open.iter_mut().filter(|it| it.request < open.request) {
                earlier.request = None;
            }
            round_trip.forget_timeouts();
            let timed = self.timed.take_if(|(number, _)| Some(*number) <= open.request);
            if let Some((_, sent_at)) = timed.filter(|(number, _)| Some(*number) == open.request) {
                round_trip.measure(now.since(sent_at));
            }
        }
        self.deadline = None;
        self.timeouts = 0;
        self.charge(size);
        Some(Answered { position, open })
    }

    /// Opens the parts of a range that differ from ours. Returns about how many entries are to be
    /// fetched outright.
    pub fn split(
        &mut self,
        Answered { position, open: parent }: Answered,
        count: u16,
        parts: &[Part],
        wall: &Wall<'_>,
        now: Instant,
        context: &mut Context,
    ) -> usize {
        let each = usize::from(count).div_ceil(parts.len().max(1));
        let (mut rest, mut fetched) = (Some(parent.range), 0);
        for part in parts {
            let Some(remaining) = rest.filter(|rest| rest.first <= part.last) else { break };
            let range = IdRange { first: remaining.first, last: part.last.min(remaining.last) };
            rest = remaining.after(part.last);
            let ours = wall.slots_in(range);
            context.count_scan(ours.len(), now);
            let same =
                self.salt.fingerprint(wall.all_at(ours).map(Entry::hash)) == part.fingerprint;
            let question = match () {
                () if same || (ours.is_empty() && !wall.has_room()) => continue,
                // Through a filter, most of what was fetched outright would be thrown away.
                () if ours.is_empty() && each <= MAX_FETCHED && wall.filter.keeps.is_none() => {
                    fetched += each;
                    Question::Entries
                }
                () => Question::Describe(Part::count_for(each) as u8),
            };
            let child = OpenRange::new(range, question, parent.depth + 1);
            self.failed |= parent.depth >= MAX_DEPTH || self.open.insert(position, child).is_err();
        }
        self.failed |= rest.is_some();
        fetched
    }

    /// The entries of a range have come, up to the id `last`. The rest stays open.
    pub fn fetched(&mut self, Answered { position, open }: Answered, last: NodeId) {
        self.failed |= !open.range.contains(last);
        if let Some(rest) = open.range.after(last).filter(|_| open.range.contains(last)) {
            let _ = self.open.insert(position, OpenRange::new(rest, open.question, open.depth));
        }
    }
}
