//! Holds one UDP port mapping on the default gateway. Over IPv6 the mapping is a pinhole in the
//! gateway's firewall, and there is only PCP.
//!
//! Every attempt, renewals included, starts in PCP and goes on in NAT-PMP if the gateway does not
//! know PCP (RFC 6886, section 1.1). Attempts are at least four seconds apart, whatever arrives.

mod lease;
mod schedule;
#[cfg(test)]
mod tests;

use core::net::{IpAddr, SocketAddr};

pub use super::reply::{Protocol, Refusal};
use super::{Buffer, pcp};
use crate::Instant;
use crate::base::random::Random;
use lease::Lease;

/// Where a gateway takes requests, and sends everything from.
pub const SERVER_PORT: u16 = 5351;
/// Where a gateway announces to all hosts that it has restarted.
pub const CLIENT_PORT: u16 = 5350;

/// The way to the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The address that our requests come from, and that the mapping leads to.
    pub client: IpAddr,
    /// The default router's [`SERVER_PORT`], with its interface if the address is link-local.
    pub gateway: SocketAddr,
}

/// What has come of asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// There is nobody to ask.
    NoGateway,
    /// The answer is not in yet.
    Asking,
    /// The gateway answers in neither protocol. We keep asking, ever more rarely.
    Silent,
    /// The gateway said no. We will ask again.
    Refused(Refusal),
    /// Datagrams sent to `external` reach our port.
    Mapped {
        /// The protocol that the gateway answered in.
        protocol: Protocol,
        /// The address and port outside the NAT.
        external: SocketAddr,
    },
}

/// The client of PCP and NAT-PMP.
pub struct Mapper {
    port: u16,
    secret: [u8; 32],
    random: Random,
    /// Outlives the route to its gateway, since the mapping does.
    lease: Option<Lease>,
    /// The pinhole for the address that we had before, while it is given back.
    former: Option<Lease>,
    has_route: bool,
}

impl Mapper {
    /// A mapper for the local `port`. It does nothing until it is given a path. With the
    /// `secret` of an earlier mapper, it can renew and delete that one's mappings.
    pub fn new(port: u16, secret: [u8; 32], seed: [u8; 32]) -> Self {
        Self {
            port,
            secret,
            random: Random::new(seed),
            lease: None,
            former: None,
            has_route: false,
        }
    }

    /// Says how the gateway is reached now. Saying the same again changes nothing.
    pub fn handle_path(&mut self, now: Instant, path: Option<Path>) {
        let had_route = core::mem::replace(&mut self.has_route, path.is_some());
        match (path, &mut self.lease) {
            (None, _) => {}
            (Some(path), Some(lease)) if lease.path() == path => {
                if !had_route {
                    lease.ask_by(now);
                }
            }
            (Some(path), lease) => {
                let nonce = pcp::nonce(&self.secret, (path.client, self.port).into(), path.gateway);
                // A deprecated IPv6 address stays on the host, and so would the way in to it.
                let former = lease.replace(Lease::new(path, self.port, nonce, now));
                self.former = former.filter(|former| {
                    path.client.is_ipv6() && former.path().gateway == path.gateway
                });
                self.former.iter_mut().for_each(|former| former.release(now));
            }
        }
    }

    /// Takes a datagram sent to our own socket or to [`CLIENT_PORT`].
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        let leases = self.former.iter_mut().chain(&mut self.lease);
        for lease in leases.filter(|lease| from == lease.path().gateway) {
            lease.handle_datagram(now, datagram, &mut self.random);
        }
    }

    /// Runs the timers, and writes the next request if one is due. Returns its path and length.
    pub fn poll_transmit(&mut self, now: Instant, buffer: &mut Buffer) -> Option<(Path, usize)> {
        let leases = self.former.iter_mut().chain(&mut self.lease);
        leases.filter(|_| self.has_route).find_map(|lease| {
            Some((lease.path(), lease.poll_transmit(now, buffer, &mut self.random)?))
        })
    }

    /// When [`poll_transmit`](Self::poll_transmit) next has work; [`Instant::MAX`] for never.
    pub fn poll_at(&self) -> Instant {
        let leases = self.former.iter().chain(&self.lease).filter(|_| self.has_route);
        leases.map(Lease::poll_at).min().unwrap_or(Instant::MAX)
    }

    /// Gives the mapping back. That is over, within a second, once [`poll_at`](Self::poll_at)
    /// says never.
    pub fn release(&mut self, now: Instant) {
        if let Some(lease) = &mut self.lease {
            lease.release(now);
        }
    }

    /// The path in use.
    pub fn path(&self) -> Option<Path> {
        self.reachable().map(Lease::path)
    }

    /// Where things stand.
    pub fn status(&self) -> Status {
        self.reachable().map_or(Status::NoGateway, Lease::status)
    }

    fn reachable(&self) -> Option<&Lease> {
        self.lease.as_ref().filter(|_| self.has_route)
    }
}
