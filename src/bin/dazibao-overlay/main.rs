//! The protocols that live beside Dazibao, one subcommand each.

mod console;
mod dht;
mod either;
mod gnutella;
mod hello;
mod key_file;
mod keys;
mod seen;
mod servent;
mod stream;
mod tcp;

use std::path::PathBuf;
use std::process::ExitCode;

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::arguments::from_env;
use dazibao::os::error::Result;
use dazibao::os::{error, logger};
use log::LevelFilter;

/// Peer-to-peer protocols related to Dazibao.
#[derive(ArgsInfo, FromArgs)]
struct Arguments {
    /// log more of what peers do
    #[argh(switch, short = 'v')]
    verbose: bool,

    /// print the version
    #[argh(switch, short = 'V', long = "version")]
    _version: bool,

    #[argh(subcommand)]
    command: Command,
}

#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand)]
enum Command {
    Dht(dht::Dht),
    Hello(hello::Hello),
    Gnutella(gnutella::Gnutella),
    Servent(servent::Servent),
    Client(servent::Client),
}

/// Under the names that the servent's specification gives them, two subcommands are programs.
fn command() -> Result<Option<Command>> {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    Ok(match program.file_name().and_then(|name| name.to_str()) {
        Some(name @ "TP3node") => from_env(name)?.map(|(servent, _)| Command::Servent(servent)),
        Some(name @ "TP3client") => from_env(name)?.map(|(client, _)| Command::Client(client)),
        _ => from_env("dazibao-overlay")?.map(|(Arguments { verbose, command, .. }, _)| {
            logger::install(if verbose { LevelFilter::Debug } else { LevelFilter::Info });
            command
        }),
    })
}

fn main() -> ExitCode {
    logger::install(LevelFilter::Info);
    error::conclude(command().and_then(|command| match command {
        Some(Command::Dht(command)) => command.run(),
        Some(Command::Hello(command)) => command.run(),
        Some(Command::Gnutella(command)) => command.run(),
        Some(Command::Servent(command)) => command.run(),
        Some(Command::Client(command)) => command.run(),
        None => Ok(()),
    }))
}
