//! The page's live updates, as server-sent events: `wall` with changed entries, and `node` with
//! what the panel shows. page/stream.js reads them.

use std::cell::{Cell, RefCell};
use std::fmt::Write as _;
use std::io;
use std::time::Duration;

use async_io::Timer;
use dazibao::base::text::{Hex, JsonString};
use dazibao::relay::control::{EntryJson, Status, Unresolved};
use smol::future::FutureExt as _;

use super::http::Connection;
use super::link::{Link, Reading};
use super::status::OK;
use super::wall_cache::WallCache;

/// How often the panel is sent. It is also the sign of life that the page looks for.
const PERIOD: Duration = Duration::from_secs(2);
/// Points in the traffic plot: three minutes.
const SAMPLES: usize = 90;
/// Entries in one event, which is then about 50 KiB at most.
const BATCH: usize = 128;
/// The pause of a viewer who is up to date, so that fast changes share an event.
const GATHER: Duration = Duration::from_millis(100);

/// The latest `node` event, made once for all viewers.
#[derive(Default)]
pub struct Panel {
    event: RefCell<String>,
    version: Cell<u64>,
}

impl Panel {
    /// Renews the event each period, and as soon as the node comes or goes.
    pub async fn keep_fresh(&self, link: &Link, allow_post: bool) {
        let mut traffic = Traffic::default();
        loop {
            let following = link.is_following();
            let reading = link.read().await.filter(|_| following);
            traffic.sample(reading.as_deref().map(|reading| &reading.status));
            self.event.replace(node_event(reading.as_deref(), &traffic, allow_post));
            self.version.set(self.version.get() + 1);
            link.notify();
            let period = async { _ = Timer::after(PERIOD).await };
            period.or(link.until(&|| link.is_following() != following)).await;
        }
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

fn node_event(reading: Option<&Reading>, traffic: &Traffic, allow_post: bool) -> String {
    let mut event = format!("event: node\ndata: {{\"post\":{allow_post},\"traffic\":[");
    for [rate_in, rate_out] in &traffic.rates {
        let _ = write!(event, "[{rate_in},{rate_out}],");
    }
    end_list(&mut event);
    if let Some(Reading { status, peers }) = reading {
        let Status { id, capacity, full, cloned, .. } = status;
        let _ = write!(
            event,
            r#","node":{{"id":"{id}","capacity":{capacity},"full":{full},"cloned":{cloned}"#
        );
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
    event + "}\n\n"
}

/// How far a viewer has got.
struct Viewer {
    cursor: u64,
    /// The cache's end when the viewer last started from nothing. It has no need to hear of the
    /// ids that were removed before.
    started_at: u64,
}

/// The viewer's next changes. A cursor that the cache does not know starts again from nothing.
fn wall_event(cache: &WallCache, Viewer { cursor, started_at }: &mut Viewer) -> String {
    let reset = !(cache.start()..=cache.end()).contains(cursor);
    if reset {
        (*cursor, *started_at) = (cache.start(), cache.end());
    }
    let mut event = format!("event: wall\ndata: {{\"reset\":{reset},\"entries\":[");
    for change in cache.after(*cursor).take(BATCH) {
        let id = change.id;
        if let Some(EntryJson { seqno, data, age, .. }) = change.entry() {
            let age = age.map_or(0, |age| age.duration().as_secs());
            let _ = write!(event, r#"["{id}",{seqno},{age},"{}"],"#, Hex(data));
        } else if change.number > *started_at {
            let _ = write!(event, r#"["{id}",0,0,null],"#);
        }
        *cursor = change.number;
    }
    end_list(&mut event);
    let _ = write!(event, ",\"more\":{}}}\nid: {cursor}\n\n", *cursor != cache.end());
    event
}

/// Closes a JSON array in which every item was followed by a comma.
fn end_list(json: &mut String) {
    if json.ends_with(',') {
        json.pop();
    }
    json.push(']');
}

/// Sends a viewer all that has changed since `cursor`, and then changes as they come.
pub async fn stream(
    connection: &Connection,
    link: &Link,
    panel: &Panel,
    cursor: u64,
) -> io::Result<()> {
    connection.begin(OK, "text/event-stream", None).await?;
    let (mut version, mut viewer) = (0, Viewer { cursor, started_at: 0 });
    loop {
        let is_behind = |cursor| cursor != link.wall_cache().end();
        link.until(&|| version != panel.version.get() || is_behind(viewer.cursor)).await;
        let event = if version == panel.version.get() {
            wall_event(&link.wall_cache(), &mut viewer)
        } else {
            version = panel.version.get();
            panel.event.borrow().clone()
        };
        connection.send(&event).await?;
        if !is_behind(viewer.cursor) {
            Timer::after(GATHER).await;
        }
    }
}
