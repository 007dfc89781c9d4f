//! Tokens that a node can recognise as its own and as recent, without having remembered them.
//!
//! The first message of NNpsk0 can be replayed. WireGuard refuses old ones by a timestamp from the
//! initiator's wall clock, which a Pi does not have. Here the timestamp comes from the responder's
//! monotonic clock, and travels there and back in a cookie.

use core::net::SocketAddr;
use core::time::Duration;

use super::message::Token;
use super::primitives::{Secret, are_equal, prefix};
use crate::Instant;
use crate::base::address;

/// Outlasts an initiator's retries, and a slow round trip.
pub(super) const LIFETIME: Duration = Duration::from_secs(30);

/// What a token is good for.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    /// The cookie for a Hello that had this nonce and came to this address of ours.
    Cookie(&'a Token, Option<SocketAddr>),
    /// The nonce of a Hello that answers a Beacon.
    Nonce,
}

pub(super) struct Tokens {
    secret: Secret,
    /// Added to each timestamp, so that it does not tell how long we have been running.
    offset: i64,
    latest: Instant,
}

impl Tokens {
    pub fn new(entropy: &mut Secret) -> Self {
        let offset = i64::from_le_bytes(prefix(&entropy.draw(&[]).0));
        Self { secret: entropy.draw(&[]), offset, latest: Instant::MIN }
    }

    /// A token for `remote`, with a later timestamp than any before it.
    pub fn issue(&mut self, now: Instant, remote: SocketAddr, purpose: Purpose<'_>) -> Token {
        self.latest = now.max(self.latest + Duration::from_nanos(1));
        self.token(self.latest, remote, purpose)
    }

    /// When `token` was issued, if we issued it for the same and it has not expired.
    pub fn check(
        &self,
        now: Instant,
        token: &Token,
        remote: SocketAddr,
        purpose: Purpose<'_>,
    ) -> Option<Instant> {
        let stamp = i64::from_be_bytes(prefix(token)).wrapping_sub(self.offset);
        let issued_at = Instant::from_nanos(stamp);
        let is_ours = are_equal(token, &self.token(issued_at, remote, purpose));
        (is_ours && now < issued_at + LIFETIME).then_some(issued_at)
    }

    fn token(&self, issued_at: Instant, remote: SocketAddr, purpose: Purpose<'_>) -> Token {
        let stamp = issued_at.as_nanos().wrapping_add(self.offset).to_be_bytes();
        let link = address::link(remote).unwrap_or_default().to_be_bytes();
        let remote = address::to_bytes(remote);
        let tag = match purpose {
            Purpose::Nonce => self.secret.tag(&[&stamp, &remote, &link]),
            Purpose::Cookie(nonce, local) => {
                let local = local.map(address::to_bytes).unwrap_or_default();
                self.secret.tag(&[&stamp, &remote, &link, nonce, &local])
            }
        };
        let mut token = Token::default();
        token.iter_mut().zip(stamp.into_iter().chain(tag)).for_each(|(to, from)| *to = from);
        token
    }
}
