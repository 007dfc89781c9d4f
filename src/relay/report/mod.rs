//! `--report`: the node posts its machine's figures, and so is a [member](crate::members).

mod figures;
mod sampler;

use std::fmt::{self, Write};
use std::time::Duration;

use nanorand::{Rng, WyRand};

use self::figures::Figures;
use self::sampler::Sampler;
use super::state::{Data, Store};
use crate::Instant;
use crate::node::Node;
use crate::os::error::{Context, Error, Result};
use crate::os::{seed, sys};
use crate::wire::MAX_DATA;

/// The longest name: that of a host on Linux.
const MAX_NAME: usize = 64;

/// The most time that reading the figures is given before a report goes without them.
const PATIENCE: Duration = Duration::from_secs(1);

/// A report follows the last after this many thousandths of the period, so that machines that
/// booted together drift apart, and none is ever late.
const JITTER: std::ops::Range<u32> = 850..950;

const UNITS: [(u64, char); 3] = [(86_400, 'd'), (3600, 'h'), (60, 'm')];

/// Under which name a node reports, and how often.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    name: String,
    period: Duration,
}

impl Report {
    /// Without a `name` it is the host's. The `period` is a whole number of seconds.
    pub fn new(name: Option<&str>, period: Duration) -> Result<Self> {
        let system = rustix::system::uname();
        let name = name.unwrap_or(system.nodename().to_str().unwrap_or_default());
        Self::check_name(name).context("cannot report under the host's name, so give --name")?;
        Ok(Self { name: name.into(), period })
    }

    /// Refuses a name that would not stand as one word in a report.
    pub fn check_name(name: &str) -> Result<()> {
        let breaks_word = |c: char| c.is_whitespace() || c.is_control() || c == '"';
        if (1..=MAX_NAME).contains(&name.len()) && !name.contains(breaks_word) {
            return Ok(());
        }
        Err(Error::new(format_args!("a name is 1 to {MAX_NAME} bytes, with no spaces or quotes")))
    }

    /// The longest post that fits after any figures, so that one that was taken is never cut.
    pub fn room(&self) -> usize {
        let longest_uptime = Duration::from_secs(9999 * 86_400);
        let fixed = self.line(&Figures::default(), longest_uptime).len();
        MAX_DATA.saturating_sub(fixed + Figures::MAX_LEN + " ".len())
    }

    fn line(&self, figures: &Figures, uptime: Duration) -> Data {
        let (uptime, period) = (uptime.as_secs(), self.period.as_secs());
        let up = InUnit(uptime, UNITS.into_iter().find(|unit| uptime >= unit.0));
        let every = InUnit(period, UNITS.into_iter().find(|unit| period.is_multiple_of(unit.0)));
        let mut line = Data::new();
        // The longest name leaves room for the rest.
        let _ = write!(line, "host={}{figures} up={up} every={every}", self.name);
        line
    }
}

/// A number of seconds, shown in one of the [`UNITS`] or else as it is.
struct InUnit(u64, Option<(u64, char)>);

impl fmt::Display for InUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (seconds, symbol) = self.1.unwrap_or((1, 's'));
        write!(f, "{}{symbol}", self.0 / seconds)
    }
}

/// Asks for the figures shortly before each report is due, and posts it on time whether or not
/// they have come.
pub struct Reporter {
    report: Report,
    sampler: Sampler,
    random: WyRand,
    /// When to ask for the figures or, once that is done, when to post them.
    due_at: Instant,
    has_asked: bool,
    was_late: bool,
}

impl Reporter {
    pub fn new(report: Report) -> Result<Self> {
        Self::reading(Figures::read, report)
    }

    fn reading(read: fn() -> Figures, report: Report) -> Result<Self> {
        let sampler = Sampler::spawn(read).context("cannot start a thread")?;
        let seed = u64::from_le_bytes(seed()?.first_chunk().copied().unwrap_or_default());
        let random = WyRand::new_seed(seed);
        Ok(Self {
            report,
            sampler,
            random,
            due_at: Instant::MIN,
            has_asked: false,
            was_late: false,
        })
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    /// At start, waits briefly for the figures, so that the node's first packet has a report.
    pub fn post_first(&mut self, now: Instant, node: &mut Node, store: &mut Store) {
        self.sampler.request();
        self.sampler.wait(PATIENCE);
        self.post(now, node, store);
    }

    pub fn poll(&mut self, now: Instant, node: &mut Node, store: &mut Store) {
        if now < self.due_at {
            return;
        }
        if self.has_asked {
            return self.post(now, node, store);
        }
        self.sampler.request();
        (self.has_asked, self.due_at) = (true, now + self.patience());
    }

    pub fn poll_at(&self) -> Instant {
        self.due_at
    }

    fn patience(&self) -> Duration {
        PATIENCE.min(self.report.period / 2)
    }

    fn post(&mut self, now: Instant, node: &mut Node, store: &mut Store) {
        let figures = self.sampler.take();
        if figures.is_none() && !self.was_late {
            log::warn!("the machine's figures are slow to read, and are left out of the report");
        }
        self.was_late = figures.is_none();
        let line = self.report.line(&figures.unwrap_or_default(), sys::time_since_boot());
        store.report(now, node, line);
        let gap = self.report.period * self.random.generate_range(JITTER) / 1000;
        (self.has_asked, self.due_at) = (false, now + gap - self.patience());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::members::Member;
    use crate::relay::test_relay::TestRelay;

    fn attic(seconds: u64) -> Report {
        Report::new(Some("attic"), Duration::from_secs(seconds)).unwrap()
    }

    #[test]
    fn a_line_is_a_member_with_the_period_that_was_given() {
        let (load, memory, disk, temperature) = (Some(42), Some(41), Some(52), Some(51));
        let figures = Figures { load, memory, disk, temperature };
        let line = attic(30).line(&figures, Duration::from_secs(13 * 86_400 - 1));
        assert_eq!(line, *b"host=attic load=0.42 mem=41% disk=52% temp=51C up=12d every=30s");
        for seconds in [1, 90, 300, 5400, 86_400] {
            let line = attic(seconds).line(&figures, Duration::ZERO);
            assert_eq!(Member::parse(&line).unwrap().period().as_secs(), seconds);
        }
    }

    #[test]
    fn reports_are_jittered_and_on_time_even_while_the_figures_hang() {
        let hang = || loop {
            std::thread::park();
        };
        let TestRelay { mut node, mut store, folder: _folder, .. } = TestRelay::new();
        let mut reporter = Reporter::reading(hang, attic(30)).unwrap();
        store.set_room(Instant::ZERO, &mut node, Some(attic(30).room()));
        let mut times = Vec::from_iter((0..400).map(|_| {
            reporter.poll(reporter.poll_at().max(Instant::ZERO), &mut node, &mut store);
            node.own().changed_at()
        }));
        times.dedup();
        let gaps = Vec::from_iter(times[1..].windows(2).map(|it| it[1].since(it[0]).as_millis()));
        assert_eq!(gaps.len(), 199);
        assert!(gaps.iter().all(|gap| (25_500..28_500).contains(gap)), "{gaps:?}");
        assert!(gaps.iter().any(|gap| *gap != gaps[0]));
        let keys = Member::parse(node.own().data()).unwrap().pairs().map(|pair| pair.0);
        assert_eq!(Vec::from_iter(keys), ["host", "up", "every"]);
    }
}
