//! A simulated network in which addresses are not what they seem: hosts are behind NATs, have
//! several addresses, or forge their source.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::address::link;
use dazibao::node::{Config, Node, Route};
use dazibao::wire::{MAX_DATAGRAM, NetworkHash, NodeId, PORT, Tlv};

use super::nat::{Kind, Nat, PORTS};
use super::{Base, leak_node, pack, without_heap};
use crate::sim::{Datagram, Machine, Network};

pub type Internet = Network<Site>;

/// The address of every host that is behind a NAT.
const PRIVATE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 168, 1, 2)), PORT);

pub enum Site {
    Ours(Box<Station>),
    Base(Box<Base>),
    Forger(Forger),
}

/// One of our nodes, with the addresses of its host and the router in front of it.
pub struct Station {
    pub node: Node<'static>,
    pub nat: Option<Nat>,
    addresses: Vec<SocketAddr>,
    source: Option<SocketAddr>,
}

/// Greets one node at a steady rate, each time from a new address at which nobody receives.
pub struct Forger {
    target: SocketAddr,
    gap: Duration,
    sends_at: Instant,
    sent: u32,
}

impl Station {
    fn poll_transmit(&mut self, now: Instant) -> Option<(SocketAddr, Vec<u8>)> {
        let mut buffer = [0; MAX_DATAGRAM];
        let transmit = without_heap(|| self.node.poll_transmit(now, &mut buffer))?;
        let Route { remote, local } = transmit.route;
        let scope = |at: SocketAddr| (at.is_ipv4(), link(at).is_some() || at.ip().is_multicast());
        let fitting = self.addresses.iter().copied().find(|&at| scope(at) == scope(remote));
        let local = local.or(fitting).unwrap_or(self.addresses[0]);
        self.source = Some(match &mut self.nat {
            Some(nat) if local == PRIVATE => nat.outbound(local, remote, now),
            _ => local,
        });
        Some((remote, buffer[..transmit.len].to_vec()))
    }

    fn handle(&mut self, now: Instant, Datagram { from, to, bytes, .. }: &Datagram) {
        let local = match &mut self.nat {
            Some(nat) if to.is_ipv4() => nat.inbound(*from, *to, now),
            _ => Some(*to),
        };
        if local.is_some() {
            without_heap(|| self.node.handle_datagram(now, Route { remote: *from, local }, bytes));
        }
    }
}

impl Machine for Site {
    fn handle(&mut self, now: Instant, datagram: &Datagram) {
        match self {
            Self::Ours(station) => station.handle(now, datagram),
            Self::Base(base) => base.handle(now, datagram),
            Self::Forger(_) => {}
        }
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<(SocketAddr, Vec<u8>)> {
        match self {
            Self::Ours(station) => station.poll_transmit(now),
            Self::Base(base) => base.poll_transmit(now),
            Self::Forger(forger) => (forger.sends_at <= now).then(|| {
                (forger.sends_at, forger.sent) = (now + forger.gap, forger.sent + 1);
                (forger.target, pack(&[Tlv::NetworkHash(NetworkHash([7; 16]))]).remove(0))
            }),
        }
    }

    fn poll_at(&self) -> Instant {
        match self {
            Self::Ours(station) => station.node.poll_at(),
            Self::Base(base) => base.poll_at(),
            Self::Forger(forger) => forger.sends_at,
        }
    }

    fn source(&self) -> Option<SocketAddr> {
        match self {
            Self::Ours(station) => station.source,
            Self::Base(_) => None,
            Self::Forger(forger) => Some(numbered([198, 19], forger.sent as usize)),
        }
    }
}

/// An address of the block that is set aside for benchmarks (RFC 2544).
fn numbered([a, b]: [u8; 2], number: usize) -> SocketAddr {
    let [c, d] = (number as u16).to_be_bytes();
    ([a, b, c, d], PORT).into()
}

impl Internet {
    fn next_address(&self) -> SocketAddr {
        numbered([198, 18], 1 + self.hosts().len())
    }

    fn boot(&mut self, id: NodeId, max_entries: usize) -> Node<'static> {
        let mut config = Config::new(id, self.random.bytes());
        config.max_entries = max_entries;
        leak_node(config, self.now())
    }

    /// One of our nodes, with room for `max_entries`, at a public address or behind a NAT.
    pub fn add_ours(&mut self, max_entries: usize, behind_nat: bool) -> usize {
        let (public, id) = (self.next_address(), NodeId(self.random.bytes()));
        let station = Station {
            node: self.boot(id, max_entries),
            nat: behind_nat.then(|| Nat::new(Kind::Symmetric, public.ip())),
            addresses: vec![if behind_nat { PRIVATE } else { public }],
            source: None,
        };
        let host = self.add(public, Site::Ours(Box::new(station)));
        for port in PORTS.filter(|_| behind_nat) {
            self.alias(SocketAddr::new(public.ip(), port), host);
        }
        host
    }

    /// A base peer at a public address, with one permanent neighbour.
    pub fn add_base(&mut self, peer: usize) -> usize {
        let random = dazibao::base::random::Random::new(self.random.bytes());
        let mut base = Base::new(&Default::default(), &[], self.now(), random);
        base.add_peer(self.hosts()[peer].address);
        self.add(self.next_address(), Site::Base(Box::new(base)))
    }

    pub fn add_forger(&mut self, target: usize, per_second: u32) -> usize {
        let (target, gap) = (self.hosts()[target].address, Duration::from_secs(1) / per_second);
        let forger = Forger { target, gap, sends_at: self.now(), sent: 0 };
        self.add(self.next_address(), Site::Forger(forger))
    }

    /// Gives one of our hosts another address.
    pub fn add_address(&mut self, host: usize, address: &str) -> SocketAddr {
        let address = address.parse().expect("an address");
        self.station_mut(host).addresses.push(address);
        self.alias(address, host);
        address
    }

    /// Starts one of our nodes again, with its id and its wall but no neighbours.
    pub fn restart(&mut self, host: usize) {
        let mut node = self.boot(self.node(host).id(), self.node(host).wall().capacity());
        for entry in self.node(host).wall().iter() {
            node.restore(entry.id(), entry.seqno(), entry.data(), entry.changed_at())
                .expect("room");
        }
        self.station_mut(host).node = node;
    }

    pub fn station_mut(&mut self, host: usize) -> &mut Station {
        let Site::Ours(station) = &mut self.host_mut(host).machine else {
            panic!("{host} is not ours")
        };
        station
    }

    pub fn node(&self, host: usize) -> &Node<'static> {
        let Site::Ours(station) = &self.hosts()[host].machine else { panic!("{host} is not ours") };
        &station.node
    }

    /// Makes `to` a permanent neighbour of `from`.
    pub fn connect(&mut self, from: usize, to: usize) {
        self.connect_to(from, self.hosts()[to].address);
    }

    pub fn connect_to(&mut self, from: usize, address: SocketAddr) {
        let now = self.now();
        self.station_mut(from).node.add_peer(now, address).expect("a place");
    }

    /// Has `author` post something new, and returns a test of whether a host has that post.
    pub fn post(&mut self, author: usize) -> impl Fn(&Self, usize) -> bool + use<> {
        let (now, id, data) = (self.now(), self.node(author).id(), self.random.bytes::<8>());
        self.station_mut(author).node.post(now, &data).expect("a short post");
        move |internet, host| match &internet.hosts()[host].machine {
            Site::Base(base) => base.get(id) == Some(&data),
            _ => internet.node(host).wall().get(id).is_some_and(|entry| entry.data() == data),
        }
    }

    /// The hosts that are up.
    pub fn running(&self) -> Vec<usize> {
        (0..self.hosts().len()).filter(|&host| self.hosts()[host].up).collect()
    }

    /// How many of the running nodes are outside the largest group that neighbours connect. Each
    /// end of a link must have the other in its table.
    pub fn outside_the_largest_group(&self) -> usize {
        let mut left: HashMap<IpAddr, usize> = self
            .running()
            .into_iter()
            .map(|host| (self.hosts()[host].address.ip(), host))
            .collect();
        let heard = |host: usize| {
            let neighbours = self.node(host).neighbours().filter(|it| it.last_heard.is_some());
            neighbours.map(|it| it.address.ip())
        };
        let (all, mut largest) = (left.len(), 0);
        while let Some(&first) = left.keys().next() {
            let (mut group, mut visited) = (Vec::from_iter(left.remove(&first)), 0);
            while let Some(&host) = group.get(visited) {
                let here = self.hosts()[host].address.ip();
                for there in heard(host) {
                    if left.get(&there).is_some_and(|&other| heard(other).any(|ip| ip == here)) {
                        group.extend(left.remove(&there));
                    }
                }
                visited += 1;
            }
            largest = largest.max(group.len());
        }
        all - largest
    }
}
