//! One of our nodes, run as the relay runs it: behind the keyed transport if there is a key, with
//! its state folder, and greeting the multicast group.

use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::address::link;
use dazibao::base::random::Random;
use dazibao::node::{Config, NeighbourInfo, Node, Route, Storage};
use dazibao::noise::{Keys, MAX_PACKET, Protocol, Transport};
use dazibao::wall::Age;
use dazibao::wire::{self, MAX_DATAGRAM, NodeId, Seqno, Summary, Tlv};

use super::addresses::{Address, GROUP};
use super::bounds::Ledger;
use super::plan::{HostId, Plan, ROOMY, Survives};
use super::trace;
use crate::private::keys;
use crate::world::{pack, secs, without_heap};

/// The keys in the key file before a rotation, and after each of its three steps.
pub const ROTATION: [&[u8]; 4] = [&[1], &[1, 2], &[2, 1], &[2]];

pub fn keys_at(step: u8) -> Keys {
    let names = ROTATION[usize::from(step)];
    keys(names[0], &names[1..])
}

/// A state folder.
#[derive(Clone, Default)]
pub struct Disk {
    /// The oldest change first.
    pub entries: Vec<SavedEntry>,
    pub contacts: Vec<SocketAddr>,
    /// Whether posts may have been made since it was saved.
    pub is_behind: bool,
}

#[derive(Clone)]
pub struct SavedEntry {
    pub id: NodeId,
    pub seqno: Seqno,
    pub data: Vec<u8>,
    pub changed_at: Instant,
    /// Its age when it was saved.
    pub age: Age,
    pub saved_at: Instant,
}

pub struct Station<'a> {
    pub tap: Tap<'a>,
    pub transport: Option<Box<Transport>>,
    /// The addresses of its peers and of the contacts that it started with.
    pub given: Vec<SocketAddr>,
    /// Its last post, if it has made one since it started.
    pub text: Option<Vec<u8>>,
    /// The versions that it has erased since it started.
    pub erased: Vec<Summary>,
    /// What it started from.
    disk: Disk,
    greeter: Option<Greeter>,
}

/// The node, with a view of its packets as they are inside the encryption.
pub struct Tap<'a> {
    pub node: Node<'a>,
    pub ledger: Ledger,
    /// An address to slip into the next packet that holds a Network Hash.
    pub to_name: Option<SocketAddr>,
}

/// The schedule of `relay/extensions/multicast.rs`: a check every 2 s, and greetings at a random
/// spacing whose mean doubles up to 16 checks.
struct Greeter {
    random: Random,
    greets_at: Instant,
    spacing: u64,
}

impl Greeter {
    fn is_due(&mut self, now: Instant) -> bool {
        let is_due = self.greets_at <= now;
        if is_due {
            let count = self.spacing / 2 + 1 + self.random.below(self.spacing);
            let checks = (0..count).map(|_| self.random.jitter(secs(2)));
            self.greets_at = now + checks.sum::<Duration>();
            self.spacing = (self.spacing * 2).min(16);
        }
        is_due
    }
}

impl<'a> Station<'a> {
    pub fn boot(
        plan: &Plan,
        number: HostId,
        storage: &'a mut Storage<ROOMY>,
        disk: Disk,
        step: u8,
        now: Instant,
        random: &mut Random,
    ) -> Self {
        let host = &plan.hosts[&number];
        let mut config = Config::new(plan.id(number), random.bytes());
        config.max_entries = host.capacity;
        if plan.keyed {
            config.max_datagram = MAX_PACKET;
        }
        let mut node = Node::new(storage, config, now);
        host.blocks.iter().for_each(|&author| node.block(plan.id(author)).expect("a block"));
        // A host with no clock cannot tell for how long it was off.
        let has_clock = random.below(2) == 0;
        for &SavedEntry { id, seqno, ref data, changed_at, age, saved_at } in &disk.entries {
            node.restore(id, seqno, data, changed_at).expect("room");
            let off = if has_clock { now.since(saved_at) } else { Duration::ZERO };
            let kind = if has_clock && age.is_exact() { Age::Exactly } else { Age::AtLeast };
            node.set_age(now, id, kind(age.duration() + off));
        }
        if disk.is_behind {
            node.recover_own_entry();
        }
        let peers = host.peers.iter().map(|&(peer, face)| Address::of(plan, peer, face).socket());
        let mut given = Vec::from_iter(peers);
        given.iter().for_each(|&peer| node.add_peer(now, peer).expect("a place"));
        disk.contacts.iter().for_each(|&contact| node.restore_contact(now, contact));
        given.extend(&disk.contacts);
        let transport = plan.keyed.then(|| Box::new(Transport::new(keys_at(step), random.bytes())));
        let greeter = Greeter { random: Random::new(random.bytes()), greets_at: now, spacing: 1 };
        let tap = Tap { node, ledger: Ledger::new(&given), to_name: None };
        let greeter = host.multicast.then_some(greeter);
        Self { tap, transport, given, text: None, erased: Vec::new(), disk, greeter }
    }

    pub fn node(&self) -> &Node<'a> {
        &self.tap.node
    }

    pub fn post(&mut self, now: Instant, text: &[u8]) {
        call(|| self.tap.node.post(now, text)).expect("a short post");
        self.text = Some(text.to_vec());
    }

    /// Returns the blank that takes the entry's place, if there was a text to erase.
    pub fn erase(&mut self, now: Instant, id: NodeId) -> Option<Summary> {
        let version = self.node().wall().get(id)?.summary();
        call(|| self.tap.node.erase(now, id)).then(|| {
            self.erased.push(version);
            self.text.take_if(|_| id == self.tap.node.id());
            Summary::of(id, version.seqno.next(), &[])
        })
    }

    /// The state folder after a crash.
    pub fn crash(&self, now: Instant, survives: Survives) -> Disk {
        let node = self.node();
        let mut entries = Vec::from_iter(node.wall().iter().map(|entry| SavedEntry {
            id: entry.id(),
            seqno: entry.seqno(),
            data: entry.data().to_vec(),
            changed_at: entry.changed_at(),
            age: entry.age(now),
            saved_at: now,
        }));
        entries.sort_by_key(|entry| entry.changed_at);
        match survives {
            Survives::Everything => {
                // The index of an interface does not outlast a reboot.
                let contacts = node.contacts().filter(|&contact| link(contact).is_none());
                Disk { entries, contacts: contacts.collect(), is_behind: false }
            }
            Survives::Post => {
                let mut disk = Disk { is_behind: false, ..self.disk.clone() };
                disk.entries.retain(|entry| entry.id != node.id());
                disk.entries.extend(entries.into_iter().filter(|entry| entry.id == node.id()));
                disk
            }
            Survives::LastStart => Disk { is_behind: true, ..self.disk.clone() },
            Survives::Id => Disk::default(),
        }
    }

    /// Returns the transport's answer, if it has one.
    pub fn handle(&mut self, now: Instant, route: Route, bytes: &[u8]) -> Option<(Route, Vec<u8>)> {
        let Some(transport) = &mut self.transport else {
            self.tap.handle_packet(now, route, bytes);
            return None;
        };
        let mut buffer = [0; MAX_DATAGRAM];
        let answer = transport.handle_datagram(now, route, bytes, &mut self.tap, &mut buffer)?;
        Some((answer.route, buffer[..answer.len].to_vec()))
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Route, Vec<u8>)> {
        if self.greeter.as_mut().is_some_and(|greeter| greeter.is_due(now)) {
            self.tap.node.greet(GROUP);
        }
        let mut buffer = [0; MAX_DATAGRAM];
        let (route, len) = match &mut self.transport {
            Some(transport) => {
                let sent = transport.poll_transmit(now, &mut self.tap, &mut buffer)?;
                (sent.route, sent.len)
            }
            None => self.tap.poll_packet(now, &mut buffer)?,
        };
        Some((route, buffer[..len].to_vec()))
    }

    pub fn poll_at(&self) -> Instant {
        let transport = self.transport.as_ref().map_or(Instant::MAX, |it| it.poll_at());
        let greeter = self.greeter.as_ref().map_or(Instant::MAX, |it| it.greets_at);
        self.node().poll_at().min(transport).min(greeter)
    }
}

/// Calls into the node, which must not allocate. A trace does, when it prints the node's log.
fn call<T>(work: impl FnOnce() -> T) -> T {
    if trace::is_on() { work() } else { without_heap(work) }
}

impl Protocol for Tap<'_> {
    fn handle_packet(&mut self, now: Instant, route: Route, packet: &[u8]) {
        trace::packet("<-", route.remote, packet);
        self.ledger.on_received(route.remote, packet);
        call(|| self.node.handle_packet(now, route, packet));
    }

    fn poll_packet(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)> {
        let polled = call(|| self.node.poll_packet(now, buffer));
        self.ledger.on_work(now, self.node.stats().entries_read);
        let (route, mut len) = polled?;
        self.ledger.on_sent(now, route.remote, &buffer[..len]);
        let is_live = |it: NeighbourInfo| it.live && it.address == route.remote;
        if let Some(named) =
            self.to_name.filter(|_| len < 200 && self.node.neighbours().any(is_live))
        {
            let mut tlvs = Vec::from_iter(wire::parse(&buffer[..len]).ok()?.flatten());
            if tlvs.iter().any(|tlv| matches!(tlv, Tlv::NetworkHash(_))) {
                tlvs.push(Tlv::Neighbour(named));
                let packet = pack(&tlvs).remove(0);
                len = packet.len();
                buffer[..len].copy_from_slice(&packet);
                self.to_name = None;
            }
        }
        trace::packet("->", route.remote, &buffer[..len]);
        Some((route, len))
    }

    fn is_neighbour(&self, address: SocketAddr) -> bool {
        self.node.is_neighbour(address)
    }

    fn may_be_delayed(&self, packet: &[u8], delay: std::time::Duration) -> bool {
        self.node.may_be_delayed(packet, delay)
    }
}
