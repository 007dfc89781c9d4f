//! `dazibao block` and `dazibao unblock`.

use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::os::error::{Error, Result};
use dazibao::relay::control::{Client, Target};

use crate::print;

/// Keep an id off this node's wall, or ignore an address. With no argument, list what is blocked.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "block")]
pub struct Add {
    /// an id or its first digits, an address, or a prefix such as 192.0.2.0/24
    #[argh(positional, arg_name = "ID|ADDRESS[/BITS]")]
    blocks: Vec<Target>,

    /// print the list as a JSON array
    #[argh(switch)]
    json: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Add {
    pub fn execute(self) -> Result<()> {
        let mut client = Client::connect(self.state_dir.as_deref())?;
        if !self.blocks.is_empty() {
            return self.blocks.iter().try_for_each(|&block| smol::block_on(client.block(block)));
        }
        let blocks = smol::block_on(client.blocks())?;
        let written = print::stdout(|out| match self.json {
            true => print::json_array(out, blocks.iter().map(|block| block.json())),
            false => blocks.iter().try_for_each(|block| writeln!(out, "{block}")),
        });
        written.map(drop)
    }
}

/// Undo a block.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "unblock")]
pub struct Remove {
    /// the id, address or prefix, as `dazibao block` lists it
    #[argh(positional, arg_name = "ID|ADDRESS[/BITS]")]
    blocks: Vec<Target>,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Remove {
    pub fn execute(self) -> Result<()> {
        if self.blocks.is_empty() {
            return Err(Error::new("name an id or an address; `dazibao block` lists them"));
        }
        let mut client = Client::connect(self.state_dir.as_deref())?;
        self.blocks.iter().try_for_each(|&block| smol::block_on(client.unblock(block)))
    }
}
