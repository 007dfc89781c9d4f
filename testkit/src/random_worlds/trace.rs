//! A readable account of one world, on standard output: packets as they are inside the
//! encryption, what becomes of datagrams, and the nodes' log lines.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::net::SocketAddr;

use dazibao::Instant;
use dazibao::wire::extension::{self, Extension};
use dazibao::wire::{self, Tlv};

use super::failure::seconds;
use super::plan::HostId;

thread_local! {
    /// The hosts that are traced, where none means all.
    static HOSTS: RefCell<Option<Vec<HostId>>> = const { RefCell::new(None) };
    static RUNNING: Cell<(Instant, HostId)> = const { Cell::new((Instant::ZERO, 0)) };
}

/// Stands for the world as a whole, whose lines are in every trace.
pub const WORLD: HostId = 0;

/// Traces `hosts`, or all if there are none, while `work` runs on this thread.
pub fn during<T>(hosts: &[HostId], work: impl FnOnce() -> T) -> T {
    let _ = log::set_logger(&Logger);
    log::set_max_level(log::LevelFilter::Trace);
    HOSTS.set(Some(hosts.to_vec()));
    let result = work();
    HOSTS.set(None);
    log::set_max_level(log::LevelFilter::Off);
    result
}

/// Says whose lines follow.
pub fn enter(now: Instant, host: HostId) {
    RUNNING.set((now, host));
}

pub fn running() -> (Instant, HostId) {
    RUNNING.get()
}

pub fn is_on() -> bool {
    let (_, host) = running();
    let is_chosen = |hosts: &Vec<_>| hosts.is_empty() || host == WORLD || hosts.contains(&host);
    HOSTS.with_borrow(|hosts| hosts.as_ref().is_some_and(is_chosen))
}

pub fn line(text: fmt::Arguments<'_>) {
    if is_on() {
        let (now, host) = running();
        let who = if host == WORLD { "==".into() } else { format!("h{host}") };
        println!("{:9.4} {who:>4} {text}", seconds(now));
    }
}

pub fn packet(arrow: &str, remote: SocketAddr, packet: &[u8]) {
    if is_on() {
        let tlvs = Vec::from_iter(wire::parse(packet).into_iter().flatten().map(|tlv| match tlv {
            Ok(tlv) => describe(tlv),
            Err(error) => error.to_string(),
        }));
        let shown = tlvs[..tlvs.len().min(8)].join(", ");
        let rest =
            if tlvs.len() > 8 { format!(", and {} more", tlvs.len() - 8) } else { "".into() };
        line(format_args!("{arrow} {remote} [{}] {shown}{rest}", packet.len()));
    }
}

/// Traces a datagram of the keyed transport that holds no packet.
pub fn transport(arrow: &str, remote: SocketAddr, datagram: &[u8]) {
    let name = match datagram {
        [0xe7, ..] => "Reset",
        [0xe0 | 0xe6, ..] if datagram.len() == dazibao::noise::OVERHEAD => "keepalive",
        [kind @ 0xe1..=0xe5, ..] => {
            ["Beacon", "Hello", "Cookie", "Initiation", "Response"][usize::from(kind - 0xe1)]
        }
        _ => return,
    };
    line(format_args!("{arrow} {remote} ({name})"));
}

fn describe(tlv: Tlv<'_>) -> String {
    match tlv {
        Tlv::NetworkHash(hash) => format!("Hash {:.6}", hash.to_string()),
        Tlv::NodeHash(it) if it.hash.0.starts_with(&it.id.0) => format!("Challenge {}", it.id),
        Tlv::NodeHash(it) => format!("NodeHash {}#{}", it.id, it.seqno),
        Tlv::NodeState(it, data) => format!("State {}#{} of {}", it.id, it.seqno, data.len()),
        Tlv::NodeStateRequest(id) if extension::is_announcement(id) => {
            format!("Announce {:02x}{:02x}", id.0[2], id.0[3])
        }
        Tlv::NodeStateRequest(id) => format!("Request {id}"),
        Tlv::Unknown(kind, body) => match Extension::parse(kind, body) {
            Some(Ok(tlv)) => format!("{:.160}", format!("{tlv:?}")),
            _ => format!("{tlv:?}"),
        },
        _ => format!("{tlv:?}"),
    }
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        is_on()
    }

    fn log(&self, record: &log::Record<'_>) {
        line(format_args!("{}: {}", record.level(), record.args()));
    }

    fn flush(&self) {}
}
