//! What wraps the operating system: the clock, sockets, name look-ups, the log and stdout.

// Unlike protocol code, this layer may index its own buffers and state its own invariants.
#![allow(clippy::expect_used, clippy::indexing_slicing)]

pub mod clock;
pub mod dht;
pub mod endpoint;
pub mod error;
pub mod logger;
pub(crate) mod prefix;
pub mod print;
pub(crate) mod resolver;
pub mod room;
pub mod stream;
pub mod sys;
pub mod thread;
pub mod udp;
pub(crate) mod watch;

use error::{Context, Result};

/// A secret seed from the operating system, for one state machine's generator.
pub fn seed() -> Result<[u8; 32]> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).context("cannot get random bytes from the system")?;
    Ok(seed)
}
