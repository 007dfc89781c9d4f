//! What kernels, routers and links do with a datagram.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::node::Route;

use super::addresses::{Address, GROUP};
use super::plan::{Event, Face, HostId, Plan};
use crate::sim::chance;
use crate::world::nat::Nat;
use crate::world::secs;

/// The longest datagram that passes where long ones vanish.
const SHORT: usize = 548;

/// An uplink that has lost the default route still delivers for this long, although nothing gets
/// out through it. An address that receives and can never answer would be a fault with no end.
const HALF_OPEN: Duration = secs(120);

pub struct Network<'a> {
    plan: &'a Plan,
    nats: BTreeMap<HostId, Nat>,
    /// For each host, the uplink that has the default route.
    uplinks: [u8; 256],
    moved_at: BTreeMap<HostId, Instant>,
    calm_at: Instant,
    random: Random,
}

/// Where a datagram is going.
#[derive(Clone, Copy)]
pub enum Hop {
    Host(HostId),
    Router(HostId),
}

impl<'a> Network<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let nats = plan.lans.iter().filter_map(|(&number, lan)| {
            Some((number, Nat::new(lan.nat?, Address::Router(number).socket().ip())))
        });
        let calm_at = Instant::ZERO + plan.calm_after();
        let random = plan.random("network", 0);
        Self {
            plan,
            nats: nats.collect(),
            uplinks: [0; 256],
            moved_at: BTreeMap::new(),
            calm_at,
            random,
        }
    }

    pub fn move_route(&mut self, now: Instant, host: HostId) {
        self.moved_at.insert(host, now);
        self.uplinks[usize::from(host)] ^= u8::from(self.plan.hosts[&host].has_second_uplink);
    }

    pub fn reboot_router(&mut self, host: HostId) {
        self.nats.get_mut(&self.plan.hosts[&host].lan).into_iter().for_each(Nat::flush);
    }

    /// The source that the kernel of `host` chooses. A datagram with any other does not get far:
    /// the uplink that has the default route drops those of the other.
    fn source(&self, host: HostId, to: SocketAddr) -> Option<SocketAddr> {
        let source = match Address::parse(to) {
            _ if to == GROUP => Address::LinkLocal(host),
            Some(Address::LinkLocal(_)) => Address::LinkLocal(host),
            Some(Address::Ipv6(_)) => {
                self.plan.hosts[&host].has_ipv6.then_some(Address::Ipv6(host))?
            }
            _ if self.uplinks[usize::from(host)] == 1 => Address::Public { host, uplink: 1 },
            _ => Address::of(self.plan, host, Face::Ipv4),
        };
        Some(source.socket())
    }

    /// The host that has the address `to`, if there is a route to it from `from`.
    fn owner(&self, from: HostId, to: SocketAddr) -> Option<HostId> {
        let address = Address::parse(to).filter(|address| address.socket() == to)?;
        let number = address.host()?;
        let host = self.plan.hosts.get(&number)?;
        let is_routed = match address {
            Address::Public { uplink, .. } => uplink == 0 || host.has_second_uplink,
            Address::Ipv6(_) => host.has_ipv6,
            _ => host.lan == self.plan.hosts[&from].lan,
        };
        is_routed.then_some(number)
    }

    /// The host that `from` reaches at `to` without being expected, and whose answers come back.
    pub fn reaches(&self, from: HostId, to: SocketAddr) -> Option<HostId> {
        let owner = self.owner(from, to)?;
        (self.source(owner, self.source(from, to)?) == Some(to)).then_some(owner)
    }

    /// The source that others see on a datagram from `host`, and the hops to which it goes.
    pub fn send(
        &mut self,
        now: Instant,
        host: HostId,
        route: Route,
    ) -> Result<(SocketAddr, Vec<Hop>), &'static str> {
        let (to, lan) = (route.remote, self.plan.hosts[&host].lan);
        let mut source = self.source(host, to).ok_or("no route")?;
        if route.local.is_some_and(|local| local != source) {
            return Err("its source is stale");
        }
        if to == GROUP {
            let members = self.plan.hosts.iter().filter(|(_, it)| it.lan == lan && it.multicast);
            let others = members.map(|(&number, _)| number).filter(|&number| number != host);
            return Ok((source, others.map(Hop::Host).collect()));
        }
        let address = Address::parse(to);
        if address == Some(Address::Router(lan)) && !self.plan.lans[&lan].hairpin {
            return Err("no hairpin");
        }
        let leaves_lan = to.is_ipv4() && !matches!(address, Some(Address::Private(_)));
        if leaves_lan && let Some(nat) = self.nats.get_mut(&lan) {
            source = nat.outbound(source, to, now);
        }
        let hop = match address {
            Some(Address::Router(lan)) if self.nats.contains_key(&lan) => Hop::Router(lan),
            _ => Hop::Host(self.owner(host, to).ok_or("nobody is there")?),
        };
        Ok((source, vec![hop]))
    }

    /// How long a datagram takes, unless it is lost.
    pub fn transit(
        &mut self,
        now: Instant,
        from: HostId,
        hop: Hop,
        length: usize,
    ) -> Option<Duration> {
        let to_lan = match hop {
            Hop::Host(host) => self.plan.hosts[&host].lan,
            Hop::Router(lan) => lan,
        };
        let delay = self.plan.delay(self.plan.hosts[&from].lan, to_lan);
        if now >= self.calm_at {
            return Some(delay);
        }
        let is_lost = (self.plan.drops_long && length > SHORT)
            || chance(f64::from(self.plan.loss_percent) / 100.0, &mut self.random);
        (!is_lost).then(|| self.random.between(delay, delay + self.plan.jitter))
    }

    /// The host that gets a datagram at the end of its hop, and the destination that it sees.
    pub fn receive(
        &mut self,
        now: Instant,
        hop: Hop,
        from: SocketAddr,
        to: SocketAddr,
    ) -> Option<(HostId, SocketAddr)> {
        match hop {
            Hop::Host(host) => {
                let current = self.uplinks[usize::from(host)];
                let is_stale = matches!(Address::parse(to), Some(Address::Public { uplink, .. }) if uplink != current);
                let is_half_open =
                    || self.moved_at.get(&host).is_some_and(|&at| now < at + HALF_OPEN);
                (!is_stale || is_half_open()).then_some((host, to))
            }
            Hop::Router(lan) => {
                let private = self.nats.get_mut(&lan)?.inbound(from, to, now)?;
                Some((Address::parse(private)?.host()?, private))
            }
        }
    }

    pub fn is_partitioned(&self, now: Instant, a: HostId, b: HostId) -> bool {
        let elapsed = now.since(Instant::ZERO);
        let separates = |(at, event): &(Duration, Event)| match event {
            Event::Partition(side, span) => {
                (*at..*at + *span).contains(&elapsed) && side.contains(&a) != side.contains(&b)
            }
            _ => false,
        };
        now < self.calm_at && self.plan.events.iter().any(separates)
    }
}
