//! Runs many worlds on all cores, and reports those that fail.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, fmt, thread};

use super::draw::draw;
use super::failure::{Failure, Property};
use super::judge::judge;
use super::plan::{HostId, Plan};
use super::shrink::shrink;
use super::trace;

pub struct Survey {
    pub seeds: Range<u64>,
    /// No world is begun after this long.
    pub time_limit: Duration,
    /// Whether to go on after a failure, with one line for each.
    pub keeps_going: bool,
    shrinks: bool,
    /// Only properties whose names hold one of these count, unless there are none.
    only: Vec<String>,
    /// Larger worlds are passed over.
    most_hosts: usize,
    /// The hosts to trace, where none means all.
    traced: Option<Vec<HostId>>,
}

#[derive(Default)]
pub struct Tally {
    pub worlds: u64,
    pub failed: u64,
    /// For each property, the worlds that failed it: their sizes and seeds.
    failures: BTreeMap<Property, Vec<(usize, u64)>>,
}

fn parse<T: std::str::FromStr>(text: &str) -> T {
    text.parse().unwrap_or_else(|_| panic!("expected a number, not {text:?}"))
}

impl Survey {
    /// Of `seeds`, for `time_limit`, unless the `WORLDS` variables of the environment say otherwise.
    pub fn new(seeds: Range<u64>, time_limit: Duration) -> Self {
        let list = |name| Some(Vec::from_iter(env::var(name).ok()?.split(',').map(String::from)));
        let chosen = env::var("WORLDS").ok().map(|text| match text.split_once("..") {
            Some((first, end)) => parse(first)..parse(end),
            None => parse(&text)..parse::<u64>(&text) + 1,
        });
        // Without optimisation, one large world would take the whole of a time limit.
        let is_limited = chosen.is_none() && time_limit < Duration::MAX;
        let most_hosts = if is_limited { 40 } else { usize::MAX };
        let traced = list("WORLDS_TRACE").map(|hosts| {
            hosts.iter().filter(|host| *host != "all").map(|host| parse(host)).collect()
        });
        Self {
            time_limit: if chosen.is_some() { Duration::MAX } else { time_limit },
            seeds: chosen.unwrap_or(seeds),
            keeps_going: env::var_os("WORLDS_KEEP_GOING").is_some(),
            shrinks: env::var_os("WORLDS_NO_SHRINK").is_none(),
            only: list("WORLDS_ONLY").unwrap_or_default(),
            most_hosts: env::var("WORLDS_MOST_HOSTS").map_or(most_hosts, |text| parse(&text)),
            traced,
        }
    }

    pub fn run(&self) -> Tally {
        let (began_at, seeds) = (Instant::now(), Mutex::new(self.seeds.clone()));
        let tally = Mutex::new(Tally::default());
        let next_seed = || {
            let is_stopped = !self.keeps_going && tally.lock().unwrap().failed > 0;
            let has_time = began_at.elapsed() < self.time_limit;
            seeds.lock().unwrap().next().filter(|_| has_time && !is_stopped)
        };
        let work = || {
            let plans = std::iter::from_fn(next_seed).map(draw);
            for plan in plans.filter(|plan| plan.hosts.len() <= self.most_hosts) {
                let failures = self.failures(&plan);
                let is_first = tally.lock().unwrap().add(&plan, &failures);
                self.report(plan, failures, is_first);
            }
        };
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
        tally.into_inner().unwrap()
    }

    fn failures(&self, plan: &Plan) -> Vec<Failure> {
        let mut failures = judge(plan, None);
        failures.retain(|failure| {
            let name = format!("{:?}", failure.property);
            self.only.is_empty() || self.only.iter().any(|part| name.contains(part))
        });
        failures
    }

    fn report(&self, mut plan: Plan, failures: Vec<Failure>, is_first_to_fail: bool) {
        let (seed, size) = (plan.seed, plan.hosts.len());
        let wall = if plan.keyed { "keyed" } else { "open" };
        failures.iter().for_each(|it| println!("seed {seed} ({size} hosts, {wall}): {it}"));
        let mut sought = None;
        if let Some(mut failure) =
            failures.into_iter().next().filter(|_| is_first_to_fail && !self.keeps_going)
        {
            if self.shrinks {
                (plan, failure) = shrink(plan, failure);
            }
            let which =
                if self.shrinks { "the smallest world that still fails" } else { "the world" };
            println!("seed {seed}, {which}:\n{plan}\n  {failure}");
            sought = Some(failure.property);
        } else if self.seeds.end - self.seeds.start == 1 {
            println!("seed {seed}:\n{plan}");
        }
        if let Some(hosts) = &self.traced {
            trace::during(hosts, || judge(&plan, sought));
        }
    }
}

impl Tally {
    /// Returns whether this is the first world to fail.
    fn add(&mut self, plan: &Plan, failures: &[Failure]) -> bool {
        self.worlds += 1;
        self.failed += u64::from(!failures.is_empty());
        for failure in failures {
            self.failures.entry(failure.property).or_default().push((plan.hosts.len(), plan.seed));
        }
        self.failed == 1 && !failures.is_empty()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} worlds failed", self.failed, self.worlds)?;
        for (property, worlds) in &self.failures {
            let mut worlds = worlds.clone();
            worlds.sort_unstable();
            let seeds = Vec::from_iter(worlds.iter().take(8).map(|(_, seed)| seed));
            write!(f, "\n{:6} {property:?}, the smallest at seeds {seeds:?}", worlds.len())?;
        }
        Ok(())
    }
}
