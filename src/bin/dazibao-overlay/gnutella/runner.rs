//! Runs a node of the Gnutella-style overlay, as a server or for one query.

use std::collections::VecDeque;
use std::future::pending;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::time::Duration;

use async_signal::{Signal, Signals};
use dazibao::Instant;
use dazibao::base::text::Escaped;
use dazibao::os::error::{Context, Error, Result};
use dazibao::os::print::say;
use log::Level::{Debug, Info, Warn};
use smol::stream::StreamExt as _;
use static_cell::ConstStaticCell;

use crate::console::Input;
use crate::either::{Either, first};
use crate::gnutella::machine::{Config, Event, Node, Resource, Storage, WANTED_NEIGHBOURS};
use crate::key_file::Table;
use crate::keys::MAX_KEY;
use crate::stream::MAX_NAMED_PEERS;
use crate::tcp::network::Network;
use crate::{console, key_file};

/// How long Hits are waited for. Nothing tells a node that it has had the last one.
const HIT_WAIT: Duration = Duration::from_secs(3);

/// How long a query waits for the other nodes named, once it has joined one.
const JOIN_WAIT: Duration = Duration::from_secs(1);

/// The pause between joining and the Query. One public peer crashes if a Query follows its
/// acceptance within 100 ms.
const QUERY_PAUSE: Duration = Duration::from_millis(250);

/// Queries that may be waiting for Hits at once.
const MAX_SEARCHES: usize = 64;

const HELP: &str = "the commands are: query KEY, publish KEY 0xVALUE, neighbours, quit";

static STORAGE: ConstStaticCell<Storage> = ConstStaticCell::new(Storage::new());

/// How to start a node. A process can start one.
pub struct Options {
    /// Where to listen.
    pub listen: SocketAddrV4,
    /// The file of keys to publish.
    pub keys: Option<PathBuf>,
    /// The nodes to join.
    pub join: Vec<SocketAddrV4>,
}

/// Serves until a signal or the user stops it, then says Bye.
pub async fn serve(options: Options) -> Result<()> {
    let mut session = Session::start(&options, WANTED_NEIGHBOURS)?;
    log::info!("listening on {} (keys: {})", session.network.address(), session.node.keys.len());
    if console::is_interactive() {
        log::info!("{HELP}");
    }
    let outcome = session.serve(Input::start()?).await;
    session.leave().await;
    outcome
}

/// Joins, prints the Hits for `key`, and says Bye. Finding none is an error.
pub async fn query(options: Options, key: &str) -> Result<()> {
    check_key(key.as_bytes())?;
    // A node that is about to leave has no use for more neighbours.
    let mut session = Session { quiet: true, ..Session::start(&options, 0)? };
    let outcome = session.query(options.join, key.as_bytes()).await;
    session.leave().await;
    outcome
}

fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() || key.len() > MAX_KEY {
        return Err(Error::new(format_args!("a key has from 1 to {MAX_KEY} bytes")));
    }
    Ok(())
}

/// A key keeps its resource id when its value changes. Ids have 16 bits, and so come round again.
fn insert(table: &mut Table<Resource>, key: &str, text: &str) -> Result<()> {
    let text = text.split('#').next().unwrap_or_default().trim_end();
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let digits = digits.filter(|digits| !digits.starts_with('+'));
    let Some(value) = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok()) else {
        let text = Escaped(&text.as_bytes()[..text.len().min(40)]);
        return Err(Error::new(format_args!(
            "the value \"{text}\" is not 0x and 1 to 8 hex digits"
        )));
    };
    let id = (table.len() + 1) as u16;
    table.entry(key.as_bytes().into()).or_insert(Resource { id, value }).value = value;
    Ok(())
}

/// A Query of ours whose Hits are still awaited.
struct Search {
    id: u32,
    key: Vec<u8>,
    until: Instant,
    found: bool,
}

impl Search {
    fn outcome(&self) -> Result<()> {
        let nothing = || Error::new(format_args!("no hits for {}", Escaped(&self.key)));
        self.found.then_some(()).ok_or_else(nothing)
    }
}

enum Wake {
    Event(Event),
    Deadline,
    Signal,
}

struct Session {
    network: Network,
    node: Node<'static, Table<Resource>>,
    signals: Signals,
    /// Oldest first.
    searches: VecDeque<Search>,
    /// Whether to keep out of the log what happens to neighbours.
    quiet: bool,
}

impl Session {
    fn start(options: &Options, wanted_neighbours: usize) -> Result<Self> {
        let network = Network::listen(options.listen)?;
        let keys = options.keys.as_deref().map(|path| key_file::load(path, insert)).transpose()?;
        let (address, seed) = (network.address(), dazibao::os::seed()?);
        let config = Config { address, wanted_neighbours, seed };
        let mut node = Node::new(STORAGE.take(), config, keys.unwrap_or_default(), network.now());
        if !options.join.iter().all(|&address| node.join(network.now(), address)) {
            return Err(Error::new(format_args!("at most {MAX_NAMED_PEERS} nodes can be joined")));
        }
        let signals = Signals::new([Signal::Term, Signal::Int]).context("cannot catch signals")?;
        Ok(Self { network, node, signals, searches: VecDeque::new(), quiet: false })
    }

    /// Runs the node until something happens. Dropping the future loses nothing.
    async fn wait(&mut self, deadline: Instant) -> Wake {
        let stop = first(self.signals.next(), self.network.sleep(deadline));
        match first(stop, self.network.next_event(&mut self.node)).await {
            Either::Left(Either::Left(_)) => Wake::Signal,
            Either::Left(Either::Right(())) => Wake::Deadline,
            Either::Right(event) => Wake::Event(event),
        }
    }

    async fn serve(&mut self, input: Input) -> Result<()> {
        let mut open = true;
        loop {
            let deadline = self.searches.front().map_or(Instant::MAX, |search| search.until);
            let listening = open && self.searches.len() < MAX_SEARCHES;
            let line = async { if listening { input.line().await } else { pending().await } };
            // The node goes first, so that what a command sends is gone before the next is read.
            match first(self.wait(deadline), line).await {
                Either::Left(Wake::Event(event)) => self.report(event)?,
                Either::Left(Wake::Signal) => return Ok(()),
                Either::Left(Wake::Deadline) => {
                    if let Some(Err(nothing)) = self.searches.pop_front().map(|s| s.outcome()) {
                        log::info!("{nothing}");
                    }
                }
                Either::Right(Some(line)) if line.trim_ascii() == b"quit" => return Ok(()),
                Either::Right(Some(line)) => match self.obey(line.trim_ascii()) {
                    Err(Error::Failed(mistake)) => log::error!("{mistake}"),
                    outcome => outcome?,
                },
                Either::Right(None) if console::is_interactive() => return Ok(()),
                // A service's input is empty from the start.
                Either::Right(None) => open = false,
            }
        }
    }

    fn obey(&mut self, line: &[u8]) -> Result<()> {
        let end = line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len());
        match (&line[..end], line[end..].trim_ascii_start()) {
            (b"", _) => Ok(()),
            (b"query", key) => check_key(key).map(|()| self.search(key, Instant::MAX)),
            (b"publish", b"" | [b'#', ..]) => Err(Error::new("expected publish KEY 0xVALUE")),
            (b"publish", pair) => key_file::add_line(&mut self.node.keys, pair, insert),
            (b"neighbours" | b"neighbors", b"") => self.list_neighbours(),
            (b"help", b"") => say(HELP),
            _ => Err(Error::new(HELP)),
        }
    }

    fn list_neighbours(&self) -> Result<()> {
        let mut neighbours = self.node.neighbours(self.network.now()).peekable();
        if neighbours.peek().is_none() {
            log::info!("there are no neighbours");
        }
        neighbours.try_for_each(|neighbour| {
            let note = if neighbour.silent { " silent" } else { "" };
            say(format_args!("{}{note}", neighbour.address))
        })
    }

    fn search(&mut self, key: &[u8], joined_by: Instant) {
        let now = self.network.now();
        if let Some(id) = self.node.query(now, key, joined_by) {
            let until = now + HIT_WAIT;
            self.searches.push_back(Search { id, key: key.into(), until, found: false });
        }
    }

    async fn query(&mut self, named: Vec<SocketAddrV4>, key: &[u8]) -> Result<()> {
        self.join(named).await?;
        // A node that joins during the pause is not asked, as waiting anew for each might never end.
        let joined_by = self.network.now();
        if !self.run_for(QUERY_PAUSE).await? {
            return Err(Error::new("interrupted"));
        }
        self.search(key, joined_by);
        self.run_for(HIT_WAIT).await?;
        self.searches.iter().try_for_each(Search::outcome)
    }

    /// Runs the node for `span`. Returns false if a signal cut that short.
    async fn run_for(&mut self, span: Duration) -> Result<bool> {
        let deadline = self.network.now() + span;
        loop {
            match self.wait(deadline).await {
                Wake::Event(event) => self.report(event)?,
                Wake::Deadline => return Ok(true),
                Wake::Signal => return Ok(false),
            }
        }
    }

    /// Waits until each of `named` has accepted or failed, or one has accepted a while ago.
    async fn join(&mut self, mut named: Vec<SocketAddrV4>) -> Result<()> {
        let mut deadline = Instant::MAX;
        while !named.is_empty() {
            match self.wait(deadline).await {
                Wake::Event(Event::Joined(address)) => {
                    named.retain(|&other| other != address);
                    deadline = deadline.min(self.network.now() + JOIN_WAIT);
                }
                Wake::Event(Event::JoinFailed(address, cause)) => {
                    named.retain(|&other| other != address);
                    let failure = Error::new(format_args!("cannot join {address}: {cause}"));
                    if named.is_empty() && deadline == Instant::MAX {
                        return Err(failure);
                    }
                    log::warn!("{failure}");
                }
                Wake::Event(event) => self.report(event)?,
                Wake::Deadline => break,
                Wake::Signal => return Err(Error::new("interrupted")),
            }
        }
        Ok(())
    }

    fn report(&mut self, event: Event) -> Result<()> {
        let (info, warn) = if self.quiet { (Debug, Debug) } else { (Info, Warn) };
        let network = &mut self.network;
        match event {
            Event::Joined(at) => network.log(info, format_args!("neighbour {at} joined")),
            Event::Left(at, why) => {
                network.log(info, format_args!("neighbour {at} is gone: {why}"))
            }
            Event::JoinFailed(at, why) => {
                network.log(warn, format_args!("cannot join {at}: {why}; will try again"));
            }
            Event::Hit { query, at, resource: Resource { id, value } } => {
                if let Some(search) = self.searches.iter_mut().find(|search| search.id == query) {
                    search.found = true;
                    say(format_args!("{} 0x{value:08X} {at} {id}", Escaped(&search.key)))?;
                }
            }
        }
        Ok(())
    }

    /// Says Bye, and waits for the neighbours to hang up, or for a second signal.
    async fn leave(&mut self) {
        self.node.leave(self.network.now());
        while !self.node.has_left() && !matches!(self.wait(Instant::MAX).await, Wake::Signal) {}
    }
}
