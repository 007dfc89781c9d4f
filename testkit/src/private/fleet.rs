//! Nodes with a key in the simulator, each with an attacker in front of it.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::node::{Config, Node, Route};
use dazibao::noise::{Keys, MAX_PACKET, Transport};
use dazibao::wire::{MAX_DATAGRAM, NodeId, PORT, Seqno};

use super::switchboard::keys;
use crate::sim::{Datagram, Link, Machine, Network, chance};
use crate::world::{Entries, leak_node, secs, without_heap};

pub type Fleet = Network<Member>;

pub struct Member {
    pub node: Node<'static>,
    pub transport: Box<Transport>,
    capacity: usize,
    /// How far it has come in [`rotation`].
    step: usize,
    answers: Vec<(SocketAddr, Vec<u8>)>,
    attacker: Option<Attacker>,
}

/// Records what a host receives, and shows it some of that again, moved or altered.
struct Attacker {
    random: Random,
    recording: Vec<Datagram>,
}

impl Attacker {
    fn interfere(&mut self, datagram: &Datagram) -> Option<Datagram> {
        let random = &mut self.random;
        self.recording.push(datagram.clone());
        // The latest may be the one that has not been delivered yet.
        let depth = if chance(0.5, random) { 4 } else { usize::MAX };
        let mut copy = random.choose(self.recording.iter().rev().take(depth))?.clone();
        match random.below(6) {
            0 => {}
            1 => copy.from = random.choose(self.recording.iter())?.from,
            2 => copy.from.set_port(666),
            3 => {
                let bit = random.below(8 * copy.bytes.len() as u64) as usize;
                copy.bytes[bit / 8] ^= 1 << (bit % 8);
            }
            _ => return None,
        }
        Some(copy)
    }
}

impl Machine for Member {
    fn handle(&mut self, now: Instant, datagram: &Datagram) {
        let forged = self.attacker.as_mut().and_then(|attacker| attacker.interfere(datagram));
        for Datagram { from, to, bytes, .. } in forged.iter().chain([datagram]) {
            let (route, mut buffer) =
                (Route { remote: *from, local: Some(*to) }, [0; MAX_DATAGRAM]);
            let Self { transport, node, .. } = self;
            let answer =
                without_heap(|| transport.handle_datagram(now, route, bytes, node, &mut buffer));
            self.answers.extend(answer.map(|answer| (*from, buffer[..answer.len].to_vec())));
        }
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<(SocketAddr, Vec<u8>)> {
        self.answers.pop().or_else(|| {
            let mut buffer = [0; MAX_DATAGRAM];
            let sent =
                without_heap(|| self.transport.poll_transmit(now, &mut self.node, &mut buffer))?;
            Some((sent.route.remote, buffer[..sent.len].to_vec()))
        })
    }

    fn poll_at(&self) -> Instant {
        self.node.poll_at().min(self.transport.poll_at())
    }
}

/// The key file before a rotation, and after each of its three steps.
fn rotation() -> [Keys; 4] {
    [keys(1, &[]), keys(1, &[2]), keys(2, &[1]), keys(2, &[])]
}

impl Fleet {
    /// `count` members that know nobody, and hold `entries` of every length between them.
    pub fn with_members(seed: u64, count: usize, entries: usize) -> Self {
        let mut fleet = Self::new(seed, Link::perfect(20));
        let capacity = count + entries;
        for host in 0..count {
            let random = &mut fleet.random;
            let mut entry = || {
                let data = random.bytes::<192>()[..random.below(193) as usize].to_vec();
                (NodeId(random.bytes()), (Seqno(1), data))
            };
            let entries = Entries::from_iter((0..entries / count).map(|_| entry()));
            let id = NodeId(fleet.random.bytes());
            let member = fleet.start(id, &entries, capacity, 0);
            fleet.add(
                (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1 + host as u16), PORT).into(),
                member,
            );
        }
        fleet
    }

    fn start(&mut self, id: NodeId, entries: &Entries, capacity: usize, step: usize) -> Member {
        let mut config = Config::new(id, self.random.bytes());
        config.max_datagram = MAX_PACKET;
        config.max_entries = capacity;
        let mut node = leak_node(config, self.now());
        for (&id, (seqno, data)) in entries {
            node.restore(id, *seqno, data, self.now() - secs(3600)).expect("room");
        }
        let transport = Box::new(Transport::new(rotation()[step].clone(), self.random.bytes()));
        Member { node, transport, capacity, step, answers: Vec::new(), attacker: None }
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.hosts().iter().map(|host| &host.machine)
    }

    /// Makes `to` a permanent neighbour of `from`.
    pub fn introduce(&mut self, from: usize, to: usize) {
        let (now, address) = (self.now(), self.hosts()[to].address);
        self.host_mut(from).machine.node.add_peer(now, address).expect("a place");
    }

    pub fn publish(&mut self, host: usize, data: &[u8]) {
        let now = self.now();
        self.host_mut(host).machine.node.post(now, data).expect("a short post");
    }

    /// Whether every member has the same wall, with each one's own post on it.
    pub fn agrees(&self) -> bool {
        let first = wall(&self.hosts()[0].machine.node);
        self.members().all(|member| wall(&member.node) == first)
    }

    /// Takes the rotation one member further. Returns false once it is over.
    pub fn rotate(&mut self) -> bool {
        let steps = Vec::from_iter(self.members().map(|member| member.step));
        let step = steps.iter().min().expect("members") + 1;
        let Some(keys) = rotation().get(step).cloned() else { return false };
        let host = self.random.choose((0..steps.len()).filter(|&host| steps[host] < step));
        let now = self.now();
        let member = &mut self.host_mut(host.expect("one is behind")).machine;
        without_heap(|| member.transport.set_keys(now, keys));
        member.step = step;
        true
    }

    /// With its wall, or with nothing but its id and post. The attacker keeps its recording.
    fn reboot(&mut self, host: usize) {
        let &Member { ref node, capacity, step, .. } = &self.hosts()[host].machine;
        let (id, whole) = (node.id(), wall(node));
        let forgetful = Entries::from([(id, (Seqno(0), node.own().data().to_vec()))]);
        let saved = if chance(0.5, &mut self.random) { whole } else { forgetful };
        let member = self.start(id, &saved, capacity, step);
        let rebooted = self.host_mut(host);
        rebooted.machine = Member { attacker: rebooted.machine.attacker.take(), ..member };
        rebooted.up = true;
        self.introduce(host, (host + 1) % self.hosts().len());
    }
}

fn wall(node: &Node<'_>) -> Entries {
    node.wall().iter().map(|it| (it.id(), (it.seqno(), it.data().to_vec()))).collect()
}

/// The trouble of [`chaos`](crate::world::scenarios::chaos) under a key, with a rotation in the
/// middle and attackers who never stop. Returns how long after the rest of it all walls are equal.
pub fn chaos(seed: u64, count: usize) -> Option<Duration> {
    let mut fleet = Fleet::with_members(seed, count, 60);
    for host in 0..count {
        let random = Random::new(fleet.random.bytes());
        fleet.host_mut(host).machine.attacker = Some(Attacker { random, recording: Vec::new() });
        fleet.introduce(host, (host + 1) % count);
    }
    let mut posts = vec![Vec::new(); count];
    for round in 0..60 {
        let [host, other] = [(); 2].map(|()| fleet.random.below(count as u64) as usize);
        match fleet.random.below(8) {
            kind @ 0..=4 => fleet.upset(kind, host, other),
            6.. if fleet.hosts()[host].up => {
                posts[host] = fleet.random.bytes::<24>().to_vec();
                fleet.publish(host, &posts[host]);
            }
            _ => fleet.reboot(host),
        }
        if round >= 15 {
            (0..count.div_ceil(10)).for_each(|_| _ = fleet.rotate());
        }
        let pause = fleet.random.between(Duration::ZERO, secs(4));
        fleet.run_for(pause);
    }
    assert!(!fleet.rotate(), "the rotation is over");
    for host in fleet.mend(count) {
        fleet.reboot(host);
    }
    let took = fleet.run_until(secs(900), secs(1), Fleet::agrees);
    for (member, post) in fleet.members().zip(posts) {
        assert_eq!(member.node.own().data(), post);
        let is_member = |address| fleet.hosts().iter().any(|host| host.address == address);
        assert!(member.transport.sessions().all(|(address, _)| is_member(address)));
        assert!(member.node.neighbours().all(|neighbour| is_member(neighbour.address)));
    }
    took
}
