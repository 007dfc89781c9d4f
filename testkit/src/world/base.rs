//! The base protocol with its 20-second timers, and the faults seen in other implementations.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::wire::{self, NetworkHash, NodeHash, NodeId, Seqno, Summary, Tlv};

use super::{Entries, pack, ranges};
use crate::sim::{Datagram, Machine};

const PERIOD: Duration = Duration::from_secs(20);
const EXPIRY: Duration = Duration::from_secs(70);
const COMPARISON_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    LittleEndian,
    WrongNetworkHash,
    /// A new wrong hash each time.
    ChangingNetworkHash,
    /// Drops a datagram of 1024 bytes, or with padding or an unknown TLV, and dies of a Warning.
    Fragile,
    IgnoresUnsolicited,
    /// Answers every packet with a Network Hash and a Neighbour Request.
    Chatty,
    /// One datagram for each TLV.
    Unpacked,
    ReadsOnePacketASecond,
    AnswersOneRequest,
    WrongNodeHash,
    CutsAtNul,
    SendsGarbage,
    /// Answers every TLV with a Neighbour Request and a Network Hash.
    AnswersEveryTlv,
    DropsTwoByteBodies,
    /// Asks for ids with their bytes reversed.
    ReversesIds,
    /// Sends each of its posts unasked, with its Network Hash.
    AnnouncesPosts,
    /// Announces the extension, and ignores its TLVs.
    IgnoresRanges,
    /// Speaks the extension, and splits each range in two.
    SplitsInTwo,
    /// Speaks the extension, and begins a comparison every half second.
    ComparesConstantly,
    /// Announces the extension in one packet and not in the next.
    FlapsAnnouncement,
    /// Dies of more than 50 equal TLVs in a datagram.
    ExitsOnFiller,
}

impl Fault {
    pub const ALL: [Self; 16] = [
        Self::LittleEndian,
        Self::WrongNetworkHash,
        Self::ChangingNetworkHash,
        Self::Fragile,
        Self::IgnoresUnsolicited,
        Self::Chatty,
        Self::Unpacked,
        Self::ReadsOnePacketASecond,
        Self::AnswersOneRequest,
        Self::WrongNodeHash,
        Self::CutsAtNul,
        Self::SendsGarbage,
        Self::AnswersEveryTlv,
        Self::DropsTwoByteBodies,
        Self::ReversesIds,
        Self::AnnouncesPosts,
    ];

    /// The faults of peers that use more than the base protocol, or meet our trials of a path.
    pub const BEYOND_THE_BASE: [Self; 5] = [
        Self::IgnoresRanges,
        Self::SplitsInTwo,
        Self::ComparesConstantly,
        Self::FlapsAnnouncement,
        Self::ExitsOnFiller,
    ];

    /// Whether a peer with this fault announces the extension, always or at times.
    pub fn announces(self) -> bool {
        self != Self::ExitsOnFiller && Self::BEYOND_THE_BASE.contains(&self)
    }
}

/// Whether more than 50 TLVs in a row are equal.
pub fn has_filler(tlvs: &[Tlv<'_>]) -> bool {
    tlvs.chunk_by(PartialEq::eq).any(|run| run.len() > 50)
}

pub struct Base {
    pub id: NodeId,
    pub faults: Vec<Fault>,
    /// The time between Network Hashes.
    pub period: Duration,
    /// Network State Requests received.
    pub rounds: u64,
    wall: BTreeMap<NodeId, (Summary, Vec<u8>)>,
    /// When each was last heard. Permanent ones have no time.
    neighbours: BTreeMap<SocketAddr, Option<Instant>>,
    spoke_at: Instant,
    compares_at: Instant,
    /// Those whose last packet from a peer that flaps held the announcement.
    announced_to: BTreeSet<SocketAddr>,
    inbox: VecDeque<Datagram>,
    reads_at: Instant,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
    /// When each neighbour was last asked for its list. It is listened to for a `PERIOD` from then.
    asked_at: BTreeMap<SocketAddr, Instant>,
    hash: Option<NetworkHash>,
    random: Random,
}

impl Base {
    pub fn new(entries: &Entries, faults: &[Fault], now: Instant, mut random: Random) -> Self {
        Self::with_id(NodeId(random.bytes()), entries, faults, now, random)
    }

    pub fn with_id(
        id: NodeId,
        entries: &Entries,
        faults: &[Fault],
        now: Instant,
        mut random: Random,
    ) -> Self {
        let mut base = Self {
            id,
            faults: faults.to_vec(),
            period: PERIOD,
            rounds: 0,
            wall: BTreeMap::new(),
            neighbours: BTreeMap::new(),
            spoke_at: now - random.between(Duration::ZERO, PERIOD),
            compares_at: if faults.contains(&Fault::ComparesConstantly) {
                now
            } else {
                Instant::MAX
            },
            announced_to: BTreeSet::new(),
            inbox: VecDeque::new(),
            reads_at: now,
            outbox: VecDeque::new(),
            asked_at: BTreeMap::new(),
            hash: None,
            random,
        };
        base.store(base.id, Seqno(0), b"");
        entries.iter().for_each(|(&id, (seqno, data))| base.store(id, *seqno, data));
        base
    }

    pub fn add_peer(&mut self, address: SocketAddr) {
        self.neighbours.insert(address, None);
    }

    pub fn post(&mut self, data: &[u8]) {
        self.store(self.id, self.wall[&self.id].0.seqno.next(), data);
        if self.has(Fault::AnnouncesPosts) {
            let state = Tlv::NodeState(self.wall[&self.id].0, data);
            let news = [state, Tlv::NetworkHash(self.network_hash())];
            for to in Vec::from_iter(self.neighbours.keys().copied()) {
                self.send(to, &news);
            }
        }
    }

    pub fn get(&self, id: NodeId) -> Option<&[u8]> {
        self.wall.get(&id).map(|(_, data)| &data[..])
    }

    pub fn len(&self) -> usize {
        self.wall.len()
    }

    pub fn degree(&self) -> usize {
        self.neighbours.len()
    }

    pub fn entries(&self) -> Entries {
        self.wall.iter().map(|(&id, (summary, data))| (id, (summary.seqno, data.clone()))).collect()
    }

    pub fn own(&self) -> Summary {
        self.wall[&self.id].0
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.wall.values().map(|(summary, _)| *summary)
    }

    fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn store(&mut self, id: NodeId, seqno: Seqno, mut data: &[u8]) {
        if self.has(Fault::CutsAtNul) {
            data = data.split(|&byte| byte == 0).next().unwrap_or_default();
        }
        self.hash = None;
        self.wall.insert(id, (Summary::of(id, seqno, data), data.to_vec()));
    }

    fn network_hash(&mut self) -> NetworkHash {
        if self.has(Fault::ChangingNetworkHash) {
            return NetworkHash(self.random.bytes());
        } else if self.has(Fault::WrongNetworkHash) {
            return NetworkHash([7; 16]);
        }
        let little_endian = self.has(Fault::LittleEndian);
        *self.hash.get_or_insert_with(|| {
            let mut summaries = Vec::from_iter(self.wall.values().map(|(summary, _)| *summary));
            if little_endian {
                summaries.sort_by_key(|summary| u64::from_le_bytes(summary.id.0));
            }
            NetworkHash::of(summaries.iter().map(|summary| summary.hash))
        })
    }

    fn send(&mut self, to: SocketAddr, tlvs: &[Tlv<'_>]) {
        let groups = tlvs.chunks(if self.has(Fault::Unpacked) { 1 } else { usize::MAX });
        for group in groups {
            let datagrams =
                if self.announces_next(to) { ranges::pack_announced(group) } else { pack(group) };
            self.outbox.extend(datagrams.into_iter().map(|bytes| (to, bytes)));
        }
        if self.has(Fault::SendsGarbage) && !tlvs.is_empty() {
            let garbage =
                [vec![95, 1, 0, 4, 3, 2, 0x23, 0x31], vec![95, 1, 0, 2, 3, 18], vec![95; 6528]];
            self.outbox.extend(garbage.map(|bytes| (to, bytes)));
        }
    }

    fn announces_next(&mut self, to: SocketAddr) -> bool {
        match self.has(Fault::FlapsAnnouncement) {
            true => !self.announced_to.remove(&to) && self.announced_to.insert(to),
            false => self.faults.iter().any(|fault| fault.announces()),
        }
    }

    fn admit(&mut self, from: SocketAddr, now: Instant) -> bool {
        if !self.neighbours.contains_key(&from) && self.neighbours.len() >= 15 {
            return false;
        }
        if let Some(heard_at) = self.neighbours.entry(from).or_insert(Some(now)) {
            *heard_at = now;
        }
        true
    }

    fn read(&mut self, now: Instant, Datagram { from, bytes, .. }: &Datagram) {
        if self.has(Fault::DropsTwoByteBodies) && bytes.len() == 6 {
            return;
        }
        let Some(tlvs) = wire::parse(bytes).ok().filter(|_| self.admit(*from, now)) else { return };
        let tlvs = Vec::from_iter(tlvs.flatten());
        let odd = |tlv: &Tlv<'_>| {
            matches!(tlv, Tlv::Pad1 | Tlv::PadN(_) | Tlv::Unknown(..) | Tlv::Warning(_))
        };
        assert!(!self.has(Fault::Fragile) || (bytes.len() < 1024 && !tlvs.iter().any(odd)));
        assert!(!self.has(Fault::ExitsOnFiller) || !has_filler(&tlvs));
        let has_asked = self.asked_at.get(from).is_some_and(|&at| now < at + PERIOD);
        let deaf = self.has(Fault::IgnoresUnsolicited) && !has_asked;
        let (mut replies, mut requested) = (Vec::new(), Vec::new());
        let chatter = match self.has(Fault::AnswersEveryTlv) {
            true => tlvs.len(),
            false => self.has(Fault::Chatty).into(),
        };
        for tlv in tlvs {
            match tlv {
                Tlv::NodeHash(_) | Tlv::NodeState(..) if deaf => {}
                Tlv::NodeStateRequest(id) => requested.extend(self.wall.get(&id).cloned()),
                Tlv::NodeState(theirs, data) => self.take(theirs, data),
                tlv => self.answer(now, *from, tlv, &mut replies),
            }
        }
        requested.truncate(if self.has(Fault::AnswersOneRequest) { 1 } else { usize::MAX });
        let mut replies: Vec<Tlv<'_>> = replies;
        for (summary, data) in &requested {
            let hash =
                if self.has(Fault::WrongNodeHash) { NodeHash([0; 16]) } else { summary.hash };
            replies.push(Tlv::NodeState(Summary { hash, ..*summary }, data));
        }
        for _ in 0..chatter {
            replies.extend([Tlv::NetworkHash(self.network_hash()), Tlv::NeighbourRequest]);
        }
        self.send(*from, &replies);
    }

    fn answer(
        &mut self,
        now: Instant,
        from: SocketAddr,
        tlv: Tlv<'_>,
        replies: &mut Vec<Tlv<'static>>,
    ) {
        match tlv {
            Tlv::NeighbourRequest => {
                replies.extend(
                    self.random.choose(self.neighbours.keys()).copied().map(Tlv::Neighbour),
                );
            }
            Tlv::Neighbour(named) => {
                let hash = self.network_hash();
                self.send(named, &[Tlv::NetworkHash(hash)]);
            }
            Tlv::NetworkHash(theirs) if theirs != self.network_hash() => {
                self.asked_at.insert(from, now);
                replies.push(Tlv::NetworkStateRequest);
            }
            Tlv::NetworkStateRequest => {
                self.rounds += 1;
                replies.extend(self.wall.values().map(|(summary, _)| Tlv::NodeHash(*summary)));
            }
            Tlv::NodeHash(theirs)
                if self.wall.get(&theirs.id).is_none_or(|ours| ours.0.hash != theirs.hash) =>
            {
                let mut id = theirs.id;
                if self.has(Fault::ReversesIds) {
                    id.0.reverse();
                }
                replies.push(Tlv::NodeStateRequest(id));
            }
            Tlv::Unknown(kind, body)
                if self.has(Fault::SplitsInTwo) || self.has(Fault::ComparesConstantly) =>
            {
                let parts = if self.has(Fault::SplitsInTwo) { 2 } else { ranges::FAN_OUT };
                let answers = ranges::answer(&self.wall, kind, body, parts);
                self.outbox.extend(answers.into_iter().map(|bytes| (from, bytes)));
            }
            _ => {}
        }
    }

    fn take(&mut self, theirs: Summary, data: &[u8]) {
        match self.wall.get(&theirs.id).cloned() {
            Some((ours, _))
                if ours.hash == theirs.hash || ours.seqno.is_newer_than(theirs.seqno) => {}
            Some((_, own)) if theirs.id == self.id => {
                self.store(self.id, theirs.seqno.next(), &own)
            }
            Some((ours, _)) if !theirs.seqno.is_newer_than(ours.seqno) => {}
            _ => self.store(theirs.id, theirs.seqno, data),
        }
    }

    fn speak(&mut self, now: Instant) {
        self.spoke_at = now;
        self.neighbours.retain(|_, heard_at| heard_at.is_none_or(|at| now < at + EXPIRY));
        let (hash, neighbours) =
            (self.network_hash(), Vec::from_iter(self.neighbours.keys().copied()));
        let asked = self.random.choose(neighbours.iter()).filter(|_| neighbours.len() < 5);
        for to in &neighbours {
            let tlvs = [Tlv::NetworkHash(hash), Tlv::NeighbourRequest];
            self.send(*to, &tlvs[..1 + usize::from(asked == Some(to))]);
        }
    }
}

impl Machine for Base {
    fn handle(&mut self, now: Instant, datagram: &Datagram) {
        if datagram.from == datagram.to {
            // Named to itself by another base peer.
        } else if !self.has(Fault::ReadsOnePacketASecond) {
            self.read(now, datagram);
        } else if self.inbox.len() < 256 {
            self.inbox.push_back(datagram.clone());
        }
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<(SocketAddr, Vec<u8>)> {
        if self.reads_at <= now
            && let Some(datagram) = self.inbox.pop_front()
        {
            self.reads_at = now + Duration::from_secs(1);
            self.read(now, &datagram);
        }
        if self.spoke_at + self.period <= now {
            self.speak(now);
        }
        if self.compares_at <= now {
            self.compares_at = now + COMPARISON_GAP;
            for &to in self.neighbours.keys() {
                let request = ranges::first_request(self.random.bytes());
                self.outbox.extend(request.into_iter().map(|bytes| (to, bytes)));
            }
        }
        self.outbox.pop_front()
    }

    fn poll_at(&self) -> Instant {
        let reads_at = if self.inbox.is_empty() { Instant::MAX } else { self.reads_at };
        (self.spoke_at + self.period).min(reads_at).min(self.compares_at)
    }
}
