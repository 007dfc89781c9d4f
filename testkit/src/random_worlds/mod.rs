//! Whole networks drawn from a seed, and what must hold in each once its faults have ended.
//!
//! | step | files |
//! | --- | --- |
//! | describe a world | `plan`, `draw` |
//! | run it | `simulation`, on `network` and `addresses`; `station` is one of our nodes |
//! | judge it | `judge`, with `links` and `one_wall`, `quiet`, `leftovers`, `bounds`, `ages` and `moved_route` |
//! | report | `survey`, `shrink`, `trace` |
//!
//! `tests/worlds/main.rs` says how to run them and how to look into a failure.

mod addresses;
mod ages;
mod bounds;
mod draw;
mod failure;
mod judge;
mod leftovers;
mod links;
mod moved_route;
mod network;
mod one_wall;
mod plan;
mod quiet;
mod shrink;
mod simulation;
mod station;
mod survey;
mod trace;

pub use survey::{Survey, Tally};
