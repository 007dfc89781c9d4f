//! Takes hosts, events and features out of a failing world, for as long as it still fails.

use std::time::Duration;

use super::failure::Failure;
use super::judge::judge;
use super::plan::{Event, Host, HostId, Lan, Load, Plan};
use crate::world::{ms, secs};

/// The most hosts to simulate in all, which bounds the time that a large world takes.
const BUDGET: usize = 20_000;

const SIMPLER_WORLDS: &[fn(&mut Plan)] = &[
    |plan| plan.has_tail = false,
    |plan| plan.events.clear(),
    |plan| plan.load = Load::Quiet,
    |plan| plan.loss_percent = 0,
    |plan| plan.jitter = Duration::ZERO,
    |plan| plan.drops_long = false,
    |plan| plan.keyed &= plan.events.iter().any(|it| matches!(it.1, Event::Rotate(_))),
];

const SIMPLER_LANS: &[fn(&mut Lan)] =
    &[|lan| lan.nat = None, |lan| lan.hairpin = false, |lan| lan.delay = ms(5)];

const SIMPLER_HOSTS: &[fn(&mut Host)] = &[
    |host| host.base = None,
    |host| host.base.iter_mut().for_each(|base| _ = base.faults.pop()),
    |host| {
        host.base
            .iter_mut()
            .for_each(|base| base.faults.drain(..base.faults.len() / 2).for_each(drop))
    },
    |host| host.base.iter_mut().for_each(|base| base.period = secs(20)),
    |host| host.saved = 0..0,
    |host| host.starts_at = Duration::ZERO,
    |host| host.has_ipv6 = false,
    |host| host.has_second_uplink = false,
    |host| host.multicast = false,
    |host| host.contacts.clear(),
    |host| _ = host.peers.pop(),
    |host| host.peers.drain(..host.peers.len() / 2).for_each(drop),
    |host| host.posts = true,
    |host| host.capacity = Host::plain(0).capacity,
    |host| host.blocks.clear(),
    |host| host.last_step = Host::plain(0).last_step,
];

struct Shrinker {
    plan: Plan,
    failure: Failure,
    budget: usize,
}

/// The smallest world found that fails the same property as `plan`, and how it does.
pub fn shrink(plan: Plan, failure: Failure) -> (Plan, Failure) {
    let mut shrinker = Shrinker { plan, failure, budget: BUDGET };
    loop {
        let before = shrinker.plan.clone();
        SIMPLER_WORLDS.iter().for_each(|change| shrinker.attempt(change));
        shrinker.remove_hosts();
        for index in (0..shrinker.plan.events.len()).rev() {
            shrinker.attempt(|plan| _ = plan.events.remove(index));
        }
        shrinker.simplify(SIMPLER_LANS, |plan| plan.lans.values_mut().collect());
        shrinker.simplify(SIMPLER_HOSTS, |plan| plan.hosts.values_mut().collect());
        if shrinker.plan == before {
            return (shrinker.plan, shrinker.failure);
        }
    }
}

impl Shrinker {
    /// Keeps the change if the world still fails.
    fn attempt(&mut self, change: impl FnOnce(&mut Plan)) {
        let mut plan = self.plan.clone();
        change(&mut plan);
        if plan == self.plan || plan.hosts.is_empty() || self.budget < plan.hosts.len() {
            return;
        }
        self.budget -= plan.hosts.len();
        let property = self.failure.property;
        if let Some(it) =
            judge(&plan, Some(property)).into_iter().find(|it| it.property == property)
        {
            (self.plan, self.failure) = (plan, it);
        }
    }

    /// Half of them at a time, then a quarter, and so on.
    fn remove_hosts(&mut self) {
        let mut count = self.plan.hosts.len();
        while count > 1 {
            count = count.div_ceil(2);
            for gone in Vec::from_iter(self.plan.hosts.keys().copied()).rchunks(count) {
                self.attempt(|plan| remove(plan, gone));
            }
        }
    }

    /// Tries each change on all the `parts` at once, and then on each.
    fn simplify<T>(&mut self, changes: &[fn(&mut T)], parts: fn(&mut Plan) -> Vec<&mut T>) {
        for change in changes {
            self.attempt(|plan| parts(plan).into_iter().for_each(change));
            for index in 0..parts(&mut self.plan).len() {
                self.attempt(|plan| change(parts(plan).swap_remove(index)));
            }
        }
    }
}

fn remove(plan: &mut Plan, gone: &[HostId]) {
    plan.hosts.retain(|number, _| !gone.contains(number));
    plan.lans.retain(|number, _| plan.hosts.values().any(|host| host.lan == *number));
    for host in plan.hosts.values_mut() {
        host.peers.retain(|(peer, _)| !gone.contains(peer));
        host.contacts.retain(|(contact, _)| !gone.contains(contact));
    }
    plan.events.retain(|(_, event)| event.host().is_none_or(|host| !gone.contains(&host)));
    for (_, event) in &mut plan.events {
        if let Event::Partition(side, _) = event {
            side.retain(|host| !gone.contains(host));
        }
    }
}
