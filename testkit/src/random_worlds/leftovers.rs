//! Nothing outlives its cause, and no duty stops: what nodes do half an hour after the faults.

use std::time::Duration;

use dazibao::Instant;
use dazibao::node::MAX_NEIGHBOURS;

use super::addresses::Address;
use super::failure::Property;
use super::quiet::Meter;
use super::simulation::Simulation;
use crate::world::secs;

/// Half an hour, and the 90 s for which a base peer may go on naming a visitor that has left.
const GRACE: Duration = secs(30 * 60 + 90);

/// A proof is renewed after 10 minutes, and lapses after 13.
const PROOF_LIFETIME: Duration = secs(13 * 60);

/// With fewer neighbours a node asks for more (section 4.2).
const ENOUGH_NEIGHBOURS: usize = 5;

/// Hints of the announcement.
const HAS_ROOM: u16 = 0x1000;
const STRANDED: u16 = 0x4000;

/// Runs the world until the half hour after `calm_at` is over, and judges the next few minutes.
pub fn check(world: &mut Simulation<'_>, calm_at: Instant) {
    world.run_for((calm_at + GRACE).since(world.now));
    for &host in world.plan.hosts.keys() {
        world.station_mut(host).into_iter().for_each(|it| it.tap.ledger.steady_hints = u16::MAX);
    }
    let began_at = world.now;
    let meter = Meter::measure(world);
    let (plan, now) = (world.plan, world.now);
    let mut failures = std::mem::take(&mut world.failures);

    for (&(host, to), _) in meter.flows.iter().filter(|(_, flow)| flow.sent > 0) {
        let was_saved = world.stations().any(|(at, it)| at == host && it.given.contains(&to));
        let what = match Address::parse(to) {
            // A visitor that was there when the node saved its contacts is one of them.
            _ if was_saved => continue,
            Some(Address::Named(_)) => "was only named",
            Some(Address::Forged(_)) => "was forged",
            Some(Address::Public { host, .. }) if plan.hosts[&host].stay.is_some() => {
                "only visited"
            }
            _ => continue,
        };
        let cause = format_args!("host {host} still sends to {to}, which {what}");
        failures.add(Property::LeftAlone, now, cause);
    }

    for (host, station) in world.stations() {
        let ledger = &station.tap.ledger;
        let flows = || meter.flows.iter().filter(|((from, _), _)| *from == host).map(|it| it.1);
        let lasting = flows().filter(|flow| flow.is_lasting()).count();
        let met = flows().filter(|flow| flow.was_live()).count();
        if lasting > 0 && met < ENOUGH_NEIGHBOURS && ledger.asked_at < began_at {
            let cause = format_args!("host {host} has {met} neighbours and asks for no more");
            failures.add(Property::NeighbourRequests, now, cause);
        }
        // All ones means that it has announced nothing.
        let hints = if ledger.steady_hints == u16::MAX { 0 } else { ledger.steady_hints };
        if (hints & STRANDED != 0 && lasting > 0)
            || (hints & HAS_ROOM != 0 && lasting == MAX_NEIGHBOURS)
        {
            let cause = format_args!("host {host} has {lasting} neighbours and hints {hints:#06x}");
            failures.add(Property::Announcements, now, cause);
        }

        for neighbour in station.node().neighbours().filter(|it| !it.permanent) {
            let address = neighbour.address;
            let is_recent = |at: Instant| now < at + PROOF_LIFETIME;
            if !ledger.challenged_at(address).is_some_and(is_recent) && neighbour.proven {
                let cause = format_args!("host {host} has not challenged {address} for 13 minutes");
                failures.add(Property::ProofRenewal, now, cause);
            }
        }
    }
    world.failures = failures;
}
