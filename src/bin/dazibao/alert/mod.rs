//! `dazibao alert`.
//!
//! The loop here reads the node once a second. [`watcher`] decides from those readings what is to
//! be told, and [`queue`] when to run the command for it. Both work on virtual time too.

mod command;
mod queue;
mod watcher;

#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use argh::{ArgsInfo, FromArgs};
use async_io::Timer;
use async_signal::{Signal, Signals};
use dazibao::os::clock::Clock;
use dazibao::os::error::{Context, Error, Result};
use dazibao::relay::control::Client;
use smol::future::FutureExt;
use smol::stream::StreamExt;

use crate::contact::Neighbour;
use command::Runner;
use watcher::{Reading, Watcher};

/// The bounds of the pause between two readings.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

/// A pause is this many times as long as the reading before it, so a large wall is read less often.
const PAUSE_PER_READING: u32 = 20;

/// A reading that takes longer is dropped: the node hangs, or the machine has slept meanwhile.
const PATIENCE: Duration = Duration::from_secs(5);

/// Run a command when a member goes down, and when it is back.
#[derive(ArgsInfo, FromArgs)]
#[argh(
    subcommand,
    name = "alert",
    note = "The command is run without a shell. Its environment has DAZIBAO_NAME, DAZIBAO_ID, \
    DAZIBAO_TEXT and DAZIBAO_STATE, which is down, up, or alone if this node is cut off."
)]
pub struct Alert {
    /// the command and its arguments, after --
    #[argh(positional, arg_name = "COMMAND")]
    command: Vec<String>,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Alert {
    pub fn execute(self) -> Result<()> {
        let runner = Runner::new(self.command)?;
        let link = Link { state_dir: self.state_dir, client: None, complaint: None };
        let mut signals =
            Signals::new([Signal::Term, Signal::Int]).context("cannot catch signals")?;
        let stopped = async { _ = signals.next().await };
        smol::block_on(stopped.or(async { match watch(link, runner).await {} }));
        Ok(())
    }
}

async fn watch(mut link: Link, mut runner: Runner) -> Infallible {
    let clock = Clock::start();
    let mut watcher = Watcher::new(clock.now());
    loop {
        let began = clock.now();
        let reading = link.read().await;
        let took = clock.now().since(began);
        for notice in watcher.observe(began, reading.filter(|_| took < PATIENCE).as_ref()) {
            log::info!("{notice}");
            runner.push(notice);
        }
        let pause = (took * PAUSE_PER_READING).clamp(PAUSES.0, PAUSES.1);
        runner.run_until(clock, clock.now() + pause).await;
    }
}

/// The way to the node, through any number of its restarts.
struct Link {
    state_dir: Option<PathBuf>,
    client: Option<Client>,
    /// Why the node cannot be read, as it was last logged.
    complaint: Option<String>,
}

impl Link {
    async fn read(&mut self) -> Option<Reading> {
        let was_connected = self.client.is_some();
        let give_up = async {
            Timer::after(PATIENCE).await;
            Err(Error::new("it does not answer"))
        };
        let reading = self.ask().or(give_up).await;
        let complaint = reading.as_ref().err().map(Error::to_string);
        match &complaint {
            None if !was_connected => log::info!("watching the node's members"),
            Some(why) if complaint != self.complaint => log::warn!("waiting for the node: {why}"),
            _ => {}
        }
        self.complaint = complaint;
        reading.ok()
    }

    /// Keeps the connection only if it has worked.
    async fn ask(&mut self) -> Result<Reading> {
        let connect = || Client::connect(self.state_dir.as_deref());
        let mut client = self.client.take().map_or_else(connect, Ok)?;
        let status = client.status().await?;
        // The neighbours vouch for the wall, so it must be read after them.
        let neighbours = Neighbour::all(&client.peers().await?);
        let wall = client.wall().await?;
        self.client = Some(client);
        Ok(Reading { uptime: status.uptime, is_alone: status.alone.is_some(), neighbours, wall })
    }
}
