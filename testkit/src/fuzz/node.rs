//! One node among neighbours that may say anything.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;
use dazibao::node::{Config, Node, Pace, Route, Storage};
use dazibao::wall::{Cursor, Entry};
use dazibao::wire::extension::{Extension, IdRange, is_announcement};
use dazibao::wire::{self, MAX_DATAGRAM, NetworkHash, NodeId, Summary, Tlv, Writer};

use super::parser::extension;
use super::script::Script;
use super::work::WorkMeter;

/// Reads `script` as settings, then as datagrams, calls and pauses for one node.
pub fn node(script: &[u8]) {
    let mut script = Script(script);
    let mut config = Config::new(NodeId([0; 8]), [0; 32]);
    config.max_entries = script.byte().into();
    config.pace = [Pace::Auto, Pace::Unlimited, Pace::Fixed(0), Pace::Fixed(3000)][script.below(4)];
    config.burst = 100 * u32::from(script.byte());
    config.send_warnings = script.below(2) == 1;
    let mut storage = Storage::<200>::new();
    let node = Node::new(&mut storage, config, Instant::ZERO);
    let (last_sent, credit, announced, requests) = Default::default();
    let work = WorkMeter::new(&node, Instant::ZERO);
    let mut run = Run { node, now: Instant::ZERO, work, last_sent, credit, announced, requests };
    while !script.0.is_empty() {
        run.step(&mut script);
    }
    run.drain();
    run.check_wall();
}

struct Run<'a> {
    node: Node<'a>,
    now: Instant,
    work: WorkMeter,
    last_sent: Vec<u8>,
    /// For each address, three times what it sent less what it was sent, and one datagram for each
    /// place that it took. A source that writes to several of our addresses takes several.
    credit: HashMap<SocketAddr, i64>,
    /// The addresses that have ever announced the sync extension.
    announced: HashSet<SocketAddr>,
    /// The extension's requests that the node has sent and we have not answered.
    requests: Vec<(SocketAddr, u16, IdRange)>,
}

impl Run<'_> {
    fn step(&mut self, script: &mut Script<'_>) {
        let (action, address) = (script.below(21), script.address());
        let tlvs = match action {
            0 => vec![Tlv::Unknown(10, script.bytes()), Tlv::NeighbourRequest],
            1 => vec![Tlv::Neighbour(script.address()), Tlv::NetworkStateRequest],
            2 => vec![Tlv::NetworkHash(NetworkHash([script.byte(); 16]))],
            3 => vec![Tlv::NetworkHash(self.node.network_hash())],
            4 => script.entries().map(|(summary, _)| Tlv::NodeHash(summary)).collect(),
            5 => script.entries().map(|(summary, _)| Tlv::NodeStateRequest(summary.id)).collect(),
            6 => script.entries().map(|(summary, data)| Tlv::NodeState(summary, data)).collect(),
            7 => self.ask_for_what_was_listed(),
            16 => vec![Tlv::NetworkHash(NetworkHash([script.byte(); 16])), script.announcement()],
            17 => return self.receive_extension(address, &script.unsolicited(), script),
            18 | 19 => return self.answer_a_request(script),
            _ => return self.act(action, address, script),
        };
        let mut buffer = [0; MAX_DATAGRAM];
        let mut writer = Writer::new(&mut buffer);
        tlvs.iter().take_while(|tlv| writer.push(tlv)).for_each(drop);
        self.receive(address.into(), writer.finish());
    }

    fn act(&mut self, action: usize, remote: SocketAddr, script: &mut Script<'_>) {
        match action {
            8 => {
                let body = script.bytes();
                self.receive(remote.into(), &[&[95, 1, 0, body.len() as u8], body].concat());
            }
            9 => self
                .receive(Route { remote, local: Some(script.address()) }, &self.last_sent.clone()),
            10 => _ = self.node.post(self.now, script.bytes()),
            11 if script.below(2) == 0 => _ = self.node.add_peer(self.now, remote),
            11 => self.node.remove_peer(remote),
            12 => _ = self.transmit(),
            13 => self.now += Duration::from_millis(u64::from(script.byte()).pow(2) * 2),
            20 => _ = self.node.erase(self.now, script.id()),
            _ => {
                self.drain();
                self.now = self.node.poll_at().min(self.now + Duration::from_secs(100));
            }
        }
    }

    fn answer_a_request(&mut self, script: &mut Script<'_>) {
        self.drain();
        if let Some((from, tag, range)) = self.requests.pop() {
            self.receive_extension(from, &script.reply(tag, range), script);
        }
    }

    /// The node reads an extension TLV only after an announcement in the same packet. Node States
    /// follow an Entries TLV, and any other may have them too, with or without ages.
    fn receive_extension(&mut self, from: SocketAddr, tlv: &Extension, script: &mut Script<'_>) {
        let mut buffer = [0; MAX_DATAGRAM];
        let mut writer = Writer::new(&mut buffer);
        assert!(writer.push(&script.announcement()));
        assert!(tlv.write(&mut writer));
        if script.below(2) == 1 {
            if script.below(2) == 1 {
                assert!(script.ages().write(&mut writer));
            }
            let states = script.entries().map(|(summary, data)| Tlv::NodeState(summary, data));
            states.take_while(|tlv| writer.push(tlv)).for_each(drop);
        }
        self.receive(from.into(), writer.finish());
    }

    fn ask_for_what_was_listed(&self) -> Vec<Tlv<'static>> {
        let listed = wire::parse(&self.last_sent).into_iter().flatten().flatten();
        let ask = |tlv| {
            if let Tlv::NodeHash(it) = tlv { Some(Tlv::NodeStateRequest(it.id)) } else { None }
        };
        listed.filter_map(ask).collect()
    }

    fn receive(&mut self, route: Route, datagram: &[u8]) {
        let sender = dazibao::base::address::canonical(route.remote);
        let announces = |tlv| matches!(tlv, Ok(Tlv::NodeStateRequest(id)) if is_announcement(id));
        if wire::parse(datagram).is_ok_and(|mut tlvs| tlvs.any(announces)) {
            self.announced.insert(sender);
        }
        let places = |node: &Node<'_>| node.neighbours().filter(|it| it.address == sender).count();
        let before = places(&self.node);
        self.node.handle_datagram(self.now, route, datagram);
        self.work.check(&self.node, self.now);
        let taken = places(&self.node).saturating_sub(before);
        *self.credit.entry(sender).or_default() += (3 * datagram.len() + 1023 * taken) as i64;
    }

    fn transmit(&mut self) -> bool {
        let mut buffer = [0; MAX_DATAGRAM];
        let transmit = self.node.poll_transmit(self.now, &mut buffer);
        self.work.check(&self.node, self.now);
        let Some(transmit) = transmit else { return false };
        assert!((5..MAX_DATAGRAM).contains(&transmit.len));
        self.last_sent = buffer[..transmit.len].to_vec();
        let to = transmit.route.remote;
        for tlv in wire::parse(&self.last_sent).expect("a packet") {
            match tlv.expect("a TLV") {
                Tlv::NodeState(summary, data) => {
                    assert_eq!(summary, Summary::of(summary.id, summary.seqno, data));
                }
                tlv @ Tlv::Unknown(..) => {
                    assert!(self.announced.contains(&to), "{to} has not announced the extension");
                    if let Extension::RangeRequest { tag, range, .. }
                    | Extension::EntriesRequest { tag, range } =
                        extension(tlv).expect("a TLV of the extension")
                    {
                        self.requests.push((to, tag, range));
                    }
                }
                _ => {}
            }
        }
        assert!(to.port() != 0 && !to.ip().is_multicast());
        let places = Vec::from_iter(self.node.neighbours().filter(|it| it.address == to));
        if !places.is_empty() && places.iter().all(|it| !it.proven) {
            let credit = self.credit.entry(to).or_default();
            *credit -= transmit.len as i64;
            assert!(*credit >= 0, "{to} was sent too much");
        }
        true
    }

    /// The node must fall silent, and then ask to sleep.
    fn drain(&mut self) {
        let rests = |_| !self.transmit() && self.node.poll_at() > self.now;
        assert!((0..2000).any(rests), "the node spins");
        // No referral is waiting now, so an address that has no place has no use for its credit.
        self.credit.retain(|&address, _| self.node.neighbours().any(|it| it.address == address));
    }

    fn check_wall(&mut self) {
        let (hash, wall) = (self.node.network_hash(), self.node.wall());
        assert!(wall.len() <= wall.capacity() && wall.iter().is_sorted_by(|a, b| a.id() < b.id()));
        assert_eq!(hash, NetworkHash::of(wall.iter().map(Entry::hash)));
        let mut cursor = Cursor::START;
        assert_eq!(std::iter::from_fn(|| wall.next_change(&mut cursor)).count(), wall.len());
    }
}
