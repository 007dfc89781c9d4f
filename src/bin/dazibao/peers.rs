//! `dazibao peers`.

use std::io::{self, Write};
use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::noise;
use dazibao::os::endpoint::Endpoint;
use dazibao::os::error::Result;
use dazibao::relay::control::{Client, Peer, Status, Unresolved};

use crate::print;
use crate::print::{Size, Span};
use crate::unanswered::Found;

/// Show the running node's neighbours, or change its permanent peers.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "peers")]
pub struct Peers {
    /// print a JSON array
    #[argh(switch)]
    json: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,

    #[argh(subcommand)]
    change: Option<Change>,
}

#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand)]
enum Change {
    Add(Add),
    Remove(Remove),
}

/// Give the running node a permanent peer, which it keeps across restarts.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "add")]
struct Add {
    /// the peer, on port 1212 unless one is given
    #[argh(positional, arg_name = "HOST:PORT")]
    peer: Endpoint,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// Take a permanent peer away, even one that the configuration names.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "remove")]
struct Remove {
    /// the peer, by its name or its address
    #[argh(positional, arg_name = "HOST:PORT")]
    peer: Endpoint,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Peers {
    pub fn execute(self) -> Result<()> {
        // `--state-dir` may come before the subcommand or after it.
        let connect = |after: &Option<PathBuf>| {
            Client::connect(after.as_deref().or(self.state_dir.as_deref()))
        };
        match &self.change {
            Some(Change::Add(Add { peer, state_dir })) => {
                smol::block_on(connect(state_dir)?.add_peer(peer))
            }
            Some(Change::Remove(Remove { peer, state_dir })) => {
                smol::block_on(connect(state_dir)?.remove_peer(peer))
            }
            None => self.show(connect(&None)?),
        }
    }

    fn show(&self, mut client: Client) -> Result<()> {
        let peers = smol::block_on(client.peers())?;
        let status = smol::block_on(client.status())?;
        let written = print::stdout(|out| match self.json {
            true => print::json_array(out, peers.iter().map(|peer| &peer.json)),
            false => table(out, &peers, &status),
        });
        written.map(drop)
    }
}

fn table(out: &mut dyn Write, peers: &[Peer], status: &Status) -> io::Result<()> {
    let (unresolved, found) = (&status.unresolved, Found::all(status));
    let addresses = peers.iter().map(|peer| &peer.address);
    let addresses = addresses.chain(unresolved.iter().map(|peer| &peer.name));
    let addresses = addresses.chain(found.iter().map(|found| &found.address));
    let width = addresses.map(String::len).fold("ADDRESS".len(), usize::max);
    let mut row = |[address, state, heard, bytes_in, bytes_out, notes]: [&str; 6]| {
        let line =
            format!("{address:width$}  {state:11}  {heard:>8}  {bytes_in:>8}  {bytes_out:>8}");
        writeln!(out, "{line}{}{notes}", if notes.is_empty() { "" } else { "  " })
    };
    row(["ADDRESS", "STATE", "HEARD", "IN", "OUT", "NOTES"])?;
    peers.iter().try_for_each(|peer| {
        let heard = peer.heard.map_or("never".into(), |age| format!("{} ago", Span(age)));
        let [bytes_in, bytes_out] = [peer.bytes_in, peer.bytes_out].map(|n| Size(n).to_string());
        row([&peer.address, peer.condition(), &heard, &bytes_in, &bytes_out, &notes(peer)])
    })?;
    found
        .iter()
        .try_for_each(|it| row([&it.address, "no answer", "never", "-", "-", it.advice()]))?;
    unresolved.iter().try_for_each(|Unresolved { name, error, duration }| {
        row([name, "unresolved", "-", "-", "-", &format!("for {}: {error}", Span(*duration))])
    })
}

fn notes(peer: &Peer) -> String {
    let owed = format!("owed {}", Size(peer.backlog));
    let slowed = format!("slowed to {}/s", Size(peer.slowed_to.unwrap_or_default()));
    // A private wall's packets are a little shorter on any path, which is not worth a note.
    let shortened = peer.max_datagram.filter(|&longest| longest < noise::MAX_PACKET as u64);
    let narrow = format!("datagrams up to {} B", shortened.unwrap_or_default());
    let silent = format!("for {}", Span(peer.silent.unwrap_or_default()));
    let referred = format!("referred us on {} ago", Span(peer.referred.unwrap_or_default()));
    let same_as = format!("same node as {}", peer.same_as.as_deref().unwrap_or_default());
    let notes = [
        (peer.silent.is_some(), silent.as_str()),
        (peer.referred.is_some(), &referred),
        (peer.same_as.is_some(), &same_as),
        (peer.permanent, "permanent"),
        (peer.name.is_some(), peer.name.as_deref().unwrap_or_default()),
        (
            peer.handshake.as_deref() == Some("unanswered"),
            "no answer to the handshake: its key may differ",
        ),
        (!peer.proven, "unproven"),
        (peer.little_endian, "little-endian"),
        (peer.extended, "extended"),
        (peer.slowed_to.is_some(), &slowed),
        (shortened.is_some(), &narrow),
        (peer.backlog > 0, &owed),
    ];
    Vec::from_iter(notes.into_iter().filter(|note| note.0).map(|note| note.1)).join(", ")
}
