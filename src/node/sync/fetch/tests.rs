use core::ops::Range;

use super::*;
use crate::wall::Tables;
use crate::wire::{self, MAX_DATAGRAM, Seqno, Summary};

const CAPACITY: usize = 512;

/// A fetcher with three neighbours, which are numbered from 0. So are the entries.
struct Bench {
    fetcher: Fetcher<'static>,
    wall: Wall<'static>,
    neighbours: [(Source, RoundTrip); 3],
    now: Instant,
}

fn name(entry: u64) -> Name {
    Name { id: NodeId(entry.to_be_bytes()), seqno: Seqno(1) }
}

impl Bench {
    fn new() -> Self {
        let tables = Box::leak(Box::new(Tables::<CAPACITY>::new()));
        let wall = Wall::new(tables, CAPACITY, NodeId([0xff; 8]), 1, Instant::ZERO);
        let wants = Box::leak(Box::new(heapless::Vec::<Want, CAPACITY>::new()));
        let flights = Box::leak(Box::new(heapless::Vec::<Flight, MAX_FLIGHTS>::new()));
        let fetcher = Fetcher::new(wants, flights, &wall);
        Self { fetcher, wall, neighbours: Default::default(), now: Instant::ZERO }
    }

    fn offer(&mut self, neighbour: u8, entries: Range<u64>) {
        let (source, _) = &mut self.neighbours[usize::from(neighbour)];
        for entry in entries {
            self.fetcher.want(NeighbourIndex::at(neighbour), source, name(entry));
        }
    }

    /// The entries that the next datagram to a neighbour asks for.
    fn ask(&mut self, neighbour: u8) -> Vec<u64> {
        let (index, mut buffer) = (NeighbourIndex::at(neighbour), [0; MAX_DATAGRAM]);
        let (source, round_trip) = &mut self.neighbours[index.position()];
        let mut writer = Writer::new(&mut buffer);
        self.fetcher.advance(index, source, round_trip, &self.wall, self.now);
        self.fetcher.write(index, source, &mut writer, self.now);
        let entry = |tlv| match tlv {
            Ok(Tlv::NodeStateRequest(id)) => u64::from_be_bytes(id.0),
            other => panic!("{other:?} is no request"),
        };
        wire::parse(writer.finish()).unwrap().map(entry).collect()
    }

    fn answer(&mut self, neighbour: u8, entries: Range<u64>) {
        let index = NeighbourIndex::at(neighbour);
        let (source, round_trip) = &mut self.neighbours[index.position()];
        for name in entries.map(name) {
            self.wall.store(Summary::of(name.id, name.seqno, b""), b"", self.now).unwrap();
            self.fetcher.arrived(index, source, round_trip, name, &self.wall, self.now);
        }
    }

    /// Like `ask`, once the neighbour's time-out has come.
    fn ask_again(&mut self, neighbour: u8) -> Vec<u64> {
        self.now = self.neighbours[usize::from(neighbour)].0.deadline().expect("a time-out");
        self.ask(neighbour)
    }

    /// Neighbours 0 and 1 have both offered entry 7, and the first has been asked.
    fn with_two_offers() -> Self {
        let mut bench = Self::new();
        (0..2).for_each(|neighbour| bench.offer(neighbour, 7..8));
        assert_eq!(bench.ask(0), [7]);
        assert_eq!(bench.ask(1), [], "an entry is asked of one neighbour at a time");
        bench
    }
}

#[test]
fn an_entry_that_does_not_come_is_asked_of_the_other_neighbour_that_offered_it() {
    let mut bench = Bench::with_two_offers();
    assert_eq!(bench.ask_again(0), []);
    assert_eq!(bench.ask(1), [7]);
}

#[test]
fn the_requests_of_a_neighbour_that_leaves_pass_to_another() {
    let mut bench = Bench::with_two_offers();
    bench.fetcher.forget(NeighbourIndex::at(0), &mut bench.neighbours[0].0);
    assert_eq!(bench.ask(1), [7]);
}

#[test]
fn an_entry_that_has_come_from_elsewhere_is_not_asked_for() {
    let mut bench = Bench::new();
    bench.offer(0, 0..3);
    bench.answer(1, 0..1);
    assert_eq!(bench.ask(0), [1, 2]);
    bench.answer(1, 1..2);
    assert_eq!(bench.ask_again(0), [2]);
}

#[test]
fn a_request_is_sent_five_times_at_doubling_gaps_and_then_given_up() {
    let mut bench = Bench::new();
    bench.offer(0, 7..8);
    bench.ask(0);
    for millis in [500, 1500, 3500, 7500] {
        assert_eq!(bench.ask_again(0), [7]);
        assert_eq!(bench.now.since(Instant::ZERO).as_millis(), millis);
    }
    assert_eq!(bench.ask_again(0), []);
    assert!(bench.neighbours[0].0.gave_up());
}

#[test]
fn less_than_a_batch_waits_for_the_requests_in_flight() {
    let mut bench = Bench::new();
    bench.offer(0, 0..100);
    assert_eq!(bench.ask(0), Vec::from_iter(0..96));
    bench.answer(0, 0..95);
    assert_eq!(bench.ask(0), []);
    bench.answer(0, 95..96);
    assert_eq!(bench.ask(0), [96, 97, 98, 99]);
}

#[test]
fn neighbours_share_one_window_and_a_latecomer_still_gets_a_few_requests() {
    let mut bench = Bench::new();
    let asked = [0, 1, 2].map(|neighbour| {
        let first = 100 * u64::from(neighbour);
        bench.offer(neighbour, first..first + 100);
        bench.ask(neighbour).len()
    });
    assert_eq!(asked, [BATCH, WINDOW - BATCH, LEAST_BATCH]);
}

#[test]
fn a_peer_that_twice_answers_one_request_of_many_is_sent_one_a_datagram() {
    let mut bench = Bench::new();
    bench.offer(0, 0..10);
    bench.ask(0);
    bench.answer(0, 0..1);
    assert_eq!(bench.ask_again(0), Vec::from_iter(1..10));
    bench.answer(0, 1..2);
    assert_eq!(bench.ask_again(0), [2]);
    assert_eq!(bench.ask(0), [3]);
}
