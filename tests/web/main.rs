//! `dazibao web` against real nodes: over HTTP, and in a browser.

#![cfg(feature = "std")]

mod ages;
mod board;
mod browser;
mod fake_node;
mod http;
mod limits;
mod list;
mod page;
mod posting;
mod prometheus;
mod routes;
mod server;
#[cfg(target_os = "linux")]
mod trouble;
