//! `dazibao status`.

use std::fmt::Arguments;
use std::io::{self, Write};
use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::os::error::Result;
use dazibao::relay::control;
use dazibao::relay::control::Client;

use crate::print;
use crate::print::{Size, Span};
use crate::unanswered::{self, Found};

/// Show the running node's id, health and counters.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "status")]
pub struct Status {
    /// print a JSON object
    #[argh(switch)]
    json: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Status {
    pub fn execute(self) -> Result<()> {
        let mut client = Client::connect(self.state_dir.as_deref())?;
        let status = smol::block_on(client.status())?;
        let peers = if self.json { Vec::new() } else { smol::block_on(client.peers())? };
        let written = print::stdout(|out| match self.json {
            true => writeln!(out, "{}", status.json),
            false => summary(out, &status, &peers),
        });
        written.map(drop)
    }
}

fn summary(
    out: &mut dyn Write,
    status: &control::Status,
    peers: &[control::Peer],
) -> io::Result<()> {
    let mut row = |name: &str, value: Arguments<'_>| writeln!(out, "{name:14} {value}");
    let cloned = if status.cloned { " (cloned: another node uses it)" } else { "" };
    let full = if status.full { " (full)" } else { "" };
    let rate = status.rate.map_or("unlimited".into(), |rate| format!("{}/s", Size(rate)));

    row("id", format_args!("{}{cloned}", status.id))?;
    row("seqno", format_args!("{}", status.seqno))?;
    row("listening on", format_args!("{}", status.listen))?;
    row("running", format_args!("version {}, for {}", status.version, Span(status.uptime)))?;
    row("entries", format_args!("{} of {}{full}", status.entries, status.capacity))?;
    row("network hash", format_args!("{}", status.network_hash))?;
    row("neighbours", format_args!("{}", neighbours(status)))?;
    for peer in peers {
        match (peer.silent, peer.referred) {
            (Some(span), _) => {
                row("no answer", format_args!("{}, for {}", peer.address, Span(span)))?
            }
            (_, Some(age)) => row(
                "referred on",
                format_args!("by {}, which was full {} ago", peer.address, Span(age)),
            )?,
            _ => {}
        }
    }
    for found in Found::all(status) {
        row("no answer", format_args!("{}, {}", found.address, found.advice()))?;
    }
    for control::Unresolved { name, error, duration } in &status.unresolved {
        row("unresolved", format_args!("{name}, for {}: {error}", Span(*duration)))?;
    }
    row("pace", format_args!("{rate}, {} owed", Size(status.backlog)))?;
    row("received", format_args!("{} datagrams, {}", status.datagrams_in, Size(status.bytes_in)))?;
    row("sent", format_args!("{} datagrams, {}", status.datagrams_out, Size(status.bytes_out)))?;
    row("dropped", format_args!("{}", drops(status)))?;
    row("saving", format_args!("{}", status.save_error.as_deref().unwrap_or("ok")))?;
    let mut extras = status.extras().into_iter().filter(|(name, _)| name != unanswered::FIELD);
    extras.try_for_each(|(name, value)| row(&name, format_args!("{value}")))
}

/// How many are live, and what else there is to know.
fn neighbours(status: &control::Status) -> String {
    let others = status.neighbours.saturating_sub(status.live_neighbours);
    let notes = [
        status.alone.map(|span| format!("alone for {}", Span(span))),
        (others > 0).then(|| format!("{others} more not live")),
        (status.spares > 0).then(|| format!("spare addresses: {}", status.spares)),
    ];
    match Vec::from_iter(notes.into_iter().flatten()).join(", ") {
        notes if notes.is_empty() => status.live_neighbours.to_string(),
        notes => format!("{} ({notes})", status.live_neighbours),
    }
}

fn drops(status: &control::Status) -> String {
    let causes = status.drops.iter().map(|(cause, count)| (cause.as_str(), *count));
    let seen = causes.chain([("send_errors", status.send_errors)]).filter(|drop| drop.1 > 0);
    let parts = Vec::from_iter(seen.map(|(cause, count)| format!("{cause} {count}")));
    if parts.is_empty() { "nothing".into() } else { parts.join(", ").replace('_', " ") }
}
