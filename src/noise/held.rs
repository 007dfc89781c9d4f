//! Packets that are kept in case they have to be sent under a new session.

use core::time::Duration;

use heapless::Vec;

use crate::Instant;

/// Room for a greeting and for the longest post. Whatever else is lost, the node sends again.
const CAPACITY: usize = 255;

/// How many sessions the same packets are sent on. Without a limit, a peer that completes
/// handshakes but whose packets never arrive would be called for ever.
const MAX_REWINDS: u8 = 3;

/// The first packets that a peer has been sent since it was last heard, as many as fit.
#[derive(Clone, Default)]
pub(super) struct Held {
    /// Each packet follows its length.
    bytes: Vec<u8, CAPACITY, u8>,
    /// Where the next packet to send again begins, while they are being sent again.
    cursor: Option<u8>,
    rewinds: u8,
    /// When the first was sent.
    since: Instant,
}

impl Held {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The same packets, as if they had been sent `now`.
    pub fn as_of(&self, now: Instant) -> Self {
        Self { since: now, ..self.clone() }
    }

    /// How long the oldest has waited.
    pub fn age(&self, now: Instant) -> Duration {
        now.since(self.since)
    }

    /// Returns false if there is no room.
    pub fn push(&mut self, packet: &[u8], now: Instant) -> bool {
        if self.bytes.is_empty() {
            self.since = now;
        }
        let fits = self.bytes.len() + packet.len() < CAPACITY
            && self.bytes.push(packet.len() as u8).is_ok()
            && self.bytes.extend_from_slice(packet).is_ok();
        if fits {
            self.rewinds = 0;
        }
        fits
    }

    /// Forgets the packets, unless they are about to be sent again.
    pub fn release(&mut self) {
        if self.cursor.is_none() {
            self.bytes.clear();
            self.rewinds = 0;
        }
    }

    /// Has [`Self::next`] give every packet once more.
    pub fn rewind(&mut self) {
        if self.rewinds < MAX_REWINDS {
            (self.cursor, self.rewinds) = (Some(0), self.rewinds + 1);
        }
    }

    pub fn is_due(&self) -> bool {
        self.cursor.is_some()
    }

    /// Copies the next packet that is due to the start of `buffer`, and returns its length.
    pub fn next(&mut self, buffer: &mut [u8]) -> Option<usize> {
        let start = self.cursor.take()?;
        let (&len, rest) = self.bytes.get(start.into()..)?.split_first()?;
        self.cursor = Some(start + 1 + len);
        let len = usize::from(len);
        buffer.get_mut(..len)?.copy_from_slice(rest.get(..len)?);
        Some(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resend(held: &mut Held) -> usize {
        held.rewind();
        core::iter::from_fn(|| held.next(&mut [0; CAPACITY])).count()
    }

    #[test]
    fn a_new_packet_is_sent_again_although_older_ones_have_used_their_turns() {
        let mut held = Held::default();
        assert!(held.push(b"old", Instant::ZERO));
        assert_eq!([(); 4].map(|()| resend(&mut held)), [1, 1, 1, 0]);
        assert!(held.push(b"new", Instant::ZERO));
        assert_eq!(resend(&mut held), 2);
    }
}
