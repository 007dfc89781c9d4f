//! The DHT: one node fed by hand, whole networks on virtual time, and the programs on loopback.

mod answers;
mod by_hand;
mod commands;
mod hostile;
#[cfg(target_os = "linux")]
mod libtorrent;
mod networks;
mod queries;
mod relays;
mod walls;
