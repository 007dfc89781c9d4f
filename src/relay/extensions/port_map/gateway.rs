//! Asks Linux which router leads to the internet, without allocating: see rtnetlink(7).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};

use crate::base::address::{canonical, link};
use crate::nat::mapper::{Path, SERVER_PORT};

/// The destinations whose routes stand for the internet's. Nobody has these addresses (RFC 7600 and
/// RFC 9637), so only a default route leads to them. Nothing is sent there.
const FAR_IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const FAR_IPV6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0xfff, 0, 0, 0, 0, 0, 1);

// The numbers of <linux/netlink.h> and <linux/rtnetlink.h>.
const NLM_F_REQUEST: u16 = 1;
const RTM_NEWROUTE: u16 = 24;
const RTM_GETROUTE: u16 = 26;
const RTA_DST: u16 = 1;
const RTA_SRC: u16 = 2;
const RTA_OIF: u16 = 4;
const RTA_GATEWAY: u16 = 5;

/// A `struct nlmsghdr` and a `struct rtmsg`, which the attributes follow.
const HEADERS: usize = 28;

type Request = heapless::Vec<u8, { HEADERS + 2 * (4 + 16) }>;

/// The way to the gateway from `source`. If that is unspecified, the client's address is the one
/// that the system chooses for the internet, and so the one that distant neighbours see.
pub fn find(source: IpAddr) -> io::Result<Option<Path>> {
    let client = if source.is_unspecified() { choose_source(source)? } else { Some(source) };
    let mut reply = [0; 1024];
    let len = ask_kernel(&request(client.unwrap_or(source)), &mut reply)?;
    Ok(client.and_then(|client| parse(&reply[..len], client)))
}

/// Connecting a socket chooses the address as sending would. A look-up of the route would not do,
/// because without a source it misses a default route that is only for some sources.
fn choose_source(any: IpAddr) -> io::Result<Option<IpAddr>> {
    let far = if any.is_ipv4() { IpAddr::V4(FAR_IPV4) } else { IpAddr::V6(FAR_IPV6) };
    let socket = UdpSocket::bind((any, 0))?;
    let chosen = socket.connect((far, SERVER_PORT)).and_then(|()| socket.local_addr());
    Ok(chosen.ok().map(|address| address.ip()))
}

#[cfg(target_os = "linux")]
fn ask_kernel(request: &[u8], reply: &mut [u8]) -> io::Result<usize> {
    use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
    // The kernel answers before the write returns.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
    net::send(&socket, request, net::SendFlags::empty())?;
    Ok(net::recv(&socket, reply, net::RecvFlags::empty())?.0)
}

#[cfg(not(target_os = "linux"))]
fn ask_kernel(_: &[u8], _: &mut [u8]) -> io::Result<usize> {
    Err(io::Error::other("it needs Linux"))
}

/// What `ip route get FAR from SOURCE` sends.
fn request(source: IpAddr) -> Request {
    let (family, far, from): (_, &[u8], &[u8]) = match source {
        IpAddr::V4(ip) => (libc::AF_INET, &FAR_IPV4.octets(), &ip.octets()),
        IpAddr::V6(ip) => (libc::AF_INET6, &FAR_IPV6.octets(), &ip.octets()),
    };
    let (size, bits) = (4 + far.len() as u16, 8 * far.len() as u8);
    let fields: [&[u8]; 11] = [
        &(HEADERS as u32 + 2 * u32::from(size)).to_ne_bytes(),
        &RTM_GETROUTE.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[family as u8, bits, bits, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        &size.to_ne_bytes(),
        &RTA_DST.to_ne_bytes(),
        far,
        &size.to_ne_bytes(),
        &RTA_SRC.to_ne_bytes(),
        from,
    ];
    fields.into_iter().flatten().copied().collect()
}

/// There is no path if the reply is an error, or a route with no gateway.
fn parse(reply: &[u8], client: IpAddr) -> Option<Path> {
    let (headers, attributes) = reply.split_at_checked(HEADERS)?;
    if headers[4..6] != RTM_NEWROUTE.to_ne_bytes() {
        return None;
    }
    let address = |kind| match attribute(attributes, kind)? {
        &[a, b, c, d] => Some(IpAddr::from([a, b, c, d])),
        bytes => <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from),
    };
    let interface = u32::from_ne_bytes(attribute(attributes, RTA_OIF)?.try_into().ok()?);
    let gateway = match address(RTA_GATEWAY)? {
        IpAddr::V4(ip) => SocketAddr::from((ip, SERVER_PORT)),
        // A host that has yet to get a wider address has nothing that the internet could reach.
        IpAddr::V6(_) if link((client, 0).into()).is_some() => return None,
        IpAddr::V6(ip) => canonical(SocketAddrV6::new(ip, SERVER_PORT, 0, interface).into()),
    };
    Some(Path { client, gateway })
}

/// The value of the first attribute of a kind. Each is a length, a kind, and a padded value.
fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[len @ .., a, b] = attributes.first_chunk::<4>()?;
        let len = usize::from(u16::from_ne_bytes(len));
        let value = attributes.get(4..len)?;
        if u16::from_ne_bytes([a, b]) == wanted {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2));

    fn reply(kind: u16, gateway: &str) -> Vec<u8> {
        let octets = |text: &str| text.parse::<Ipv6Addr>().unwrap().octets();
        let attributes: [(u16, &[u8]); 3] =
            [(20, &[1]), (RTA_GATEWAY, &octets(gateway)), (RTA_OIF, &7_u32.to_ne_bytes())];
        let mut reply = [&[0; 4][..], &kind.to_ne_bytes(), &[0; 22]].concat();
        for (kind, value) in attributes {
            reply.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).concat());
            reply.extend(value);
            reply.resize(reply.len().next_multiple_of(4), 0);
        }
        reply
    }

    #[test]
    fn a_link_local_gateway_keeps_its_interface() {
        let reply = reply(RTM_NEWROUTE, "fe80::1");
        let expected = Path { client: CLIENT, gateway: "[fe80::1%7]:5351".parse().unwrap() };
        assert_eq!(parse(&reply, CLIENT), Some(expected));
        assert!((0..reply.len()).all(|len| parse(&reply[..len], CLIENT).is_none()));
    }

    #[test]
    fn an_error_or_a_link_local_client_is_no_path() {
        assert_eq!(parse(&reply(2, "fe80::1"), CLIENT), None);
        assert_eq!(parse(&reply(RTM_NEWROUTE, "fe80::1"), "fe80::2".parse().unwrap()), None);
    }
}
