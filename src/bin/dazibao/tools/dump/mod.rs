//! Reads the wall of any implementation, without posting to it.

mod census;
mod reader;
mod requests;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use dazibao::cli::socket;
use dazibao::cli::tunnel::Tunnel;
use dazibao::noise::Keys;
use dazibao::os::clock::Clock;
use dazibao::os::error::{Error, Result};
use dazibao::os::sys::load::Inbox;
use dazibao::wire::MAX_DATAGRAM;
pub use reader::{MAX_ENTRIES, Outcome, Reader};

/// One refusal may be a node that is just starting.
const MAX_REFUSALS: u32 = 3;

/// Drives a [`Reader`] until it has an outcome or `stop` says so, which it is asked at each step.
/// It is an error if the node sends nothing of its wall.
///
/// Of a name's several addresses, the first that answers is read.
pub fn read(
    addresses: &[SocketAddr],
    keys: Option<&Keys>,
    timeout: Duration,
    stop: &mut dyn FnMut(&Reader) -> bool,
) -> Result<(SocketAddr, Reader)> {
    let mut result = Err(Error::new("the name has no address"));
    for &node in addresses {
        result = read_from(node, keys, timeout, stop).map(|reader| (node, reader));
        if result.is_ok() {
            break;
        }
    }
    result
}

fn read_from(
    node: SocketAddr,
    keys: Option<&Keys>,
    timeout: Duration,
    stop: &mut dyn FnMut(&Reader) -> bool,
) -> Result<Reader> {
    let socket = socket::connect(node)?;
    let mut tunnel = keys.map(|keys| Tunnel::new(node, keys)).transpose()?;
    let clock = Clock::start();
    let mut reader = Reader::new(timeout, clock.now());
    let (mut inbox, mut buffer) = (Inbox::default(), [0; MAX_DATAGRAM]);
    let (mut last_error, mut refusals) = (None, 0);
    loop {
        // To the reader, a datagram that cannot be sent is one more that was lost.
        let send =
            &mut |datagram: &[u8]| last_error = socket.send(datagram).err().or(last_error.take());
        while let Some(packet) = reader.poll_transmit(clock.now(), &mut buffer) {
            match &mut tunnel {
                Some(tunnel) => tunnel.transmit(Some(packet), send),
                None => send(packet),
            }
        }
        tunnel.iter_mut().for_each(|tunnel| tunnel.transmit(None, send));
        let silent = reader.progress().1 == 0;
        if silent && (reader.outcome().is_some() || refusals == MAX_REFUSALS) {
            return Err(match reader.heard_a_packet() && refusals < MAX_REFUSALS {
                true => Error::new(format_args!(
                    "{node} is up but does not list its wall: it may have 15 neighbours already, \
                     or its longer packets may be lost on the way"
                )),
                false if last_error.is_none() && tunnel.is_some_and(|it| !it.is_established()) => {
                    Error::new(format_args!(
                        "no answer to the handshake from {node}: it is down, is behind a firewall, \
                         or its key differs"
                    ))
                }
                false => socket::no_answer(node, last_error.as_ref()),
            });
        }
        if reader.outcome().is_some() || stop(&reader) {
            return Ok(reader);
        }
        let timeout = tunnel.as_ref().map_or(Duration::MAX, Tunnel::timeout);
        socket::wait_readable([&socket], timeout.min(reader.poll_at().since(clock.now())));
        let receive = &mut |packet: &[u8]| reader.handle_datagram(clock.now(), packet);
        match inbox.receive(&socket) {
            Ok(datagrams) => datagrams.for_each(|each| match &mut tunnel {
                Some(tunnel) => tunnel.handle(each, &mut |answer| _ = socket.send(answer), receive),
                None => receive(each),
            }),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                refusals += u32::from(error.kind() == io::ErrorKind::ConnectionRefused);
                last_error = Some(error);
            }
        }
    }
}
