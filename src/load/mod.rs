//! A load generator: several neighbours that ask a node for entries that it already has.
//!
//! A request is sent only when an earlier one is answered or lost, so the load is never more than
//! the node and the path can carry.

// Unlike protocol code, this layer may index its own buffers and state its own invariants.
#![allow(clippy::expect_used, clippy::indexing_slicing)]

mod link;
mod window;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use link::Link;
use window::{Answer, Ids, Window};

use crate::cli::socket;
use crate::noise::{Keys, MAX_PACKET};
use crate::os::error::{Error, Result};
use crate::os::sys::load::Inbox;
use crate::wire::size::{HEADER, MAX_SENT, NODE_STATE_REQUEST};
use crate::wire::{self, MAX_DATAGRAM, NodeId, Tlv, Writer};

/// The datagrams that each neighbour keeps in flight.
pub const IN_FLIGHT: usize = 8;

/// A node has no room for more.
pub const MAX_NEIGHBOURS: usize = socket::MAX_SOCKETS;

/// The most requests that fit a datagram.
pub const MAX_PER_DATAGRAM: usize = (MAX_SENT - HEADER) / NODE_STATE_REQUEST;

/// A request is lost after one to two sweeps. Their period doubles when answers come later.
const MIN_SWEEP: Duration = Duration::from_millis(25);
const MAX_SWEEP: Duration = Duration::from_secs(2);

/// The shape of the load.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// How many sockets ask, up to [`MAX_NEIGHBOURS`].
    pub neighbours: usize,
    /// Requests in each datagram, up to [`MAX_PER_DATAGRAM`].
    pub per_datagram: usize,
    /// Whether to use UDP_SEGMENT where it works.
    pub segment: bool,
}

/// What happened during one [`Generator::run`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// How long it ran.
    pub elapsed: Duration,
    /// Requests that were answered.
    pub answered: u64,
    /// Requests that were given up on, and not answered later.
    pub lost: u64,
    /// Datagrams to the node.
    pub datagrams_in: u64,
    /// Datagrams from the node.
    pub datagrams_out: u64,
    /// Neighbours that got any answer.
    pub served: usize,
}

struct Neighbour {
    link: Link,
    window: Window,
    served: bool,
}

/// The neighbours, and what they have asked.
pub struct Generator {
    ids: Ids,
    neighbours: Vec<Neighbour>,
    per_datagram: usize,
    inbox: Inbox,
    /// A window of datagrams, end to end, in which only the ids change.
    outbox: Vec<u8>,
    sweep: Duration,
    /// Outlasts a run, which may be shorter than `sweep`.
    sweep_at: Instant,
    late: bool,
    report: Report,
}

impl Generator {
    /// A generator that asks `node` for `ids`. With too few of them, it keeps fewer in flight.
    pub fn new(node: SocketAddr, ids: &[NodeId], load: Load) -> Result<Self> {
        Self::with_keys(node, ids, load, None)
    }

    /// The same, for a wall that may be private. Encryption leaves room for two requests fewer.
    pub fn with_keys(
        node: SocketAddr,
        ids: &[NodeId],
        load: Load,
        keys: Option<&Keys>,
    ) -> Result<Self> {
        let ids = Ids::new(ids);
        if ids.len() == 0 {
            return Err(Error::new("there is no entry to ask for"));
        }
        let most = (keys.map_or(MAX_SENT, |_| MAX_PACKET) - HEADER) / NODE_STATE_REQUEST;
        let per_datagram = load.per_datagram.clamp(1, most.min(ids.len()));
        let size = HEADER + per_datagram * NODE_STATE_REQUEST;
        let count = load.neighbours.clamp(1, MAX_NEIGHBOURS);
        let mut neighbours = Vec::new();
        for index in 0..count {
            let link = Link::open(node, keys, size, load.segment)?;
            let window = Window::new(&ids, IN_FLIGHT * per_datagram, index * ids.len() / count);
            neighbours.push(Neighbour { link, window, served: false });
        }
        let blanks = std::iter::repeat_n(NodeId([0; 8]), per_datagram);
        let outbox = requests(&mut [0; MAX_DATAGRAM], blanks).repeat(IN_FLIGHT);
        let (inbox, report) = Default::default();
        Ok(Self {
            ids,
            neighbours,
            per_datagram,
            inbox,
            outbox,
            sweep: MIN_SWEEP,
            sweep_at: Instant::now() + MIN_SWEEP,
            late: false,
            report,
        })
    }

    /// Has each neighbour keep one datagram in flight. Call it before the first run.
    pub fn send_one_at_a_time(&mut self) {
        let count = self.neighbours.len();
        for (index, neighbour) in self.neighbours.iter_mut().enumerate() {
            let first = index * self.ids.len() / count;
            neighbour.window = Window::new(&self.ids, self.per_datagram, first);
        }
    }

    /// Loads the node for `span`. A later call goes on with the requests left in flight.
    pub fn run(&mut self, span: Duration) -> Report {
        let start = Instant::now();
        let (mut now, end) = (start, start + span);
        while now < end {
            (0..self.neighbours.len()).for_each(|index| self.ask(index));
            let until = self.sweep_at.min(end);
            while now < until {
                self.exchange(until - now);
                now = Instant::now();
            }
            if now >= self.sweep_at {
                self.sweep(now);
            }
        }
        let served = self.neighbours.iter_mut().map(|each| std::mem::take(&mut each.served));
        let served = served.filter(|&served| served).count();
        Report { elapsed: now - start, served, ..std::mem::take(&mut self.report) }
    }

    fn exchange(&mut self, timeout: Duration) {
        let readable =
            socket::wait_readable(self.neighbours.iter().map(|n| n.link.socket()), timeout);
        for index in (0..self.neighbours.len()).filter(|&index| readable[index]) {
            self.receive(index);
            self.ask(index);
        }
    }

    fn sweep(&mut self, now: Instant) {
        if std::mem::take(&mut self.late) {
            self.sweep = MAX_SWEEP.min(self.sweep * 2);
        }
        self.sweep_at = now + self.sweep;
        let lost: usize = self.neighbours.iter_mut().map(|each| each.window.sweep()).sum();
        self.report.lost += lost as u64;
    }

    /// An error here is ICMP's word that a request was lost, which a sweep finds too.
    fn receive(&mut self, index: usize) {
        let Self { ids, inbox, report, late, .. } = self;
        let neighbour = &mut self.neighbours[index];
        // A node that aggregates often answers a whole window in one datagram.
        if let Ok(datagram) = inbox.receive_one(neighbour.link.socket()) {
            *late |= neighbour.handle(datagram, ids, report);
        }
        if !neighbour.window.is_empty() {
            for datagram in inbox.receive(neighbour.link.socket()).into_iter().flatten() {
                *late |= neighbour.handle(datagram, ids, report);
            }
        }
    }

    /// Fills one neighbour's window.
    fn ask(&mut self, index: usize) {
        let neighbour = &mut self.neighbours[index];
        if !neighbour.link.connect() {
            return;
        }
        let datagrams = neighbour.window.free() / self.per_datagram;
        let size = self.outbox.len() / IN_FLIGHT;
        let outbox = &mut self.outbox[..datagrams * size];
        for datagram in outbox.chunks_exact_mut(size) {
            for [_type, _length, id @ ..] in
                datagram[HEADER..].as_chunks_mut::<NODE_STATE_REQUEST>().0
            {
                *id = neighbour.window.take(&self.ids).0;
            }
        }
        self.report.datagrams_in += neighbour.link.send_all(outbox) as u64;
    }
}

impl Neighbour {
    /// Counts the answers in `datagram`, and returns whether any was late.
    fn handle(&mut self, datagram: &[u8], ids: &Ids, report: &mut Report) -> bool {
        report.datagrams_out += 1;
        let mut buffer = [0; MAX_DATAGRAM];
        let Ok(tlvs) = wire::parse(self.link.packet(datagram, &mut buffer)) else { return false };
        let (mut answered, mut late) = (0, 0);
        for tlv in tlvs {
            match tlv {
                Ok(Tlv::NodeState(summary, _)) => {
                    let answer = self.window.answer(ids, summary.id);
                    answered += u64::from(answer != Answer::Unasked);
                    late += u64::from(answer == Answer::Late);
                }
                Ok(Tlv::NodeHash(summary)) if summary.is_challenge() => {
                    let id = std::iter::once(summary.id);
                    self.link.send(requests(&mut [0; MAX_DATAGRAM], id));
                }
                _ => {}
            }
        }
        self.served |= answered > 0;
        report.answered += answered;
        report.lost = report.lost.saturating_sub(late);
        late > 0
    }
}

fn requests(buffer: &mut [u8; MAX_DATAGRAM], ids: impl Iterator<Item = NodeId>) -> &[u8] {
    let mut writer = Writer::new(buffer);
    for id in ids {
        // There are at most `MAX_PER_DATAGRAM`.
        let _ = writer.push(&Tlv::NodeStateRequest(id));
    }
    writer.finish()
}
