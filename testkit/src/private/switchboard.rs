//! A few keyed transports, and a wire on which the caller decides what becomes of each datagram.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;
use dazibao::node::Route;
use dazibao::noise::{Key, Keys, Protocol, Transport};
use dazibao::wire::MAX_DATAGRAM;

/// Small, so that it is easy to fill.
pub const PLACES: usize = 3;

/// Keys that are named by one byte each.
pub fn keys(first: u8, others: &[u8]) -> Keys {
    let mut keys = Keys::from(Key::new([first; 32]));
    assert!(others.iter().all(|&other| keys.accept(Key::new([other; 32]))));
    keys
}

/// All are on one link, so that they can answer Beacons.
pub fn address(host: usize) -> SocketAddr {
    format!("[fe80::{:x}%1]:1212", host + 1).parse().expect("an address")
}

pub fn group() -> SocketAddr {
    "[ff12::1%1]:1212".parse().expect("an address")
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Stands for the node above a transport.
#[derive(Default)]
pub struct Mailbox {
    pub outgoing: VecDeque<(SocketAddr, Vec<u8>)>,
    pub received: Vec<(SocketAddr, Vec<u8>)>,
    pub neighbours: Vec<SocketAddr>,
}

impl Protocol for Mailbox {
    fn handle_packet(&mut self, _: Instant, route: Route, packet: &[u8]) {
        self.received.push((route.remote, packet.to_vec()));
    }

    fn poll_packet(
        &mut self,
        _: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<(Route, usize)> {
        let (to, packet) = self.outgoing.pop_front()?;
        buffer[..packet.len()].copy_from_slice(&packet);
        Some((to.into(), packet.len()))
    }

    fn is_neighbour(&self, address: SocketAddr) -> bool {
        self.neighbours.contains(&address)
    }
}

pub struct Host {
    pub transport: Transport<PLACES>,
    pub mailbox: Mailbox,
    /// A second address, which its default route now gives as the source.
    pub uplink: Option<SocketAddr>,
}

#[derive(Default)]
pub struct Switchboard {
    pub now: Instant,
    pub hosts: Vec<Host>,
    /// What has been sent and not yet carried.
    pub wire: VecDeque<Datagram>,
    /// Everything that has been sent.
    pub log: Vec<Datagram>,
    boots: u32,
}

impl Switchboard {
    /// `count` hosts with key 1.
    pub fn new(count: usize) -> Self {
        let mut board = Self::default();
        for _ in 0..count {
            let host = board.boot(keys(1, &[]));
            board.hosts.push(host);
        }
        board
    }

    fn boot(&mut self, keys: Keys) -> Host {
        self.boots += 1;
        let mut seed = [0; 32];
        seed[..4].copy_from_slice(&self.boots.to_be_bytes());
        Host { transport: Transport::new(keys, seed), mailbox: Mailbox::default(), uplink: None }
    }

    pub fn restart(&mut self, host: usize) {
        self.hosts[host] = self.boot(self.hosts[host].transport.keys().clone());
    }

    pub fn set_keys(&mut self, host: usize, keys: Keys) {
        self.hosts[host].transport.set_keys(self.now, keys);
        self.poll(host);
    }

    pub fn send(&mut self, from: usize, to: SocketAddr, packet: &[u8]) {
        self.hosts[from].mailbox.outgoing.push_back((to, packet.to_vec()));
        self.poll(from);
    }

    /// Takes the packets that a host has received.
    pub fn received(&mut self, host: usize) -> Vec<Vec<u8>> {
        self.hosts[host].mailbox.received.drain(..).map(|(_, packet)| packet).collect()
    }

    fn emit(&mut self, datagram: Datagram) {
        self.log.push(datagram.clone());
        self.wire.push_back(datagram);
    }

    fn poll(&mut self, host: usize) {
        let mut buffer = [0; MAX_DATAGRAM];
        for _ in 0..1000 {
            let Host { transport, mailbox, uplink } = &mut self.hosts[host];
            let Some(sent) = transport.poll_transmit(self.now, mailbox, &mut buffer) else {
                return assert!(transport.poll_at() > self.now, "host {host} would spin");
            };
            let bytes = buffer[..sent.len].to_vec();
            let from = sent.route.local.or(*uplink).unwrap_or(address(host));
            self.emit(Datagram { from, to: sent.route.remote, bytes });
        }
        panic!("host {host} sends without end");
    }

    /// Gives `datagram` to `host`, wherever it was addressed. Returns whether it drew an answer.
    pub fn inject(&mut self, host: usize, datagram: &Datagram) -> bool {
        let Host { transport, mailbox, .. } = &mut self.hosts[host];
        let route = Route { remote: datagram.from, local: Some(datagram.to) };
        let mut buffer = [0; MAX_DATAGRAM];
        let answer =
            transport.handle_datagram(self.now, route, &datagram.bytes, mailbox, &mut buffer);
        if let Some(answer) = answer {
            assert!(answer.len <= datagram.bytes.len() && answer.route.remote == datagram.from);
            let from = answer.route.local.unwrap_or(address(host));
            self.emit(Datagram { from, to: datagram.from, bytes: buffer[..answer.len].to_vec() });
        }
        self.poll(host);
        answer.is_some()
    }

    pub fn deliver(&mut self, datagram: &Datagram) {
        for host in 0..self.hosts.len() {
            let is_in_group = datagram.to == group() && datagram.from != address(host);
            let addresses = [Some(address(host)), self.hosts[host].uplink];
            if is_in_group || addresses.contains(&Some(datagram.to)) {
                self.inject(host, datagram);
            }
        }
    }

    /// Runs for `span`, carrying at once every datagram that `passes`.
    pub fn run_through(&mut self, span: Duration, mut passes: impl FnMut(&Datagram) -> bool) {
        let end = self.now + span;
        loop {
            while let Some(datagram) = self.wire.pop_front() {
                if passes(&datagram) {
                    self.deliver(&datagram);
                }
            }
            if self.now == end {
                return;
            }
            self.wait_until(end);
        }
    }

    /// Runs for `span`, over which datagrams take `one_way`. Those still under way are then lost.
    pub fn run_slowly(
        &mut self,
        span: Duration,
        one_way: Duration,
        mut act: impl FnMut(&mut Self),
    ) {
        let (end, mut under_way) = (self.now + span, VecDeque::new());
        while self.now < end {
            act(self);
            let arrives_at = self.now + one_way;
            under_way.extend(self.wire.drain(..).map(|datagram| (arrives_at, datagram)));
            let next_second =
                Instant::from_millis((self.now.as_nanos() / 1_000_000_000 + 1) * 1000);
            self.wait_until(under_way.front().map_or(next_second, |(at, _)| next_second.min(*at)));
            while let Some((_, datagram)) = under_way.pop_front_if(|(at, _)| *at <= self.now) {
                self.deliver(&datagram);
            }
        }
    }

    /// Moves the clock to the next deadline, or to `end` if that is sooner.
    pub fn wait_until(&mut self, end: Instant) {
        self.now = self.hosts.iter().map(|host| host.transport.poll_at()).fold(end, Instant::min);
        (0..self.hosts.len()).for_each(|host| self.poll(host));
    }

    /// Runs for some seconds on a perfect wire.
    pub fn run(&mut self, seconds: u64) {
        self.run_through(Duration::from_secs(seconds), |_| true);
    }
}
