//! The fuzz target of the keyed transport: members, an outsider, and an attacker who owns the wire.

use std::collections::HashSet;
use std::time::Duration;

use super::switchboard::{Datagram, Switchboard, address, group, keys};

/// More than a table holds.
const MEMBERS: usize = 5;
/// It has a key of its own.
const OUTSIDER: usize = MEMBERS;
const OUTSIDERS_KEY: u8 = 9;

/// Reads `script` as what the hosts and the wire do, and panics if a rule is broken.
pub fn transport(mut script: &[u8]) {
    let mut board = Switchboard::new(MEMBERS + 1);
    board.set_keys(OUTSIDER, keys(OUTSIDERS_KEY, &[]));
    let mut run = Run { board, sent: HashSet::new(), accepted: HashSet::new() };
    while let Some((&step, rest)) = script.split_first_chunk() {
        run.step(step, rest);
        script = rest;
    }
    run.check_recovery();
}

struct Run {
    board: Switchboard,
    /// The members' packets.
    sent: HashSet<Vec<u8>>,
    /// The datagrams that have given a host a packet.
    accepted: HashSet<Vec<u8>>,
}

impl Run {
    fn step(&mut self, [action, first, second]: [u8; 3], rest: &[u8]) {
        let (board, [first, second]) = (&mut self.board, [first, second].map(usize::from));
        let [host, other] = [first, second].map(|it| it % (MEMBERS + 1));
        let recorded = board.log.iter().rev().nth(first / 4).cloned();
        match (action % 16, recorded) {
            (0..=2, _) => {
                let mut packet = board.log.len().to_be_bytes().to_vec();
                packet.resize(8 + 4 * second, host as u8);
                packet.truncate(1024);
                packet[0] = host as u8;
                if host != OUTSIDER {
                    self.sent.insert(packet.clone());
                }
                board.send(host, if action % 16 == 2 { group() } else { address(other) }, &packet);
            }
            (3, _) => board.wait_until(board.now + Duration::from_millis((first * second) as u64)),
            (4, _) => _ = board.wire.remove(first % 8),
            (5, _) if second < 64 => board.restart(host),
            (5, _) if host != OUTSIDER => {
                board.set_keys(host, keys(1 + second as u8 % 2, &[1, 2][..second % 3]));
            }
            (6, Some(datagram)) => self.deliver(&datagram),
            (7, Some(datagram)) => self.deliver(&Datagram { from: address(other), ..datagram }),
            (8, Some(mut datagram)) => {
                let at = second % datagram.bytes.len();
                datagram.bytes[at] ^= 1 << (action >> 5);
                self.forge(&datagram);
            }
            (9, _) => {
                let bytes = rest[..rest.len().min(second)].to_vec();
                self.forge(&Datagram { from: address(other), to: address(host), bytes });
            }
            _ => {
                for _ in 0..=second % 8 {
                    let index = (first % 4).min(self.board.wire.len().saturating_sub(1));
                    let Some(datagram) = self.board.wire.remove(index) else { break };
                    self.deliver(&datagram);
                }
            }
        }
    }

    /// Only a member's packet is ever received, by a member, and no datagram gives one twice.
    fn deliver(&mut self, datagram: &Datagram) {
        self.board.deliver(datagram);
        for host in 0..=OUTSIDER {
            for packet in self.board.received(host) {
                let is_its_own = usize::from(packet[0]) == OUTSIDER;
                assert_eq!(host == OUTSIDER, is_its_own);
                assert!(is_its_own || self.sent.contains(&packet));
                assert!(self.accepted.insert(datagram.bytes.clone()), "a replay was accepted");
            }
        }
    }

    /// What no host has sent draws nothing and gives nothing.
    fn forge(&mut self, datagram: &Datagram) {
        let logged = self.board.log.len();
        if self.board.log.iter().all(|sent| sent.bytes != datagram.bytes) {
            self.board.deliver(datagram);
            assert_eq!(self.board.log.len(), logged);
            assert!(self.board.hosts.iter().all(|host| host.mailbox.received.is_empty()));
        }
    }

    /// Whatever has happened, two members talk again within seconds, and then all fall quiet.
    fn check_recovery(mut self) {
        let board = &mut self.board;
        (0..MEMBERS).for_each(|host| board.set_keys(host, keys(1, &[])));
        board.run(40);
        for (from, to) in [(0, 1), (1, 0)] {
            board.send(from, address(to), b"again");
            board.run(4);
            assert!(board.received(to).contains(&b"again".to_vec()));
        }
        board.run(120);
        assert!(board.hosts.iter().all(|host| host.transport.poll_at() == dazibao::Instant::MAX));
    }
}
