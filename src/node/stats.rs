//! Counters since the start.

/// What a node has received, sent and dropped. Bytes are UDP payload.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams received, good or bad.
    pub datagrams_in: u64,
    /// Bytes received.
    pub bytes_in: u64,
    /// Datagrams sent.
    pub datagrams_out: u64,
    /// Bytes sent.
    pub bytes_out: u64,
    /// Network State Requests sent.
    pub rounds: u64,
    /// Comparisons by ranges that were begun, with neighbours that speak the sync extension.
    #[doc(hidden)]
    pub range_comparisons: u64,
    /// How often the whole wall has been hashed.
    #[doc(hidden)]
    pub wall_hashes: u64,
    /// Entries that were hashed, sorted or read for fingerprints on behalf of other nodes.
    #[doc(hidden)]
    pub entries_read: u64,
    /// Changes passed on or named without being asked, counted once for each neighbour.
    pub pushes: u64,
    /// Greetings sent to the addresses that are kept beyond the neighbour table.
    pub spare_greetings: u64,
    /// Referrals received from nodes that were full.
    pub referrals_in: u64,
    /// Referrals sent.
    pub referrals_out: u64,
    /// Neighbours that gave way to a newcomer.
    pub evictions: u64,
    drops: [u64; CAUSES.len()],
}

/// Why something was dropped. In the order of [`CAUSES`].
#[derive(Clone, Copy)]
pub(super) enum Cause {
    BadPacket,
    BadTlv,
    WrongHash,
    NeighboursFull,
    WallFull,
    BadAddress,
    RateLimited,
}

const CAUSES: [&str; 7] = [
    "bad_packet",
    "bad_tlv",
    "wrong_hash",
    "neighbours_full",
    "wall_full",
    "bad_address",
    "rate_limited",
];

impl Stats {
    /// How much was dropped, by cause. Later releases may add causes.
    ///
    /// | cause | what it counts |
    /// | --- | --- |
    /// | `bad_packet` | datagrams with a bad header or length |
    /// | `bad_tlv` | TLVs that were too short, too long or cut off |
    /// | `wrong_hash` | Node States that did not match their hash |
    /// | `neighbours_full` | datagrams from a stranger that the full table had no place for |
    /// | `wall_full` | new entries, offered or sent, that there was no room for |
    /// | `bad_address` | unusable addresses, as senders or in Neighbour TLVs; our own as a sender |
    /// | `rate_limited` | TLVs that came too often to be acted on |
    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CAUSES.into_iter().zip(self.drops)
    }

    pub(super) fn count_drop(&mut self, cause: Cause) {
        if let Some(count) = self.drops.get_mut(cause as usize) {
            *count += 1;
        }
    }
}
