//! Node State Requests: a bounded window of them in flight, each entry asked of one neighbour at a
//! time, and asked again if it does not come.

use heapless::VecView;

use super::ranges::TRIES;
use super::rules::is_wanted;
use super::wants::{Queue, Want, Wants};
use crate::Instant;
use crate::node::index::{MAX_NEIGHBOURS, NeighbourIndex, NeighbourSet};
use crate::node::timing::RoundTrip;
use crate::wall::Wall;
use crate::wire::extension::Name;
use crate::wire::{NodeId, Tlv, Writer};

/// The requests of one datagram. While any are in flight to a neighbour, it is sent only full
/// batches (Nagle's rule), because some implementations read just one datagram a second.
const BATCH: usize = 96;

/// Requests in flight to all. If each is answered in a datagram of its own, the answers still fit
/// Linux's default receive buffer.
const WINDOW: usize = 128;

/// Requests that a neighbour may have in flight even when others have filled the window.
const LEAST_BATCH: usize = 4;

pub(in crate::node) const MAX_FLIGHTS: usize = WINDOW + LEAST_BATCH * MAX_NEIGHBOURS;

/// One entry that is being asked for.
pub(in crate::node) struct Flight {
    name: Name,
    asked_of: NeighbourIndex,
    /// Other neighbours that have offered it. The version in `name` is the newest that any has.
    others: NeighbourSet,
    tries: u8,
    sent: bool,
}

impl Flight {
    /// Turns to another neighbour that has the entry, if there is one.
    fn hand_over(&mut self) -> bool {
        let Some(other) = self.others.iter_after(self.asked_of).next() else { return false };
        self.others.remove(other);
        (self.asked_of, self.tries, self.sent) = (other, 0, false);
        true
    }
}

/// One neighbour, as a source of entries.
#[derive(Default)]
pub(in crate::node) struct Source {
    queue: Queue,
    /// When the requests in flight count as lost. Each answer puts it off.
    deadline: Option<Instant>,
    /// The request whose round trip is being measured.
    timed: Option<(NodeId, Instant)>,
    /// Since the last time-out.
    datagrams: usize,
    answers: usize,
    /// Time-outs in a row before which it answered only one request of each datagram. After two, it
    /// is sent one a datagram (`Fault::AnswersOneRequest` in the simulator).
    one_answer_timeouts: u8,
    /// Something that it offered in this comparison was not fetched from it.
    missed: bool,
    /// Something that it offered in this comparison is no longer being asked of anyone.
    gave_up: bool,
}

impl Source {
    pub fn begin_comparison(&mut self) {
        (self.missed, self.gave_up, self.one_answer_timeouts) = (false, false, 0);
    }

    /// It listed a version that we pass over for its seqno. The hash of a list does not cover the
    /// seqnos, so that is no proof that its wall has nothing for us.
    pub fn miss(&mut self) {
        self.missed = true;
    }

    pub fn missed(&self) -> bool {
        self.missed || self.gave_up
    }

    pub fn gave_up(&self) -> bool {
        self.gave_up
    }

    /// When to call [`Fetcher::advance`]. `None` if nothing was queued or in flight at the last
    /// call.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}

pub(in crate::node) struct Fetcher<'a> {
    wants: Wants<'a>,
    flights: &'a mut VecView<Flight>,
}

impl<'a> Fetcher<'a> {
    pub fn new(
        wants: &'a mut VecView<Want>,
        flights: &'a mut VecView<Flight>,
        wall: &Wall<'_>,
    ) -> Self {
        flights.clear();
        Self { wants: Wants::new(wants, wall.capacity()), flights }
    }

    fn of(&self, index: NeighbourIndex) -> impl Iterator<Item = &Flight> {
        self.flights.iter().filter(move |flight| flight.asked_of == index)
    }

    /// Whether a neighbour that has `flying` requests in flight may have one more.
    fn has_room(&self, flying: usize) -> bool {
        flying < LEAST_BATCH || self.flights.len() < WINDOW
    }

    /// A neighbour offered an entry that we want.
    pub fn want(&mut self, index: NeighbourIndex, source: &mut Source, name: Name) {
        if self.wants.push(&mut source.queue, name) {
            return;
        }
        // Others may have filled the pool, but they cannot take this neighbour's window.
        let flying = self.of(index).count();
        if flying < BATCH && self.has_room(flying) {
            self.launch(index, source, name);
        } else {
            source.gave_up = true;
        }
    }

    /// Returns whether that added a flight.
    fn launch(&mut self, index: NeighbourIndex, source: &mut Source, name: Name) -> bool {
        if let Some(flight) = self.flights.iter_mut().find(|flight| flight.name.id == name.id) {
            source.missed |= flight.asked_of != index || flight.name != name;
            if name.seqno.is_newer_than(flight.name.seqno) {
                flight.name = name;
            }
            if flight.asked_of != index {
                flight.others.insert(index);
            }
            return false;
        }
        let flight =
            Flight { name, asked_of: index, others: NeighbourSet::NONE, tries: 0, sent: false };
        let launched = self.flights.push(flight).is_ok();
        source.gave_up |= !launched;
        launched
    }

    /// A Node State arrived, and the wall has taken it if it could. Returns whether we had asked
    /// its sender for it.
    pub fn arrived(
        &mut self,
        index: NeighbourIndex,
        source: &mut Source,
        round_trip: &mut RoundTrip,
        name: Name,
        wall: &Wall<'_>,
        now: Instant,
    ) -> bool {
        let found = self.flights.iter_mut().enumerate().find(|(_, it)| it.name.id == name.id);
        let Some((position, flight)) = found else { return false };
        let asked = flight.asked_of == index;
        let timed = source.timed.take_if(|(timed, _)| *timed == name.id);
        if asked {
            if let Some((_, sent_at)) = timed {
                round_trip.measure(now.since(sent_at));
            }
            source.answers = source.answers.saturating_add(1);
            source.deadline = Some(now + round_trip.retry_timeout());
        }
        let still_wanted = is_wanted(wall, name.id, flight.name.seqno);
        source.missed |= asked && still_wanted;
        if !still_wanted || (asked && !flight.hand_over()) {
            self.flights.remove(position);
        }
        asked
    }

    /// Runs one neighbour's timer and fills its window.
    pub fn advance(
        &mut self,
        index: NeighbourIndex,
        source: &mut Source,
        round_trip: &mut RoundTrip,
        wall: &Wall<'_>,
        now: Instant,
    ) {
        if source.deadline.take_if(|at| *at <= now).is_some() {
            self.time_out(index, source, round_trip, wall);
        }
        let (mut flying, sent) =
            (self.of(index).count(), self.of(index).filter(|it| it.sent).count());
        if sent == 0 || (source.queue.len() >= BATCH && self.flights.len() + BATCH <= WINDOW) {
            while flying < sent + BATCH
                && self.has_room(flying)
                && let Some(name) = self.wants.pop(&mut source.queue)
            {
                let wanted = is_wanted(wall, name.id, name.seqno);
                flying += usize::from(wanted && self.launch(index, source, name));
            }
        }
        if flying == 0 {
            (source.deadline, source.timed, source.datagrams, source.answers) = (None, None, 0, 0);
        } else {
            source.deadline.get_or_insert(now + round_trip.retry_timeout());
        }
    }

    fn time_out(
        &mut self,
        index: NeighbourIndex,
        source: &mut Source,
        round_trip: &mut RoundTrip,
        wall: &Wall<'_>,
    ) {
        let (mut lost, mut given_up) = (0, false);
        self.flights.retain_mut(|flight| {
            if flight.asked_of != index {
                return true;
            }
            lost += 1;
            (flight.tries, flight.sent) = (flight.tries + 1, false);
            source.missed |= flight.hand_over();
            given_up |= flight.tries >= TRIES;
            flight.tries < TRIES && is_wanted(wall, flight.name.id, flight.name.seqno)
        });
        source.gave_up |= given_up;
        if source.answers == 0 {
            round_trip.back_off();
            if given_up {
                while self.wants.pop(&mut source.queue).is_some() {}
            }
        } else if source.one_answer_timeouts < 2 {
            let one_each = source.answers <= source.datagrams && lost > source.answers;
            source.one_answer_timeouts = if one_each { source.one_answer_timeouts + 1 } else { 0 };
        }
        (source.timed, source.datagrams, source.answers) = (None, 0, 0);
    }

    /// Whether a flight was handed to a neighbour whose timer does not know of it yet.
    pub fn is_unwatched(&self, index: NeighbourIndex, source: &Source) -> bool {
        source.deadline.is_none() && self.of(index).next().is_some()
    }

    #[inline]
    pub fn has_requests(&self, index: NeighbourIndex) -> bool {
        self.of(index).any(|flight| !flight.sent)
    }

    /// Writes the requests that are due, as far as they fit.
    pub fn write(
        &mut self,
        index: NeighbourIndex,
        source: &mut Source,
        writer: &mut Writer<'_>,
        now: Instant,
    ) {
        let due = self.flights.iter_mut().filter(|flight| flight.asked_of == index && !flight.sent);
        for (count, flight) in
            due.take(if source.one_answer_timeouts < 2 { usize::MAX } else { 1 }).enumerate()
        {
            if !writer.push(&Tlv::NodeStateRequest(flight.name.id)) {
                return;
            }
            flight.sent = true;
            if flight.tries == 0 {
                source.timed.get_or_insert((flight.name.id, now));
            }
            source.datagrams = source.datagrams.saturating_add((count == 0).into());
        }
    }

    /// Stops fetching from a neighbour.
    pub fn forget(&mut self, index: NeighbourIndex, source: &mut Source) {
        while self.wants.pop(&mut source.queue).is_some() {}
        self.flights.retain_mut(|flight| {
            flight.others.remove(index);
            flight.asked_of != index || flight.hand_over()
        });
    }
}

#[cfg(test)]
mod tests;
