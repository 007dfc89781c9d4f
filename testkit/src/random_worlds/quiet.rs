//! What settled nodes send.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;

use super::failure::{Failures, Property};
use super::one_wall::Walls;
use super::plan::HostId;
use super::simulation::Simulation;
use crate::world::secs;

/// The datagrams a minute that a settled node may send to each neighbour.
const TO_EACH_NEIGHBOUR: u32 = 4;

/// The datagrams a minute of everything else that a settled node causes: its greetings and visits,
/// with their handshakes, and what our nodes answer to them.
const EVERYTHING_ELSE: u32 = 240;

/// The bytes a second that a settled node may send to all its neighbours whose walls cannot
/// become equal to its own, for their capacities or blocks.
const WHILE_DISAGREEING: u64 = 3000;

const MINUTES: u32 = 4;
const SAMPLES_A_MINUTE: u32 = 20;
const SAMPLES: u32 = MINUTES * SAMPLES_A_MINUTE;

/// A datagram that follows this much silence opens an exchange. It is more than any round trip.
const SILENCE: Duration = secs(6);

/// The datagrams between each of our nodes and each address.
#[derive(Default)]
pub struct Meter {
    pub flows: BTreeMap<(HostId, SocketAddr), Flow>,
}

#[derive(Default)]
pub struct Flow {
    /// The host that has sent from the address.
    far_host: Option<HostId>,
    pub sent: u32,
    bytes_sent: u64,
    received: u32,
    /// Of those sent, how many were in exchanges that the far end opened.
    answers: u32,
    exchanges: u32,
    is_answering: bool,
    active_at: Option<Instant>,
    /// At how many samples the address was a live neighbour.
    samples_live: u32,
    /// The neighbour's count of bytes at the last sample. It starts again with each new place.
    bytes_in: u64,
    has_returned: bool,
}

impl Flow {
    fn note(&mut self, now: Instant, is_incoming: bool) {
        if self.active_at.replace(now).is_none_or(|at| at + SILENCE < now) {
            self.exchanges += 1;
            self.is_answering = is_incoming;
        }
    }

    pub fn was_live(&self) -> bool {
        self.samples_live > 0
    }

    /// Whether the address was a live neighbour all along.
    pub fn is_lasting(&self) -> bool {
        self.samples_live == SAMPLES && !self.has_returned
    }
}

impl Meter {
    pub fn on_sent(&mut self, now: Instant, host: HostId, to: SocketAddr, bytes: usize) {
        let flow = self.flows.entry((host, to)).or_default();
        flow.note(now, false);
        flow.sent += 1;
        flow.bytes_sent += bytes as u64;
        flow.answers += u32::from(flow.is_answering);
    }

    pub fn on_received(&mut self, now: Instant, host: HostId, from: SocketAddr, sender: HostId) {
        let flow = self.flows.entry((host, from)).or_default();
        flow.note(now, true);
        flow.received += 1;
        flow.far_host = Some(sender);
    }

    /// Runs the world for a few minutes, and returns what was sent in them.
    pub fn measure(world: &mut Simulation<'_>) -> Self {
        world.meter = Some(Self::default());
        for _ in 0..SAMPLES {
            world.run_for(secs(60) / SAMPLES_A_MINUTE);
            let mut meter = world.meter.take().expect("a meter");
            for (host, station) in world.stations() {
                for neighbour in station.node().neighbours().filter(|it| it.live) {
                    let flow = meter.flows.entry((host, neighbour.address)).or_default();
                    flow.samples_live += 1;
                    flow.has_returned |= neighbour.bytes_in < flow.bytes_in;
                    flow.bytes_in = neighbour.bytes_in;
                }
            }
            world.meter = Some(meter);
        }
        world.meter.take().expect("a meter")
    }
}

fn handshakes(world: &Simulation<'_>) -> BTreeMap<HostId, u64> {
    let keyed = world.stations().filter_map(|(host, it)| Some((host, it.transport.as_ref()?)));
    keyed.map(|(host, transport)| (host, transport.stats().handshakes)).collect()
}

/// Runs the world for a few minutes, and judges them.
pub fn check(world: &mut Simulation<'_>) {
    // Hosts that no link joins may still meet, through addresses that others name, and at any
    // time. Minutes in which that changes a wall are not those of a settled node. Walls can
    // only grow so far, so minutes in which they do are not counted against the world.
    let size = |walls: &Walls| walls.values().map(Vec::len).sum::<usize>();
    let has_faults = world.plan.hosts.values().any(|host| !host.faults().is_empty());
    let mut tries = 0;
    while tries < 4 {
        let (walls, handshakes_before) = (world.walls(), handshakes(world));
        let meter = Meter::measure(world);
        if world.walls() == walls {
            let mut failures = std::mem::take(&mut world.failures);
            check_datagrams(world, &meter, &mut failures);
            check_handshakes(world, &meter, &handshakes_before, &mut failures);
            world.failures = failures;
            return;
        }
        tries += u32::from(has_faults || size(&world.walls()) <= size(&walls));
    }
    // A peer that moves one entry for each round takes longer than this over a large wall.
    if !has_faults {
        let cause = format_args!("walls go on changing although nobody posts");
        world.failures.add(Property::QuietOtherwise, world.now, cause);
    }
}

fn check_datagrams(world: &Simulation<'_>, meter: &Meter, failures: &mut Failures) {
    let (plan, now, walls) = (world.plan, world.now, world.walls());
    let mut caused = BTreeMap::<HostId, u32>::new();
    let mut disagreeing = BTreeMap::<HostId, u64>::new();
    for (&(host, address), flow) in &meter.flows {
        let far = flow.far_host.map(|far| &plan.hosts[&far]);
        let is_base = far.is_some_and(|far| far.base.is_some());
        let differs = flow.far_host.is_some_and(|far| walls.get(&far) != walls.get(&host));
        // A faulty peer, or a base peer with another wall, asks for things for as long as it likes.
        if far.is_some_and(|far| !far.faults().is_empty()) || (is_base && differs) {
            continue;
        } else if differs {
            // Each visit between such walls costs a comparison, which the gap between visits bounds.
            if flow.is_lasting() {
                *disagreeing.entry(host).or_default() += flow.bytes_sent;
            }
            continue;
        }
        // A base peer speaks at its own cadence, and each of its datagrams may need an answer.
        let owed = if is_base { flow.received } else { 0 };
        let keepalives = (TO_EACH_NEIGHBOUR * flow.samples_live).div_ceil(SAMPLES_A_MINUTE);
        let excess = flow.sent.saturating_sub(keepalives + owed);
        if !flow.is_lasting() {
            let answers = excess.min(flow.answers);
            *caused.entry(host).or_default() += excess - answers;
            *caused.entry(flow.far_host.unwrap_or(host)).or_default() += answers;
        } else if excess > 1 {
            // One more fits when a datagram falls on each end of the measurement.
            let sent = flow.sent;
            let cause = format_args!("host {host} sent {address} {sent} in {MINUTES} minutes");
            failures.add(Property::QuietNeighbours, now, cause);
        }
    }
    caused.retain(|host, _| plan.hosts[host].base.is_none());
    if let Some((host, count)) = caused.into_iter().max_by_key(|it| it.1)
        && count > EVERYTHING_ELSE * MINUTES
    {
        let cause = format_args!("host {host} caused {} other datagrams a minute", count / MINUTES);
        failures.add(Property::QuietOtherwise, now, cause);
    }
    let rates = disagreeing.into_iter().map(|(host, it)| (host, it / u64::from(60 * MINUTES)));
    if let Some((host, rate)) = rates.max_by_key(|it| it.1).filter(|it| it.1 > WHILE_DISAGREEING) {
        let cause = format_args!("host {host} sent {rate} bytes a second to walls that differ");
        failures.add(Property::QuietDisagreement, now, cause);
    }
}

fn check_handshakes(
    world: &Simulation<'_>,
    meter: &Meter,
    before: &BTreeMap<HostId, u64>,
    failures: &mut Failures,
) {
    for (host, total) in handshakes(world) {
        let flows = meter.flows.iter().filter(|((from, _), it)| *from == host && !it.is_lasting());
        let visits: u32 = flows.map(|(_, flow)| flow.exchanges.min(flow.received)).sum();
        let made = total - before[&host];
        // Both ends may dial at once, and a neighbour may have come just before the first sample.
        if made > 2 * u64::from(visits + 1) {
            let cause = format_args!("host {host} made {made} sessions for {visits} visits");
            failures.add(Property::RareHandshakes, world.now, cause);
        }
    }
}
