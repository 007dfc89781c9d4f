//! Which of our neighbours are named to another node.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use heapless::Vec;

use super::neighbour::Neighbour;
use super::table::Table;
use crate::base::address;
use crate::base::random::Random;

/// The most Neighbour TLVs in a referral. A 22-byte greeting pays for them.
pub(super) const MAX_NAMED: usize = 3;

/// Whether `address` means the same to us and to the node at `peer`.
pub(super) fn is_shared(address: SocketAddr, peer: SocketAddr) -> bool {
    address::is_shared(address, peer, peer.ip().is_loopback())
}

/// Whether `address` is of use only on its own host or site.
pub(super) fn is_local(address: SocketAddr) -> bool {
    let is_private = match address.ip() {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    is_private || address.ip().is_loopback() || address::link(address).is_some()
}

/// What one host or household can fill with addresses: an IPv4 address, or an IPv6 /64.
pub(super) fn host(address: SocketAddr) -> IpAddr {
    match address.ip() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}

/// The neighbours to name to a stranger, the most promising first. The last is drawn from all the
/// rest, because a new node learns that it is reachable only when somebody tries.
pub(super) fn referral(
    table: &Table<'_>,
    stranger: SocketAddr,
    random: &mut Random,
) -> Vec<SocketAddr, MAX_NAMED> {
    let mut named = Vec::new();
    while let Some(next) = pick(table, stranger, &named, named.len() + 1 < MAX_NAMED, random)
        && named.push(next).is_ok()
    {}
    named
}

/// The answer to a Neighbour Request. Every second one, on average, is drawn from all neighbours.
pub(super) fn introduction(
    table: &Table<'_>,
    asker: SocketAddr,
    random: &mut Random,
) -> Option<SocketAddr> {
    pick(table, asker, &[], random.below(2) == 0, random)
}

/// A live neighbour that is not yet `named`. If `best`, it is one of the most promising.
fn pick(
    table: &Table<'_>,
    to: SocketAddr,
    named: &[SocketAddr],
    best: bool,
    random: &mut Random,
) -> Option<SocketAddr> {
    let is_new = |at: SocketAddr| at != to && is_shared(at, to) && !named.contains(&at);
    let candidates =
        table.iter().map(|(_, it)| it).filter(|it| it.is_live() && is_new(it.address()));
    let promise = |it: &Neighbour| {
        let at = it.address();
        let routable = at.is_ipv4() == to.is_ipv4() && (is_local(to) || !is_local(at));
        let has_room = it.announcement.is_none_or(|said| said.has_room());
        best.then(|| (routable, it.is_reachable(), has_room))
    };
    let highest = candidates.clone().map(promise).max()?;
    random.choose(candidates.filter(|it| promise(it) == highest)).map(Neighbour::address)
}
