//! What every state machine is built from: time, pacing, randomness, addresses and safe text.

pub mod address;
pub mod bucket;
pub mod random;
pub mod route;
pub mod text;
pub(crate) mod time;
pub mod units;
