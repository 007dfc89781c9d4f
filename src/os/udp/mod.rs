//! One UDP socket for IPv6 and IPv4, read and written in batches without allocating.
//!
//! Receive into an [`Inbox`], write replies in place in an [`Outbox`], and flush it. Neither
//! call blocks unless asked to: wait with [`Socket::io`].

mod batch;
mod cadence;
mod filter;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
#[cfg(target_os = "linux")]
use std::os::fd::AsFd;
use std::time::Duration;

use async_io::Async;
pub use batch::{Inbox, Outbox};
pub use cadence::Cadence;
pub use filter::Filter;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketType, sockopt};

pub use super::sys::{BATCH, Envelope};
use crate::Instant;
use crate::base::address::{canonical, is_unicast};
use crate::base::bucket::{Bucket, Rate};
use crate::os::error::{Cause, Context, Result};
use crate::os::sys::load;
#[cfg(target_os = "linux")]
use crate::os::sys::mmsg;

/// The SO_RCVBUF to ask for. It holds the 1,600 datagrams that an unpaced peer sends at once. The
/// kernel may grant less, and uses the memory only while datagrams wait.
const RECEIVE_BUFFER: usize = 2 << 20;

/// The SO_SNDBUF to ask for. It is more than Linux queues for one host that does not answer ARP, so
/// that such a host cannot hold up the others.
const SEND_BUFFER: usize = 1 << 20;

const ERROR_LINES: Rate = Rate::every(Duration::from_secs(60), 1);

/// A bound UDP socket.
#[derive(Debug)]
pub struct Socket {
    io: Async<UdpSocket>,
    address: SocketAddr,
    /// Whether to use Linux's batches, rather than one portable call per datagram.
    #[cfg(target_os = "linux")]
    batched: bool,
    /// Whether the kernel is given bursts to cut into datagrams.
    is_segmenting: bool,
    filter: Filter,
    send_errors: u64,
    error_lines: Bucket,
}

impl Socket {
    /// Binds `address`. `[::]` takes IPv4 too, and only IPv4 on a host without IPv6.
    pub fn bind(address: SocketAddr) -> Result<Self> {
        Self::bind_with(canonical(address), open)
            .context(format_args!("cannot listen on {address}"))
    }

    fn bind_with(
        address: SocketAddr,
        open: fn(SocketAddr) -> io::Result<UdpSocket>,
    ) -> io::Result<Self> {
        let socket = match open(address) {
            Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && lacks_ipv6(&error) => {
                log::info!("this host has no IPv6: using IPv4 only");
                open((Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            result => result,
        }?;
        // On Linux each call says whether it may block.
        #[cfg(target_os = "linux")]
        socket.set_read_timeout(Some(cadence::LINGER))?;
        #[cfg(not(target_os = "linux"))]
        socket.set_nonblocking(true)?;
        Ok(Self {
            address: socket.local_addr()?,
            io: Async::new_nonblocking(socket)?,
            #[cfg(target_os = "linux")]
            batched: true,
            is_segmenting: false,
            filter: Filter::default(),
            send_errors: 0,
            error_lines: Bucket::FULL,
        })
    }

    /// From now on, gives the kernel each burst to one address as one message, if it can cut that
    /// up (UDP_SEGMENT). The same datagrams cross the wire, but captures and firewalls on this host
    /// see the message.
    pub fn enable_segmentation(&mut self) {
        // A kernel that lacks the option would ignore it in a message, and send one huge datagram.
        self.is_segmenting = load::set_segment_size(self.io.get_ref(), 0).is_ok();
    }

    /// The address that was bound, with its real port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The socket itself, to wait on or to set options.
    pub fn io(&self) -> &Async<UdpSocket> {
        &self.io
    }

    /// Whether the socket speaks the family of a canonical address.
    pub fn reaches(&self, remote: SocketAddr) -> bool {
        self.address.ip() == Ipv6Addr::UNSPECIFIED || self.address.is_ipv4() == remote.is_ipv4()
    }

    /// The addresses whose datagrams are dropped, on the way in and on the way out.
    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    /// How many datagrams the system has refused to send.
    pub fn send_errors(&self) -> u64 {
        self.send_errors
    }

    /// Replaces the contents of `inbox` with datagrams that have arrived, and returns their
    /// number, blocked ones included. After fewer than [`BATCH`], wait until the socket is readable.
    pub fn receive(&self, inbox: &mut Inbox) -> usize {
        self.receive_or_linger(inbox, false)
    }

    /// The same, but with `linger` it may block for a moment until the first: see [`Cadence`].
    pub fn receive_or_linger(&self, inbox: &mut Inbox, linger: bool) -> usize {
        inbox.envelopes.clear();
        // Any other error is the echo of an earlier datagram, such as ICMP's "port unreachable".
        // Reading it clears it, and the socket stays readable if there is more.
        if let Err(error) = self.fill(inbox, linger)
            && error.kind() != ErrorKind::WouldBlock
        {
            log::debug!("cannot receive: {}", Cause(&error));
        }
        let bound = Some(self.address).filter(|address| !address.ip().is_unspecified());
        for envelope in &mut inbox.envelopes {
            envelope.local = bound.or(envelope.local);
            envelope.reject_spoofed_ipv4();
        }
        let count = inbox.envelopes.len();
        if !self.filter.is_empty() {
            inbox.retain(|envelope| !self.filter.blocks(envelope.remote));
            self.filter.count_drops(count - inbox.envelopes.len());
        }
        count
    }

    #[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
    fn fill(&self, inbox: &mut Inbox, linger: bool) -> io::Result<()> {
        let Inbox { buffer, size, envelopes } = inbox;
        #[cfg(target_os = "linux")]
        if self.batched {
            let found = |envelope| envelopes.push(envelope);
            return mmsg::receive(
                self.io.as_fd(),
                self.address.port(),
                buffer,
                *size,
                linger,
                found,
            );
        }
        for start in (0..BATCH).map(|slot| slot * *size) {
            let (len, remote) = self.io.get_ref().recv_from(&mut buffer[start..=start + *size])?;
            let (remote, truncated) = (canonical(remote), len > *size);
            envelopes.push(Envelope { remote, local: None, len: len.min(*size), truncated });
        }
        Ok(())
    }

    /// Sends what waits in `outbox`. Returns false if the socket is full: the rest stays, for a
    /// call once it is writable. A datagram that the system refuses is counted and skipped.
    pub fn flush(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        if !self.filter.is_empty() {
            outbox.retain(|envelope| !self.filter.blocks(envelope.remote));
        }
        let has_choice = self.address.ip().is_unspecified();
        for envelope in outbox.envelopes() {
            envelope.local = envelope.local.filter(|&local| has_choice && is_unicast(local));
        }
        if self.is_segmenting {
            outbox.group_by_destination();
        }
        while !outbox.is_empty() {
            match self.send(outbox) {
                Ok(count) => outbox.advance(count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // The address that the neighbour wrote to may have gone since.
                Err(_) if outbox.first().local.take().is_some() => {}
                Err(error) => {
                    self.report(now, outbox.first().remote, &error);
                    outbox.advance(1);
                }
            }
        }
        true
    }

    fn send(&mut self, outbox: &Outbox) -> io::Result<usize> {
        #[cfg(target_os = "linux")]
        if self.batched {
            return self.send_batch(outbox);
        }
        let Some((envelope, bytes)) = outbox.iter().next() else {
            return Ok(0);
        };
        let remote = match envelope.remote {
            SocketAddr::V4(v4) if self.address.is_ipv6() => {
                (v4.ip().to_ipv6_mapped(), v4.port()).into()
            }
            remote => remote,
        };
        self.io.get_ref().send_to(bytes, remote).map(|_| 1)
    }

    /// What cannot be sent in segments is tried again plainly, which also shows whether segmenting
    /// was the trouble, or the address.
    #[cfg(target_os = "linux")]
    fn send_batch(&mut self, outbox: &Outbox) -> io::Result<usize> {
        let (socket, ipv6) = (self.io.as_fd(), self.address.is_ipv6());
        let error = match mmsg::send(socket, ipv6, self.is_segmenting, outbox.iter()) {
            Err(error) if self.is_segmenting => error,
            result => return result,
        };
        let errno = Errno::from_io_error(&error);
        // EIO is a device or a tunnel that cannot segment. EMSGSIZE is a path too narrow for one
        // segment, which older kernels report as EINVAL.
        if !matches!(errno, Some(Errno::IO | Errno::INVAL | Errno::MSGSIZE | Errno::NOBUFS)) {
            return Err(error);
        }
        let sent = mmsg::send(socket, ipv6, false, outbox.iter())?;
        if matches!(errno, Some(Errno::IO | Errno::INVAL)) {
            log::info!("cannot send in segments ({}): sending plainly from now on", Cause(&error));
            self.is_segmenting = false;
        }
        Ok(sent)
    }

    fn report(&mut self, now: Instant, remote: SocketAddr, error: &io::Error) {
        self.send_errors += 1;
        if self.error_lines.take(ERROR_LINES, now) {
            let (cause, count) = (Cause(error), self.send_errors);
            log::warn!("cannot send to {remote}: {cause} (send errors so far: {count})");
        }
    }
}

/// Sends one datagram from a plain socket, unbatched. On Linux it leaves from `source`.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn send_from(
    socket: &UdpSocket,
    bytes: &[u8],
    source: std::net::IpAddr,
    remote: SocketAddr,
) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let sent = {
        let local = Some((source, 0).into());
        let envelope = Envelope { remote, local, len: bytes.len(), truncated: false };
        mmsg::send(socket.as_fd(), remote.is_ipv6(), false, [(&envelope, bytes)].into_iter())
    };
    #[cfg(not(target_os = "linux"))]
    let sent = socket.send_to(bytes, remote);
    sent.map(drop)
}

fn open(address: SocketAddr) -> io::Result<UdpSocket> {
    let family = if address.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
    let socket = rustix::net::socket(family, SocketType::DGRAM, None)?;
    rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, false)?;
    }
    // Smaller buffers are no reason not to run.
    let _ = sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER);
    let _ = sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER);
    #[cfg(target_os = "linux")]
    if address.ip().is_unspecified() {
        mmsg::report_destinations(socket.as_fd(), address.is_ipv6())?;
    }
    rustix::net::bind(&socket, &address)?;
    Ok(socket.into())
}

fn lacks_ipv6(error: &io::Error) -> bool {
    let causes = [Errno::AFNOSUPPORT, Errno::PROTONOSUPPORT, Errno::ADDRNOTAVAIL];
    Errno::from_io_error(error).is_some_and(|errno| causes.contains(&errno))
}
