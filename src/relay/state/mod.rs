//! What a node keeps across restarts. docs/files.md describes the files.

mod author;
mod contacts;
mod disk;
mod downtime;
mod entries;
mod errors;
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

pub use errors::{Caveat, Misfit, PostError, SaveError};
pub(super) use folder::Folder;
pub(super) use format::{Kind, Records};
pub(super) use identity::has_identity;
pub(super) use lock::is_locked;
pub(super) use private::{guard_privacy, is_private};
pub(super) use start::Start;
pub use store::{Store, Ticket};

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
