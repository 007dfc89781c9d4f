//! A home router. It tracks flows as Linux does, and maps and filters them as its [`Kind`] says.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use dazibao::Instant;

/// The ports that flows are given, in turn.
pub const PORTS: Range<u16> = 40_000..40_256;

/// How long a flow outlives its last packet: `nf_conntrack_udp_timeout`, and the same for a stream.
const UNANSWERED: Duration = Duration::from_secs(30);
const ANSWERED: Duration = Duration::from_secs(120);

/// All but the last give a host one public port, whoever it sends to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Lets anyone in.
    FullCone,
    /// Lets in any port of an address that the host has sent to.
    AddressRestricted,
    /// Lets in only the address and port that the host has sent to.
    PortRestricted,
    /// The same, and the public port is the host's own unless another host has it.
    PortPreserving,
    /// Gives each flow a port of its own, so that nobody can reach the host first.
    Symmetric,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::FullCone,
        Self::AddressRestricted,
        Self::PortRestricted,
        Self::PortPreserving,
        Self::Symmetric,
    ];
}

pub struct Nat {
    /// A flow that begins before this is not translated, for as long as it lasts.
    pub translates_from: Instant,
    kind: Kind,
    public: IpAddr,
    /// By the far end and the host.
    flows: BTreeMap<(SocketAddr, SocketAddr), Flow>,
    next_port: u16,
}

struct Flow {
    source: SocketAddr,
    answered: bool,
    active_at: Instant,
}

impl Flow {
    fn is_open(&self, now: Instant) -> bool {
        now < self.active_at + if self.answered { ANSWERED } else { UNANSWERED }
    }
}

impl Nat {
    pub fn new(kind: Kind, public: IpAddr) -> Self {
        Self { translates_from: Instant::MIN, kind, public, flows: BTreeMap::new(), next_port: 0 }
    }

    /// Forgets every flow, as in a reboot.
    pub fn flush(&mut self) {
        self.flows.clear();
    }

    /// The source with which a packet from `private` to `remote` leaves.
    pub fn outbound(
        &mut self,
        private: SocketAddr,
        remote: SocketAddr,
        now: Instant,
    ) -> SocketAddr {
        if let Some(flow) = self.flows.get_mut(&(remote, private)).filter(|it| it.is_open(now)) {
            flow.active_at = now;
            return flow.source;
        }
        self.flows.retain(|_, flow| flow.is_open(now));
        let source = if now < self.translates_from { private } else { self.map(private, remote) };
        self.flows.insert((remote, private), Flow { source, answered: false, active_at: now });
        source
    }

    /// The public address of a new flow.
    fn map(&mut self, private: SocketAddr, remote: SocketAddr) -> SocketAddr {
        let is_symmetric = self.kind == Kind::Symmetric;
        if !is_symmetric && let Some((_, flow)) = self.flows.iter().find(|it| it.0.1 == private) {
            return flow.source;
        }
        let is_free = |port: u16| {
            let mut holders = self.flows.iter().filter(|(_, flow)| flow.source.port() == port);
            holders.all(|((far_end, _), _)| is_symmetric && *far_end != remote)
        };
        if self.kind == Kind::PortPreserving && is_free(private.port()) {
            return SocketAddr::new(self.public, private.port());
        }
        let count = PORTS.len() as u16;
        let mut turns = (1..=count).map(|step| (self.next_port + step) % count);
        self.next_port = turns.find(|turn| is_free(PORTS.start + turn)).expect("a free port");
        SocketAddr::new(self.public, PORTS.start + self.next_port)
    }

    /// The host to which a packet from `remote` to `public` is let in, if any.
    pub fn inbound(
        &mut self,
        remote: SocketAddr,
        public: SocketAddr,
        now: Instant,
    ) -> Option<SocketAddr> {
        let admits = |far_end: SocketAddr| match self.kind {
            Kind::FullCone => true,
            Kind::AddressRestricted => far_end.ip() == remote.ip(),
            _ => far_end == remote,
        };
        let mut open = self.flows.iter().filter(|it| it.1.source == public && it.1.is_open(now));
        let (&(_, private), _) = open.find(|((far_end, _), _)| admits(*far_end))?;
        let answered = self.flows.get(&(remote, private)).is_some_and(|flow| flow.is_open(now));
        self.flows.insert((remote, private), Flow { source: public, answered, active_at: now });
        Some(private)
    }
}
