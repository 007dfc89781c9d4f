//! Two nodes on a link that the fuzzer controls. Once it behaves, their walls must become equal.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use dazibao::Instant;
use dazibao::node::{Config, Node, Storage};
use dazibao::wire::{MAX_DATAGRAM, NodeId, Seqno, Summary, Tlv};

use super::script::Script;
use super::work::WorkMeter;
use crate::pack;

/// Room for every id that a script can make, and the nodes' own.
const CAPACITY: usize = 1100;

const DELAY: Duration = Duration::from_millis(20);

/// Longer than any wait between two comparisons.
const HEALING: Duration = Duration::from_secs(900);

/// Reads `script` as changes to two walls, and as the fate of the datagrams between them.
pub fn pair(script: &[u8]) {
    let mut storage = [(); 2].map(|()| Box::new(Storage::<CAPACITY>::new()));
    let mut ids = 1..;
    let nodes = storage.each_mut().map(|storage| {
        let id = ids.next().unwrap();
        Node::new(storage, Config::new(NodeId([id; 8]), [id; 32]), Instant::ZERO)
    });
    let work = nodes.each_ref().map(|node| WorkMeter::new(node, Instant::ZERO));
    let mut pair = Pair { nodes, work, now: Instant::ZERO, inboxes: Default::default() };
    pair.nodes[0].add_peer(pair.now, address(1)).expect("an empty table");
    let mut script = Script(script);
    while !script.0.is_empty() {
        pair.step(&mut script);
    }
    pair.heal();
}

fn address(side: usize) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, 1 + side as u8), 1212).into()
}

/// Half of the ids are consecutive, from zero. The others are spread out.
fn id(number: u64) -> NodeId {
    NodeId((number << (number % 2 * 54)).to_be_bytes())
}

struct Pair<'a> {
    nodes: [Node<'a>; 2],
    work: [WorkMeter; 2],
    now: Instant,
    /// The datagrams on their way to each node.
    inboxes: [VecDeque<Vec<u8>>; 2],
}

impl Pair<'_> {
    fn step(&mut self, script: &mut Script<'_>) {
        let (action, side) = (script.below(13), script.below(2));
        let inbox = &mut self.inboxes[side];
        match action {
            0 => _ = inbox.pop_front(),
            1 => inbox.retain(|datagram| datagram.len() < 4 * usize::from(script.byte())),
            2 => inbox.extend(inbox.front().cloned()),
            3 => inbox.make_contiguous().reverse(),
            4 => _ = self.nodes[side].post(self.now, script.bytes()),
            5 | 6 => self.give_entries(side, script),
            7 => self.now += Duration::from_millis(u64::from(script.byte()).pow(2)),
            12 => self.erase_entries(side, script),
            _ => (0..script.below(8)).for_each(|_| self.deliver(side)),
        }
        self.transmit();
    }

    /// A third node sends some. Their data follows from id and seqno, and the seqnos are close
    /// together, so that one of any two versions wins.
    fn give_entries(&mut self, side: usize, script: &mut Script<'_>) {
        let (first, count) = (4 * u64::from(script.byte()), 1 + u64::from(script.byte()));
        let seqno = Seqno(u16::from(script.byte()).wrapping_sub(128));
        let states = (first..1024).take(count as usize).map(|number| {
            let data = &[7; 192][..(number as usize + usize::from(seqno.0)) % 193];
            Tlv::NodeState(Summary::of(id(number), seqno, data), data)
        });
        let third = SocketAddr::from((Ipv4Addr::LOCALHOST, 1));
        for datagram in pack(&Vec::from_iter(states)) {
            self.nodes[side].handle_datagram(self.now, third.into(), &datagram);
        }
    }

    /// Some of the third node's entries, and perhaps that of the other side, which is alive.
    fn erase_entries(&mut self, side: usize, script: &mut Script<'_>) {
        let (first, count) = (4 * u64::from(script.byte()), script.below(32));
        let other = (script.below(2) == 1).then(|| self.nodes[1 - side].id());
        for id in (first..1024).take(count).map(id).chain(other) {
            self.nodes[side].erase(self.now, id);
        }
    }

    fn deliver(&mut self, side: usize) {
        if let Some(datagram) = self.inboxes[side].pop_front() {
            self.nodes[side].handle_datagram(self.now, address(1 - side).into(), &datagram);
        }
    }

    fn transmit(&mut self) {
        let mut buffer = [0; MAX_DATAGRAM];
        for (side, node) in self.nodes.iter_mut().enumerate() {
            while let Some(transmit) = node.poll_transmit(self.now, &mut buffer) {
                if transmit.route.remote == address(1 - side) {
                    self.inboxes[1 - side].push_back(buffer[..transmit.len].to_vec());
                }
            }
            self.work[side].check(node, self.now);
        }
    }

    fn heal(&mut self) {
        let deadline = self.now + HEALING;
        while self.nodes[0].network_hash() != self.nodes[1].network_hash() {
            assert!(self.now < deadline, "the walls stay unequal");
            self.now = match self.inboxes.iter().all(VecDeque::is_empty) {
                true => self.nodes[0].poll_at().min(self.nodes[1].poll_at()).max(self.now + DELAY),
                false => self.now + DELAY,
            };
            for side in 0..2 {
                (0..self.inboxes[side].len()).for_each(|_| self.deliver(side));
            }
            self.transmit();
        }
    }
}
