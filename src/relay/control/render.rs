//! The node's replies, written as JSON without allocating.

use std::fmt::{self, Display, Write};

use super::EntryJson;
use crate::Instant;
use crate::node::{Agreement, NeighbourInfo};
use crate::relay::state::Caveat;
use crate::relay::{Extension, Fields, Turn, private};
use crate::wall::Entry;
use crate::wire::{NodeId, Seqno};

pub fn end(out: &mut dyn Write) -> fmt::Result {
    out.write_str("{\"end\":true}\n")
}

pub fn error(out: &mut dyn Write, reason: &dyn Display) -> fmt::Result {
    line(out, |fields| fields.text("error", reason))
}

pub fn posted(out: &mut dyn Write, seqno: Seqno, caveat: Option<Caveat>) -> fmt::Result {
    line(out, |fields| {
        fields.value("seqno", &seqno)?;
        caveat.map_or(Ok(()), |caveat| fields.text("warning", &caveat))
    })?;
    end(out)
}

pub fn erased(out: &mut dyn Write, id: NodeId) -> fmt::Result {
    line(out, |fields| fields.text("id", &id))?;
    end(out)
}

pub fn entry<'a>(turn: &Turn<'_, '_>, entry: &'a Entry) -> EntryJson<'a> {
    EntryJson {
        id: entry.id(),
        seqno: entry.seqno(),
        data: entry.data(),
        age: Some(entry.age(turn.now)),
        own: entry.id() == turn.node.id(),
    }
}

pub fn peers(out: &mut dyn Write, turn: &Turn<'_, '_>) -> fmt::Result {
    for peer in turn.node.neighbours() {
        let state = match peer.agreement {
            Agreement::InSync => "in sync",
            Agreement::Syncing => "syncing",
            Agreement::Disagreeing => "disagreeing",
        };
        let name = turn.peers.names().iter().find(|name| name.address() == Some(peer.address));
        let unresolved = name.and_then(|name| name.unresolved());
        line(out, |fields| {
            fields.text("address", &peer.address)?;
            fields.value("permanent", &peer.permanent)?;
            fields.value("proven", &peer.proven)?;
            fields.text("state", &state)?;
            fields.value_or_null("heard_ms", peer.last_heard.map(|at| millis(turn.now, at)))?;
            whereabouts(fields, &peer, turn.now)?;
            let handshake = turn.transport.map(|it| private::handshake(it, peer.address));
            fields.text_or_null("handshake", handshake)?;
            fields.value("little_endian", &peer.little_endian)?;
            fields.value("extended", &peer.extended)?;
            fields.value_or_null("slowed_to", peer.slowed_to)?;
            fields.value("max_datagram", &peer.max_datagram)?;
            fields.value("backlog", &peer.backlog)?;
            fields.value("bytes_in", &peer.bytes_in)?;
            fields.value("bytes_out", &peer.bytes_out)?;
            fields.text_or_null("name", name.map(|name| name.endpoint()))?;
            fields.value_or_null("unresolved_ms", unresolved.map(|it| millis(turn.now, it.since)))
        })?;
    }
    end(out)
}

/// Whether a neighbour is there, and if not, why.
fn whereabouts(fields: &mut Fields<'_>, peer: &NeighbourInfo, now: Instant) -> fmt::Result {
    fields.value("live", &peer.live)?;
    fields.value("chosen", &peer.chosen)?;
    fields.value_or_null("silent_ms", peer.silent_since.map(|at| millis(now, at)))?;
    fields.value_or_null("referred_ms", peer.referred_at.map(|at| millis(now, at)))?;
    fields.text_or_null("same_as", peer.same_as)
}

pub fn status(
    out: &mut dyn Write,
    turn: &mut Turn,
    extensions: &[Box<dyn Extension>],
) -> fmt::Result {
    let network_hash = turn.node.network_hash();
    let (node, now) = (&*turn.node, turn.now);
    line(out, |fields| {
        fields.text("version", &env!("CARGO_PKG_VERSION"))?;
        fields.text("id", &node.id())?;
        fields.value("seqno", &node.own().seqno())?;
        fields.text("listen", &turn.socket.address())?;
        fields.value("uptime_ms", &millis(now, Instant::ZERO))?;
        fields.text("network_hash", &network_hash)?;
        fields.value("entries", &node.wall().len())?;
        fields.value("capacity", &node.wall().capacity())?;
        fields.value("full", &node.wall().is_full())?;
        fields.value("cloned", &node.is_cloned(now))?;
        fields.value("neighbours", &node.neighbours().count())?;
        membership(fields, turn)?;
        unresolved(fields, turn)?;
        traffic(fields, turn)?;
        fields.text_or_null("save_error", turn.store.error())?;
        turn.transport.map_or(Ok(()), |transport| private::status(transport, fields))?;
        extensions.iter().try_for_each(|extension| extension.status(now, fields))
    })?;
    end(out)
}

fn membership(fields: &mut Fields<'_>, turn: &Turn<'_, '_>) -> fmt::Result {
    let (node, stats) = (&*turn.node, turn.node.stats());
    fields.value("live_neighbours", &node.neighbours().filter(|peer| peer.live).count())?;
    fields.value_or_null("alone_ms", node.alone_since().map(|at| millis(turn.now, at)))?;
    fields.value("spares", &node.spare_count())?;
    fields.value("spare_greetings", &stats.spare_greetings)?;
    fields.value("referrals_in", &stats.referrals_in)?;
    fields.value("referrals_out", &stats.referrals_out)?;
    fields.value("evictions", &stats.evictions)
}

fn unresolved(fields: &mut Fields<'_>, turn: &Turn<'_, '_>) -> fmt::Result {
    let names = turn.peers.names().iter();
    let failing = names.filter_map(|name| Some((name.endpoint(), name.unresolved()?)));
    fields.objects("unresolved", failing, |fields, (name, failure)| {
        fields.text("name", name)?;
        fields.text("error", &failure.cause)?;
        fields.value("for_ms", &millis(turn.now, failure.since))
    })
}

fn traffic(fields: &mut Fields<'_>, turn: &Turn<'_, '_>) -> fmt::Result {
    let stats = turn.node.stats();
    let backlog: u64 = turn.node.neighbours().map(|peer| peer.backlog as u64).sum();
    fields.value_or_null("rate", turn.node.rate())?;
    fields.value("backlog", &backlog)?;
    fields.value("datagrams_in", &stats.datagrams_in)?;
    fields.value("datagrams_out", &stats.datagrams_out)?;
    fields.value("bytes_in", &stats.bytes_in)?;
    fields.value("bytes_out", &stats.bytes_out)?;
    fields.value("send_errors", &turn.socket.send_errors())?;
    fields.object("drops", |drops| {
        let mut all = stats.drops().chain([("blocked", turn.socket.filter().drops())]);
        all.try_for_each(|(cause, count)| drops.value(cause, &count))
    })
}

fn line(out: &mut dyn Write, fill: impl FnOnce(&mut Fields<'_>) -> fmt::Result) -> fmt::Result {
    Fields::write(out, fill)?;
    out.write_char('\n')
}

fn millis(now: Instant, earlier: Instant) -> u64 {
    now.since(earlier).as_millis() as u64
}
