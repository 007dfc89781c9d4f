//! True ages, members that are up, and texts that stay erased.

use std::collections::HashMap;
use std::time::Duration;

use dazibao::Instant;
use dazibao::members::{Member, State};
use dazibao::wire::NodeHash;

use super::failure::Property;
use super::links::Links;
use super::plan::ROOMY;
use super::simulation::Simulation;
use crate::world::secs;

/// How far an age may be from the truth. All clocks run at one rate, so nothing is added for drift.
const FEW_SECONDS: Duration = secs(5);

/// When each version was first and last made. Two nodes can make the same blank, and a node that
/// has lost its state can make an old version again.
#[derive(Default)]
pub struct Births(HashMap<NodeHash, (Instant, Instant)>);

impl Births {
    pub fn record(&mut self, version: NodeHash, at: Instant) {
        self.0.entry(version).or_insert((at, at)).1 = at;
    }
}

/// Compares the age of every entry on each of our nodes with the truth.
pub fn check_ages(world: &mut Simulation<'_>) {
    let (plan, now) = (world.plan, world.now);
    // No node can tell how long a datagram was on its way, and an entry may cross every host.
    let slowest = plan.lans.values().map(|lan| 2 * lan.delay).max().unwrap_or_default();
    let in_transit = (slowest + plan.jitter) * (plan.hosts.len() as u32 - 1);
    let wrong = world.stations().find_map(|(host, station)| {
        station.node().wall().iter().find_map(|entry| {
            let (&(first, last), age) = (world.births.0.get(&entry.hash())?, entry.age(now));
            let is_too_old = age.duration() > now.since(first) + FEW_SECONDS;
            let is_too_young = age.duration() + FEW_SECONDS + in_transit < now.since(last);
            let (id, seqno, truth) = (entry.id(), entry.seqno(), now.since(last));
            (is_too_old || (is_too_young && age.is_exact()))
                .then(|| format!("host {host} shows {id}#{seqno} as {age:.0?}, not {truth:.0?}"))
        })
    });
    world.fail_with(Property::TrueAges, wrong);
}

/// No member that is alive and linked shows as down.
pub fn check_members(world: &mut Simulation<'_>, links: &Links) {
    let (plan, now) = (world.plan, world.now);
    // A base peer may hold a report back for longer than three periods, and a node with a block or
    // little room need not pass one on.
    let hinders = |host: &_| !plan.hosts[host].takes_everything();
    let groups = links.groups(&Vec::from_iter(links.hosts.iter().copied().filter(hinders)));
    let down = world.stations().find_map(|(host, station)| {
        let group = groups.iter().find(|group| group.contains(&host))?;
        group.iter().find_map(|&member| {
            let entry = station.node().wall().get(world.hosts[&member].id)?;
            let age = entry.age(now);
            (Member::parse(entry.data())?.state(age) == State::Down)
                .then(|| format!("host {host} shows host {member} as down, for {age:.0?}"))
        })
    });
    world.fail_with(Property::MembersUp, down);
}

/// Judges erasures at the node that made them and at the author, once walls are equal.
pub fn check_erasures(world: &mut Simulation<'_>) {
    let plan = world.plan;
    let wrong = world.stations().find_map(|(host, station)| {
        let node = station.node();
        if station.text.as_deref().is_some_and(|text| text != node.own().data()) {
            return Some(format!("host {host} no longer publishes its last post"));
        }
        // A full wall may give the blank's place away, and then knows nothing of the erasure.
        let erased = station.erased.iter().filter(|_| plan.hosts[&host].capacity == ROOMY);
        let mut held = erased.filter_map(|version| Some((version, node.wall().get(version.id)?)));
        let (version, _) = held.find(|(version, entry)| entry.hash() == version.hash)?;
        Some(format!("host {host} holds {}#{} again", version.id, version.seqno))
    });
    world.fail_with(Property::Erasure, wrong);
}
