//! `dazibao-overlay dht`: a node of BitTorrent's mainline DHT, and one-off questions to it.

mod standalone;

use std::fmt::Display;
use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

use argh::{ArgsInfo, FromArgs};
use dazibao::base::text::Escaped;
use dazibao::cli::arguments::listen_address;
use dazibao::dht::bencode::Reader;
use dazibao::dht::{Config, Event, Family, Goal, Id, MAX_ITEM, Outcome};
use dazibao::os::endpoint::Endpoint;
use dazibao::os::error::{Error, Result};
use dazibao::os::print::say;
use dazibao::os::{print, seed};

use self::standalone::Standalone;

/// BitTorrent's customary port.
const PORT: u16 = 6881;

/// The longest text that makes an item once its length is written before it.
const MAX_TEXT: usize = MAX_ITEM - "996:".len();

/// Kademlia, as spoken on BitTorrent's mainline DHT.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "dht")]
pub struct Dht {
    #[argh(subcommand)]
    command: Command,
}

#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand)]
enum Command {
    Serve(Serve),
    Ping(Ping),
    Find(Find),
    Peers(Peers),
    Announce(Announce),
    Put(Put),
    Get(Get),
}

/// Run a node until it is stopped.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "serve")]
struct Serve {
    /// the ADDR:PORT to listen on (default: [::]:6881)
    #[argh(option, from_str_fn(local), default = "(Ipv6Addr::UNSPECIFIED, PORT).into()")]
    listen: SocketAddr,
    /// answer every query, however many come
    #[argh(switch)]
    no_rate_limit: bool,
    /// the HOST:PORT of a node to join through; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

/// Print the id and address of one node.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "ping")]
struct Ping {
    /// its HOST:PORT
    #[argh(positional, from_str_fn(remote))]
    node: Endpoint,
    /// accepted as by the other commands; a ping needs none
    #[argh(option, long = "bootstrap", from_str_fn(remote))]
    _bootstrap: Vec<Endpoint>,
}

/// Print the nodes closest to an id, closest first.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "find")]
struct Find {
    /// 40 hex digits
    #[argh(positional)]
    id: Id,
    /// the HOST:PORT of a node to start from; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

/// Print the peers announced under an infohash.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "peers")]
struct Peers {
    /// 40 hex digits
    #[argh(positional)]
    infohash: Id,
    /// the HOST:PORT of a node to start from; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

/// Announce this host as a peer under an infohash, for about half an hour.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "announce")]
struct Announce {
    /// 40 hex digits
    #[argh(positional)]
    infohash: Id,
    /// the port to announce
    #[argh(option, from_str_fn(port))]
    port: NonZeroU16,
    /// the HOST:PORT of a node to start from; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

/// Store a text for about two hours, and print its key.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "put", help_triggers("--help"))]
struct Put {
    /// at most 996 bytes
    #[argh(positional)]
    text: String,
    /// the HOST:PORT of a node to start from; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

/// Print the value stored under a key.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "get")]
struct Get {
    /// 40 hex digits
    #[argh(positional)]
    key: Id,
    /// print the exact bytes, with no escapes and no final newline
    #[argh(switch)]
    raw: bool,
    /// the HOST:PORT of a node to start from; may be repeated
    #[argh(option, from_str_fn(remote))]
    bootstrap: Vec<Endpoint>,
}

fn local(text: &str) -> std::result::Result<SocketAddr, String> {
    listen_address(text, (Ipv6Addr::UNSPECIFIED, PORT).into())
}

fn remote(text: &str) -> std::result::Result<Endpoint, String> {
    Endpoint::parse(text, None).map_err(|error| error.to_string())
}

fn port(text: &str) -> std::result::Result<NonZeroU16, String> {
    text.parse().map_err(|_| "a port is a number from 1 to 65535".into())
}

impl Dht {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Serve(command) => serve(&command),
            Command::Ping(Ping { node, .. }) => ping(&node),
            Command::Find(Find { id, bootstrap }) => find(id, &bootstrap),
            Command::Peers(Peers { infohash, bootstrap }) => peers(infohash, &bootstrap),
            Command::Announce(command) => announce(&command),
            Command::Put(Put { text, bootstrap }) => put(&text, &bootstrap),
            Command::Get(command) => get(&command),
        }
    }
}

fn serve(Serve { listen, no_rate_limit, bootstrap }: &Serve) -> Result<()> {
    let config = Config { rate_limits: !no_rate_limit, ..Config::new(seed()?) };
    let mut node = Standalone::bind(*listen, config)?;
    node.join(bootstrap)?;
    let address = node.socket.address();
    log::info!("DHT node {} is listening on {address}", node.dht.id(Family::of(address)));
    async_io::block_on(node.run(|_| None))
}

/// A node that leaves no trace in others' tables, since it is about to go (BEP 43).
fn client() -> Result<Standalone> {
    let config = Config { read_only: true, ..Config::new(seed()?) };
    Standalone::bind((Ipv6Addr::UNSPECIFIED, 0).into(), config)
}

/// Runs one pass of a search, and gives `conclude` its outcome and the peers that it found.
fn search(
    goal: Goal<'_>,
    bootstrap: &[Endpoint],
    conclude: impl Fn(&Outcome<'_>, &[SocketAddr]) -> Result<()>,
) -> Result<()> {
    if bootstrap.is_empty() {
        return Err(Error::new("no node to start from: give --bootstrap HOST:PORT"));
    }
    let mut node = client()?;
    node.join(bootstrap)?;
    node.dht.search(goal).map_err(Error::new)?;
    let mut peers = Vec::new();
    async_io::block_on(node.run(|event| match event {
        Event::Peer(_, peer) => {
            peers.push(peer);
            None
        }
        // A new node has somebody to ask only once a bootstrap node has answered.
        Event::Done(_, outcome) if outcome.queries() == 0 => {
            Some(Err(failure("no DHT node answered", &outcome)))
        }
        Event::Done(_, outcome) if lacks_bep_44(goal, &outcome) => {
            let cause = "DHT nodes answered, but none of them supports BEP 44, which stores items";
            Some(Err(failure(cause, &outcome)))
        }
        Event::Done(_, outcome) => Some(conclude(&outcome, &peers)),
    }))
}

/// Nodes that do not know `get` refuse it, ignore it, or answer as to `find_node`, with no token.
fn lacks_bep_44(goal: Goal<'_>, outcome: &Outcome<'_>) -> bool {
    match goal {
        Goal::Put(_) => outcome.tokens() == 0,
        Goal::Get(_) => outcome.tokens() == 0 && outcome.item().is_none(),
        _ => false,
    }
}

fn failure(what: impl Display, outcome: &Outcome<'_>) -> Error {
    match outcome.refusal() {
        Some(code) => Error::new(format_args!("{what} (a node refused with error {code})")),
        None => Error::new(what),
    }
}

fn ping(endpoint: &Endpoint) -> Result<()> {
    let mut node = client()?;
    let mut result = Ok(());
    for address in endpoint.resolve()? {
        node.dht.search(Goal::Ping(address)).map_err(Error::new)?;
        result = async_io::block_on(node.run(|event| {
            let Event::Done(_, outcome) = event else { return None };
            Some(match outcome.closest().next() {
                Some(node) => say(format_args!("{} {}", node.id, node.address)),
                None => Err(failure(format_args!("no answer from {endpoint}"), &outcome)),
            })
        }));
        if !matches!(result, Err(Error::Failed(_))) {
            break;
        }
    }
    result
}

fn find(id: Id, bootstrap: &[Endpoint]) -> Result<()> {
    search(Goal::FindNode(id), bootstrap, |outcome, _| {
        let mut nodes: Vec<_> = outcome.closest().collect();
        if nodes.is_empty() {
            return Err(failure(format_args!("no node found for {id}"), outcome));
        }
        nodes.sort_by_key(|node| id.distance(&node.id));
        nodes.iter().try_for_each(|node| say(format_args!("{} {}", node.id, node.address)))
    })
}

fn peers(info_hash: Id, bootstrap: &[Endpoint]) -> Result<()> {
    search(Goal::GetPeers(info_hash), bootstrap, |outcome, peers| match peers {
        [] => Err(not_found(format_args!("no peers found for {info_hash}"), outcome)),
        peers => peers.iter().try_for_each(say),
    })
}

fn not_found(what: impl Display, outcome: &Outcome<'_>) -> Error {
    Error::new(format_args!("{what} (nodes that answered: {})", outcome.answers()))
}

fn announce(Announce { infohash, port, bootstrap }: &Announce) -> Result<()> {
    let goal = Goal::Announce { info_hash: *infohash, port: port.get(), implied_port: false };
    search(goal, bootstrap, |outcome, _| match outcome.stored() {
        0 => Err(failure("no node took the announcement", outcome)),
        1 => say("announced to 1 node"),
        count => say(format_args!("announced to {count} nodes")),
    })
}

fn put(text: &str, bootstrap: &[Endpoint]) -> Result<()> {
    let len = text.len();
    if len > MAX_TEXT {
        return Err(Error::new(format_args!(
            "the text is {len} bytes, and at most {MAX_TEXT} fit"
        )));
    }
    let item = format!("{len}:{text}").into_bytes();
    search(Goal::Put(&item), bootstrap, |outcome, _| match outcome.stored() {
        0 => Err(failure("no node took the item", outcome)),
        _ => say(Id::hash(&[&item])),
    })
}

fn get(Get { key, raw, bootstrap }: &Get) -> Result<()> {
    search(Goal::Get(*key), bootstrap, |outcome, _| {
        let missing = || not_found(format_args!("no item found for {key}"), outcome);
        let item = outcome.item().ok_or_else(missing)?;
        // Other programs also store numbers, lists and dictionaries: those stay bencoded.
        let value = Reader(item).string().unwrap_or(item);
        if *raw { print::stdout(|out| out.write_all(value)).map(drop) } else { say(Escaped(value)) }
    })
}
