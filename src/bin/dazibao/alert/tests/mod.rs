//! The watcher on virtual time: against scripted readings, and on simulated nodes.

mod fleet;
mod scripted;
mod simulated;

const NOTHING: [&str; 0] = [];
