//! A full relay inside your own program: the node of `dazibao run`, with its socket, its state
//! folder and its control socket. It needs the `std` feature.
//!
//! A [`Builder`] opens it. The [`Driver`] is the future that runs it, and the [`Relay`] is a handle
//! through which to post, change peers and follow the wall. A process may run several.
//!
//! ```
//! use dazibao::relay::Builder;
//!
//! # let folder = tempfile::tempdir()?;
//! let (relay, driver) = Builder::new(folder.path()).listen("127.0.0.1:0".parse()?).open()?;
//! let running = smol::spawn(driver);
//! smol::block_on(async {
//!     relay.post("hello").await?;
//!     let mut changes = relay.changes();
//!     assert_eq!(changes.next().await.map(|change| change.data), Some(b"hello".into()));
//!     relay.stop();
//!     running.await
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! It contacts nobody until it is [given a peer](Relay::add_peer), apart from those that its folder
//! holds: the neighbours of its last run, and the peers of `dazibao peers add`. It logs through the
//! `log` crate, and leaves signals alone. The commands of `dazibao` work on it, given its folder as
//! `--state-dir`.

// Unlike protocol code, this layer may index its own buffers and state its own invariants.
#![allow(clippy::expect_used, clippy::indexing_slicing)]

mod api;
mod erase;
mod event_loop;
mod extension;
mod fields;
mod id_prefix;
mod isolation;
mod options;
mod peers;
mod private;
mod report;
mod roll;
mod steering;
#[cfg(test)]
mod test_relay;
mod traffic;

pub use api::{Builder, Change, Changes, Driver, Error, Relay};

// What follows is for this package's programs and tests. It changes without notice.

#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod extensions;
#[doc(hidden)]
pub mod state;
#[doc(hidden)]
pub mod trace;

#[doc(hidden)]
pub use self::{
    event_loop::EventLoop,
    extension::{Extension, Turn},
    fields::Fields,
    options::Options,
    peers::distinct as distinct_peers,
    report::Report,
};
