//! The `identity` file: the node's id, and its own entry.

use std::path::Path;

use sha2::{Digest, Sha256};

use super::Data;
use super::folder::{Folder, Loaded};
use super::format::{Kind, Records};
use crate::os::error::{Error, Result};
use crate::wire::{NodeId, Seqno};

pub static FILE: Kind = Kind { name: c"identity", version: 1 };

/// The record that sets `may_be_stale`. It goes first, where releases that do not know it pass it
/// over, so that they can still read a node's id.
const STALE: &[u8] = &[1];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: NodeId,
    pub seqno: Seqno,
    /// The [`mark`](Self::mark) of the last `--message`, or zeros. By it a restart knows not to
    /// post that message again, over a later post.
    pub message_mark: [u8; 16],
    /// What was posted, without the figures of any report.
    pub data: Data,
    /// Whether later posts may have been published without being saved.
    pub may_be_stale: bool,
}

impl Identity {
    pub fn new(id: NodeId) -> Self {
        Self { id, seqno: Seqno(0), message_mark: [0; 16], data: Data::new(), may_be_stale: false }
    }

    pub fn mark(message: &[u8]) -> [u8; 16] {
        Sha256::digest(message).first_chunk().copied().unwrap_or_default()
    }

    pub fn load(folder: &Folder) -> Result<Option<Self>> {
        let (mut identity, mut may_be_stale) = (None, false);
        let loaded = folder.load(&FILE, &mut |record| match record {
            STALE => may_be_stale = true,
            _ => identity = Self::parse(record),
        })?;
        match (loaded, identity) {
            (Loaded::Absent, _) => Ok(None),
            (Loaded::Intact, Some(identity)) => Ok(Some(Self { may_be_stale, ..identity })),
            _ => Err(Error::new(format_args!(
                "{} is damaged: restore it from a backup, or move it away to start with a new id",
                folder.path(&FILE).display()
            ))),
        }
    }

    fn parse(record: &[u8]) -> Option<Self> {
        let (id, rest) = record.split_first_chunk()?;
        let (seqno, rest) = rest.split_first_chunk()?;
        let (&message_mark, data) = rest.split_first_chunk()?;
        let (id, seqno) = (NodeId(*id), Seqno(u16::from_be_bytes(*seqno)));
        Some(Self {
            id,
            seqno,
            message_mark,
            data: Data::from_slice(data).ok()?,
            may_be_stale: false,
        })
    }

    /// Writes the whole file.
    pub fn write(&self, records: &mut Records) {
        records.begin(&FILE);
        if self.may_be_stale {
            records.push(&[STALE]);
        }
        records.push(&[&self.id.0, &self.seqno.0.to_be_bytes(), &self.message_mark, &self.data]);
        records.end();
    }
}

/// Whether a node has ever run in `folder`.
pub fn has_identity(folder: &Path) -> bool {
    folder.join(FILE.label()).exists()
}
