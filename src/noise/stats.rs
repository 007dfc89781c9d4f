//! The counters.

/// What a [`Transport`](super::Transport) has counted since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams that failed to authenticate: from an open node, under another key, altered, or of
    /// a session that we do not have and with no other sign of a member.
    pub unauthenticated: u64,
    /// Genuine datagrams that were ignored, because they came twice or too late.
    pub replayed: u64,
    /// Times that a member was told that we do not have its session.
    pub resets: u64,
    /// Handshakes that were completed, whoever began them.
    pub handshakes: u64,
    /// Times that an address was found not to answer our handshakes.
    pub unanswered: u64,
    /// Sessions and handshakes that gave way to another address in a full table.
    pub evicted: u64,
    /// Packets that were dropped, for want of a session and of room to wait for one, or because
    /// they were longer than [`MAX_PACKET`](super::MAX_PACKET).
    pub unsent: u64,
}
