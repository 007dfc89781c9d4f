//! Who is linked: one knows the other's address and can reach it. This follows from the plan and
//! from what each node was given when it last started, and never from a node's own opinion.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dazibao::node::MAX_NEIGHBOURS;

use super::addresses::Address;
use super::plan::HostId;
use super::simulation::{Program, Simulation};
use super::station::ROTATION;
use crate::world::Fault;

pub struct Links {
    /// The hosts that are running and able to carry entries.
    pub hosts: Vec<HostId>,
    pairs: BTreeSet<(HostId, HostId)>,
}

/// Whether a peer with this fault takes and gives every entry as promptly as any base peer. The
/// others are no part of a chain, but must not harm the nodes around them.
fn still_carries(fault: &Fault) -> bool {
    !matches!(
        fault,
        // It cannot give, or cannot take.
        Fault::WrongNodeHash | Fault::ReversesIds
        // Its hash says nothing, so its wall is read only every few minutes.
        | Fault::WrongNetworkHash | Fault::ChangingNetworkHash
        // It moves one entry for each round, or falls behind what its neighbours send.
        | Fault::AnswersOneRequest | Fault::ReadsOnePacketASecond
    )
}

impl Links {
    pub fn of(world: &Simulation<'_>) -> Self {
        let plan = world.plan;
        let carries = |number: &HostId| {
            let is_running = !matches!(world.hosts[number].program, Program::Off(_));
            is_running && plan.hosts[number].faults().iter().all(still_carries)
        };
        let hosts = Vec::from_iter(plan.hosts.keys().copied().filter(carries));
        let addresses = plan.hosts.values().map(|it| 1 + usize::from(it.has_second_uplink));
        let may_be_full = addresses.sum::<usize>() > MAX_NEIGHBOURS;
        let can_meet = |from: HostId, to: HostId| {
            let [a, b] = [from, to].map(|host| &plan.hosts[&host]);
            let keys = [from, to].map(|host| ROTATION[usize::from(world.hosts[&host].step)]);
            let is_faulty = !a.faults().is_empty() || !b.faults().is_empty();
            match b.base {
                // A full node's invitation is a Node Hash, which such a peer has not asked for.
                None if may_be_full && a.faults().contains(&Fault::IgnoresUnsolicited) => false,
                None => keys[0].iter().any(|key| keys[1].contains(key)),
                // A full base peer ignores strangers, and the network keeps faulty ones apart.
                Some(_) => !(may_be_full || (a.base.is_some() && is_faulty)),
            }
        };
        let mut pairs = BTreeSet::new();
        for &from in &hosts {
            let host = &plan.hosts[&from];
            let given = match &world.hosts[&from].program {
                Program::Ours(station) => station.given.clone(),
                _ => host.peers.iter().map(|it| Address::of(plan, it.0, it.1).socket()).collect(),
            };
            let reached = given.into_iter().filter_map(|it| world.network.reaches(from, it));
            let on_link = plan.hosts.iter().filter(|(_, it)| it.lan == host.lan && it.multicast);
            let heard = on_link.map(|(&number, _)| number).filter(|_| host.multicast);
            let linked = reached.chain(heard).filter(|to| carries(to) && can_meet(from, *to));
            pairs.extend(linked.map(|to| (from.min(to), from.max(to))));
        }
        Self { hosts, pairs }
    }

    pub fn joins(&self, a: HostId, b: HostId) -> bool {
        self.pairs.contains(&(a.min(b), a.max(b)))
    }

    /// The groups that chains of links join, when the hosts in `without` are no part of any.
    pub fn groups(&self, without: &[HostId]) -> Vec<Vec<HostId>> {
        let mut leaders: [HostId; 256] = std::array::from_fn(|host| host as HostId);
        for &(a, b) in
            self.pairs.iter().filter(|it| !without.contains(&it.0) && !without.contains(&it.1))
        {
            let (kept, merged) = (leaders[usize::from(a)], leaders[usize::from(b)]);
            if kept != merged {
                leaders.iter_mut().filter(|it| **it == merged).for_each(|it| *it = kept);
            }
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &host in self.hosts.iter().filter(|host| !without.contains(host)) {
            groups.entry(leaders[usize::from(host)]).or_default().push(host);
        }
        groups.into_values().collect()
    }

    /// The round trip along the slowest of the shortest chains between any two hosts.
    pub fn longest_round_trip(&self, world: &Simulation<'_>) -> Duration {
        const FAR: u64 = u64::MAX / 2;
        let (plan, count) = (world.plan, self.hosts.len());
        let mut micros = vec![vec![FAR; count]; count];
        for &(a, b) in &self.pairs {
            let delay = plan.delay(plan.hosts[&a].lan, plan.hosts[&b].lan).as_micros() as u64;
            let [a, b] = [a, b].map(|host| self.hosts.binary_search(&host).expect("a host"));
            (micros[a][b], micros[b][a]) = (2 * delay, 2 * delay);
        }
        (0..count).for_each(|host| micros[host][host] = 0);
        // Floyd and Warshall's algorithm.
        for via in 0..count {
            let onward = micros[via].clone();
            for row in &mut micros {
                let first = row[via];
                row.iter_mut()
                    .zip(&onward)
                    .for_each(|(best, rest)| *best = (first + rest).min(*best));
            }
        }
        let longest = micros.into_iter().flatten().filter(|&it| it < FAR).max();
        Duration::from_micros(longest.unwrap_or(0))
    }
}
