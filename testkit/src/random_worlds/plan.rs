//! The description of a world. Hosts keep their numbers when others are taken away, and with them
//! their addresses, ids and random numbers.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use dazibao::base::random::Random;
use dazibao::wire::NodeId;

use crate::world::{Fault, nat, secs};

/// Room for every entry of any world.
pub const ROOMY: usize = 1024;

/// A host's number, from 1. It is the last byte of its addresses and the last of its id.
pub type HostId = u8;

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub seed: u64,
    pub keyed: bool,
    /// By the number of their first host.
    pub lans: BTreeMap<HostId, Lan>,
    pub hosts: BTreeMap<HostId, Host>,
    /// What happens, and how long after the beginning.
    pub events: Vec<(Duration, Event)>,
    pub load: Load,
    /// Loss, reordering and the loss of all long datagrams are faults, and end with the others.
    pub loss_percent: u8,
    pub jitter: Duration,
    pub drops_long: bool,
    /// Whether the world runs on for the half hour after which nothing may be left over.
    pub has_tail: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lan {
    pub nat: Option<nat::Kind>,
    /// Whether the NAT lets its own hosts reach its public address.
    pub hairpin: bool,
    /// To the middle of the Internet, one way.
    pub delay: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub lan: HostId,
    /// `None` for one of our nodes.
    pub base: Option<BasePeer>,
    pub starts_at: Duration,
    /// A visitor leaves for good after this long.
    pub stay: Option<Duration>,
    pub has_ipv6: bool,
    pub has_second_uplink: bool,
    pub multicast: bool,
    /// Given with `--peer`.
    pub peers: Vec<(HostId, Face)>,
    /// Saved by an earlier run.
    pub contacts: Vec<(HostId, Face)>,
    /// Which of the world's old entries, whose authors are gone, it has saved.
    pub saved: Range<u16>,
    /// Whether it posts when it first starts. If not, its entry is blank.
    pub posts: bool,
    pub capacity: usize,
    pub blocks: Vec<HostId>,
    /// The last step of a key rotation that it takes.
    pub last_step: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BasePeer {
    pub faults: Vec<Fault>,
    /// The time between its Network Hashes.
    pub period: Duration,
}

/// One of the addresses of a host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Face {
    /// Its own IPv4 address, which is private behind a NAT.
    Ipv4,
    SecondUplink,
    Ipv6,
    /// The public address of its NAT, with the customary port.
    Router,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Post(HostId),
    Sleep(HostId, Duration),
    /// The host is off for this long.
    Crash(HostId, Duration, Survives),
    /// These hosts are cut off from the others.
    Partition(Vec<HostId>, Duration),
    /// The default route moves to the other uplink.
    MoveRoute(HostId),
    /// The host's NAT forgets its flows.
    RebootRouter(HostId),
    /// Every host takes this step of a key rotation, from 1 to 3, unless it misses it.
    Rotate(u8),
    /// The host names to a neighbour an address at which there is nobody.
    NameNobody(HostId),
    /// The first host erases the entry of the second.
    Erase(HostId, HostId),
    /// The host erases these of the world's old entries.
    EraseOld(HostId, Range<u16>),
    /// The host is sent this many requests, from that many forged addresses in turn.
    Forge {
        target: HostId,
        requests: u8,
        addresses: u8,
    },
}

/// What a node finds in its state folder after a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Survives {
    Everything,
    /// Its id and its post, which are saved at once, but only the wall and contacts of its last start.
    Post,
    /// What it last started with, and the knowledge that it has made posts without saving them.
    LastStart,
    Id,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    Quiet,
    /// Each of our nodes posts a line like `host=3 every=30s`, as often as that says.
    Reports,
    /// Somebody posts at this gap, from shortly before the faults end.
    Busy(Duration),
}

/// The longest that a host takes to follow a step of a rotation, and that a forger goes on.
pub const EVENT_SPREAD: Duration = secs(10);

impl Event {
    /// The host that it happens to, if there is one.
    pub fn host(&self) -> Option<HostId> {
        match *self {
            Self::Post(host)
            | Self::Sleep(host, _)
            | Self::Crash(host, ..)
            | Self::MoveRoute(host)
            | Self::RebootRouter(host)
            | Self::NameNobody(host)
            | Self::Erase(host, _)
            | Self::EraseOld(host, _)
            | Self::Forge { target: host, .. } => Some(host),
            Self::Partition(..) | Self::Rotate(_) => None,
        }
    }

    fn span(&self) -> Duration {
        match *self {
            Self::Sleep(_, span) | Self::Crash(_, span, _) | Self::Partition(_, span) => span,
            Self::Rotate(_) | Self::Forge { .. } => EVENT_SPREAD,
            _ => Duration::ZERO,
        }
    }
}

impl Host {
    /// One of our nodes, which knows nobody.
    pub fn plain(lan: HostId) -> Self {
        Self {
            lan,
            base: None,
            starts_at: Duration::ZERO,
            stay: None,
            has_ipv6: false,
            has_second_uplink: false,
            multicast: false,
            peers: Vec::new(),
            contacts: Vec::new(),
            saved: 0..0,
            posts: true,
            capacity: ROOMY,
            blocks: Vec::new(),
            last_step: 3,
        }
    }

    /// Whether it is one of ours, with no block and room for every entry.
    pub fn takes_everything(&self) -> bool {
        self.base.is_none() && self.blocks.is_empty() && self.capacity == ROOMY
    }

    pub fn faults(&self) -> &[Fault] {
        self.base.as_ref().map_or(&[], |base| &base.faults)
    }
}

impl Plan {
    /// When every host has started and the last fault has ended.
    pub fn calm_after(&self) -> Duration {
        let hosts = self.hosts.values().map(|host| host.starts_at + host.stay.unwrap_or_default());
        let events = self.events.iter().map(|(at, event)| *at + event.span());
        let is_rough = self.loss_percent > 0 || !self.jitter.is_zero() || self.drops_long;
        hosts.chain(events).max().unwrap_or_default() + secs(if is_rough { 30 } else { 1 })
    }

    pub fn lan_of(&self, host: HostId) -> &Lan {
        &self.lans[&self.hosts[&host].lan]
    }

    /// The time that a datagram takes from one LAN to another, or across one.
    pub fn delay(&self, from: HostId, to: HostId) -> Duration {
        match from == to {
            true => Duration::from_micros(500),
            false => self.lans[&from].delay + self.lans[&to].delay,
        }
    }

    /// Random numbers for one `purpose`, which do not depend on the rest of the plan.
    pub fn random(&self, purpose: &str, number: u16) -> Random {
        let mut key = [0; 32];
        let bytes = self.seed.to_le_bytes().into_iter().chain(number.to_le_bytes());
        key.iter_mut().zip(bytes.chain(purpose.bytes())).for_each(|(to, from)| *to = from);
        Random::new(key)
    }

    pub fn id(&self, host: HostId) -> NodeId {
        let mut id = self.random("id", host.into()).bytes::<8>();
        id[7] = host;
        NodeId(id)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let wall = if self.keyed { "keyed" } else { "open" };
        write!(f, "  {wall}, {:?}, calm after {:?}", self.load, self.calm_after())?;
        if self.loss_percent > 0 || !self.jitter.is_zero() {
            write!(f, ", until then {}% loss and {:?} of jitter", self.loss_percent, self.jitter)?;
        }
        if self.drops_long {
            write!(f, ", until then long datagrams vanish")?;
        }
        for (number, lan) in &self.lans {
            write!(f, "\n  LAN {:?} away", lan.delay)?;
            if let Some(kind) = lan.nat {
                write!(f, ", {kind:?} NAT{}", if lan.hairpin { " with hairpin" } else { "" })?;
            }
            for (number, host) in self.hosts.iter().filter(|(_, host)| host.lan == *number) {
                write!(f, "\n    host {number}: {host}")?;
            }
        }
        self.events.iter().try_for_each(|(at, event)| write!(f, "\n  at {at:?}: {event:?}"))
    }
}

impl fmt::Display for Host {
    /// Says only how it differs from a plain one.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.base {
            Some(base) => write!(f, "base peer, every {:?}, {:?}", base.period, base.faults)?,
            None => write!(f, "ours")?,
        }
        let plain = Self::plain(self.lan);
        macro_rules! unless_plain {
            ($($field:ident),*) => {$(
                if self.$field != plain.$field {
                    write!(f, ", {} {:?}", stringify!($field), self.$field)?;
                }
            )*};
        }
        unless_plain!(starts_at, stay, has_ipv6, has_second_uplink, multicast, peers, contacts);
        unless_plain!(saved, posts, capacity, blocks, last_step);
        Ok(())
    }
}
