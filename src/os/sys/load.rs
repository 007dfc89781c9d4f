//! The system calls of the packet tools, and of the echo that benchmarks compare the node with.

use std::io;
use std::net::UdpSocket;

use crate::wire::MAX_DATAGRAM;

/// The most datagrams that one call receives.
const BATCH: usize = 64;

/// Has the kernel cut what is sent into datagrams of `size` bytes (UDP_SEGMENT). 0 stops it.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn set_segment_size(socket: &UdpSocket, size: u16) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    return linux::set_segment_size(socket, size.into());
    #[cfg(not(target_os = "linux"))]
    return Err(io::ErrorKind::Unsupported.into());
}

/// Buffers for what one call receives on a connected socket, where addresses need not be read.
pub struct Inbox {
    buffers: Vec<[u8; MAX_DATAGRAM]>,
    lengths: [usize; BATCH],
}

impl Default for Inbox {
    fn default() -> Self {
        Self { buffers: vec![[0; MAX_DATAGRAM]; BATCH], lengths: [0; BATCH] }
    }
}

impl Inbox {
    /// What is waiting on a non-blocking socket. A datagram that is too long comes cut short.
    pub fn receive<'a>(
        &'a mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl Iterator<Item = &'a [u8]> + use<'a>> {
        let received = self.fill(socket)?;
        let filled = self.buffers.iter().zip(&self.lengths).take(received);
        Ok(filled.map(|(buffer, &length)| &buffer[..length]))
    }

    /// The first datagram that is waiting, which is cheaper than a batch of one.
    pub fn receive_one(&mut self, socket: &UdpSocket) -> io::Result<&[u8]> {
        let length = socket.recv(&mut self.buffers[0])?;
        Ok(&self.buffers[0][..length])
    }

    #[cfg(not(target_os = "linux"))]
    fn fill(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        self.lengths[0] = self.receive_one(socket)?.len();
        Ok(1)
    }

    #[cfg(target_os = "linux")]
    fn fill(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        let mut vectors = linux::vectors(&mut self.buffers);
        let mut headers = linux::headers(&mut vectors);
        // SAFETY: the headers point into `vectors` and `self.buffers`, which outlive the call.
        let received = unsafe { linux::receive(socket, &mut headers) }?;
        for (length, header) in self.lengths.iter_mut().zip(&headers[..received]) {
            *length = header.msg_len as usize;
        }
        Ok(received)
    }
}

#[cfg(target_os = "linux")]
pub use linux::echo;

/// Fails: the echo is made of Linux's system calls.
#[cfg(not(target_os = "linux"))]
pub fn echo(
    _: &UdpSocket,
    _: impl FnMut(&mut [u8; MAX_DATAGRAM]) -> usize,
) -> io::Result<std::convert::Infallible> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(target_os = "linux")]
mod linux {
    use std::convert::Infallible;
    use std::os::fd::{AsFd, AsRawFd};
    use std::{array, mem, ptr};

    use super::*;
    use crate::os::sys::mmsg::{count, send_messages};

    pub fn set_segment_size(socket: &UdpSocket, size: libc::c_int) -> io::Result<()> {
        let (fd, value, length) =
            (socket.as_raw_fd(), (&raw const size).cast(), size_of_val(&size));
        // SAFETY: the value is an int of the length given.
        count(unsafe { libc::setsockopt(fd, libc::SOL_UDP, libc::UDP_SEGMENT, value, length as _) })
            .map(drop)
    }

    pub fn vectors(buffers: &mut [[u8; MAX_DATAGRAM]]) -> [libc::iovec; BATCH] {
        let first = buffers[..BATCH].as_mut_ptr();
        array::from_fn(|i| libc::iovec {
            iov_base: first.wrapping_add(i).cast(),
            iov_len: MAX_DATAGRAM,
        })
    }

    pub fn headers(vectors: &mut [libc::iovec; BATCH]) -> [libc::mmsghdr; BATCH] {
        // SAFETY: a header of null pointers and zero lengths is valid.
        let mut headers: [libc::mmsghdr; BATCH] = unsafe { mem::zeroed() };
        for (header, vector) in headers.iter_mut().zip(vectors) {
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (vector, 1);
        }
        headers
    }

    /// Blocks, if the socket does, for the first datagram only.
    ///
    /// # Safety
    /// Every pointer in `headers` must be valid for writes of the length beside it.
    pub unsafe fn receive(
        socket: &UdpSocket,
        headers: &mut [libc::mmsghdr; BATCH],
    ) -> io::Result<usize> {
        let (fd, flags) = (socket.as_raw_fd(), libc::MSG_WAITFORONE as _);
        // SAFETY: there are `BATCH` headers, and the caller vouches for what they point to.
        count(unsafe {
            libc::recvmmsg(fd, headers.as_mut_ptr(), BATCH as _, flags, ptr::null_mut())
        })
    }

    /// Answers each datagram on a blocking socket with one datagram, in two system calls for each
    /// batch. `reply` rewrites the buffer and returns the reply's length.
    pub fn echo(
        socket: &UdpSocket,
        mut reply: impl FnMut(&mut [u8; MAX_DATAGRAM]) -> usize,
    ) -> io::Result<Infallible> {
        let mut buffers = vec![[0; MAX_DATAGRAM]; BATCH];
        // SAFETY: an address of zeros is valid.
        let mut names: [libc::sockaddr_in6; BATCH] = unsafe { mem::zeroed() };
        let mut vectors = vectors(&mut buffers);
        let mut headers = headers(&mut vectors);
        for (header, name) in headers.iter_mut().zip(&mut names) {
            header.msg_hdr.msg_namelen = size_of_val(name) as _;
            header.msg_hdr.msg_name = ptr::from_mut(name).cast();
        }
        loop {
            // SAFETY: the headers point into the locals above, which nothing else uses. One
            // socket's addresses all have one length, so `msg_namelen` stays right.
            let received = unsafe { receive(socket, &mut headers) }?;
            for header in &headers[..received] {
                // SAFETY: as above; each vector points to a whole buffer of its own.
                unsafe {
                    let vector = &mut *header.msg_hdr.msg_iov;
                    vector.iov_len = reply(&mut *vector.iov_base.cast()).min(MAX_DATAGRAM);
                }
            }
            // SAFETY: as above, and `received` is at most `BATCH`.
            unsafe { send_messages(socket.as_fd(), headers.as_mut_ptr(), received, 0) }?;
            for header in &headers[..received] {
                // SAFETY: as above.
                unsafe { (*header.msg_hdr.msg_iov).iov_len = MAX_DATAGRAM };
            }
        }
    }
}
