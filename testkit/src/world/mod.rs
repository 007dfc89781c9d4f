//! Dazibao nodes in the simulator: ours, base peers, and probes that a test drives by hand.

mod base;
pub mod busy;
pub mod internet;
pub mod links;
pub mod membership;
pub mod nat;
mod ranges;
pub mod scenarios;

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

pub use base::{Base, Fault, has_filler};
use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::node::{Config, NeighbourInfo, Node, Route, Storage};
use dazibao::wire::{self, MAX_DATAGRAM, NodeId, Seqno, Summary, Tlv};

use crate::heap;
pub use crate::pack;
use crate::sim::{Datagram, Machine, Network};

pub type Entries = BTreeMap<NodeId, (Seqno, Vec<u8>)>;
pub type World = Network<Peer>;

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn state(id: NodeId, seqno: u16, data: &[u8]) -> Tlv<'_> {
    Tlv::NodeState(Summary::of(id, Seqno(seqno), data), data)
}

/// Panics if `work` allocates. Every call that the simulator makes into one of our nodes goes
/// through it, so each test also shows that the library allocates nothing.
pub fn without_heap<T>(work: impl FnOnce() -> T) -> T {
    let (result, allocations) = heap::count(work);
    assert_eq!(allocations, 0, "the node allocated");
    result
}

/// The TLVs of a datagram that one of our nodes sent, which must be well formed. The
/// announcement of the extension is left out.
pub fn tlvs(datagram: &Datagram) -> impl Iterator<Item = Tlv<'_>> {
    let all = wire::parse(&datagram.bytes).expect("a packet").map(|tlv| tlv.expect("a TLV"));
    all.filter(|tlv| !is_announcement(tlv))
}

pub fn is_announcement(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::NodeStateRequest(id) if wire::extension::is_announcement(*id))
}

/// Sends only what a test tells it to, and keeps what it receives.
#[derive(Default)]
pub struct Probe {
    pub inbox: Vec<Datagram>,
    outbox: Vec<(SocketAddr, Vec<u8>)>,
}

pub enum Peer {
    Ours(Box<Node<'static>>),
    Base(Box<Base>),
    Probe(Probe),
}

impl Machine for Peer {
    fn handle(&mut self, now: Instant, datagram: &Datagram) {
        let route = Route { remote: datagram.from, local: Some(datagram.to) };
        match self {
            Self::Ours(node) => without_heap(|| node.handle_datagram(now, route, &datagram.bytes)),
            Self::Base(base) => base.handle(now, datagram),
            Self::Probe(probe) => probe.inbox.push(datagram.clone()),
        }
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<(SocketAddr, Vec<u8>)> {
        match self {
            Self::Ours(node) => {
                let mut buffer = [0; MAX_DATAGRAM];
                let transmit = without_heap(|| node.poll_transmit(now, &mut buffer))?;
                assert!((5..MAX_DATAGRAM).contains(&transmit.len));
                Some((transmit.route.remote, buffer[..transmit.len].to_vec()))
            }
            Self::Base(base) => base.poll_transmit(now),
            Self::Probe(probe) => (!probe.outbox.is_empty()).then(|| probe.outbox.remove(0)),
        }
    }

    fn poll_at(&self) -> Instant {
        match self {
            Self::Ours(node) => node.poll_at(),
            Self::Base(base) => base.poll_at(),
            Self::Probe(_) => Instant::MAX,
        }
    }
}

/// A node that lives as long as the process, in the least storage that holds its `max_entries`.
pub(crate) fn leak_node(config: Config, now: Instant) -> Node<'static> {
    fn storage<const N: usize>() -> &'static mut Storage<N> {
        // An unoptimised build makes it on the stack first.
        let roomy = std::thread::Builder::new().stack_size((1 << 20) + 8 * size_of::<Storage<N>>());
        roomy.spawn(|| Box::leak(Box::default())).expect("a thread").join().expect("storage")
    }
    match config.max_entries {
        ..=128 => Node::new(storage::<128>(), config, now),
        129..=1024 => Node::new(storage::<1024>(), config, now),
        1025..=4200 => Node::new(storage::<4200>(), config, now),
        4201..=16_384 => Node::new(storage::<16_384>(), config, now),
        _ => Node::new(storage::<65_535>(), config, now),
    }
}

impl World {
    pub fn address(&self, host: usize) -> SocketAddr {
        self.hosts()[host].address
    }

    fn next_address(&self) -> SocketAddr {
        (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1 + self.hosts().len() as u16), wire::PORT)
            .into()
    }

    pub fn random_entries(&mut self, count: usize, shortest: usize, longest: usize) -> Entries {
        let entry = |_| {
            let mut data =
                vec![0; shortest + self.random.below((longest - shortest + 1) as u64) as usize];
            self.random.fill(&mut data);
            (NodeId(self.random.bytes()), (Seqno(u16::from_be_bytes(self.random.bytes())), data))
        };
        (0..count).map(entry).collect()
    }

    /// The settings of a new node with room for `max_entries`.
    pub fn config(&mut self, max_entries: usize) -> Config {
        let mut config = Config::new(NodeId(self.random.bytes()), self.random.bytes());
        config.max_entries = max_entries;
        config
    }

    /// One of our nodes, as it starts after saving `entries`.
    pub fn boot(&self, config: Config, entries: &Entries) -> Peer {
        let mut node = leak_node(config, self.now());
        for (&id, (seqno, data)) in entries {
            node.restore(id, *seqno, data, self.now() - secs(3600)).expect("room");
        }
        Peer::Ours(Box::new(node))
    }

    pub fn add_node(&mut self, config: Config, entries: &Entries) -> usize {
        self.add(self.next_address(), self.boot(config, entries))
    }

    /// One of our nodes with the default settings.
    pub fn add_ours(&mut self, max_entries: usize, entries: &Entries) -> usize {
        let config = self.config(max_entries);
        self.add_node(config, entries)
    }

    pub fn add_base(&mut self, entries: &Entries, faults: &[Fault]) -> usize {
        let base = Base::new(entries, faults, self.now(), Random::new(self.random.bytes()));
        self.add(self.next_address(), Peer::Base(Box::new(base)))
    }

    pub fn add_probe(&mut self, address: &str) -> usize {
        self.add(address.parse().expect("an address"), Peer::Probe(Probe::default()))
    }

    /// Makes `to` a permanent neighbour of `from`.
    pub fn connect(&mut self, from: usize, to: usize) {
        let (now, address) = (self.now(), self.address(to));
        match &mut self.host_mut(from).machine {
            Peer::Ours(node) => without_heap(|| node.add_peer(now, address)).expect("a place"),
            Peer::Base(base) => base.add_peer(address),
            Peer::Probe(_) => panic!("a probe has no neighbours"),
        }
    }

    pub fn node(&self, host: usize) -> &Node<'static> {
        let Peer::Ours(node) = &self.hosts()[host].machine else { panic!("{host} is not ours") };
        node
    }

    pub fn node_mut(&mut self, host: usize) -> &mut Node<'static> {
        let Peer::Ours(node) = &mut self.host_mut(host).machine else {
            panic!("{host} is not ours")
        };
        node
    }

    pub fn base_mut(&mut self, host: usize) -> &mut Base {
        let Peer::Base(base) = &mut self.host_mut(host).machine else {
            panic!("{host} is not a base peer")
        };
        base
    }

    pub fn probe_mut(&mut self, host: usize) -> &mut Probe {
        let Peer::Probe(probe) = &mut self.host_mut(host).machine else {
            panic!("{host} is not a probe")
        };
        probe
    }

    /// What our node `host` knows of `other`.
    pub fn neighbour(&self, host: usize, other: usize) -> Option<NeighbourInfo> {
        self.node(host).neighbours().find(|neighbour| neighbour.address == self.address(other))
    }

    pub fn id(&self, host: usize) -> NodeId {
        match &self.hosts()[host].machine {
            Peer::Base(base) => base.id,
            _ => self.node(host).id(),
        }
    }

    pub fn post(&mut self, host: usize, data: &[u8]) {
        let now = self.now();
        match &mut self.host_mut(host).machine {
            Peer::Base(base) => base.post(data),
            Peer::Ours(node) => _ = without_heap(|| node.post(now, data)).expect("a short post"),
            Peer::Probe(_) => panic!("a probe has no entry"),
        }
    }

    pub fn data(&self, host: usize, id: NodeId) -> Option<&[u8]> {
        match &self.hosts()[host].machine {
            Peer::Base(base) => base.get(id),
            _ => self.node(host).wall().get(id).map(|entry| entry.data()),
        }
    }

    pub fn len(&self, host: usize) -> usize {
        match &self.hosts()[host].machine {
            Peer::Base(base) => base.len(),
            _ => self.node(host).wall().len(),
        }
    }

    /// How many neighbours a host has.
    pub fn degree(&self, host: usize) -> usize {
        match &self.hosts()[host].machine {
            Peer::Base(base) => base.degree(),
            _ => self.node(host).neighbours().count(),
        }
    }

    pub fn entries(&self, host: usize) -> Entries {
        match &self.hosts()[host].machine {
            Peer::Base(base) => base.entries(),
            _ => self
                .node(host)
                .wall()
                .iter()
                .map(|it| (it.id(), (it.seqno(), it.data().to_vec())))
                .collect(),
        }
    }

    pub fn all_equal(&self, mut hosts: impl Iterator<Item = usize>) -> bool {
        let first = hosts.next().map(|host| self.entries(host));
        hosts.all(|host| Some(self.entries(host)) == first)
    }

    pub fn send_bytes(&mut self, probe: usize, to: usize, bytes: &[u8]) {
        let to = self.address(to);
        self.probe_mut(probe).outbox.push((to, bytes.to_vec()));
    }

    pub fn send(&mut self, probe: usize, to: usize, tlvs: &[Tlv<'_>]) {
        pack(tlvs).iter().for_each(|bytes| self.send_bytes(probe, to, bytes));
    }

    /// Runs for `span`, then takes what a probe has received.
    pub fn listen(&mut self, probe: usize, span: Duration) -> Heard {
        self.run_for(span);
        Heard(std::mem::take(&mut self.probe_mut(probe).inbox))
    }

    /// Sends, and takes what comes back within 50 ms.
    pub fn ask(&mut self, probe: usize, to: usize, tlvs: &[Tlv<'_>]) -> Heard {
        self.send(probe, to, tlvs);
        self.listen(probe, ms(50))
    }
}

/// Datagrams from our nodes.
#[derive(Debug)]
pub struct Heard(pub Vec<Datagram>);

impl Heard {
    pub fn tlvs(&self) -> Vec<Tlv<'_>> {
        self.0.iter().flat_map(tlvs).collect()
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|datagram| datagram.bytes.len()).sum()
    }

    /// When each TLV that is `wanted` was sent.
    pub fn times(&self, wanted: impl Fn(&Tlv<'_>) -> bool) -> Vec<Instant> {
        self.0.iter().flat_map(|it| tlvs(it).filter(&wanted).map(|_| it.sent_at)).collect()
    }

    pub fn count(&self, wanted: impl Fn(&Tlv<'_>) -> bool) -> usize {
        self.times(wanted).len()
    }
}
