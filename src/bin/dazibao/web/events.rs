//! The page's live updates, as server-sent events: `wall` with changed entries, and `node` with
//! what the panel shows. page/stream.js reads them.

use std::fmt::Write as _;
use std::io;
use std::time::Duration;

use async_io::Timer;
use dazibao::base::text::{Hex, JsonString};
use dazibao::members::Member;
use dazibao::relay::control::EntryJson;
use dazibao::wall::Age;

use super::http::Connection;
use super::json::end_list;
use super::link::Link;
use super::panel::Panel;
use super::status::OK;
use super::wall_cache::WallCache;

/// Entries in one event, which is then about 50 KiB at most, or four times that if they are members.
const BATCH: usize = 128;
/// The pause of a viewer who is up to date, so that fast changes share an event.
const GATHER: Duration = Duration::from_millis(100);

/// How far a viewer has got.
struct Viewer {
    cursor: u64,
    /// The cache's end when the viewer last started from nothing. It has no need to hear of the
    /// ids that were removed before.
    started_at: u64,
}

/// The viewer's next changes. A cursor that the cache does not know starts again from nothing.
fn wall_event(
    cache: &WallCache,
    panel: &Panel,
    Viewer { cursor, started_at }: &mut Viewer,
) -> String {
    let reset = !(cache.start()..=cache.end()).contains(cursor);
    if reset {
        (*cursor, *started_at) = (cache.start(), cache.end());
    }
    let now = panel.time(Duration::ZERO);
    let mut event = format!("event: wall\ndata: {{\"now\":{now},\"reset\":{reset},\"entries\":[");
    for change in cache.after(*cursor).take(BATCH) {
        let id = change.id;
        if let Some(EntryJson { seqno, data, age, .. }) = change.entry() {
            let age = age.unwrap_or(Age::AtLeast(Duration::ZERO));
            let (time, is_exact) = (panel.time(age.duration()), age.is_exact());
            let _ = write!(event, r#"["{id}",{seqno},{time},"{}",{is_exact}"#, Hex(data));
            if let Some(member) = Member::parse(data) {
                write_member(&mut event, &member, age);
            }
            event.push_str("],");
        } else if change.number > *started_at {
            let _ = write!(event, r#"["{id}",0,0,null],"#);
        }
        *cursor = change.number;
    }
    end_list(&mut event);
    let _ = write!(event, ",\"more\":{}}}\nid: {cursor}\n\n", *cursor != cache.end());
    event
}

/// All that the page needs to show a member and to see it go down, with no definition of its own.
fn write_member(json: &mut String, member: &Member<'_>, age: Age) {
    let [name, note] = [member.name().as_bytes(), member.note()].map(JsonString);
    let (state, period) = (member.state(age), member.period().as_secs());
    let down_after = member.down_in(Age::Exactly(Duration::ZERO)).unwrap_or_default().as_secs();
    let _ = write!(json, r#",{{"name":{name},"note":{note},"state":"{state}","#);
    let _ = write!(json, r#""period":{period},"down_after":{down_after},"values":["#);
    for (key, value) in member.pairs() {
        let _ = write!(json, "[{},{}],", JsonString(key.as_bytes()), JsonString(value.as_bytes()));
    }
    end_list(json);
    json.push('}');
}

/// Sends a viewer all that has changed since `cursor`, and then changes as they come.
///
/// A `node` event follows every change that was made before it. The page judges members by the time
/// in it, so it never takes a report that is still on its way for a death.
pub async fn stream(
    connection: &Connection,
    link: &Link,
    panel: &Panel,
    cursor: u64,
) -> io::Result<()> {
    connection.begin(OK, "text/event-stream", None).await?;
    let (mut version, mut viewer) = (0, Viewer { cursor, started_at: 0 });
    loop {
        link.until(&|| version != panel.version() || viewer.cursor != link.wall_cache().end())
            .await;
        let node_event = (version != panel.version()).then(|| panel.event());
        version = panel.version();
        let end = link.wall_cache().end();
        let mut is_behind = viewer.cursor != end;
        while is_behind {
            let event = wall_event(&link.wall_cache(), panel, &mut viewer);
            connection.send(&event).await?;
            is_behind = viewer.cursor < end;
        }
        connection.send(&node_event.unwrap_or_default()).await?;
        Timer::after(GATHER).await;
    }
}
