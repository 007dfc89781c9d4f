//! The node's counters and its wall's members, in Prometheus's text format.

use std::fmt::Write as _;

use dazibao::base::text::Escaped;
use dazibao::members::{self, State};

use super::link::Reading;
use super::wall_cache::WallCache;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Anybody on the wall can make members and keys, and every series costs Prometheus memory. These
/// are the most members that get series, and the most values that each gets one for.
const MAX_MEMBERS: usize = 1000;
const MAX_VALUES: usize = 16;

/// The figures of a private wall: each one's field in the status, its metric, and what it means.
const PRIVATE: [(&str, &str, &str); 10] = [
    ("keys", "keys", "Keys that are accepted."),
    ("sessions", "sessions", "Encrypted sessions."),
    ("old_key_sessions", "old_key_sessions", "Sessions made with a key other than the first."),
    ("unauthenticated", "unauthenticated_packets_total", "Datagrams that failed to authenticate."),
    ("replayed", "replayed_packets_total", "Genuine datagrams that came twice or too late."),
    ("resets", "sent_resets_total", "Times that a member was told that its session is gone."),
    ("handshakes", "handshakes_total", "Handshakes completed."),
    ("unanswered", "unanswered_handshakes_total", "Handshakes that got no answer."),
    ("evicted", "evicted_sessions_total", "Sessions that gave way to others."),
    ("unsent", "unsent_packets_total", "Datagrams that could not be encrypted and sent."),
];

struct Metrics(String);

impl Metrics {
    fn declare(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP dazibao_{name} {help}\n# TYPE dazibao_{name} {kind}");
    }

    fn single(&mut self, name: &str, value: u64, help: &str) {
        self.declare(name, help);
        let _ = writeln!(self.0, "dazibao_{name} {value}");
    }

    /// Label values are the node's own words, never another's text, and need no escaping.
    fn labelled(&mut self, name: &str, label: &str, text: &str, value: u64) {
        let _ = writeln!(self.0, "dazibao_{name}{{{label}=\"{text}\"}} {value}");
    }
}

/// Without a reading there is only `dazibao_up`: a gap is truer than a stale number.
pub fn render(reading: Option<&Reading>, wall: Option<&WallCache>) -> String {
    let mut out = Metrics(String::new());
    out.single("up", reading.is_some().into(), "Whether the node answers.");
    let Some(Reading { status, peers }) = reading else { return out.0 };

    out.declare("build_info", "The node's version.");
    out.labelled("build_info", "version", &status.version, 1);
    let alone = status.alone.unwrap_or_default().as_secs();
    let silence = peers.iter().filter_map(|peer| peer.silent).max().unwrap_or_default().as_secs();
    for (name, value, help) in [
        ("uptime_seconds", status.uptime.as_secs(), "How long the node has run."),
        ("received_packets_total", status.datagrams_in, "Datagrams received."),
        ("sent_packets_total", status.datagrams_out, "Datagrams sent."),
        ("received_bytes_total", status.bytes_in, "UDP payload received."),
        ("sent_bytes_total", status.bytes_out, "UDP payload sent."),
        ("send_errors_total", status.send_errors, "Datagrams that the system refused to send."),
        ("backlog_bytes", status.backlog, "What neighbours are owed, and pacing holds back."),
        ("entries", status.entries, "Entries on the wall."),
        ("capacity_entries", status.capacity, "Entries that the wall can hold."),
        ("id_cloned", status.cloned.into(), "Whether another live node seems to use our id."),
        ("unresolved_peers", status.unresolved.len() as u64, "Peers whose names do not resolve."),
        ("live_neighbours", status.live_neighbours, "Neighbours that answer."),
        ("alone_seconds", alone, "How long there has been no live neighbour."),
        ("silence_seconds", silence, "The longest that a permanent peer has not answered."),
        ("spare_addresses", status.spares, "Addresses kept beyond the table of neighbours."),
        ("received_referrals_total", status.referrals_in, "Referrals from full nodes."),
        ("sent_referrals_total", status.referrals_out, "Strangers referred to other nodes."),
        ("evicted_neighbours_total", status.evictions, "Neighbours that gave way to a newcomer."),
        ("save_failing", status.save_error.is_some().into(), "Whether state cannot be saved."),
    ] {
        out.single(name, value, help);
    }
    let longest = status.unresolved.iter().map(|peer| peer.duration.as_secs()).max();
    out.single("unresolved_seconds", longest.unwrap_or(0), "The longest that a name has failed.");
    for (field, name, help) in PRIVATE {
        if let Some(&(_, value)) = status.private.iter().find(|(other, _)| other == field) {
            out.single(name, value, help);
        }
    }
    out.declare("drops_total", "Input that was ignored, by cause.");
    for (cause, count) in &status.drops {
        out.labelled("drops_total", "cause", cause, *count);
    }
    out.declare("neighbours", "Neighbours, by how their wall compares with ours.");
    for (label, state) in
        [("in_sync", "in sync"), ("syncing", "syncing"), ("disagreeing", "disagreeing")]
    {
        let count = peers.iter().filter(|peer| peer.state == state).count();
        out.labelled("neighbours", "state", label, count as u64);
    }
    out.declare("absent_peers", "Peers that are not live, by the reason.");
    for reason in ["no answer", "silent", "full", "duplicate"] {
        let count = peers.iter().filter(|peer| peer.condition() == reason).count();
        out.labelled("absent_peers", "reason", &reason.replace(' ', "_"), count as u64);
    }
    if let Some(wall) = wall {
        render_members(&mut out, wall);
    }
    out.0
}

/// Members come by id, so that the same ones are left out of every scrape.
fn render_members(out: &mut Metrics, wall: &WallCache) {
    // The lines of one metric must be together.
    let [mut ups, mut ages, mut values] = [const { String::new() }; 3];
    let (mut states, mut omitted) = (Vec::new(), 0);
    for change in wall.latest() {
        let Some((member, age)) = change.member() else { continue };
        let state = member.state(age);
        states.push(state);
        if states.len() > MAX_MEMBERS {
            continue;
        }
        let labels = format!(r#"name="{}",id="{}""#, label_value(member.name()), change.id);
        if state != State::Unknown {
            let _ = writeln!(ups, "dazibao_member_up{{{labels}}} {}", u8::from(state == State::Up));
        }
        let _ =
            writeln!(ages, "dazibao_member_age_seconds{{{labels}}} {}", age.duration().as_secs());
        let figures = member.pairs().filter(|&(key, _)| key != "host");
        let mut numbers = figures.filter_map(|(key, value)| Some((key, members::number(value)?)));
        for (key, number) in numbers.by_ref().take(MAX_VALUES) {
            let key = label_value(key);
            let _ = writeln!(values, r#"dazibao_member_value{{{labels},key="{key}"}} {number}"#);
        }
        omitted += usize::from(numbers.next().is_some());
    }
    omitted += states.len().saturating_sub(MAX_MEMBERS);

    out.declare("members", "Members on the wall, by state.");
    for state in [State::Up, State::Down, State::Unknown] {
        let count = states.iter().filter(|&&other| other == state).count();
        out.labelled("members", "state", state.as_str(), count as u64);
    }
    out.single(
        "omitted_members",
        omitted as u64,
        "Members that lack series because of the limits.",
    );
    for (name, lines, help) in [
        ("member_up", ups, "1 if the member is up and 0 if it is down. Absent if that is unknown."),
        ("member_age_seconds", ages, "The time since the member's last report, or a lower bound."),
        ("member_value", values, "A number in the member's last report."),
    ] {
        out.declare(name, help);
        out.0 += &lines;
    }
}

/// Another's text as a terminal shows it, since alerts carry labels there, and then quoted.
fn label_value(text: &str) -> String {
    Escaped(text.as_bytes()).to_string().replace('\\', r"\\").replace('"', r#"\""#)
}
