//! Whether all that a chain of links joins hold the same entries.

use std::collections::{BTreeMap, BTreeSet};

use dazibao::wire::{NodeId, Summary};

use super::links::Links;
use super::plan::HostId;
use super::simulation::Simulation;

pub type Walls = BTreeMap<HostId, Vec<Summary>>;

fn find(walls: &Walls, host: HostId, id: NodeId) -> Option<Summary> {
    let wall = walls.get(&host)?;
    Some(wall[wall.binary_search_by_key(&id, |summary| summary.id).ok()?])
}

/// Describes an entry that some host lacks although a chain of links joins it to one that holds it.
///
/// On a wall that keeps changing, nodes need only have caught up with the `earlier` walls.
pub fn difference(
    world: &Simulation<'_>,
    links: &Links,
    earlier: Option<&Walls>,
) -> Option<String> {
    let (plan, walls) = (world.plan, world.walls());
    let wanted = earlier.unwrap_or(&walls);
    let blocked = BTreeSet::from_iter(
        world.stations().flat_map(|(host, it)| it.node().blocked().map(move |id| (host, id))),
    );
    let has_limits = |host: &HostId| {
        !plan.hosts[host].blocks.is_empty() || walls[host].len() >= plan.hosts[host].capacity
    };
    let limited = Vec::from_iter(links.hosts.iter().copied().filter(has_limits));
    // The base protocol leaves two versions with one seqno as they are.
    let breaks_ties = plan.hosts.values().all(|host| host.base.is_none());
    let mut groups_without = BTreeMap::new();
    for id in BTreeSet::from_iter(wanted.values().flatten().map(|summary| summary.id)) {
        // A node that blocks the id, or is full without it, neither holds it nor passes it on.
        let refuses = |&host: &HostId| {
            let is_full = walls[&host].len() >= plan.hosts[&host].capacity;
            blocked.contains(&(host, id)) || (is_full && find(&walls, host, id).is_none())
        };
        let refusing = Vec::from_iter(limited.iter().copied().filter(refuses));
        for group in groups_without.entry(refusing).or_insert_with_key(|it| links.groups(it)) {
            let held = group.iter().filter_map(|&host| Some((host, find(wanted, host, id)?)));
            let newest = held.reduce(|a, b| if b.1.seqno.is_newer_than(a.1.seqno) { b } else { a });
            let Some((holder, newest)) = newest else { continue };
            let is_current = |theirs: Summary| {
                let may_tie = earlier.is_some() || !breaks_ties;
                theirs == newest
                    || theirs.seqno.is_newer_than(newest.seqno)
                    || (may_tie && theirs.seqno == newest.seqno)
            };
            let is_behind = |host: &HostId| !find(&walls, *host, id).is_some_and(is_current);
            let behind = Vec::from_iter(group.iter().copied().filter(is_behind));
            if !behind.is_empty() {
                let (count, all, some) =
                    (behind.len(), group.len(), &behind[..behind.len().min(8)]);
                let seqno = newest.seqno;
                return Some(format!(
                    "{count} of {all} lack {id}#{seqno} of host {holder}: {some:?}"
                ));
            }
        }
    }
    None
}
