//! What open pages are told of the node itself, and the clock that they go by.

use std::cell::{Cell, RefCell};
use std::fmt::Write as _;
use std::time::{Duration, SystemTime};

use async_io::Timer;
use dazibao::Instant;
use dazibao::base::text::JsonString;
use dazibao::os::clock::Clock;
use dazibao::relay::control::{Status, Unresolved};
use smol::future::FutureExt as _;

use super::json::end_list;
use super::link::{Link, Reading};
use crate::contact::{Contact, Neighbour};

/// How often the panel is sent. It is also the sign of life that the page looks for.
const PERIOD: Duration = Duration::from_secs(2);
/// Points in the traffic plot: three minutes.
const SAMPLES: usize = 90;

/// The latest `node` event, made once for all viewers.
pub struct Panel {
    fields: RefCell<String>,
    version: Cell<u64>,
    clock: Clock,
    /// The date at our start. Counting from there, a page's times still hold after we restart.
    epoch: Duration,
}

impl Panel {
    pub fn new() -> Self {
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { fields: RefCell::default(), version: Cell::new(0), clock: Clock::start(), epoch }
    }

    /// The time that was `ago`, in milliseconds on a clock that is never stepped.
    pub fn time(&self, ago: Duration) -> i64 {
        let now = self.epoch + self.clock.now().since(Instant::ZERO);
        now.as_millis() as i64 - ago.as_millis() as i64
    }

    /// How many times the event has been renewed.
    pub fn version(&self) -> u64 {
        self.version.get()
    }

    pub fn event(&self) -> String {
        let (now, fields) = (self.time(Duration::ZERO), self.fields.borrow());
        format!("event: node\ndata: {{\"now\":{now},{fields}}}\n\n")
    }

    /// Renews the event each period, and as soon as the node comes or goes.
    pub async fn keep_fresh(&self, link: &Link, allow_post: bool) {
        let (mut traffic, mut vantage) = (Traffic::default(), None);
        loop {
            let following = link.is_following();
            let reading = link.read().await.filter(|_| following);
            traffic.sample(reading.as_deref().map(|reading| &reading.status));
            let now = self.clock.now();
            if let Some(Reading { status, peers }) = reading.as_deref() {
                let news_since = link.wall_cache().age_of_news().map(|age| now - age);
                let vantage = vantage.get_or_insert(Vantage::new(now, status.alone.is_some()));
                vantage.observe(now, &Neighbour::all(peers), news_since);
            }
            let is_alone = vantage.as_ref().is_some_and(|vantage| vantage.is_alone(now));
            let contact = vantage.as_ref().and_then(Vantage::settled_contact);
            let contact = contact.map(|at| self.time(now.since(at)));
            self.fields.replace(fields(
                reading.as_deref(),
                &traffic,
                contact,
                is_alone,
                allow_post,
            ));
            self.version.set(self.version.get() + 1);
            link.notify();
            let period = async { _ = Timer::after(PERIOD).await };
            period.or(link.until(&|| link.is_following() != following)).await;
        }
    }
}

/// The node's [`Contact`], as the page goes by it.
struct Vantage {
    contact: Contact,
    /// The latest contact as each of the last readings had it, oldest first.
    recent: Option<[Instant; 3]>,
    watched_since: Instant,
}

impl Vantage {
    /// A node that `is_alone` when it is first read may have been so for any time.
    fn new(now: Instant, is_alone: bool) -> Self {
        let watched_since = if is_alone { Instant::MIN } else { now };
        Self { contact: Contact::new(now, watched_since, is_alone), recent: None, watched_since }
    }

    fn observe(&mut self, now: Instant, neighbours: &[Neighbour], news_since: Option<Instant>) {
        self.contact.observe(now, neighbours, news_since);
        let latest = self.contact.heard_at;
        let [_, earlier, last] = self.recent.unwrap_or([latest; 3]);
        self.recent = Some([earlier, last, latest]);
    }

    fn is_alone(&self, now: Instant) -> bool {
        self.contact.is_alone(now, self.watched_since)
    }

    /// It lags by two periods. A node that is back in touch needs a moment to catch up, and until
    /// then its members only look dead.
    fn settled_contact(&self) -> Option<Instant> {
        self.recent.map(|[oldest, ..]| oldest).filter(|&at| at > Instant::MIN)
    }
}

/// Bytes a second, in and out. It is kept here so that a page opens with its plot drawn.
#[derive(Default)]
struct Traffic {
    rates: Vec<[u64; 2]>,
    /// The node's uptime in milliseconds, and its counters then.
    last: Option<(u64, [u64; 2])>,
}

impl Traffic {
    fn sample(&mut self, status: Option<&Status>) {
        let now = status.map(|s| (s.uptime.as_millis() as u64, [s.bytes_in, s.bytes_out]));
        let rate = match (std::mem::replace(&mut self.last, now), now) {
            (Some((then, before)), Some((now, after))) if now > then => [0, 1]
                .map(|i| after[i].saturating_sub(before[i]).saturating_mul(1000) / (now - then)),
            _ => [0, 0],
        };
        if self.rates.len() == SAMPLES {
            self.rates.remove(0);
        }
        self.rates.push(rate);
    }
}

/// The members of the event's object, less the time.
fn fields(
    reading: Option<&Reading>,
    traffic: &Traffic,
    contact: Option<i64>,
    is_alone: bool,
    allow_post: bool,
) -> String {
    let mut event = format!(r#""post":{allow_post},"traffic":["#);
    for [rate_in, rate_out] in &traffic.rates {
        let _ = write!(event, "[{rate_in},{rate_out}],");
    }
    end_list(&mut event);
    if let Some(contact) = contact {
        let _ = write!(event, r#","contact":{contact}"#);
    }
    if let Some(Reading { status, peers }) = reading {
        let Status { id, capacity, full, cloned, .. } = status;
        let _ = write!(
            event,
            r#","node":{{"id":"{id}","capacity":{capacity},"full":{full},"cloned":{cloned}"#
        );
        let _ = write!(event, r#","alone":{is_alone}"#);
        if let Some((_, count)) = status.private.iter().find(|(name, _)| name == "unauthenticated")
        {
            let _ = write!(event, r#","unauthenticated":{count}"#);
        }
        event.push_str(r#","unresolved":["#);
        for Unresolved { name, error, duration } in &status.unresolved {
            let [name, error] = [name, error].map(|text| JsonString(text.as_bytes()));
            let ms = duration.as_millis() as u64;
            let _ = write!(event, r#"{{"name":{name},"error":{error},"for_ms":{ms}}},"#);
        }
        end_list(&mut event);
        event.push_str(r#","peers":["#);
        peers.iter().for_each(|peer| _ = write!(event, "{},", peer.json));
        end_list(&mut event);
        event.push('}');
    }
    event
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Instant {
        Instant::from_millis(1000 * second)
    }

    #[test]
    fn a_contact_counts_two_readings_later_and_outlasts_the_neighbour() {
        let mut vantage = Vantage::new(at(100), false);
        let settled = [Some(1), None, Some(90), Some(92), None, None, None].map(|heard| {
            let neighbour = |second| Neighbour { heard: at(100).since(at(second)), in_sync: true };
            vantage.observe(at(100), heard.map(neighbour).as_slice(), None);
            vantage.settled_contact().unwrap()
        });
        assert_eq!(settled, [1, 1, 1, 1, 90, 92, 92].map(at));
    }

    #[test]
    fn a_node_whose_neighbours_bring_nothing_is_alone_after_70_s_and_until_news_comes() {
        assert!(Vantage::new(at(0), true).is_alone(at(0)));
        let mut vantage = Vantage::new(at(0), false);
        assert_eq!([69, 70].map(|second| vantage.is_alone(at(second))), [false, true]);
        vantage.observe(at(80), &[], Some(at(79)));
        assert!(!vantage.is_alone(at(80)));
    }
}
