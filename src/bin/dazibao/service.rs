//! Runs a relay as a service: the executor, signals, and systemd's sd_notify(3).

use std::ffi::OsStr;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use async_io::Timer;
use async_signal::{Signal, Signals};
use dazibao::cli::arguments::Setting;
use dazibao::cli::text_file;
use dazibao::node::{MAX_ENTRIES, Storage};
use dazibao::os::error::{Cause, Context, Result};
use dazibao::os::{logger, room, sys};
use dazibao::relay::EventLoop;
use smol::LocalExecutor;
use smol::channel::{Sender, bounded};
use smol::future::FutureExt;
use smol::stream::StreamExt;

use crate::config::Sources;
use crate::hangup::Hangup;
use crate::keys;
use crate::print::say;
use crate::reload::{Reloaded, Reloader};
use crate::run::Run;
use crate::terminal::Terminal;

/// The signals that the process has caught.
struct Caught {
    signals: Signals,
    hangup: Hangup,
}

/// What interrupts the relay's loop.
enum Event {
    Stop,
    Reload(Box<Result<Reloaded>>),
}

/// Carries out `dazibao run`. `flags` are those that `run` was read from, which a
/// configuration file adds to.
pub fn execute(run: Run, flags: Vec<Setting>) -> Result<()> {
    let sources = Sources { file: run.config, flags };
    let at_start = sources.load()?;
    let keys = keys::given(at_start.run.key_file.as_deref())?;
    match &sources.file {
        Some(path) if run.check => {
            return say(format_args!("{} is valid", text_file::name(path)));
        }
        None if run.check => return say("the options are valid"),
        _ => {}
    }
    let signals = prepare()?;
    logger::install(at_start.run.log_level());
    let mut relay = at_start.run.open(keys)?;
    serve(&mut relay, signals, &Reloader::new(sources, at_start))
}

/// Sets the process up for a relay, before any thread starts. SIGTERM, SIGINT and SIGHUP are caught
/// from now on, so that one that comes during start-up waits.
fn prepare() -> Result<Caught> {
    sys::keep_memory_small();
    sys::survive_file_size_limit();
    room::check_for_reactor(size_of::<Storage<MAX_ENTRIES>>())?;
    let hangup = Hangup::new();
    let signals = Signals::new([Signal::Term, Signal::Int, Signal::Hup]);
    Ok(Caught { signals: signals.context("cannot catch signals")?, hangup })
}

impl Caught {
    /// Waits for a reason to stop, and meanwhile passes on each request for a reload.
    async fn until_stop(mut self, requests: Sender<()>) {
        loop {
            let closed = async {
                self.hangup.wait().await;
                None
            };
            match self.signals.next().or(closed).await {
                // One request that waits stands for any number.
                Some(Ok(Signal::Hup)) if !self.hangup.on_signal() => _ = requests.try_send(()),
                _ => return,
            }
        }
    }
}

/// Runs `relay` on this thread until it is told to stop, and has saved its state.
fn serve(relay: &mut EventLoop, signals: Caught, reloader: &Reloader) -> Result<()> {
    logger::never_wait();
    // A client, its post, a save of the wall and a name look-up may all need a descriptor at once.
    room::check(4, 1 << 20)?;
    log::info!("node {} is listening on {}", relay.node().id(), relay.socket().address());
    if let Some(terminal) = Terminal::open(relay.node().wall()) {
        relay.add(Box::new(terminal))?;
    }

    let manager = Manager::from_environment();
    let ((request, requests), (event, events)) = (bounded(1), bounded(1));
    let executor = LocalExecutor::new();
    // Tasks of their own, so that the loop does not ask the system for signals at every turn.
    let _stop = executor.spawn(async {
        signals.until_stop(request).await;
        event.send(Event::Stop).await
    });
    let _reload = executor.spawn(async {
        while requests.recv().await.is_ok() {
            let _ = event.send(Event::Reload(Box::new(reloader.read().await))).await;
        }
    });
    // It shares the loop's thread, so it falls silent if the loop hangs.
    let _watchdog = watchdog_period().map(|period| {
        executor.spawn(Timer::interval(period).for_each(|_| manager.notify("WATCHDOG=1")))
    });
    manager.notify("READY=1");
    smol::block_on(executor.run(async {
        while let Some(Ok(Event::Reload(read))) = relay.run_until(events.recv()).await {
            reloader.apply(*read, relay);
        }
        log::info!("stopping");
        manager.notify("STOPPING=1");
        relay.close().await
    }))
}

/// The service manager, if one is listening.
struct Manager(Option<(UnixDatagram, SocketAddr)>);

impl Manager {
    fn from_environment() -> Self {
        let name = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        Self(name.and_then(|name| {
            Self::open(&name)
                .inspect_err(|error| log::warn!("cannot use NOTIFY_SOCKET: {error}"))
                .ok()
        }))
    }

    fn open(name: &OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
        let address = match name.as_encoded_bytes() {
            #[cfg(target_os = "linux")]
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            _ => SocketAddr::from_pathname(name),
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok((socket, address?))
    }

    fn notify(&self, state: &str) {
        if let Some((socket, address)) = &self.0
            && let Err(error) = socket.send_to_addr(state.as_bytes(), address)
        {
            log::debug!("cannot tell the service manager {state}: {}", Cause(&error));
        }
    }
}

/// A third of the watchdog's time-out, so that one lost message is harmless.
fn watchdog_period() -> Option<Duration> {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == std::process::id().into());
    let micros = number("WATCHDOG_USEC").filter(|&micros| micros > 0 && is_ours)?;
    Some(Duration::from_micros(micros.div_ceil(3)))
}
