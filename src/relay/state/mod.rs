//! What a node keeps across restarts. docs/state.md describes the files.

mod author;
mod contacts;
mod disk;
mod downtime;
mod entries;
mod folder;
mod format;
mod identity;
pub mod location;
mod lock;
mod owner;
mod private;
mod schedule;
mod stamp;
mod start;
mod store;

use std::{fmt, io};

pub(super) use folder::Folder;
pub(super) use format::{Kind, Records};
pub(super) use identity::has_identity;
pub(super) use lock::is_locked;
pub(super) use private::{guard_privacy, is_private};
pub(super) use start::Start;
pub use store::{Store, Ticket};

use crate::os::error::Cause;

/// What a node may post.
pub type Data = heapless::Vec<u8, { crate::wire::MAX_DATA }, u8>;

/// Something small that has a file of its own, which [`Store::load`] reads back. It is saved with
/// the wall if its set of records has changed; their order alone is not worth a write.
pub trait Saved {
    /// Which file.
    fn kind(&self) -> &'static Kind;

    /// Writes all of its records: at most 15 KiB.
    fn write(&self, records: &mut Records);
}

/// A file could not be made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveError {
    kind: &'static Kind,
    code: i32,
    /// The new file has replaced the old one all the same, so that a restart will read it. Only
    /// a power cut could bring the old one back.
    is_in_place: bool,
}

impl SaveError {
    fn new(kind: &'static Kind, error: &io::Error) -> Self {
        Self { kind, code: error.raw_os_error().unwrap_or(libc::EIO), is_in_place: false }
    }
}

impl fmt::Display for SaveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let error = io::Error::from_raw_os_error(self.code);
        let (name, cause) = (self.kind.label(), Cause(&error));
        match self.is_in_place {
            false => write!(f, "cannot save the {name} file: {cause}"),
            true => write!(f, "a power cut could undo the new {name} file: {cause}"),
        }
    }
}

/// Why a text cannot follow the figures of a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misfit {
    /// It is longer than the room that they leave.
    #[allow(missing_docs)]
    TooLong { len: usize, room: usize },
    /// It sets this key, which makes the node a member.
    Overrides(&'static str),
}

impl Misfit {
    /// Checks `text` against reports that leave this `room`.
    pub fn check(text: &[u8], room: usize) -> Result<(), Self> {
        if text.len() > room {
            return Err(Self::TooLong { len: text.len(), room });
        }
        let words = text.split(|byte| byte.is_ascii_whitespace() || *byte == 0);
        let is_set = |key: &&str| words.clone().any(|word| word.starts_with(key.as_bytes()));
        ["host=", "every="].into_iter().find(is_set).map_or(Ok(()), |key| Err(Self::Overrides(key)))
    }
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLong { len, room } => {
                write!(f, "the post is {len} bytes long, and the report leaves room for {room}")
            }
            Self::Overrides(key) => write!(f, "the post has {key}, which only the report may set"),
        }
    }
}

/// What may yet undo a post that was made, or keep it from others.
#[derive(Clone, Copy, Debug)]
pub struct Caveat {
    unsynced: Option<SaveError>,
    is_wall_full: bool,
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(error) = self.unsynced {
            write!(f, "{error}{}", if self.is_wall_full { "; and " } else { "" })?;
        }
        if self.is_wall_full {
            f.write_str("the wall is full, so nodes that do not hold this id yet may refuse it")?;
        }
        Ok(())
    }
}

/// Why a post was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PostError {
    /// It could not be made durable.
    Save(SaveError),
    /// It cannot follow the node's reports.
    Misfit(Misfit),
    /// Too many others wait for the disk.
    Busy,
    /// The node is stopping.
    Stopping,
}

impl fmt::Display for PostError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Save(error) => write!(f, "not posted: {error}"),
            Self::Misfit(misfit) => misfit.fmt(f),
            Self::Busy => f.write_str("not posted: too many posts are waiting for the disk"),
            Self::Stopping => f.write_str("not posted: the node is stopping"),
        }
    }
}
