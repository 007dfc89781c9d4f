//! The options of `dazibao run`, and the relay that they describe.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use argh::{ArgsInfo, FromArgs};
use dazibao::base::units;
use dazibao::cli::arguments::listen_address;
use dazibao::node::{Config, MAX_ENTRIES, Pace};
use dazibao::noise::Keys;
use dazibao::os::endpoint::Endpoint;
use dazibao::os::error::{Context, Error, Result};
use dazibao::relay::control::TooLong;
use dazibao::relay::extensions::multicast::{self, Interface, Multicast};
use dazibao::relay::extensions::{DhtRendezvous, PortMap, STUN_PORT, Stun};
use dazibao::relay::state::{Data, Misfit, location};
use dazibao::relay::{self, EventLoop, Options, Report};
use dazibao::wire::{MAX_DATAGRAM, NodeId, PORT};
use log::LevelFilter;

use crate::values::{self, Parsed};

const LISTEN: SocketAddr = SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), PORT);

const REPORT_EVERY: Duration = Duration::from_secs(30);

/// Run a node. On a terminal, it shows entries as they arrive and posts each typed line.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "run")]
pub struct Run {
    /// a TOML file whose keys are these options' names; SIGHUP reloads it
    #[argh(option, arg_name = "FILE")]
    pub config: Option<PathBuf>,

    /// check the options and the file, and exit
    #[argh(switch)]
    pub check: bool,

    /// the address or port to listen on (default [::]:1212, which takes IPv4 too)
    #[argh(option, arg_name = "ADDR:PORT", from_str_fn(listen))]
    listen: Option<SocketAddr>,

    /// a permanent neighbour, on port 1212 unless one is given; may be repeated, or a,b
    #[argh(option, arg_name = "HOST:PORT")]
    peer: Vec<Endpoint>,

    /// what to post, up to 192 bytes; a restart with the same text posts nothing
    #[argh(option, arg_name = "TEXT", from_str_fn(message))]
    message: Option<Data>,

    /// post this machine's load, memory, disk, temperature and uptime, before any other post
    #[argh(switch)]
    report: bool,

    /// the name to report under (default: the host's)
    #[argh(option, arg_name = "NAME", from_str_fn(member_name))]
    name: Option<String>,

    /// how often to report, from 1s to 1d (default 30s)
    #[argh(option, arg_name = "SPAN", from_str_fn(period))]
    report_every: Option<Duration>,

    /// the node's id, as 16 hex digits (default: the saved one, or a random one)
    #[argh(option, arg_name = "HEX16")]
    id: Option<NodeId>,

    /// where the id, the wall and the control socket are (default: $STATE_DIRECTORY,
    /// $XDG_STATE_HOME/dazibao or ~/.local/state/dazibao)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// make the wall private, with the keys in this file: the first is used and all are accepted;
    /// SIGHUP reloads it
    #[argh(option, arg_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// the most entries to accept, up to 65535 (default 16384)
    #[argh(option, arg_name = "N", from_str_fn(max_entries))]
    max_entries: Option<usize>,

    /// bytes a second to each neighbour, such as 100k, or "unlimited" (default "auto": from the
    /// size of the wall)
    #[argh(option, arg_name = "BYTES_PER_S", from_str_fn(rate))]
    rate: Option<Pace>,

    /// bytes that a neighbour may be sent at once, at least 1024 (default 16384)
    #[argh(option, arg_name = "BYTES", from_str_fn(burst))]
    burst: Option<u32>,

    /// find neighbours on this interface's link, by IPv6 multicast; may be repeated
    #[argh(option, arg_name = "IFACE")]
    multicast: Vec<Interface>,

    /// ask the default gateway, by PCP or NAT-PMP, to forward our port and to open its IPv6
    /// firewall
    #[argh(switch)]
    port_map: bool,

    /// learn our public address from this STUN server, on port 3478 unless one is given
    #[argh(option, arg_name = "HOST:PORT", from_str_fn(stun))]
    stun: Option<Endpoint>,

    /// meet the nodes that give the same name, through BitTorrent's DHT; without a key, a name is no secret
    #[argh(option, arg_name = "NAME", from_str_fn(rendezvous_name))]
    rendezvous: Option<String>,

    /// a DHT node to start from, needed until some have been saved; may be repeated
    #[argh(option, arg_name = "HOST:PORT", from_str_fn(dht_node))]
    dht_bootstrap: Vec<Endpoint>,

    /// answer malformed packets with a Warning
    #[argh(switch)]
    send_warnings: bool,

    /// give the kernel one datagram at a time, so that captures on this host show what is sent
    #[argh(switch)]
    no_gso: bool,

    /// log more; twice, log every packet
    #[argh(switch, short = 'v')]
    verbose: u8,

    /// log only warnings and errors
    #[argh(switch, short = 'q')]
    quiet: bool,
}

impl Run {
    /// Makes the checks that concern several options, and need neither the disk nor the network.
    pub fn validate(&self) -> Result<()> {
        if self.rendezvous.is_none() && !self.dht_bootstrap.is_empty() {
            return Err(Error::new("--dht-bootstrap is of no use without --rendezvous NAME"));
        }
        match (self.report()?, &self.message) {
            (Some(report), Some(message)) => {
                Misfit::check(message, report.room()).context("cannot use --message")?;
            }
            // A warning, so that `report = false` alone turns the reports off.
            (None, _) if self.name.is_some() || self.report_every.is_some() => {
                log::warn!("--name and --report-every are of no use without --report");
            }
            _ => {}
        }
        relay::distinct_peers(&self.peer)?;
        if self.port_map {
            PortMap::check(self.listen.unwrap_or(LISTEN))?;
        }
        if !self.multicast.is_empty() {
            multicast::check(&self.multicast, self.listen.unwrap_or(LISTEN))?;
        }
        Ok(())
    }

    /// Opens the relay, with the extensions that the options ask for.
    pub fn open(&self, keys: Option<Keys>) -> Result<Box<EventLoop<'static>>> {
        let mut relay = EventLoop::open(&self.options(keys)?, |config| self.configure(config))?;
        self.add_extensions(&mut relay)?;
        Ok(relay)
    }

    /// Gives a running relay the options that can change without a restart.
    pub fn reconfigure(&self, relay: &mut EventLoop) -> Result<()> {
        let mut config = Config::new(relay.node().id(), [0; 32]);
        self.configure(&mut config);
        let (message, report) = (self.message.as_ref(), self.report()?);
        relay.reconfigure(&self.peer, message, report.as_ref(), config.pace, config.burst)
    }

    fn report(&self) -> Result<Option<Report>> {
        let period = self.report_every.unwrap_or(REPORT_EVERY);
        self.report.then(|| Report::new(self.name.as_deref(), period)).transpose()
    }

    fn add_extensions(&self, relay: &mut EventLoop) -> Result<()> {
        let now = relay.now();
        if !self.multicast.is_empty() {
            relay.add(Box::new(Multicast::open(&self.multicast, relay.socket(), now)?))?;
        }
        if self.port_map {
            let port_map = PortMap::open(relay.socket().address(), relay.store(), now)?;
            relay.add(Box::new(port_map))?;
        }
        if let Some(server) = self.stun.clone() {
            relay.add(Box::new(Stun::new(server, relay.socket(), now)?))?;
        }
        if let Some(name) = &self.rendezvous {
            let rendezvous = DhtRendezvous::open(name, &self.dht_bootstrap, relay)?;
            relay.add(Box::new(rendezvous))?;
        }
        Ok(())
    }

    pub fn log_level(&self) -> LevelFilter {
        match self.verbose {
            0 if self.quiet => LevelFilter::Warn,
            0 => LevelFilter::Info,
            1 => LevelFilter::Debug,
            _ => LevelFilter::Trace,
        }
    }

    fn options(&self, keys: Option<Keys>) -> Result<Options> {
        let listen = self.listen.unwrap_or(LISTEN);
        let defaults = Options::new(listen, location::for_node(self.state_dir.as_deref())?);
        Ok(Options {
            peers: self.peer.clone(),
            id: self.id,
            message: self.message.clone(),
            report: self.report()?,
            keys,
            gso: !self.no_gso,
            ..defaults
        })
    }

    fn configure(&self, config: &mut Config) {
        config.max_entries = self.max_entries.unwrap_or(config.max_entries);
        config.pace = self.rate.unwrap_or(config.pace);
        config.burst = self.burst.unwrap_or(config.burst);
        config.send_warnings = self.send_warnings;
    }
}

fn listen(text: &str) -> Parsed<SocketAddr> {
    listen_address(text, LISTEN)
}

fn stun(text: &str) -> Parsed<Endpoint> {
    Endpoint::parse(text, Some(STUN_PORT)).map_err(|error| error.to_string())
}

fn rendezvous_name(text: &str) -> Parsed<String> {
    if text.is_empty() { Err("the name is empty".into()) } else { Ok(text.into()) }
}

fn member_name(text: &str) -> Parsed<String> {
    Report::check_name(text).map(|()| text.into()).map_err(|error| error.to_string())
}

fn period(text: &str) -> Parsed<Duration> {
    let period = units::span(text).filter(|period| (1..=86_400).contains(&period.as_secs()));
    period.ok_or("expected whole seconds from 1s to 1d, such as 30s or 5m".into())
}

fn dht_node(text: &str) -> Parsed<Endpoint> {
    Endpoint::parse(text, None).map_err(|error| error.to_string())
}

fn message(text: &str) -> Parsed<Data> {
    Data::from_slice(text.as_bytes()).map_err(|_| TooLong(text.len()).to_string())
}

fn max_entries(text: &str) -> Parsed<usize> {
    values::number(text, 1, MAX_ENTRIES as u32).map(|count| count as usize)
}

fn rate(text: &str) -> Parsed<Pace> {
    match text {
        "auto" => Ok(Pace::Auto),
        "unlimited" => Ok(Pace::Unlimited),
        _ => values::bytes(text.strip_suffix("/s").unwrap_or(text), 1)
            .map(Pace::Fixed)
            .map_err(|error| error + ", \"auto\" or \"unlimited\""),
    }
}

fn burst(text: &str) -> Parsed<u32> {
    values::bytes(text, MAX_DATAGRAM as u32)
}
