//! The settings that a relay is opened with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::report::Report;
use super::state::Data;
use crate::noise::Keys;
use crate::os::endpoint::Endpoint;
use crate::wire::NodeId;

/// What a relay is started with, besides the node's own configuration.
#[derive(Clone, Debug)]
pub struct Options {
    /// The address to bind.
    pub listen: SocketAddr,
    /// The permanent neighbours.
    pub peers: Vec<Endpoint>,
    /// The state folder.
    pub state_dir: PathBuf,
    /// The id to take, which a saved identity must agree with.
    pub id: Option<NodeId>,
    /// The data to post, unless an earlier start was given the same.
    pub message: Option<Data>,
    /// How the node reports its machine's figures, if it does.
    pub report: Option<Report>,
    /// How often what has changed is saved.
    pub save_interval: Duration,
    /// The keys of a private wall. Without them the wall is open.
    pub keys: Option<Keys>,
    /// Whether the kernel may cut bursts into datagrams, which captures on this host then miss.
    pub gso: bool,
}

impl Options {
    /// No peers, and the interval that the manual gives.
    pub fn new(listen: SocketAddr, state_dir: PathBuf) -> Self {
        Self {
            listen,
            peers: Vec::new(),
            state_dir,
            id: None,
            message: None,
            report: None,
            save_interval: Duration::from_secs(30 * 60),
            keys: None,
            gso: true,
        }
    }
}
