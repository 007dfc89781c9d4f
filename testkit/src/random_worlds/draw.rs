//! From a seed to a plan. Each feature is first switched on or off for the whole world, so that
//! plain worlds stay common, and sizes lean to the small, which run quickly.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use dazibao::base::random::Random;

use super::plan::{BasePeer, Event, Face, Host, HostId, Lan, Load, Plan, ROOMY, Survives};
use crate::world::{Fault, ms, nat, secs};

/// More than five splits in two bring down to a list.
const LARGE_WALL: u16 = 800;

struct Dice(Random);

impl Dice {
    fn percent(&mut self, odds: u64) -> bool {
        self.0.below(100) < odds
    }

    fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.0.below(range.end() - range.start() + 1)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.below(choices.len() as u64) as usize]
    }

    /// One of the hosts that pass `test`.
    fn host(&mut self, plan: &Plan, test: impl Fn(&Host) -> bool) -> Option<HostId> {
        let fitting = Vec::from_iter(plan.hosts.iter().filter(|it| test(it.1)).map(|it| *it.0));
        self.0.choose(fitting.into_iter())
    }
}

pub fn draw(seed: u64) -> Plan {
    let dice = &mut Dice(Random::for_tests(seed));
    let size = match dice.within(0..=999) {
        ..820 => dice.within(2..=6).max(dice.within(0..=11)),
        820..850 => dice.within(12..=15),
        850..980 => dice.within(16..=40).min(dice.within(16..=40)),
        980..996 => dice.within(41..=100),
        _ => dice.within(101..=200),
    } as HostId;
    let is_rough = dice.percent(30);
    let mut plan = Plan {
        seed,
        keyed: dice.percent(40),
        lans: BTreeMap::new(),
        hosts: BTreeMap::new(),
        events: Vec::new(),
        load: match dice.within(0..=99) {
            ..15 if size <= 24 => Load::Reports,
            ..5 if size <= 100 => Load::Reports,
            15..25 if size <= 24 => Load::Busy(ms(dice.pick(&[100, 400, 1000, 5000]))),
            _ => Load::Quiet,
        },
        loss_percent: if is_rough { dice.pick(&[0, 1, 5, 20, 50]) } else { 0 },
        jitter: ms(if is_rough { dice.pick(&[0, 5, 200, 2000]) } else { 0 }),
        drops_long: false,
        has_tail: dice.percent(if size <= 24 { 15 } else { 4 }),
    };
    add_hosts(&mut plan, size, dice);
    add_base_peers(&mut plan, dice);
    add_second_addresses(&mut plan, dice);
    introduce(&mut plan, dice);
    order_starts(&mut plan, dice);
    fill_walls(&mut plan, dice);
    add_events(&mut plan, dice);
    add_rotation(&mut plan, dice);
    add_strangers(&mut plan, dice);
    add_erasures(&mut plan, dice);
    add_odd_peers(&mut plan, dice);
    plan.events.sort_by_key(|(at, _)| *at);
    plan
}

/// Host 1 has a public address, unless all are in one room.
fn add_hosts(plan: &mut Plan, size: HostId, dice: &mut Dice) {
    let mut largest_lan = dice.pick(&[1, 1, 1, 3, 3, size.div_ceil(2), size]);
    let mut nat_odds = dice.pick(&[0, 0, 30, 70, 100]);
    let mut usual_nat = dice.percent(50).then(|| dice.pick(&nat::Kind::ALL));
    // Large worlds are few, so many are of the two kinds in which places run out: a room, and a
    // fleet whose members cannot reach each other.
    match dice.within(0..=3) {
        0 if size > 15 => largest_lan = size,
        1 if size > 15 => (largest_lan, nat_odds, usual_nat) = (1, 100, Some(nat::Kind::Symmetric)),
        _ => {}
    }
    let round_trip_ms = dice.pick(&[1, 1, 10, 20, 20, 40, 40, 100, 300, 300, 1000, 3000, 5000]);
    let is_even = dice.percent(50);
    let is_one_room = largest_lan == size;
    let mut first = 1;
    while first <= size {
        let count = if is_one_room { size } else { dice.within(1..=largest_lan.into()) as HostId };
        let count = count.min(size + 1 - first);
        let has_nat = (first > 1 || is_one_room) && dice.percent(nat_odds);
        let nat = has_nat.then(|| usual_nat.unwrap_or_else(|| dice.pick(&nat::Kind::ALL)));
        let round_trip_ms = if is_even { round_trip_ms } else { dice.within(1..=round_trip_ms) };
        let hairpin = has_nat && dice.percent(50);
        plan.lans.insert(first, Lan { nat, hairpin, delay: ms(round_trip_ms) / 4 });
        let multicast = count > 1 && dice.percent(75);
        for number in first..first + count {
            plan.hosts.insert(number, Host { multicast, ..Host::plain(first) });
        }
        first += count;
    }
}

fn add_base_peers(plan: &mut Plan, dice: &mut Dice) {
    if plan.keyed || !dice.percent(45) {
        return;
    }
    let (fault_odds, all_talk) = (dice.pick(&[0, 50, 100]), dice.percent(25));
    for _ in 0..dice.within(1..=4).min(plan.hosts.len() as u64 - 1) {
        let number = dice.host(plan, |host| host.base.is_none()).expect("one of ours");
        let count = if dice.percent(fault_odds) { dice.pick(&[1, 1, 1, 2]) } else { 0 };
        let faults = Vec::from_iter((0..count).map(|_| dice.pick(&Fault::ALL)));
        let period = secs(if all_talk { 5 } else { dice.pick(&[1, 5, 20, 20, 20, 20, 60]) });
        let host = plan.hosts.get_mut(&number).expect("a host");
        host.base = Some(BasePeer { faults, period });
        host.multicast = false;
    }
}

fn add_second_addresses(plan: &mut Plan, dice: &mut Dice) {
    let ipv6_odds = dice.pick(&[0, 0, 0, 0, 50, 100]);
    let uplink_odds = dice.pick(&[0, 0, 0, 30]);
    for (number, host) in plan.hosts.iter_mut().filter(|(_, host)| host.base.is_none()) {
        host.has_ipv6 = dice.percent(ipv6_odds);
        let is_alone = host.lan == *number && plan.lans.contains_key(&(number + 1));
        let is_public = plan.lans[&host.lan].nat.is_none();
        host.has_second_uplink = is_alone && is_public && dice.percent(uplink_odds);
    }
}

/// Gives hosts the addresses of others: of a hub, of the one before, or of any.
fn introduce(plan: &mut Plan, dice: &mut Dice) {
    let shape = dice.within(0..=9);
    let contact_odds = dice.pick(&[0, 0, 0, 30, 100]);
    let extra_odds = dice.pick(&[0, 0, 20, 60]);
    let all = plan.hosts.clone();
    for (&number, host) in &all {
        let is_reachable =
            |other: &HostId| all[other].lan == host.lan || plan.lans[&all[other].lan].nat.is_none();
        let earlier = Vec::from_iter((1..number).filter(is_reachable));
        let is_found = host.multicast && host.lan != number && dice.percent(85);
        let mut known = Vec::from_iter(match shape {
            _ if is_found => None,
            // The hub has the same configuration as the others, and so may name itself.
            0..=4 => (number > 1 || dice.percent(20)).then_some(1),
            5..=6 => earlier.last().copied(),
            _ => dice.0.choose(earlier.iter().copied()),
        });
        if dice.percent(extra_odds) {
            known.push(dice.within(1..=all.len() as u64) as HostId);
        }
        for other in known {
            let mut faces = vec![if is_reachable(&other) { Face::Ipv4 } else { Face::Router }];
            faces.extend(all[&other].has_second_uplink.then_some(Face::SecondUplink));
            faces.extend((all[&other].has_ipv6 && host.has_ipv6).then_some(Face::Ipv6));
            // A base peer does not notice that two addresses are one host, so it is given one.
            if dice.percent(50) || host.base.is_some() {
                faces = vec![dice.pick(&faces)];
            }
            let is_saved = host.base.is_none() && dice.percent(contact_odds);
            let host = plan.hosts.get_mut(&number).expect("a host");
            let list = if is_saved { &mut host.contacts } else { &mut host.peers };
            list.extend(faces.into_iter().map(|face| (other, face)));
        }
    }
}

fn order_starts(plan: &mut Plan, dice: &mut Dice) {
    let count = plan.hosts.len() as u64;
    let gap_ms = dice.pick(&[0, 10, 500, 500, 3000, 20_000]).min(120_000 / count);
    let order = dice.within(0..=3);
    for (place, host) in (0..).zip(plan.hosts.values_mut()) {
        let place = match order {
            0 => count - 1 - place,
            1 => dice.within(0..=count - 1),
            _ => place,
        };
        host.starts_at = ms(gap_ms * place);
    }
}

fn fill_walls(plan: &mut Plan, dice: &mut Dice) {
    let count = plan.hosts.len() as u64;
    let old = dice.pick(&[0, 0, 0, 5, 20, 20, 60, if count < 12 { 500 } else { 60 }]);
    let blank_odds = dice.pick(&[0, 0, 30]);
    let limit_odds = dice.pick(&[0, 0, 0, 0, 25]);
    let block_odds = dice.pick(&[0, 0, 0, 0, 25]);
    for (&number, host) in &mut plan.hosts {
        host.posts = !dice.percent(blank_odds);
        if old > 0 && dice.percent(40) {
            let first = if dice.percent(50) { 0 } else { dice.within(0..=old - 1) };
            host.saved = first as u16..dice.within(first + 1..=old) as u16;
        }
        if host.base.is_none() && dice.percent(limit_odds) {
            host.capacity = host.saved.len() + dice.within(2..=count + old) as usize;
        }
        let author = dice.within(1..=count) as HostId;
        if host.base.is_none() && author != number && dice.percent(block_odds) {
            host.blocks.push(author);
        }
    }
}

fn last_start(plan: &Plan) -> Duration {
    plan.hosts.values().map(|host| host.starts_at).max().unwrap_or_default()
}

fn add_events(plan: &mut Plan, dice: &mut Dice) {
    let (started, period_ms) = (last_start(plan), dice.pick(&[10_000, 60_000, 120_000]));
    let spans: &[u64] =
        if plan.hosts.len() <= 24 { &[1, 5, 30, 80, 80, 200, 900] } else { &[1, 30, 80, 200] };
    for _ in 0..dice.pick(&[0, 0, 1, 1, 2, 4, 8]) {
        let (at, span) = (started + ms(dice.within(0..=period_ms)), secs(dice.pick(spans)));
        let ours = dice.host(plan, |host| host.base.is_none()).expect("one of ours");
        let event = match dice.within(0..=9) {
            0..=1 => Event::Sleep(ours, span),
            2..=4 => {
                use Survives::*;
                Event::Crash(
                    ours,
                    span,
                    dice.pick(&[
                        Everything, Everything, Everything, Everything, Post, Post, LastStart, Id,
                    ]),
                )
            }
            5..=7 => {
                let odds = dice.pick(&[10, 50]);
                let side = plan.hosts.keys().filter(|&&it| it == ours || dice.percent(odds));
                Event::Partition(side.copied().collect(), span)
            }
            _ => Event::RebootRouter(ours),
        };
        // A fault shows only if somebody misses something.
        let author = dice.host(plan, |_| true).expect("a host");
        plan.events.extend([(at, event), (at + span / 2, Event::Post(author))]);
    }
    for (&number, _) in plan.hosts.iter().filter(|(_, host)| host.has_second_uplink) {
        for _ in 0..dice.pick(&[0, 1, 1, 1, 2]) {
            let at = started + ms(dice.within(0..=period_ms));
            plan.events.extend([(at, Event::MoveRoute(number)), (at, Event::Post(number))]);
        }
    }
}

fn add_rotation(plan: &mut Plan, dice: &mut Dice) {
    if !plan.keyed || !dice.percent(30) {
        return;
    }
    let (started, gap) = (last_start(plan), secs(dice.pick(&[10, 30])));
    let steps = dice.pick(&[1, 2, 3, 3, 3]);
    plan.events.extend((1..=steps).map(|step| (started + gap * step.into(), Event::Rotate(step))));
    let miss_odds = dice.pick(&[0, 20, 40]);
    for (&number, host) in &mut plan.hosts {
        if dice.percent(miss_odds) {
            host.last_step = dice.pick(&[0, 1, 1, 1, 2]);
            let slept_at = started + gap * host.last_step.into() + gap / 2;
            plan.events
                .extend(dice.percent(50).then_some((slept_at, Event::Sleep(number, secs(100)))));
        }
    }
}

fn add_erasures(plan: &mut Plan, dice: &mut Dice) {
    let (started, calm) = (last_start(plan), plan.calm_after());
    let old = plan.hosts.values().map(|host| host.saved.end).max().unwrap_or(0);
    for _ in 0..dice.pick(&[0, 0, 0, 1, 3]) {
        let at = started + ms(dice.within(0..=(calm - started).as_millis() as u64 + 10_000));
        let host = dice.host(plan, |host| host.base.is_none()).expect("one of ours");
        let event = match old > 0 && dice.percent(60) {
            true => Event::EraseOld(host, 0..dice.within(1..=old.into()) as u16),
            false => Event::Erase(host, dice.host(plan, |_| true).expect("a host")),
        };
        plan.events.push((at, event));
    }
}

/// Peers that misuse the extension, and the paths and walls on which that shows.
fn add_odd_peers(plan: &mut Plan, dice: &mut Dice) {
    plan.drops_long = dice.percent(8);
    let is_small = plan.hosts.len() < 8;
    let mut flapped_at = None;
    for host in plan.hosts.values_mut() {
        let odds = if host.stay.is_some() { 40 } else { 20 };
        let Some(base) = host.base.as_mut().filter(|_| dice.percent(odds)) else { continue };
        if host.stay.is_some() {
            base.faults = vec![Fault::FlapsAnnouncement];
            base.faults.extend(dice.percent(50).then_some(Fault::ReversesIds));
            base.period = Duration::from_micros(250);
            host.stay = Some(secs(3));
            flapped_at = Some(host.peers[0].0);
        } else {
            base.faults = vec![dice.pick(&Fault::BEYOND_THE_BASE)];
            host.saved = 0..if is_small { dice.pick(&[40, 40, LARGE_WALL]) } else { 40 };
        }
    }
    // It takes a large wall, and that pace, for a hash at each flap to exceed the bound on work.
    if let Some(host) = flapped_at.filter(|_| is_small).and_then(|it| plan.hosts.get_mut(&it)) {
        (host.saved, host.capacity) = (0..LARGE_WALL, ROOMY);
    }
}

/// Visitors, addresses that are only named, and forgers. Most go where the tail will judge them.
fn add_strangers(plan: &mut Plan, dice: &mut Dice) {
    let (started, odds) = (last_start(plan), if plan.has_tail { 60 } else { 10 });
    let members = plan.clone();
    let draw_target = |dice: &mut Dice| {
        let is_open = |host: &Host| host.base.is_none() && members.lans[&host.lan].nat.is_none();
        let target = dice.host(&members, is_open).filter(|_| dice.percent(odds))?;
        Some((target, started + ms(dice.within(0..=30_000))))
    };
    if let Some((target, starts_at)) = draw_target(dice) {
        let number = plan.hosts.len() as HostId + 1;
        let base = BasePeer { faults: Vec::new(), period: secs(1) };
        let visitor = Host {
            base: (!plan.keyed && dice.percent(50)).then_some(base),
            starts_at,
            stay: Some(secs(dice.pick(&[1, 3, 10]))),
            peers: vec![(target, Face::Ipv4)],
            ..Host::plain(number)
        };
        plan.lans.insert(number, Lan { nat: None, hairpin: false, delay: ms(5) });
        plan.hosts.insert(number, visitor);
    }
    if let Some((host, at)) = draw_target(dice) {
        plan.events.push((at, Event::NameNobody(host)));
    }
    if let Some((target, at)) = draw_target(dice) {
        let (requests, addresses) = (dice.pick(&[1, 20, 200]), dice.pick(&[1, 3, 200]));
        plan.events.push((at, Event::Forge { target, requests, addresses }));
    }
}
