//! The commands that a control connection may give, and reading one from a line.

use std::fmt;

use super::TooLong;
use crate::base::text::{Escaped, from_hex};
use crate::os::error::Error;
use crate::os::stream::{Line, MAX_LINE};
use crate::relay::id_prefix::IdPrefix;
use crate::relay::state::Data;
use crate::relay::steering::{BlockSyntax, Order};
use crate::wire::MAX_DATA;

pub enum Command {
    Status,
    Peers,
    Wall,
    Follow,
    /// `Follow`, with news of the entries that leave the wall.
    Watch,
    Post(Data),
    /// `Post`, without the write to the disk.
    Publish(Data),
    Erase(IdPrefix),
    Blocks,
    Steer(Order),
    Stop,
}

/// Why a line is no command.
pub enum Mistake {
    Unknown(heapless::Vec<u8, 32>),
    TooLong(usize),
    NotHex,
    Id(&'static str),
    Block(BlockSyntax),
    Peer(Error),
}

impl Command {
    pub fn parse(line: &Line<'_>) -> Result<Self, Mistake> {
        let mut parts = line.bytes.splitn(2, |&byte| byte == b' ');
        let (word, rest) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let rest = Line { bytes: rest, len: line.len.saturating_sub(word.len() + 1) };
        match word {
            b"post" => text(&rest).map(Self::Post),
            b"post-hex" => hex(&rest).map(Self::Post),
            b"publish" => text(&rest).map(Self::Publish),
            b"publish-hex" => hex(&rest).map(Self::Publish),
            _ => Self::from_words(line).unwrap_or_else(|| {
                Err(Mistake::Unknown(line.bytes.trim_ascii().iter().copied().take(32).collect()))
            }),
        }
    }

    /// The commands in which spaces only separate words. `None` if the line is not one of them.
    fn from_words(line: &Line<'_>) -> Option<Result<Self, Mistake>> {
        let text = str::from_utf8(line.bytes).ok().filter(|text| text.len() == line.len)?;
        // No command has four words, so a fourth is enough to match none.
        let words = heapless::Vec::<&str, 4>::from_iter(text.split_ascii_whitespace().take(4));
        let order = match words[..] {
            ["status"] => return Some(Ok(Self::Status)),
            ["peers"] => return Some(Ok(Self::Peers)),
            ["wall"] => return Some(Ok(Self::Wall)),
            ["follow"] => return Some(Ok(Self::Follow)),
            ["watch"] => return Some(Ok(Self::Watch)),
            ["block"] => return Some(Ok(Self::Blocks)),
            ["stop"] => return Some(Ok(Self::Stop)),
            ["erase", id] => return Some(id.parse().map(Self::Erase).map_err(Mistake::Id)),
            ["peers", "add", peer] => peer.parse().map(Order::AddPeer).map_err(Mistake::Peer),
            ["peers", "remove", peer] => peer.parse().map(Order::RemovePeer).map_err(Mistake::Peer),
            ["block", block] => block.parse().map(Order::Block).map_err(Mistake::Block),
            ["unblock", block] => block.parse().map(Order::Unblock).map_err(Mistake::Block),
            _ => return None,
        };
        Some(order.map(Self::Steer))
    }
}

fn text(rest: &Line<'_>) -> Result<Data, Mistake> {
    Data::from_slice(rest.bytes).map_err(|_| Mistake::TooLong(rest.len))
}

fn hex(rest: &Line<'_>) -> Result<Data, Mistake> {
    if rest.len / 2 > MAX_DATA {
        return Err(Mistake::TooLong(rest.len / 2));
    }
    let mut buffer = [0; MAX_DATA];
    let digits = str::from_utf8(rest.bytes.trim_ascii()).ok();
    let data = digits.and_then(|digits| from_hex(digits, &mut buffer));
    data.and_then(|data| Data::from_slice(data).ok()).ok_or(Mistake::NotHex)
}

// A line that was cut is still too long to pass for a post.
const _: () = assert!(MAX_LINE / 2 > "publish-hex ".len() + 2 * MAX_DATA);

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(start) => write!(
                f,
                "unknown command '{}': try status, wall, follow, post TEXT, erase ID, \
                 peers [add|remove HOST:PORT], block [WHAT], unblock WHAT or stop",
                Escaped(start)
            ),
            Self::TooLong(size) => TooLong(*size).fmt(f),
            Self::NotHex => f.write_str("the data must be pairs of hex digits"),
            Self::Id(error) => error.fmt(f),
            Self::Block(error) => error.fmt(f),
            Self::Peer(error) => error.fmt(f),
        }
    }
}
