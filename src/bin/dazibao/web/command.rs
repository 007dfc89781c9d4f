//! `dazibao web`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::arguments::listen_address;
use dazibao::os::error::{Error, Result};

use crate::web;
use crate::web::{Options, Origin};

const PORT: u16 = 8080;

/// Serve the wall as a live web page, with metrics for Prometheus.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "web")]
pub struct Web {
    /// where to serve (default: 127.0.0.1:8080); a bare port stays on loopback
    #[argh(option, arg_name = "ADDR:PORT", from_str_fn(address))]
    listen: Option<SocketAddr>,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// let anyone who can open the page post as this node
    #[argh(switch)]
    allow_post: bool,

    /// with --allow-post, a scheme and host name under which the page is served; may be repeated
    #[argh(option, arg_name = "URL")]
    origin: Vec<Origin>,
}

fn address(text: &str) -> std::result::Result<SocketAddr, String> {
    listen_address(text, (Ipv4Addr::LOCALHOST, PORT).into())
}

impl Web {
    pub fn execute(self) -> Result<()> {
        let Self { listen, state_dir, allow_post, origin: origins } = self;
        if !allow_post && !origins.is_empty() {
            return Err(Error::new("--origin needs --allow-post: a read-only page takes any name"));
        }
        let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, PORT).into());
        web::run(Options { listen, state_dir, allow_post, origins })
    }
}
