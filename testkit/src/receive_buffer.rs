//! Runs a node as on a host with a smaller `net.core.rmem_max`.
//!
//! That setting caps the receive buffer that a socket may ask for. It belongs to the whole host,
//! even inside a network namespace, so we leave it alone and shrink the node's sockets instead.

use std::process::Child;
use std::{env, fs};

use rustix::net::{SocketType, sockopt};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

/// Caps the datagram sockets of `child` at `$DAZIBAO_RMEM_MAX` bytes, if that is set. It needs
/// root, since a node lets no other user inspect it.
pub fn limit_if_asked(child: &Child) {
    let Ok(limit) = env::var("DAZIBAO_RMEM_MAX") else { return };
    let limit: usize = limit.parse().expect("DAZIBAO_RMEM_MAX is a number of bytes");
    let process = pidfd_open(Pid::from_child(child), PidfdFlags::empty()).unwrap();
    let files = fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap().flatten();
    let numbers = files.filter_map(|file| file.file_name().to_str()?.parse().ok());
    let copies = numbers.flat_map(|number| pidfd_getfd(&process, number, PidfdGetfdFlags::empty()));
    let sockets =
        Vec::from_iter(copies.filter(|copy| sockopt::socket_type(copy) == Ok(SocketType::DGRAM)));
    assert!(!sockets.is_empty(), "cannot reach the node's socket to apply DAZIBAO_RMEM_MAX");
    for socket in sockets {
        // Linux grants, and reports, twice what was asked for.
        let asked = sockopt::socket_recv_buffer_size(&socket).unwrap() / 2;
        sockopt::set_socket_recv_buffer_size(&socket, asked.min(limit)).unwrap();
    }
}
