//! The other end of the control socket, for commands that talk to a running node.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use async_io::{Async, Timer};
use nojson::RawJson;
use smol::future::FutureExt;
use smol::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::finder::{self, Found};
use super::replies::{self, Entry, News, Parsed, Peer, Status, Value};
use super::socket;
use crate::base::text::Hex;
use crate::os::endpoint::Endpoint;
use crate::os::error::{Context, Error, Result};
use crate::relay::roll::Roll;
use crate::relay::steering::{Block, Target};
use crate::wire::{MAX_DATA, NodeId, Seqno};

/// How long a node may take over one line. A post waits for the disk, and an SD card can be slow.
const PATIENCE: Duration = Duration::from_secs(30);

/// How long a node that has saved may take to exit. A program that embeds a relay may never do so.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

/// A connection to a running node. The node closes one that stays idle for a minute.
#[derive(Debug)]
pub struct Client {
    stream: BufReader<Async<UnixStream>>,
    /// The part of a line that has come, so that a read can be cancelled and begun again.
    line: Vec<u8>,
    found: Option<&'static Found>,
}

impl Client {
    /// Finds the node on `state_dir`; without one, the user's node or else the system's, and from
    /// then on always the same.
    pub fn connect(state_dir: Option<&Path>) -> Result<Self> {
        let (stream, found) = finder::connect(state_dir)?;
        let stream = BufReader::new(Async::new(stream).context("cannot reach the node")?);
        Ok(Self { stream, line: Vec::new(), found })
    }

    /// The node's state and counters.
    pub async fn status(&mut self) -> Result<Status> {
        self.ask("status", Status::parse).await?.pop().ok_or_else(empty_reply)
    }

    /// The node's neighbours.
    pub async fn peers(&mut self) -> Result<Vec<Peer>> {
        self.ask("peers", Peer::parse).await
    }

    /// Every entry once, in the order of their last changes, oldest first.
    pub async fn wall(&mut self) -> Result<Vec<Entry>> {
        self.ask("wall", Entry::parse).await.map(latest_of_each)
    }

    /// Replaces the node's entry. Returns once the post is on the node's disk.
    pub async fn post(&mut self, data: &[u8]) -> Result<Seqno> {
        self.send_post(data, true).await.map(log_caveat)
    }

    /// Replaces the node's entry at once, without a write to its disk.
    pub async fn publish(&mut self, data: &[u8]) -> Result<Seqno> {
        self.send_post(data, false).await.map(log_caveat)
    }

    /// Either of those two, with the node's warning in place of a line in the log.
    pub async fn send_post(&mut self, data: &[u8], save: bool) -> Result<(Seqno, Option<String>)> {
        let command = format!("{}-hex {}", if save { "post" } else { "publish" }, Hex(data));
        self.ask(&command, replies::posted).await?.pop().ok_or_else(empty_reply)
    }

    /// Blanks another node's entry on every node.
    pub async fn erase(&mut self, id: NodeId) -> Result<()> {
        self.order(&format!("erase {id}")).await
    }

    /// Gives the node a permanent peer. Like the next three, it returns once that is on disk.
    pub async fn add_peer(&mut self, peer: &Endpoint) -> Result<()> {
        self.order(&format!("peers add {peer}")).await
    }

    /// Takes a permanent peer away.
    pub async fn remove_peer(&mut self, peer: &Endpoint) -> Result<()> {
        self.order(&format!("peers remove {peer}")).await
    }

    /// Blocks an id or an address.
    pub async fn block(&mut self, target: impl Into<Target>) -> Result<()> {
        self.order(&format!("block {}", target.into())).await
    }

    /// Undoes a block.
    pub async fn unblock(&mut self, target: impl Into<Target>) -> Result<()> {
        self.order(&format!("unblock {}", target.into())).await
    }

    /// What is blocked, oldest first.
    pub async fn blocks(&mut self) -> Result<Vec<Block>> {
        self.ask("block", replies::block).await
    }

    /// Stops the node, and returns once it has saved its state and gone.
    pub async fn stop(mut self) -> Result<()> {
        let process = socket::peer_process(self.stream.get_ref().get_ref());
        self.send("stop").await?;
        // The first line says that the node will stop, and the second how its last save went.
        self.reply(|_| Ok(())).await?;
        let saved = self.reply(|_| Ok(())).await.map(drop);
        let gone = async {
            let _ = self.next_line().await;
            if let Some(process) = process {
                let _ = process.readable().await;
            }
        };
        gone.or(async { _ = Timer::after(EXIT_PATIENCE).await }).await;
        saved
    }

    /// The [`wall`](Self::wall), and from there on its changes, with none missed in between.
    pub async fn follow(mut self) -> Result<(Vec<Entry>, Follower)> {
        let wall = match self.ask("watch", Entry::parse).await {
            // A node of the first release, which never removes an entry.
            Err(error) if is_unknown(&error) => self.ask("follow", Entry::parse).await,
            wall => wall,
        }?;
        let mut roll = Roll::default();
        wall.iter().for_each(|entry| roll.insert(entry.id, entry.seqno));
        Ok((latest_of_each(wall), Follower { client: self, roll, removed: Vec::new() }))
    }

    async fn order(&mut self, command: &str) -> Result<()> {
        self.ask(command, |_| Ok(())).await.map(drop)
    }

    async fn ask<T>(&mut self, command: &str, parse: fn(Value<'_>) -> Parsed<T>) -> Result<Vec<T>> {
        self.send(command).await?;
        let mut items = Vec::new();
        // Without the node's answer, nobody knows what has become of a change.
        let doubt = |error| match is_change(command) {
            true => Error::new(format_args!("{error}, and may or may not carry out the command")),
            false => error,
        };
        loop {
            let line = self.next_line().or(give_up()).await.map_err(doubt)?;
            match interpret(&line, parse)? {
                Some(item) => items.push(item),
                None => return Ok(items),
            }
        }
    }

    async fn send(&mut self, command: &str) -> Result<()> {
        if let Some(found) = &self.found {
            found.check(is_change(command))?;
        }
        // A node that refuses us says why before it closes, which the read will show.
        let _ = self.stream.get_mut().write_all(format!("{command}\n").as_bytes()).await;
        Ok(())
    }

    /// The next item of a reply, or `None` at its end.
    async fn reply<T>(&mut self, parse: fn(Value<'_>) -> Parsed<T>) -> Result<Option<T>> {
        interpret(&self.next_line().or(give_up()).await?, parse)
    }

    async fn next_line(&mut self) -> Result<String> {
        let read = self.stream.read_until(b'\n', &mut self.line).await;
        if read.is_err() || !self.line.ends_with(b"\n") {
            return Err(Error::new("the node closed the connection"));
        }
        String::from_utf8(std::mem::take(&mut self.line)).context(BAD_REPLY)
    }
}

/// The changes to a wall, as they happen.
#[derive(Debug)]
pub struct Follower {
    client: Client,
    roll: Roll,
    /// Entries that have left the wall, and have not been reported yet.
    removed: Vec<(NodeId, Seqno)>,
}

/// One change to a wall.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// An entry is new or has a new version. Every entry comes again when the node has corrected
    /// their ages.
    Entry(Entry),
    /// An entry that was last reported with this seqno has left the wall: it was blocked, or it was
    /// blank and gave way.
    Removed(NodeId, Seqno),
}

impl Follower {
    /// Waits for the next change. Cancelling the wait loses nothing.
    pub async fn next_change(&mut self) -> Result<Change> {
        loop {
            if let Some((id, seqno)) = self.removed.pop() {
                return Ok(Change::Removed(id, seqno));
            }
            match interpret(&self.client.next_line().await?, News::parse)?
                .ok_or_else(empty_reply)?
            {
                News::Entry(entry) => {
                    self.roll.insert(entry.id, entry.seqno);
                    return Ok(Change::Entry(entry));
                }
                News::RollCall { present, complete } => {
                    self.removed = self.roll.answer(&present, complete);
                }
            }
        }
    }

    /// Waits for the next new or changed entry, and passes over removals.
    pub async fn next(&mut self) -> Result<Entry> {
        loop {
            if let Change::Entry(entry) = self.next_change().await? {
                return Ok(entry);
            }
        }
    }
}

/// Refuses data that is too long to post.
pub fn check_post(data: &[u8]) -> Result<()> {
    match data.len() {
        ..=MAX_DATA => Ok(()),
        size => Err(Error::new(super::TooLong(size))),
    }
}

/// Whether a post failed for what it holds, so that trying again is of no use.
pub fn is_about_the_text(error: &Error) -> bool {
    error.to_string().starts_with("the post ")
}

fn log_caveat((seqno, caveat): (Seqno, Option<String>)) -> Seqno {
    caveat.inspect(|caveat| log::warn!("posted, but {caveat}"));
    seqno
}

/// Apart from `stop`, the commands that change anything are those with an argument.
fn is_change(command: &str) -> bool {
    command == "stop" || command.contains(' ')
}

const BAD_REPLY: &str = "cannot understand the node's reply";

fn is_unknown(error: &Error) -> bool {
    error.to_string().starts_with("unknown command")
}

fn empty_reply() -> Error {
    Error::new(format_args!("{BAD_REPLY}: it is empty"))
}

async fn give_up() -> Result<String> {
    Timer::after(PATIENCE).await;
    Err(Error::new(format_args!("the node did not answer within {} s", PATIENCE.as_secs())))
}

/// One line of a reply: an item, the end (`None`), or the node's refusal.
fn interpret<T>(line: &str, parse: fn(Value<'_>) -> Parsed<T>) -> Result<Option<T>> {
    let json = RawJson::parse(line).context(BAD_REPLY)?;
    match json.value().to_object().context(BAD_REPLY)?.next() {
        Some((key, _)) if key.as_raw_str() == r#""end""# => Ok(None),
        Some((key, reason)) if key.as_raw_str() == r#""error""# => {
            Err(Error::new(replies::string(reason).context(BAD_REPLY)?))
        }
        _ => parse(json.value()).map(Some).context(BAD_REPLY),
    }
}

/// An entry that changes while the wall is being listed comes again at the end.
fn latest_of_each(mut entries: Vec<Entry>) -> Vec<Entry> {
    let mut seen = std::collections::HashSet::new();
    entries.reverse();
    entries.retain(|entry| seen.insert(entry.id));
    entries.reverse();
    entries
}
