//! The course of one world: its faults, then each property in its turn.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::failure::{Failure, Property};
use super::links::Links;
use super::one_wall::{Walls, difference};
use super::plan::{Load, Plan};
use super::simulation::{REPORT_PERIOD, Simulation, storage_for};
use super::{ages, leftovers, moved_route, quiet, trace};
use crate::world::secs;

const ONE_WALL: Duration = secs(180);
const LATER_POST: Duration = secs(60);

/// No protocol is faster than its links. Each deadline grows by this many round trips of the
/// longest chain: to shake hands, prove an address, compare and fetch; and to name and fetch a post.
const ROUND_TRIPS_TO_JOIN: u32 = 10;
const ROUND_TRIPS_TO_POST: u32 = 2;

/// The time that Trickle is given to slow down after the last post.
const SETTLING: Duration = secs(60);

/// The first failure of each property. With `sought`, it stops once that one has failed.
pub fn judge(plan: &Plan, sought: Option<Property>) -> Vec<Failure> {
    let mut storage = storage_for(plan);
    let mut world = Simulation::new(plan, &mut storage);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| run(&mut world, sought))) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        let (now, host) = trace::running();
        world.failures.add(Property::Sanity, now, format_args!("host {host}: {text}"));
    }
    world.failures.0
}

fn run(world: &mut Simulation<'_>, sought: Option<Property>) {
    let plan = world.plan;
    let is_over = |world: &Simulation<'_>| sought.is_some_and(|it| world.failures.has(it));
    world.run_for(plan.calm_after());
    trace::line(format_args!("the faults have ended"));
    ages::check_ages(world);
    let (calm_at, links) = (world.now, Links::of(world));
    let round_trip = links.longest_round_trip(world);
    // A base peer passes a change on only with its next Network Hash, and may need two.
    let periods = plan.hosts.values().filter_map(|host| Some(2 * host.base.as_ref()?.period));
    let base_delay: Duration = periods.sum();

    let limit = ONE_WALL + round_trip * ROUND_TRIPS_TO_JOIN + base_delay;
    let earlier = (plan.load != Load::Quiet).then(|| world.walls());
    if !converges(world, &links, earlier.as_ref(), limit, Property::OneWall) || is_over(world) {
        return;
    }
    world.is_loaded = plan.load == Load::Reports;
    world.run_for((calm_at + ONE_WALL).since(world.now));
    ages::check_ages(world);
    // On a slower chain a report may be three periods old before the next has come.
    if plan.load == Load::Reports && round_trip * ROUND_TRIPS_TO_POST < REPORT_PERIOD {
        for _ in 0..20 {
            world.run_for(secs(5));
            ages::check_members(world, &links);
        }
    }
    world.is_loaded = false;

    ages::check_erasures(world);
    let mut random = plan.random("later post", 0);
    for group in links.groups(&[]) {
        world.post(random.choose(group.into_iter()).expect("a host"));
    }
    let limit = LATER_POST + round_trip * ROUND_TRIPS_TO_POST + base_delay;
    if !converges(world, &links, None, limit, Property::LaterPost) || is_over(world) {
        return;
    }
    ages::check_ages(world);
    if is_over(world) || matches!(sought, Some(Property::OneWall | Property::LaterPost)) {
        return;
    }

    world.run_for(SETTLING);
    trace::line(format_args!("nodes should be quiet from now on"));
    quiet::check(world);
    if plan.has_tail && !is_over(world) {
        leftovers::check(world, calm_at);
    }
    if !is_over(world) {
        moved_route::check(world, &links);
    }
}

/// Runs until linked hosts hold the same entries. If that takes over `limit`, `property` fails.
fn converges(
    world: &mut Simulation<'_>,
    links: &Links,
    earlier: Option<&Walls>,
    limit: Duration,
    property: Property,
) -> bool {
    let (deadline, mut step) = (world.now + limit, secs(2));
    loop {
        world.run_for(step.min(deadline.since(world.now)));
        step = (2 * step).min(secs(30));
        let Some(difference) = difference(world, links, earlier) else {
            trace::line(format_args!("{property:?} holds"));
            return true;
        };
        if world.now >= deadline {
            let cause = format_args!("after {} s, {difference}", limit.as_secs());
            world.failures.add(property, world.now, cause);
            return false;
        }
    }
}
