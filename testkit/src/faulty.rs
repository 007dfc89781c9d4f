//! A base peer with the faults seen in other implementations.

use std::net::SocketAddr;
use std::time::Duration;

use dazibao::base::random::Random;
use dazibao::wire::size::HEADER;
use dazibao::wire::{self, NetworkHash, NodeHash, NodeId, Seqno, Summary, Tlv};

use crate::pack;
use crate::world::Entries;

pub fn random_wall(entries: usize, seed: u64) -> Entries {
    let mut random = Random::for_tests(seed);
    let entry = |_| {
        let mut data = vec![0; random.below(193) as usize];
        random.fill(&mut data);
        (NodeId(random.bytes()), (Seqno(random.below(65_536) as u16), data))
    };
    (0..entries).map(entry).collect()
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Hash {
    #[default]
    Never,
    Right,
    LittleEndian,
    Wrong,
}

#[derive(Default)]
pub struct Peer {
    pub wall: Entries,
    /// The Network Hash that it adds to every answer, with a Neighbour Request.
    pub hash: Hash,
    pub reads_one_tlv: bool,
    pub drops_two_byte_bodies: bool,
    pub one_tlv_per_datagram: bool,
    /// Entries that it lists and never sends.
    pub withheld: Vec<NodeId>,
    /// Entries that it sends with a wrong hash.
    pub corrupt: Vec<NodeId>,
    pub sends_garbage: bool,
}

impl Peer {
    pub fn with(wall: &Entries) -> Self {
        Self { wall: wall.clone(), ..Self::default() }
    }

    fn summary(&self, id: NodeId) -> Summary {
        let (seqno, data) = &self.wall[&id];
        Summary::of(id, *seqno, data)
    }

    fn network_hash(&self) -> Option<NetworkHash> {
        let mut ids = Vec::from_iter(self.wall.keys().copied());
        match self.hash {
            Hash::Never => return None,
            Hash::Wrong => return Some(NetworkHash([7; 16])),
            Hash::LittleEndian => ids.sort_by_key(|id| u64::from_le_bytes(id.0)),
            Hash::Right => {}
        }
        Some(NetworkHash::of(ids.into_iter().map(|id| self.summary(id).hash)))
    }

    /// Panics on anything but a request, since a tool must not change a wall.
    pub fn answer(&self, datagram: &[u8]) -> Vec<Vec<u8>> {
        assert!(datagram.len() <= 1023);
        if self.drops_two_byte_bodies && datagram.len() == HEADER + 2 {
            return Vec::new();
        }
        let mut out = Vec::new();
        let readable = if self.reads_one_tlv { 1 } else { usize::MAX };
        for tlv in wire::parse(datagram).unwrap().take(readable) {
            match tlv.unwrap() {
                Tlv::NetworkStateRequest => {
                    out.extend(self.wall.keys().map(|&id| Tlv::NodeHash(self.summary(id))));
                }
                Tlv::NodeStateRequest(id) if !self.wall.contains_key(&id) => {}
                Tlv::NodeStateRequest(id) if self.withheld.contains(&id) => {}
                Tlv::NodeStateRequest(id) => {
                    let mut summary = self.summary(id);
                    if self.corrupt.contains(&id) {
                        summary.hash = NodeHash([0; 16]);
                    }
                    out.push(Tlv::NodeState(summary, &self.wall[&id].1));
                }
                other => panic!("not a request: {other:?}"),
            }
        }
        if let Some(hash) = self.network_hash() {
            out.extend([Tlv::NetworkHash(hash), Tlv::NeighbourRequest]);
        }
        let mut datagrams = match self.one_tlv_per_datagram {
            true => out.chunks(1).flat_map(pack).collect(),
            false => pack(&out),
        };
        if self.sends_garbage {
            let short_neighbour = vec![95, 1, 0, 4, 3, 2, 0x23, 0x31];
            datagrams.extend([short_neighbour, vec![95, 1, 0, 2, 3, 18], vec![95; 6528], vec![]]);
        }
        datagrams
    }
}

/// Runs `peer` on a socket while `client` runs, and loses every `nth` datagram that it receives.
pub fn serve<T: Send>(peer: &Peer, nth: usize, client: impl Send + FnOnce(SocketAddr) -> T) -> T {
    let (socket, mut count) = (crate::Peer::new(), 0);
    std::thread::scope(|scope| {
        let client = scope.spawn(|| client(socket.address));
        while !client.is_finished() {
            let Some((datagram, from)) = socket.receive(Duration::from_millis(20)) else {
                continue;
            };
            count += 1;
            if count % nth != 0 {
                peer.answer(&datagram).iter().for_each(|answer| socket.send_raw(from, answer));
            }
        }
        client.join().unwrap()
    })
}
