//! The properties, and how a world fails one.

use std::fmt;

use dazibao::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// All that a chain of links joins hold the same entries within 3 minutes.
    OneWall,
    /// A later post reaches them all within a minute.
    LaterPost,
    /// A host whose default route moves is heard again within 30 s by a peer that it names.
    MovedRoute,
    /// Then at most 4 datagrams a minute go to each neighbour.
    QuietNeighbours,
    /// All else that a settled node sends is bounded.
    QuietOtherwise,
    /// So is the traffic between walls that cannot become equal.
    QuietDisagreement,
    /// Handshakes are as rare as visits.
    RareHandshakes,
    /// An address that only visited, or was only named, is left alone within 30 minutes.
    LeftAlone,
    /// No state that a node announces lasts longer than its reason.
    Announcements,
    /// A node with few neighbours goes on asking for more.
    NeighbourRequests,
    /// Proofs of address are renewed.
    ProofRenewal,
    /// A forged address gets a bounded multiple of what was sent in its name, and with a key nothing.
    Amplification,
    /// A Neighbour TLV causes at most one short greeting.
    Greetings,
    /// Entries and their hashes leave no faster than the default pace.
    Pace,
    /// The entries that are hashed, scanned or sorted stay within their bound, whatever arrives.
    Work,
    /// A base peer is sent nothing that upsets one.
    BasePeers,
    /// With a key, nothing leaves in the clear.
    Secrecy,
    /// No entry shows as exactly younger than it is, or as older.
    TrueAges,
    /// An erased text stays gone, unless its author is alive and takes it back.
    Erasure,
    /// No member that is alive and linked is down.
    MembersUp,
    /// Nothing panics, allocates, spins or floods the network.
    Sanity,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub property: Property,
    pub at: Instant,
    pub cause: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {:.1} s: {}", self.property, seconds(self.at), self.cause)
    }
}

/// The first failure of each property in one world.
#[derive(Default)]
pub struct Failures(pub Vec<Failure>);

impl Failures {
    pub fn add(&mut self, property: Property, at: Instant, cause: fmt::Arguments<'_>) {
        if !self.has(property) {
            self.0.push(Failure { property, at, cause: cause.to_string() });
        }
    }

    pub fn has(&self, property: Property) -> bool {
        self.0.iter().any(|failure| failure.property == property)
    }
}

pub fn seconds(at: Instant) -> f64 {
    at.since(Instant::ZERO).as_secs_f64()
}
