//! What a key costs, beside an open node in the same run, and what a flood of handshakes does.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use dazibao::base::random::Random;
use dazibao::cli::tunnel::Tunnel;
use dazibao::load::{Generator, Load};
use dazibao::noise::Keys;
use dazibao::wire::{self, NodeId, Tlv};
use testkit::bench::{
    Table, cpu_time, entries, median, millis, node_with, private_memory, rounded,
};
use testkit::private::keys;
use testkit::{Launcher, Node, Peer, pack, wait_until};

use crate::rivals::{DATA, ENTRIES, Server, on_cores};
use crate::size::SETTLE;
use crate::speed::{ROUNDS, sample};

/// More addresses than the transport has places for.
const VISITORS: usize = 64;

const FLOOD_RATE: u32 = 20_000;
const FLOOD_LIMIT: Duration = Duration::from_secs(20);

/// An open node and a private one, which have the same wall and have each just read it from disk.
fn twins(keys: &Keys) -> ([Node; 2], Vec<NodeId>) {
    let entries = entries(ENTRIES, DATA..=DATA);
    let [open, private] = [(); 2].map(|()| node_with(&entries, &["--rate", "unlimited"]).stop());
    ([open.start(), private.keys(keys).start()], entries.iter().map(|(id, _)| *id).collect())
}

pub fn speed(table: &mut Table) {
    let keys = keys(1, &[]);
    let (nodes, ids) = twins(&keys);
    let [open, private] = nodes.each_ref().map(|it| Server { pid: it.pid(), address: it.address });
    for (per_datagram, target) in [(1, Some(0.5)), (64, None)] {
        let turn = |server, keys| sample(server, &ids, per_datagram, keys).per_cpu_second;
        let rounds = on_cores(&[open.pid, private.pid], false, || {
            [(); ROUNDS].map(|()| (turn(open, None), turn(private, Some(&keys))))
        });
        let figure = format!("with a key, requests per CPU-second at {per_datagram} a datagram");
        let ratio = median(rounds.map(|(open, private)| private / open));
        match target {
            Some(target) => table.at_least(&figure, ratio, target, " x open"),
            None => table.note(&figure, rounded(ratio, " x open")),
        }
        table.note("  requests per CPU-second", rounded(median(rounds.map(|it| it.1)), ""));
    }
}

pub fn memory(table: &mut Table) {
    let keys = keys(1, &[]);
    let (nodes, ids) = twins(&keys);
    let mut compare = |figure| {
        thread::sleep(SETTLE);
        let [open, private] = nodes.each_ref().map(|node| private_memory(node.pid()));
        table.at_most(figure, private - open, 63.0, " KiB");
    };
    compare("private memory that a key adds, with no neighbour");
    for (node, keys) in nodes.iter().zip([None, Some(&keys)]) {
        let load = Load { neighbours: 8, per_datagram: 64, segment: true };
        Generator::with_keys(node.address, &ids, load, keys).unwrap().run(SETTLE);
    }
    for _ in 0..VISITORS {
        Member::new(nodes[1].address, &keys).wait_for_session();
    }
    assert!(nodes[1].status().private.iter().any(|(name, count)| name == "evicted" && *count > 0));
    compare("  after a load, and with every place for a session taken");
}

/// A member that asks for one entry at a time, and remembers every datagram that it has sent.
struct Member {
    peer: Peer,
    node: SocketAddr,
    tunnel: Tunnel,
    sent: Vec<Vec<u8>>,
}

impl Member {
    fn new(node: SocketAddr, keys: &Keys) -> Self {
        Self { peer: Peer::new(), node, tunnel: Tunnel::new(node, keys).unwrap(), sent: Vec::new() }
    }

    /// Sends `packet`, takes a datagram if one comes soon, and returns the packet in it.
    fn step(&mut self, packet: Option<&[u8]>) -> Vec<u8> {
        let send = &mut |datagram: &[u8]| {
            self.peer.send_raw(self.node, datagram);
            self.sent.push(datagram.into());
        };
        self.tunnel.transmit(packet, send);
        let mut received = Vec::new();
        if let Some((datagram, _)) = self.peer.receive(Duration::from_millis(100)) {
            self.tunnel.handle(&datagram, send, &mut |packet| received = packet.into());
        }
        received
    }

    fn wait_for_session(&mut self) {
        self.step(Some(&[]));
        wait_until("a session", || {
            self.step(None);
            self.tunnel.is_established()
        });
    }

    /// How long the answer takes, or a second if it is lost.
    fn ask(&mut self, id: NodeId) -> Duration {
        let (start, mut request) = (Instant::now(), pack(&[Tlv::NodeStateRequest(id)]).pop());
        while start.elapsed() < Duration::from_secs(1) {
            let packet = self.step(request.take().as_deref());
            let is_answer = |tlv| matches!(tlv, Ok(Tlv::NodeState(summary, _)) if summary.id == id);
            if wire::parse(&packet).is_ok_and(|mut tlvs| tlvs.any(is_answer)) {
                break;
            }
        }
        start.elapsed()
    }
}

/// Sends `datagrams` in turn from `sources` in turn, at [`FLOOD_RATE`]. Returns the rate reached.
fn flood(sources: &[&Peer], node: SocketAddr, datagrams: &[Vec<u8>], stop: &AtomicBool) -> f64 {
    let (start, mut count) = (Instant::now(), 0);
    while !stop.load(Ordering::Relaxed) && start.elapsed() < FLOOD_LIMIT {
        while (count as f64) < start.elapsed().as_secs_f64() * f64::from(FLOOD_RATE) {
            sources[count % sources.len()].send_raw(node, &datagrams[count % datagrams.len()]);
            count += 1;
        }
        thread::sleep(Duration::from_micros(500));
    }
    count as f64 / start.elapsed().as_secs_f64()
}

pub fn floods(table: &mut Table) {
    // The most keys, with the one in use last, are the most work for each datagram.
    let (ours, accepted) = (keys(1, &[]), keys(4, &[3, 2, 1]));
    let ([_, node], ids) = twins(&accepted);
    let (mut member, mut recorded) =
        (Member::new(node.address, &ours), Member::new(node.address, &ours));
    member.wait_for_session();
    let strangers = [(); VISITORS].map(|()| Peer::new());
    let mut random = Random::for_tests(1);
    let junk = (0..1001).map(|n| [&[0xe2 + n as u8 % 4], &random.bytes::<112>()[..]].concat());
    let junk = Vec::from_iter(junk);
    let mut hellos = Vec::new();
    while hellos.len() < junk.len() {
        let mut tunnel = Tunnel::new(node.address, &ours).unwrap();
        tunnel.transmit(Some(&[]), &mut |hello| hellos.push(hello.to_vec()));
    }
    for name in ["junk", "one replayed Hello", "1,001 replayed Hellos", "a replayed Initiation"] {
        recorded.tunnel = Tunnel::new(node.address, &ours).unwrap();
        recorded.sent.clear();
        recorded.wait_for_session();
        let of_type =
            |kind| Vec::from_iter(recorded.sent.iter().filter(|it| it[0] == kind).cloned());
        let (sources, datagrams) = match name {
            "junk" => (strangers.iter().collect(), junk.clone()),
            "one replayed Hello" => (strangers.iter().collect(), of_type(0xe2)),
            "1,001 replayed Hellos" => (strangers.iter().collect(), hellos.clone()),
            _ => (vec![&recorded.peer], of_type(0xe4)),
        };
        let (stop, start, cpu) = (AtomicBool::new(false), Instant::now(), cpu_time(node.pid()));
        let (rate, slowest, join) = thread::scope(|scope| {
            let flooder = scope.spawn(|| flood(&sources, node.address, &datagrams, &stop));
            let asked = ids[..200].iter().map(|&id| {
                thread::sleep(Duration::from_millis(10));
                member.ask(id)
            });
            let (slowest, joining) = (asked.max().unwrap(), Instant::now());
            let newcomer =
                Launcher::new(&["--peer", &node.address.to_string()]).keys(&ours).start();
            wait_until("the newcomer's wall", || newcomer.status().entries > ENTRIES as u64);
            let join = joining.elapsed();
            stop.store(true, Ordering::Relaxed);
            (flooder.join().unwrap(), slowest, join)
        });
        let share = 100.0 * (cpu_time(node.pid()) - cpu).div_duration_f64(start.elapsed());
        table.at_most(
            &format!("slowest of 200 requests among {name}"),
            millis(slowest),
            50.0,
            " ms",
        );
        table.check(
            "  a new member has the wall",
            rounded(millis(join), " ms"),
            "during the flood",
            start.elapsed() < FLOOD_LIMIT,
        );
        table.at_least("  the flood", rate, 0.99 * f64::from(FLOOD_RATE), " a second");
        table.note("  the node's CPU", rounded(share, "% of a core"));
    }
}
