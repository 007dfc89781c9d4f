//! The control socket: one command a line in, JSON lines out. docs/json.md has the protocol.

mod client;
mod command;
mod finder;
mod listener;
mod render;
mod replies;
mod roll_call;
mod server;
mod session;
mod socket;

pub use client::{Change, Client, Follower, check_post, is_about_the_text};
pub use finder::private_folder;
pub use replies::{Entry, EntryJson, Peer, Status, Unresolved};
pub(super) use server::Server;

pub use super::id_prefix::{IdPrefix, only_match};
pub use super::steering::{Block, Target};

/// Why a post of this many bytes is refused.
pub struct TooLong(pub usize);

impl std::fmt::Display for TooLong {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the post is {} bytes long, and the limit is {}", self.0, crate::wire::MAX_DATA)
    }
}
