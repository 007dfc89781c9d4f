//! A node for the Dazibao protocol, and the commands that talk to it.

mod alert;
mod bench;
mod block;
mod completions;
mod config;
mod contact;
mod decode;
mod dump;
mod erase;
mod hangup;
mod input;
mod keys;
mod members;
mod peers;
mod post;
mod print;
mod reload;
mod run;
mod service;
mod status;
mod stop;
mod terminal;
mod tools;
mod unanswered;
mod values;
mod wall;
mod web;

use std::process::ExitCode;

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::arguments::{self, Setting};
use dazibao::os::error::Result;
use dazibao::os::{error, logger};
use log::LevelFilter;

/// A shared wall: every node posts 192 bytes, and passes on everyone else's.
#[derive(ArgsInfo, FromArgs)]
struct Arguments {
    /// print the version
    #[argh(switch, short = 'V', long = "version")]
    _version: bool,

    #[argh(subcommand)]
    command: Command,
}

#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand)]
#[allow(clippy::large_enum_variant)] // There is only ever one.
enum Command {
    Run(run::Run),
    Post(post::Post),
    Wall(wall::Wall),
    Members(members::Members),
    Alert(alert::Alert),
    Peers(peers::Peers),
    Status(status::Status),
    Erase(erase::Erase),
    Block(block::Add),
    Unblock(block::Remove),
    Stop(stop::Stop),
    Keygen(keys::Keygen),
    Dump(dump::Dump),
    Decode(decode::Decode),
    Bench(bench::Bench),
    Web(web::command::Web),
    Completions(completions::Completions),
}

impl Command {
    fn execute(self, flags: Vec<Setting>) -> Result<()> {
        match self {
            Self::Run(command) => service::execute(command, flags),
            Self::Post(command) => command.execute(),
            Self::Wall(command) => command.execute(),
            Self::Members(command) => command.execute(),
            Self::Alert(command) => command.execute(),
            Self::Peers(command) => command.execute(),
            Self::Status(command) => command.execute(),
            Self::Erase(command) => command.execute(),
            Self::Block(command) => command.execute(),
            Self::Unblock(command) => command.execute(),
            Self::Stop(command) => command.execute(),
            Self::Keygen(command) => command.execute(),
            Self::Dump(command) => command.execute(),
            Self::Decode(command) => command.execute(),
            Self::Bench(command) => command.execute(),
            Self::Web(command) => command.execute(),
            Self::Completions(command) => command.execute(),
        }
    }
}

fn main() -> ExitCode {
    // The services share one user, and the sandbox of each hides what the others can read.
    dazibao::os::sys::forbid_inspection();
    logger::install(LevelFilter::Info);
    error::conclude(arguments::from_env("dazibao").and_then(|parsed| match parsed {
        Some((Arguments { command, .. }, flags)) => command.execute(flags),
        None => Ok(()),
    }))
}
