//! Many datagrams per system call, each with its local address: recvmmsg(2), sendmmsg(2),
//! the packet information of ip(7) and RFC 3542, and udp(7)'s segmentation offload.

use std::io;
use std::mem::{MaybeUninit, offset_of, size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{c_int, c_long, cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, msghdr};

use super::envelope::{BATCH, Envelope};
use crate::base::address::canonical;

#[repr(C)]
union Name {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

/// One control message of either family. Its fields lie where `CMSG_DATA` would put them, since
/// a header's size is a multiple of its alignment.
#[repr(C)]
struct Control {
    header: cmsghdr,
    info: Info,
}

#[repr(C)]
union Info {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// The control message that has the kernel cut a message into datagrams of `size[0]` bytes. The
/// rest of `size` is the padding that `CMSG_SPACE` would add.
#[repr(C)]
struct Segmentation {
    header: cmsghdr,
    size: [u16; size_of::<usize>() / 2],
}

/// What the header of a message to send points to. Its control messages are `segmentation`,
/// `source`, both or neither.
#[repr(C)]
struct Outgoing {
    segmentation: Segmentation,
    source: Control,
    name: Name,
}

/// The most bytes in one message: the largest payload of UDP over IPv4.
const MAX_MESSAGE: usize = 65_507;

/// Older kernels refuse a message that is longer than this many of its datagrams.
const MAX_SEGMENTS: usize = 64;

/// The headers of IPv6 and UDP, which kernels before late 2021 count towards that length.
const HEADERS: usize = 48;

/// What the header of a message to receive points to.
struct Parts {
    name: Name,
    control: Control,
    data: iovec,
}

/// Asks for the address that each datagram was sent to.
pub fn report_destinations(socket: BorrowedFd<'_>, ipv6: bool) -> io::Result<()> {
    let (level, option) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
        false => (libc::IPPROTO_IP, libc::IP_PKTINFO),
    };
    let on: c_int = 1;
    let size = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the value is an int of the size given.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), size)
    };
    count(result).map(drop)
}

/// Receives up to [`BATCH`] datagrams, each into the next `size` bytes of `buffer`, and tells
/// `found` about them in order. `port` is the socket's own. Only with `linger` does it block, and
/// then for the first datagram or the socket's time-out.
pub fn receive(
    socket: BorrowedFd<'_>,
    port: u16,
    buffer: &mut [u8],
    size: usize,
    linger: bool,
    mut found: impl FnMut(Envelope),
) -> io::Result<()> {
    // SAFETY: these are C structures, for which all zeros is a value.
    let (mut headers, mut parts): ([mmsghdr; BATCH], [Parts; BATCH]) = unsafe { zeroed() };
    let slots = buffer.chunks_exact_mut(size);
    let wanted = slots.len().min(BATCH);
    for ((header, parts), slot) in headers.iter_mut().zip(&mut parts).zip(slots) {
        parts.data = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
        header.msg_hdr = parts.header();
    }
    let flags = if linger { libc::MSG_WAITFORONE } else { libc::MSG_DONTWAIT };
    // SAFETY: the first `wanted` headers point into `parts` and `buffer`, with the true lengths.
    let received = count(unsafe {
        let no_timeout = std::ptr::null_mut();
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr(),
            wanted as _,
            flags as _,
            no_timeout,
        )
    })?;
    for (header, parts) in headers.iter().zip(&parts).take(received) {
        found(Envelope {
            remote: parts.name.read(),
            local: parts.control.read(port),
            len: header.msg_len as usize,
            truncated: header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0,
        });
    }
    Ok(())
}

/// Sends up to [`BATCH`] datagrams, and returns how many went. An error is about the first message.
///
/// A message is one datagram. With `segment` it is a run of them with the same addresses and the
/// same length, of which the last may be shorter. The kernel then does most of its work only once.
pub fn send<'a>(
    socket: BorrowedFd<'_>,
    ipv6: bool,
    segment: bool,
    datagrams: impl Iterator<Item = (&'a Envelope, &'a [u8])>,
) -> io::Result<usize> {
    let mut vectors = heapless::Vec::<iovec, BATCH>::new();
    let mut runs = heapless::Vec::<Run<'_>, BATCH>::new();
    for (envelope, bytes) in datagrams.take(BATCH) {
        let _ = vectors
            .push(iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() });
        if !(segment && runs.last_mut().is_some_and(|run| run.extend(envelope))) {
            let _ = runs.push(Run { first: envelope, count: 1, bytes: envelope.len });
        }
    }
    let mut headers = [const { MaybeUninit::<mmsghdr>::uninit() }; BATCH];
    let mut parts = [const { MaybeUninit::<Outgoing>::uninit() }; BATCH];
    let mut rest = &mut vectors[..];
    for ((header, parts), run) in headers.iter_mut().zip(&mut parts).zip(&runs) {
        // SAFETY: these are C structures, for which all zeros is a value.
        let parts = parts.write(unsafe { zeroed() });
        let data = rest.split_off_mut(..run.count).expect("each datagram is in one run");
        header.write(mmsghdr { msg_hdr: parts.header(run.first, ipv6, data), msg_len: 0 });
    }
    // SAFETY: one header for each run is written, and points into `parts` and `vectors`. Those
    // point at bytes that outlive the call.
    let sent = unsafe {
        send_messages(socket, headers.as_mut_ptr().cast(), runs.len(), libc::MSG_DONTWAIT)
    }?;
    Ok(runs[..sent].iter().map(|run| run.count).sum())
}

/// The system call `sendmmsg`. On 64-bit machines, musl's function of that name makes one call for
/// each message instead, in case the padding in its structures is not zero.
///
/// # Safety
///
/// There must be `len` headers, which point to what they describe. Every one of these structures
/// must have begun as zeros.
pub(super) unsafe fn send_messages(
    socket: BorrowedFd<'_>,
    headers: *mut mmsghdr,
    len: usize,
    flags: c_int,
) -> io::Result<usize> {
    let [socket, flags] = [socket.as_raw_fd(), flags].map(c_long::from);
    // SAFETY: the caller vouches for the headers.
    count(unsafe { libc::syscall(libc::SYS_sendmmsg, socket, headers, len, flags) } as c_int)
}

/// Datagrams that go in one message.
struct Run<'a> {
    first: &'a Envelope,
    count: usize,
    bytes: usize,
}

impl Run<'_> {
    /// Adds the next datagram, if the kernel would cut it out again exactly.
    #[inline]
    fn extend(&mut self, next: &Envelope) -> bool {
        let fits = (1..=self.first.len).contains(&next.len)
            && self.bytes == self.count * self.first.len
            && self.bytes + next.len <= MAX_MESSAGE
            && self.bytes + next.len + HEADERS <= MAX_SEGMENTS * self.first.len
            && (next.remote, next.local) == (self.first.remote, self.first.local);
        if fits {
            (self.count, self.bytes) = (self.count + 1, self.bytes + next.len);
        }
        fits
    }
}

impl Outgoing {
    fn header(&mut self, first: &Envelope, ipv6: bool, data: &mut [iovec]) -> msghdr {
        let Segmentation { header, size } = &mut self.segmentation;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        header.cmsg_len = (size_of::<cmsghdr>() + size_of::<u16>()) as _;
        size[0] = first.len as u16;
        let start = if data.len() > 1 { 0 } else { offset_of!(Self, source) };
        let end = offset_of!(Self, source) + first.local.map_or(0, |it| self.source.write(it));
        let name = self.name.write(first.remote, ipv6);

        // SAFETY: all zeros is an empty header. Some C libraries add private fields to it.
        let mut header: msghdr = unsafe { zeroed() };
        let this: *mut Self = self;
        header.msg_name = this.wrapping_byte_add(offset_of!(Self, name)).cast();
        header.msg_namelen = name as _;
        header.msg_iov = data.as_mut_ptr();
        header.msg_iovlen = data.len() as _;
        header.msg_control = this.wrapping_byte_add(start).cast();
        header.msg_controllen = (end - start) as _;
        header
    }
}

pub(super) fn count(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

impl Parts {
    fn header(&mut self) -> msghdr {
        // SAFETY: all zeros is an empty header. Some C libraries add private fields to it.
        let mut header: msghdr = unsafe { zeroed() };
        header.msg_name = (&raw mut self.name).cast();
        header.msg_namelen = size_of::<Name>() as _;
        header.msg_iov = &raw mut self.data;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = size_of::<Control>() as _;
        header
    }
}

impl Name {
    fn read(&self) -> SocketAddr {
        // SAFETY: the union began as zeros, and any bytes are a value of either field.
        let (v4, v6) = unsafe { (&self.v4, &self.v6) };
        if c_int::from(v4.sin_family) == libc::AF_INET {
            return (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into();
        }
        let port = u16::from_be(v6.sin6_port);
        canonical(SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), port, 0, v6.sin6_scope_id).into())
    }

    /// Stores `address` as a socket of that family takes it, and returns its size.
    fn write(&mut self, address: SocketAddr, ipv6: bool) -> usize {
        let (ip, scope) = match address {
            SocketAddr::V4(v4) if ipv6 => (v4.ip().to_ipv6_mapped(), 0),
            SocketAddr::V6(v6) => (*v6.ip(), v6.scope_id()),
            SocketAddr::V4(v4) => {
                self.v4.sin_family = libc::AF_INET as _;
                self.v4.sin_port = v4.port().to_be();
                self.v4.sin_addr.s_addr = u32::from_ne_bytes(v4.ip().octets());
                return size_of::<libc::sockaddr_in>();
            }
        };
        self.v6.sin6_family = libc::AF_INET6 as _;
        self.v6.sin6_port = address.port().to_be();
        self.v6.sin6_addr.s6_addr = ip.octets();
        self.v6.sin6_scope_id = scope;
        size_of::<libc::sockaddr_in6>()
    }
}

impl Control {
    fn read(&self, port: u16) -> Option<SocketAddr> {
        // SAFETY: the union began as zeros, and any bytes are a value of either field.
        let (v4, v6) = unsafe { (&self.info.v4, &self.info.v6) };
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some((Ipv4Addr::from(v4.ipi_addr.s_addr.to_ne_bytes()), port).into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                let ip = Ipv6Addr::from(v6.ipi6_addr.s6_addr);
                Some(canonical(SocketAddrV6::new(ip, port, 0, v6.ipi6_ifindex as _).into()))
            }
            _ => None,
        }
    }

    /// Makes this the message that sends from `source`, and returns its size.
    fn write(&mut self, source: SocketAddr) -> usize {
        // An IPv6 socket hands a datagram for an IPv4 address, options and all, to IPv4.
        let (level, kind, size) = match source.ip() {
            IpAddr::V4(ip) => {
                self.info.v4.ipi_spec_dst.s_addr = u32::from_ne_bytes(ip.octets());
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            IpAddr::V6(ip) => {
                self.info.v6.ipi6_addr.s6_addr = ip.octets();
                self.info.v6.ipi6_ifindex = crate::base::address::link(source).unwrap_or(0) as _;
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<in6_pktinfo>())
            }
        };
        let size = size_of::<cmsghdr>() + size;
        self.header.cmsg_level = level;
        self.header.cmsg_type = kind;
        self.header.cmsg_len = size as _;
        size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_and_its_headers_fit_in_64_segments() {
        let remote = SocketAddr::from((Ipv6Addr::LOCALHOST, 1));
        for (len, expected) in [(4, 52), (47, 62), (48, 63), (1016, 63), (1024, 63)] {
            let envelope = Envelope { remote, local: None, len, truncated: false };
            let mut run = Run { first: &envelope, count: 1, bytes: len };
            while run.extend(&envelope) {}
            assert_eq!(run.count, expected, "datagrams of {len} bytes");
        }
    }
}
