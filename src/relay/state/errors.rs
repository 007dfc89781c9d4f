//! Why a file was not saved or a post not made, in words that take no allocation.

use std::{fmt, io};

use super::format::Kind;
use crate::os::error::Cause;

/// A file could not be made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveError {
    pub(super) kind: &'static Kind,
    pub(super) code: i32,
    /// The new file has replaced the old one all the same, so that a restart will read it. Only
    /// a power cut could bring the old one back.
    pub(super) is_in_place: bool,
}

impl SaveError {
    pub(super) fn new(kind: &'static Kind, error: &io::Error) -> Self {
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
    pub(super) unsynced: Option<SaveError>,
    pub(super) is_wall_full: bool,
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
