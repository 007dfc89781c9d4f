//! Challenges for addresses that have no place in the table, and so cost no memory.
//!
//! As with a SYN cookie, the id to be asked for is a keyed hash of the address and the time.

use core::hash::Hasher;
use core::net::SocketAddr;

use siphasher::sip::SipHasher24;

use crate::Instant;
use crate::base::address;
use crate::base::random::Random;
use crate::wire::NodeId;

/// A cookie is good in the period of this many nanoseconds in which it is made, and in the next.
const PERIOD: i64 = 16_000_000_000;

/// What a cookie was sent in. Its answer tells which side made the first move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Greeting,
    Referral,
}

/// A short name for an address. Nobody who lacks the key can find two addresses with the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tag(u32);

pub(in crate::node) struct Cookies {
    key: [u8; 16],
}

impl Cookies {
    pub fn new(random: &mut Random) -> Self {
        Self { key: random.bytes() }
    }

    pub(super) fn make(&self, address: SocketAddr, occasion: Occasion, now: Instant) -> NodeId {
        self.of_period(address, occasion, now.as_nanos().div_euclid(PERIOD))
    }

    /// The cookies that `address` may be answering now.
    pub(super) fn valid(
        &self,
        address: SocketAddr,
        occasion: Occasion,
        now: Instant,
    ) -> [NodeId; 2] {
        let period = now.as_nanos().div_euclid(PERIOD);
        [period, period - 1].map(|period| self.of_period(address, occasion, period))
    }

    pub(super) fn tag(&self, address: SocketAddr) -> Tag {
        Tag(self.hasher(address).finish() as u32)
    }

    fn of_period(&self, address: SocketAddr, occasion: Occasion, period: i64) -> NodeId {
        let mut hasher = self.hasher(address);
        hasher.write_u8(occasion as u8);
        hasher.write_i64(period);
        NodeId(hasher.finish().to_be_bytes())
    }

    fn hasher(&self, address: SocketAddr) -> SipHasher24 {
        let mut hasher = SipHasher24::new_with_key(&self.key);
        hasher.write(&address::to_bytes(address));
        hasher.write_u32(address::link(address).unwrap_or_default());
        hasher
    }
}
