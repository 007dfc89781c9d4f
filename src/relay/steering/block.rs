//! One thing that is blocked, as the operator writes it.

use std::fmt;
use std::str::FromStr;

use crate::os::prefix::{Prefix, PrefixError};
use crate::relay::id_prefix::IdPrefix;
use crate::wire::NodeId;

/// An id or a range of addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    /// The entry of this id is not kept.
    Id(NodeId),
    /// No datagram is taken from these addresses, or sent to them.
    Address(Prefix),
}

/// What the operator names in order to block or unblock it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// An address, or all of an id, which need not be on the wall.
    Whole(Block),
    /// The first digits of an id.
    IdPrefix(IdPrefix),
}

/// Why a text is not a [`Block`].
#[derive(Clone, Copy, Debug)]
pub struct BlockSyntax(PrefixError);

impl Block {
    pub(super) fn id(self) -> Option<NodeId> {
        if let Self::Id(id) = self { Some(id) } else { None }
    }

    pub(super) fn prefix(self) -> Option<Prefix> {
        if let Self::Address(prefix) = self { Some(prefix) } else { None }
    }

    /// The block as a JSON object.
    pub fn json(self) -> impl fmt::Display {
        struct Json(Block);
        impl fmt::Display for Json {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let field = if matches!(self.0, Block::Id(_)) { "id" } else { "address" };
                write!(f, r#"{{"{field}":"{}"}}"#, self.0)
            }
        }
        Json(self)
    }
}

impl FromStr for Block {
    type Err = BlockSyntax;

    fn from_str(text: &str) -> Result<Self, BlockSyntax> {
        let text = text.trim();
        text.parse().map(Self::Id).or_else(|_| text.parse().map(Self::Address).map_err(BlockSyntax))
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Address(prefix) => prefix.fmt(f),
        }
    }
}

impl From<Block> for Target {
    fn from(block: Block) -> Self {
        Self::Whole(block)
    }
}

impl FromStr for Target {
    type Err = BlockSyntax;

    fn from_str(text: &str) -> Result<Self, BlockSyntax> {
        let whole = text.parse().map(Self::Whole);
        whole.or_else(|error| text.trim().parse().map(Self::IdPrefix).map_err(|_| error))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole(block) => block.fmt(f),
            Self::IdPrefix(prefix) => prefix.fmt(f),
        }
    }
}

impl fmt::Display for BlockSyntax {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            PrefixError::NotAddress => f.write_str(
                "expected an id of up to 16 hex digits, an IP address, or a prefix such as 192.0.2.0/24",
            ),
            PrefixError::TooNarrow(ip) => {
                write!(f, "a block covers every port and interface of an address: write {ip}")
            }
            PrefixError::BadLength(most) => write!(f, "the prefix length must be from 0 to {most}"),
        }
    }
}
