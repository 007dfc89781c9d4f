//! `dazibao-overlay gnutella`.

mod machine;
mod runner;

use std::net::SocketAddrV4;
use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::arguments::listen_address;
use dazibao::os::error::{Error, Result};

use self::runner::Options;
use crate::tcp::{only_ipv4, resolve_peer};

/// Gnutella's customary port, which the reference peer uses too.
const PORT: u16 = 6346;

/// Share keys and search for them in a Gnutella-style network.
#[derive(ArgsInfo, FromArgs)]
#[argh(
    subcommand,
    name = "gnutella",
    note = "A node that serves takes these commands:
query KEY, publish KEY 0xVALUE, neighbours, quit"
)]
pub struct Gnutella {
    /// the IPv4 address and TCP port to listen on
    #[argh(option, arg_name = "addr:port", from_str_fn(local))]
    listen: SocketAddrV4,

    /// a file of keys to publish, one `key 0xVALUE` a line
    #[argh(option, arg_name = "file")]
    keys: Option<PathBuf>,

    /// a node to join; may be given up to 10 times
    #[argh(option, arg_name = "addr:port", from_str_fn(resolve_peer))]
    join: Vec<SocketAddrV4>,

    /// print the hits for this key and exit, with status 1 if there are none
    #[argh(option, arg_name = "key")]
    query: Option<String>,
}

fn local(text: &str) -> std::result::Result<SocketAddrV4, String> {
    let address = listen_address(text, ([0, 0, 0, 0], PORT).into())?;
    only_ipv4([address]).map_err(|error| error.to_string())
}

impl Gnutella {
    pub fn run(self) -> Result<()> {
        let Self { listen, keys, join, query } = self;
        if let Some(far) =
            join.iter().find(|to| listen.ip().is_loopback() && !to.ip().is_loopback())
        {
            return Err(Error::new(format_args!("{far} cannot be joined from a loopback address")));
        }
        match query {
            Some(_) if join.is_empty() && keys.is_none() => {
                Err(Error::new("--query needs a node to ask: give --join"))
            }
            Some(key) => smol::block_on(runner::query(Options { listen, keys, join }, &key)),
            None => smol::block_on(runner::serve(Options { listen, keys, join })),
        }
    }
}
