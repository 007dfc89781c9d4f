//! Runs one address family's [`Mapper`] on sockets of its own, and tells it where the gateway is.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::task::Context;
use std::time::Duration;
use std::{fmt, io};

use async_io::Async;
use log::Level;
use rustix::net::{AddressFamily, SocketType, sockopt};

use super::gateway;
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::nat::MAX_REQUEST;
use crate::nat::mapper::{CLIENT_PORT, Mapper, Status};
use crate::os::error::{Cause, Context as _, Result};
use crate::os::stream::became_readable;
use crate::os::{seed, udp};
use crate::relay::Fields;

/// How often the route is looked up. That takes a few system calls, and misses no lasting change.
const ROUTE_CHECK: Duration = Duration::from_secs(2);

/// Datagrams read from each socket in one turn. A gateway sends one at a time.
const READS: usize = 8;

/// One byte more than a PCP message may have, so that a longer one is seen to be.
const MAX_REPLY: usize = 1101;

const LOG_LINES: Rate = Rate::every(Duration::from_secs(60), 10);

/// What differs between the two address families.
struct Family {
    /// The socket address that hears a gateway's announcements.
    announcements: SocketAddr,
    /// The object in `status`.
    field: &'static str,
    /// How a failure is logged. Few IPv6 firewalls know PCP, so that is no warning.
    failure: (Level, &'static str),
    no_gateway: &'static str,
    silent: &'static str,
}

/// Announcements go to all hosts, and a client binds that group alone (RFC 6886, section 3.2.1).
static IPV4: Family = Family {
    announcements: SocketAddr::new(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1)), CLIENT_PORT),
    field: "port_map",
    failure: (Level::Warn, "no port mapping"),
    no_gateway: "there is no default IPv4 gateway",
    silent: "the gateway answers neither PCP nor NAT-PMP",
};

/// Announcements go to ff02::1. Binding that would tie the socket to one interface.
static IPV6: Family = Family {
    announcements: SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), CLIENT_PORT),
    field: "ipv6_firewall",
    failure: (Level::Info, "no IPv6 firewall was opened"),
    no_gateway: "there is no route to the IPv6 internet",
    silent: "the gateway does not answer PCP",
};

/// Holds a mapping of the node's port on the default gateway of one address family.
pub struct Mapping {
    family: &'static Family,
    mapper: Mapper,
    /// The address that the node listens on, which may be unspecified.
    source: IpAddr,
    requests: Async<UdpSocket>,
    announcements: Async<UdpSocket>,
    /// Whether `announcements` is bound. A client that does not share the port may hold it.
    is_listening: bool,
    check_at: Instant,
    logged: Status,
    log_lines: Bucket,
}

impl Mapping {
    pub fn open(listen: SocketAddr, secret: [u8; 32], now: Instant) -> Result<Self> {
        let (source, family) = (listen.ip(), if listen.is_ipv4() { &IPV4 } else { &IPV6 });
        gateway::find(source).context("--port-map cannot ask the system for its routes")?;
        let requests = Async::<UdpSocket>::bind((source, 0)).context(NO_SOCKET)?;
        let announcements = shared_socket(family.announcements).context(NO_SOCKET)?;
        let bound = rustix::net::bind(&announcements, &family.announcements).inspect_err(|error| {
            let address = family.announcements;
            log::warn!("cannot listen on {address} for the gateway's restarts yet: {error}");
        });
        Ok(Self {
            family,
            mapper: Mapper::new(listen.port(), secret, seed()?),
            source,
            requests,
            announcements,
            is_listening: bound.is_ok(),
            check_at: now,
            logged: Status::Asking,
            log_lines: Bucket::FULL,
        })
    }

    /// The socket on which the gateway answers.
    pub fn socket(&self) -> &Async<UdpSocket> {
        &self.requests
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, now: Instant) {
        if self.check_at <= now {
            self.check_network(now);
        }
        for socket in [&self.requests, &self.announcements] {
            if became_readable(socket, cx) {
                drain(socket.get_ref(), now, &mut self.mapper);
            }
        }
        self.transmit(now);
        self.log_change(now);
    }

    pub fn poll_at(&self) -> Instant {
        self.check_at.min(self.mapper.poll_at())
    }

    pub fn status(&self, fields: &mut Fields<'_>) -> fmt::Result {
        let (mapping, trouble) = match self.mapper.status() {
            Status::Mapped { protocol, external } => (Some((protocol.as_str(), external)), None),
            Status::Asking => (None, None),
            status => (None, Some(Trouble(self.family, status))),
        };
        let (protocol, external) = mapping.unzip();
        fields.object(self.family.field, |fields| {
            fields.text_or_null("gateway", self.mapper.path().map(|path| path.gateway.ip()))?;
            fields.text_or_null("protocol", protocol)?;
            fields.text_or_null("address", external)?;
            fields.text_or_null("error", trouble)
        })
    }

    /// Begins to give the mapping back.
    pub fn release(&mut self, now: Instant) {
        self.mapper.release(now);
    }

    /// Goes on giving it back. Returns when to call again, unless that is over.
    pub fn poll_release(&mut self, now: Instant) -> Option<Instant> {
        drain(self.requests.get_ref(), now, &mut self.mapper);
        self.transmit(now);
        Some(self.mapper.poll_at()).filter(|&at| at != Instant::MAX)
    }

    fn check_network(&mut self, now: Instant) {
        // Checks were missed, so the machine was suspended. It may have missed an announcement, or
        // woken on another network with the same addresses: that is as if the route had been lost.
        if now.since(self.check_at) > 5 * ROUTE_CHECK {
            self.mapper.handle_path(now, None);
        }
        self.check_at = now + ROUTE_CHECK;
        // Failing to ask, for want of a descriptor, says nothing of the gateway.
        if let Ok(path) = gateway::find(self.source) {
            self.mapper.handle_path(now, path);
        }
        self.is_listening = self.is_listening
            || rustix::net::bind(&self.announcements, &self.family.announcements).is_ok();
    }

    fn transmit(&mut self, now: Instant) {
        let mut buffer = [0; MAX_REQUEST];
        while let Some((path, len)) = self.mapper.poll_transmit(now, &mut buffer) {
            // Left to itself, the system would write to a link-local gateway from a link-local
            // address. To the mapper, an error is one more lost datagram.
            let (socket, request) = (self.requests.get_ref(), &buffer[..len]);
            if let Err(error) = udp::send_from(socket, request, path.client, path.gateway) {
                log::debug!("cannot send to the gateway {}: {}", path.gateway, Cause(&error));
            }
        }
    }

    fn log_change(&mut self, now: Instant) {
        let status = self.mapper.status();
        if status == self.logged || status == Status::Asking || !self.log_lines.take(LOG_LINES, now)
        {
            return;
        }
        self.logged = status;
        if let Status::Mapped { protocol, external } = status {
            log::info!("the gateway maps {external} to this node, by {}", protocol.as_str());
        } else {
            let (level, failure) = self.family.failure;
            log::log!(level, "{failure}: {}", Trouble(self.family, status));
        }
    }
}

const NO_SOCKET: &str = "cannot open a socket for --port-map";

/// A socket that can share `address` with the host's other clients (RFC 6886, section 3.2.1).
/// Linux allows that only if all have set the same one of the two options, so it sets both.
fn shared_socket(address: SocketAddr) -> io::Result<Async<UdpSocket>> {
    let family = if address.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
    let socket = rustix::net::socket(family, SocketType::DGRAM, None)?;
    rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
    sockopt::set_socket_reuseaddr(&socket, true)?;
    sockopt::set_socket_reuseport(&socket, true)?;
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, true)?;
    }
    Async::new(socket.into())
}

fn drain(socket: &UdpSocket, now: Instant, mapper: &mut Mapper) {
    let mut buffer = [0; MAX_REPLY];
    for _ in 0..READS {
        let Ok((len, from)) = socket.recv_from(&mut buffer) else { return };
        mapper.handle_datagram(now, from, &buffer[..len]);
    }
}

/// Why there is no mapping.
struct Trouble(&'static Family, Status);

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.1 {
            Status::NoGateway => f.write_str(self.0.no_gateway),
            Status::Refused(refusal) => write!(f, "the gateway refuses: {refusal}"),
            _ => f.write_str(self.0.silent),
        }
    }
}
