//! Nodes and their addresses, and the compact form in which both travel (BEP 5, BEP 32).

use core::net::{IpAddr, Ipv6Addr, SocketAddr};
use core::ops::{Index, IndexMut};

use super::Id;
use crate::base::address;

/// One of the two DHTs. They share a wire format and nothing else (BEP 32).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both families.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// The family of a canonical address.
    pub fn of(address: SocketAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The length of a compact address and port.
    pub(super) const fn address_len(self) -> usize {
        match self {
            Self::V4 => 6,
            Self::V6 => 18,
        }
    }

    /// The length of a compact node.
    pub(super) const fn contact_len(self) -> usize {
        size_of::<Id>() + self.address_len()
    }
}

/// One value for each family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerFamily<T> {
    /// The value for IPv4.
    pub v4: T,
    /// The value for IPv6.
    pub v6: T,
}

impl<T> PerFamily<T> {
    /// The values that `make` gives.
    pub fn from_fn(mut make: impl FnMut(Family) -> T) -> Self {
        Self { v4: make(Family::V4), v6: make(Family::V6) }
    }

    /// Both values, IPv4 first.
    pub fn both(&self) -> [&T; 2] {
        [&self.v4, &self.v6]
    }
}

impl<T> Index<Family> for PerFamily<T> {
    type Output = T;

    fn index(&self, family: Family) -> &T {
        match family {
            Family::V4 => &self.v4,
            Family::V6 => &self.v6,
        }
    }
}

impl<T> IndexMut<Family> for PerFamily<T> {
    fn index_mut(&mut self, family: Family) -> &mut T {
        match family {
            Family::V4 => &mut self.v4,
            Family::V6 => &mut self.v6,
        }
    }
}

/// A node, and where it listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    /// The id that the node goes by.
    pub id: Id,
    /// Its canonical address.
    pub address: SocketAddr,
}

/// The nodes in a `nodes` or `nodes6` string. One of the wrong family is left out.
pub(super) fn read_contacts(bytes: &[u8], family: Family) -> impl Iterator<Item = Contact> {
    bytes.chunks_exact(family.contact_len()).filter_map(move |compact| {
        let (id, address) = compact.split_first_chunk()?;
        let address = read_address(address).filter(|&address| Family::of(address) == family)?;
        Some(Contact { id: Id(*id), address })
    })
}

/// The canonical address in 6 or 18 bytes.
pub(super) fn read_address(bytes: &[u8]) -> Option<SocketAddr> {
    match *bytes {
        [a, b, c, d, high, low] => Some(([a, b, c, d], u16::from_be_bytes([high, low])).into()),
        _ => bytes.try_into().ok().map(address::from_bytes),
    }
}

/// The peers in one string of `values`: one of either family, or several of IPv4 as the first
/// clients packed them. Three of those are as long as one of IPv6, which is what 18 bytes are taken
/// for if they `may_be_ipv6` and begin as a global, local or IPv4-mapped IPv6 address does.
pub(super) fn read_peers(bytes: &[u8], may_be_ipv6: bool) -> impl Iterator<Item = SocketAddr> {
    let is_ipv6 =
        may_be_ipv6 && matches!(bytes, [0 | 0x20..0x40 | 0xfc.., rest @ ..] if rest.len() == 17);
    let size = if is_ipv6 { Family::V6 } else { Family::V4 }.address_len();
    let peers = bytes.chunks_exact(size);
    let whole = peers.remainder().is_empty();
    peers.filter(move |_| whole).filter_map(read_address)
}

/// Whether an address means the same host to everybody: not loopback, private, shared by a
/// carrier's NAT (RFC 6598) or link-local.
pub fn is_global(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            let shared = matches!(ip.octets(), [100, 64..128, ..]);
            !(ip.is_loopback() || ip.is_private() || ip.is_link_local() || shared)
        }
        // Below 2000::/3 are loopback and the prefixes that embed IPv4; from fc00:: on, the local ones.
        IpAddr::V6(ip) => matches!(ip.segments(), [0x2000..0x4000, ..]),
    }
}

/// Whether to use an address that another node named. A local one needs us to be on a local network.
pub(super) fn is_usable(address: SocketAddr, local_network: bool) -> bool {
    address::is_unicast(address)
        && address::link(address).is_none()
        && (local_network || is_global(address.ip()))
}

/// Whether `address` may be named to `asker`, for whom it must mean the same host.
pub(super) fn may_tell(asker: SocketAddr, address: SocketAddr) -> bool {
    match address.ip() {
        ip if is_global(ip) => true,
        ip if ip.is_loopback() => asker.ip().is_loopback(),
        _ => address::link(address).is_none() && !is_global(asker.ip()),
    }
}

/// Whether two addresses may hold only one place between them in a table or a look-up. A global
/// IP address gets one however many ports it has, or one host could surround any id.
pub(super) fn same_node(a: SocketAddr, b: SocketAddr) -> bool {
    a.ip() == b.ip() && (a.port() == b.port() || is_global(a.ip()))
}

/// What rates and quotas count as one sender: an IPv4 address or an IPv6 /64, which cost the same
/// to get. On a local network, where many nodes may share a machine, it is one socket.
pub(super) fn sender(address: SocketAddr) -> [u8; 18] {
    address::to_bytes(match address.ip() {
        ip if !is_global(ip) => address,
        IpAddr::V4(ip) => (ip, 0).into(),
        IpAddr::V6(ip) => (Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64), 0).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    #[test]
    fn local_ranges_are_not_global() {
        let local = "127.0.3.1 10.0.0.1 172.31.0.1 192.168.1.1 169.254.0.1 100.64.0.1 ::1 fd00::1 \
                     fe80::1 fec0::1 64:ff9b::a00:1 ::127.0.0.1";
        assert!(local.split(' ').all(|ip| !is_global(ip.parse().unwrap())));
        let global = "192.0.2.1 172.32.0.1 100.128.0.1 2001:db8::1";
        assert!(global.split(' ').all(|ip| is_global(ip.parse().unwrap())));
    }

    #[test]
    fn ports_and_interface_ids_do_not_make_new_senders() {
        assert_eq!(sender(at("192.0.2.1:1")), sender(at("192.0.2.1:2")));
        assert_eq!(sender(at("[2001:db8::1]:1")), sender(at("[2001:db8::2]:2")));
        assert_ne!(sender(at("[2001:db8::1]:1")), sender(at("[2001:db8:0:1::1]:1")));
        assert_ne!(sender(at("127.0.0.1:1")), sender(at("127.0.0.1:2")));
    }

    #[test]
    fn one_value_may_pack_several_ipv4_peers() {
        let read = |bytes: &[u8]| Vec::from_iter(read_peers(bytes, true));
        for count in 0..=7 {
            let packed = [198, 51, 100, 1, 0, 7].repeat(count);
            assert_eq!(read(&packed), vec![at("198.51.100.1:7"); count]);
            assert_eq!(read(&[&packed[..], &[0]].concat()), []);
        }
        for peer in ["[2001:db8::1]:7", "[fd00::1]:7", "[::1]:7"].map(at) {
            assert_eq!(read(&address::to_bytes(peer)), [peer]);
        }
    }

    #[test]
    fn an_ipv4_address_cannot_hide_in_nodes6() {
        let compact = [&[7; 20][..], &address::to_bytes(at("127.0.0.1:1"))].concat();
        assert_eq!(read_contacts(&compact, Family::V6).count(), 0);
    }
}
