//! A node for Juliusz Chroboczek's Dazibao protocol: a shared wall on which every node posts up
//! to 192 bytes, and floods everybody else's over UDP.
//!
//! The [specification] is *Dazibao par inondation non-fiable* (2 March 2020, in French), and the
//! section numbers in these pages are its own.
//!
//! [specification]: https://github.com/totocptbgn/Dazibao_L3/blob/HEAD/docs/projet.pdf
//!
//! To run a full relay inside an async program, start at `dazibao::relay`. Under it, the [`node`]
//! is a state machine. Datagrams and the time go in; datagrams and the next deadline come out. It
//! has no sockets and no clock, and never allocates.
//!
//! # Two nodes in memory
//!
//! ```
//! use dazibao::Instant;
//! use dazibao::node::{Config, Node, Route, Storage};
//! use dazibao::wire::{MAX_DATAGRAM, NodeId};
//!
//! // A real node takes its seed from the system's random source.
//! let (mut left, mut right) = (Storage::<16>::new(), Storage::<16>::new());
//! let mut now = Instant::ZERO;
//! let mut a = Node::new(&mut left, Config::new(NodeId(*b"node one"), [1; 32]), now);
//! let mut b = Node::new(&mut right, Config::new(NodeId(*b"node two"), [2; 32]), now);
//! let (a_address, b_address) = ("192.0.2.1:1212".parse()?, "192.0.2.2:1212".parse()?);
//!
//! a.post(now, b"hello")?;
//! b.add_peer(now, a_address)?;
//!
//! let mut buffer = [0; MAX_DATAGRAM];
//! while a.network_hash() != b.network_hash() {
//!     // Sleep until one of them has something to do, then carry its datagrams across.
//!     now = now.max(a.poll_at().min(b.poll_at()));
//!     while let Some(transmit) = a.poll_transmit(now, &mut buffer) {
//!         b.handle_datagram(now, Route { remote: a_address, local: None }, &buffer[..transmit.len]);
//!     }
//!     while let Some(transmit) = b.poll_transmit(now, &mut buffer) {
//!         a.handle_datagram(now, Route { remote: b_address, local: None }, &buffer[..transmit.len]);
//!     }
//! }
//! assert_eq!(b.wall().get(a.id()).map(|entry| entry.data()), Some(&b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The folder `examples` has a node on a std socket, an embedded relay, and firmware for a
//! Cortex-M. `docs/embedding.md` describes them.
//!
//! # Memory
//!
//! A node keeps its tables in a [`Storage<N>`](node::Storage), where `N` is the most entries. That
//! takes at most 272 bytes for each entry and 37 KB besides, and the `Node` itself under 6 KB. On an
//! operating system, capacity that is not in use takes no resident memory. These sizes are this
//! release's, and a later one may need more.
//!
//! | `N` | storage, at most |
//! | --- | --- |
//! | 16 | 42 KB |
//! | 64 | 55 KB |
//! | 1,024 | 314 KB |
//! | 16,384, the program's default | 4.5 MB |
//!
//! Large storage overflows the stack, even on its way into `Box::new`. Put it on the heap with
//! `Storage::boxed()`, or in a static, here through the crate `static_cell`:
//!
//! ```
//! # use dazibao::{Instant, node::{Config, Node, Storage}, wire::NodeId};
//! # let config = Config::new(NodeId(*b"node one"), [1; 32]);
//! use static_cell::ConstStaticCell;
//!
//! static STORAGE: ConstStaticCell<Storage<16_384>> = ConstStaticCell::new(Storage::new());
//! let node: Node<'static> = Node::new(STORAGE.take(), config, Instant::ZERO);
//! # assert!(size_of::<Storage<16_384>>() <= 16_384 * 272 + 37_000);
//! # assert!(size_of::<Storage<1>>() <= 272 + 37_000 && size_of::<Node>() < 6000);
//! ```
//!
//! # Modules
//!
//! - [`members`] reads entries as a status board: who is up, and who is down.
//! - [`node`] is the protocol.
//! - [`noise`] encrypts a node's traffic under a shared key.
//! - `relay` runs a node with its socket, its state folder and its control socket.
//! - [`wall`] is the table of entries that a node keeps.
//! - [`wire`] reads and writes packets.
//!
//! These and [`Instant`] are the whole API, and later releases keep it working.
//!
//! # Features
//!
//! | feature | what it adds |
//! | --- | --- |
//! | `std` (default) | `relay`, `Storage::boxed`, the programs `dazibao` and `dazibao-overlay`, and `log` |
//! | `log` | log lines through the `log` crate |
//! | `defmt` | log lines through `defmt` instead, for microcontrollers |
//!
//! Without `std`, the crate needs neither the standard library nor an allocator:
//!
//! ```toml
//! [dependencies]
//! dazibao = { path = "../dazibao", default-features = false }
//! ```

#![cfg_attr(not(any(feature = "std", test)), no_std)]
#![warn(missing_docs)]
// No input may make protocol code panic.
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

pub mod members;
pub mod node;
pub mod noise;
#[cfg(feature = "std")]
pub mod relay;
pub mod wall;
pub mod wire;

pub use base::time::Instant;

// Only the relay uses it. It is compiled without `std` too, so that it cannot come to need it.
#[cfg_attr(not(feature = "std"), allow(dead_code, unused_imports))]
mod nat;

// What follows is reachable only so that this package's programs, tests and benchmarks can use
// it. It is no part of the API, and changes without notice.

#[doc(hidden)]
pub mod base;

#[cfg(feature = "std")]
#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub mod dht;

#[cfg(feature = "std")]
#[doc(hidden)]
pub mod load;

#[cfg(feature = "std")]
#[doc(hidden)]
pub mod os;
