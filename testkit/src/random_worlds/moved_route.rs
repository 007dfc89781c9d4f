//! The side that dials follows its default route.

use std::time::Duration;

use super::addresses::Address;
use super::failure::Property;
use super::links::Links;
use super::plan::HostId;
use super::simulation::Simulation;
use super::trace;
use crate::world::secs;

const LIMIT: Duration = secs(30);

/// The new address needs a handshake and a proof.
const ROUND_TRIPS: u32 = 10;

/// Moves the route of a settled host and has it post. That must soon be at the peer that it names.
pub fn check(world: &mut Simulation<'_>, links: &Links) {
    let Some((host, peer)) = choose(world, links) else { return };
    let plan = world.plan;
    trace::line(format_args!("the route of host {host} moves"));
    world.network.move_route(world.now, host);
    world.post(host);
    let round_trip = 2 * plan.delay(plan.hosts[&host].lan, plan.hosts[&peer].lan);
    world.run_for(LIMIT + round_trip * ROUND_TRIPS);
    let [ours, theirs] = [host, peer].map(|at| {
        let id = world.hosts[&host].id;
        world.station_mut(at)?.node().wall().get(id).map(|entry| entry.seqno())
    });
    let cause = format!("host {peer} lacks the post that host {host} made as its route moved");
    world.fail_with(Property::MovedRoute, (ours != theirs).then_some(cause));
}

/// A host with two uplinks, and a peer of ours that it names and that takes every entry.
fn choose(world: &Simulation<'_>, links: &Links) -> Option<(HostId, HostId)> {
    let plan = world.plan;
    plan.hosts.iter().filter(|(_, host)| host.has_second_uplink).find_map(|(&number, host)| {
        let named = host.peers.iter().map(|it| Address::of(plan, it.0, it.1).socket());
        let mut reached = named.filter_map(|address| world.network.reaches(number, address));
        let peer = reached.find(|&peer| {
            plan.hosts[&peer].takes_everything() && peer != number && links.joins(number, peer)
        })?;
        Some((number, peer))
    })
}
