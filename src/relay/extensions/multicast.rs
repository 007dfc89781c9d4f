//! `--multicast`: finds neighbours on a link by sending our Network Hash to a group (section 5).

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::str::FromStr;
use std::time::Duration;

use crate::Instant;
use crate::base::address::link;
use crate::base::random::Random;
use crate::os::error::{Cause, Context, Error, Result};
use crate::os::udp::Socket;
use crate::os::{seed, sys};
use crate::relay::{Extension, Fields, Turn};
use crate::wire::PORT;

/// The group that the specification proposes.
const GROUP: Ipv6Addr = Ipv6Addr::new(0xff12, 0, 0, 0, 0x4eeb, 0x8d51, 0x534e, 0xe69b);

/// The most interfaces. Each needs a place in the node's queue of greetings, which has this many.
const MAX_INTERFACES: usize = 16;
/// The system's limit on an interface's name.
const MAX_NAME: usize = 15;

/// How often the interfaces are looked at. Greetings leave at these times too.
const CHECK: Duration = Duration::from_secs(2);
/// The mean number of checks between two greetings. The spacing starts at one and doubles, because
/// a link that has just come up often loses packets.
const MAX_SPACING: u8 = 16;

/// The name of a network interface, which need not exist yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface(String);

impl FromStr for Interface {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        // The name goes as it is into logs and JSON.
        let is_allowed = |byte: u8| byte.is_ascii_graphic() && !br#"/:,"\"#.contains(&byte);
        if (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(is_allowed) {
            Ok(Self(name.into()))
        } else {
            Err(Error::new("expected the name of one network interface, such as eth0"))
        }
    }
}

/// Keeps the node's socket in the group on some interfaces, and greets the group there.
pub struct Multicast {
    links: Vec<Link>,
    random: Random,
    check_at: Instant,
}

struct Link {
    name: String,
    /// The index under which we joined. An interface that is made again gets another.
    joined: Option<u32>,
    /// Whether the group could be reached at the last check, if there has been one.
    is_up: Option<bool>,
    spacing: u8,
    checks_left: u8,
}

impl Multicast {
    /// Fails if `socket` could not receive what is sent to the group.
    pub fn open(interfaces: &[Interface], socket: &Socket, now: Instant) -> Result<Self> {
        check(interfaces, socket.address())?;
        let mut links: Vec<Link> = Vec::new();
        for Interface(name) in interfaces {
            if links.iter().all(|link| link.name != *name) {
                let name = name.clone();
                links.push(Link { name, joined: None, is_up: None, spacing: 1, checks_left: 0 });
            }
        }
        let looped = socket.io().get_ref().set_multicast_loop_v6(false);
        looped.context("cannot set the socket up for --multicast")?;
        Ok(Self { links, random: Random::new(seed()?), check_at: now })
    }
}

/// Whether a node that listens on `listen` can use these interfaces.
pub fn check(interfaces: &[Interface], listen: SocketAddr) -> Result<()> {
    let distinct = interfaces.iter().enumerate().filter(|&(at, it)| !interfaces[..at].contains(it));
    if distinct.count() > MAX_INTERFACES {
        return Err(Error::new(format_args!(
            "--multicast takes {MAX_INTERFACES} interfaces at most"
        )));
    }
    if listen == (Ipv6Addr::UNSPECIFIED, PORT).into() {
        return Ok(());
    }
    Err(Error::new(format_args!(
        "--multicast needs IPv6 and --listen [::]:{PORT}, but the node listens on {listen}"
    )))
}

impl Extension for Multicast {
    fn poll(&mut self, turn: &mut Turn<'_, '_>) {
        if turn.now < self.check_at {
            return;
        }
        self.check_at = turn.now + self.random.jitter(CHECK);
        for link in &mut self.links {
            if let Some(group) = link.check(turn.socket.io().get_ref(), &mut self.random) {
                turn.node.greet(group);
            }
        }
    }

    fn poll_at(&self) -> Instant {
        self.check_at
    }

    fn finds_neighbours(&self) -> bool {
        true
    }

    fn status(&self, _now: Instant, fields: &mut Fields<'_>) -> fmt::Result {
        fields.object("multicast", |fields| {
            self.links.iter().try_for_each(|link| {
                fields
                    .text(&link.name, &if link.is_up == Some(true) { "joined" } else { "waiting" })
            })
        })
    }
}

impl Link {
    /// Follows the interface, and returns the group if it is due a greeting.
    fn check(&mut self, socket: &UdpSocket, random: &mut Random) -> Option<SocketAddr> {
        self.follow(socket, sys::interface_index(&self.name));
        let group = self.joined.map(|index| SocketAddrV6::new(GROUP, PORT, 0, index).into());
        let group = group.filter(|&group| can_send(group));
        if self.is_up.replace(group.is_some()) != Some(group.is_some()) {
            (self.spacing, self.checks_left) = (1, 0);
            match group {
                Some(_) => log::info!("looking for neighbours on {}", self.name),
                None => log::warn!("waiting for {} to be up with IPv6, for multicast", self.name),
            }
        }
        self.checks_left = self.checks_left.saturating_sub(1);
        if self.checks_left > 0 {
            return None;
        }
        // Nodes that start together, as after a power cut, must not go on greeting together.
        self.checks_left = self.spacing / 2 + 1 + random.below(self.spacing.into()) as u8;
        self.spacing = (self.spacing * 2).min(MAX_SPACING);
        group
    }

    /// Moves our membership to the interface that has the name now.
    fn follow(&mut self, socket: &UdpSocket, index: Option<u32>) {
        // A membership outlives its interface, and a socket has room for only so many. One on a
        // link that was down is made afresh, in case the system forgot it with the addresses.
        if let Some(old) =
            self.joined.take_if(|old| Some(*old) != index || self.is_up == Some(false))
        {
            let _ = socket.leave_multicast_v6(&GROUP, old);
            self.is_up.take_if(|was_up| *was_up);
        }
        if let (None, Some(index)) = (self.joined, index) {
            match socket.join_multicast_v6(&GROUP, index) {
                Ok(()) => self.joined = Some(index),
                Err(error) => {
                    log::debug!("cannot join {GROUP} on {}: {}", self.name, Cause(&error))
                }
            }
        }
    }
}

/// Whether the link is up and has a link-local address that is ready for use. Connecting makes
/// the system choose one, and sends nothing.
fn can_send(group: SocketAddr) -> bool {
    let source = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).and_then(|probe| {
        probe.connect(group)?;
        probe.local_addr()
    });
    source.is_ok_and(|source| link(source).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_no_interface_can_have_are_refused() {
        for name in ["eth0", "enp0s31f6.100", "br-lan"] {
            assert!(name.parse::<Interface>().is_ok(), "{name}");
        }
        for name in ["", "eth0,wlan0", "eth0 wlan0", "ff12::1", "sixteen-letters0", "a\x1b", "a\""]
        {
            assert!(name.parse::<Interface>().is_err(), "{name}");
        }
    }

    #[test]
    fn only_the_ipv6_wildcard_on_the_standard_port_hears_the_group() {
        let check = |listen: &str| check(&[], listen.parse().unwrap());
        assert!(check("[::]:1212").is_ok());
        for listen in ["[::]:1213", "0.0.0.0:1212", "[2001:db8::1]:1212"] {
            assert!(check(listen).unwrap_err().to_string().ends_with(listen));
        }
    }
}
