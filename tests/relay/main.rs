//! The `dazibao` program, on real sockets and real folders.

#![cfg(feature = "std")]
// Some imports and helpers serve only the tests that need Linux.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[cfg(target_os = "linux")]
mod ages;
#[cfg(target_os = "linux")]
mod allocations;
mod arguments;
mod commands;
mod config;
mod control;
mod erase;
#[cfg(target_os = "linux")]
mod fallback;
#[cfg(target_os = "linux")]
mod faults;
#[cfg(target_os = "linux")]
mod hardship;
mod logging;
mod membership;
mod network;
mod posting;
mod recovery;
#[cfg(target_os = "linux")]
mod replacing;
mod report;
mod service;
mod state;
mod steering;
mod terminal;
