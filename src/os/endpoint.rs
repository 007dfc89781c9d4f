//! `HOST[:PORT]` as users write it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, io};

use crate::base::address::{canonical, is_unicast};
use crate::base::text::Escaped;
use crate::os::error::{Error, Result};
use crate::os::sys;

/// The longest name that DNS can carry, with its final dot (RFC 1035, section 2.3.4).
const MAX_NAME: usize = 254;

/// Whether the program cannot load the C library's plug-ins, one of which does multicast DNS.
const IS_STATIC: bool = cfg!(any(target_env = "musl", target_feature = "crt-static"));

/// A name or an address, and a port: `example.org`, `192.0.2.1:1212`, `2001:db8::1`,
/// `[2001:db8::1]:1212` or `[fe80::1%eth0]:1212`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    host: Host,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    /// The interface is looked up like a name: it may come later, or return with another index.
    Scoped(Ipv6Addr, String),
    Name(String),
}

impl Endpoint {
    /// Reads somewhere to send to. Without `default_port`, the text must have a port.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self> {
        let endpoint = Self::parse_any(text, default_port)?;
        match endpoint.host {
            _ if endpoint.port == 0 => Err(Error::new("port 0 cannot be reached")),
            Host::Ip(ip) if !is_unicast((ip, endpoint.port).into()) => {
                Err(Error::new(format_args!("{ip} is not the address of one host")))
            }
            _ => Ok(endpoint),
        }
    }

    /// Reads somewhere to listen, where a wildcard and port 0 have a meaning, and looks it up.
    pub fn parse_local(text: &str, default_port: u16) -> Result<SocketAddr> {
        Ok(Self::parse_any(text, Some(default_port))?.resolve()?[0])
    }

    fn parse_any(text: &str, default_port: Option<u16>) -> Result<Self> {
        let (host, port) = split(text.trim())?;
        let port = match port {
            Some(port) => port.parse().map_err(|_| Error::new("a port is a number up to 65535"))?,
            None => default_port.ok_or_else(|| Error::new("a port is needed, as in HOST:PORT"))?,
        };
        Ok(Self { host: Host::parse(host)?, port })
    }

    /// The address, if no look-up is needed.
    pub fn address(&self) -> Option<SocketAddr> {
        match self.host {
            Host::Ip(ip) => Some((ip, self.port).into()),
            _ => None,
        }
    }

    /// The canonical addresses, best first; never none. This blocks, and allocates.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>> {
        self.look_up().map_err(|cause| self.unresolved(cause))
    }

    /// The error for a look-up that failed.
    pub fn unresolved(&self, cause: impl fmt::Display) -> Error {
        Error::new(format_args!("cannot resolve {self}: {cause}"))
    }

    pub(super) fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        let found = match &self.host {
            Host::Ip(ip) => vec![(*ip, self.port).into()],
            Host::Scoped(ip, interface) => {
                let index = sys::interface_index(interface).or(interface.parse().ok());
                let index = index.ok_or_else(|| io::Error::other("no such interface"))?;
                vec![SocketAddrV6::new(*ip, self.port, 0, index).into()]
            }
            Host::Name(name) => {
                let found = (name.as_str(), self.port).to_socket_addrs();
                found.map_err(|error| explain(error, name, IS_STATIC))?.collect()
            }
        };
        let mut addresses = Vec::new();
        for address in found.into_iter().map(canonical) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        if addresses.is_empty() {
            Err(io::Error::other("it has no address"))
        } else {
            Ok(addresses)
        }
    }
}

/// Why `name` was not found: as a rule the resolver's own words, such as "Name or service not known".
fn explain(error: io::Error, name: &str, is_static: bool) -> io::Error {
    if is_static && name.trim_end_matches('.').ends_with(".local") {
        return io::Error::other(
            "this static program cannot look up .local names; give the address, or run both nodes \
             with --multicast IFACE",
        );
    }
    let text = error.to_string();
    text.strip_prefix("failed to lookup address information: ").map_or(error, io::Error::other)
}

/// Separates the host from the port, if there is one.
fn split(text: &str) -> Result<(&str, Option<&str>)> {
    if text.contains('/') {
        return Err(Error::new("expected HOST or HOST:PORT, with no scheme or path"));
    }
    if let Some(bracketed) = text.strip_prefix('[') {
        return match bracketed.split_once(']') {
            Some((host, "")) => Ok((host, None)),
            Some((host, rest)) if rest.starts_with(':') => Ok((host, Some(&rest[1..]))),
            _ => Err(Error::new("expected [ADDRESS] or [ADDRESS]:PORT")),
        };
    }
    Ok(match text.split_once(':') {
        Some((host, port)) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    })
}

impl Host {
    fn parse(text: &str) -> Result<Self> {
        let (address, interface) = text.split_once('%').unwrap_or((text, ""));
        let invalid =
            |what| Error::new(format_args!("\"{}\" is not {what}", Escaped(text.as_bytes())));
        match address.parse().map(|ip: IpAddr| ip.to_canonical()) {
            _ if text.len() > MAX_NAME => {
                Err(Error::new(format_args!("a host name has {MAX_NAME} characters at most")))
            }
            Ok(IpAddr::V6(ip)) if !interface.is_empty() => Ok(Self::Scoped(ip, interface.into())),
            Ok(IpAddr::V6(ip)) if ip.is_unicast_link_local() => Err(Error::new(format_args!(
                "a link-local address needs its interface, as in {ip}%eth0"
            ))),
            Ok(ip) if address == text => Ok(Self::Ip(ip)),
            _ if text.contains(':') => {
                Err(invalid("an IPv6 address; with a port, write [ADDRESS]:PORT"))
            }
            _ if is_name(text) => Ok(Self::Name(text.to_ascii_lowercase())),
            _ => Err(invalid("an address or a host name")),
        }
    }
}

/// A name never ends in a number (RFC 1123, 2.1), so a mistyped address is not taken for one.
fn is_name(text: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
    };
    let mut labels = text.strip_suffix('.').unwrap_or(text).split('.');
    labels.clone().all(is_label)
        && labels.next_back().is_some_and(|last| !last.bytes().all(|c| c.is_ascii_digit()))
}

/// With Dazibao's port as the default.
impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, Some(crate::wire::PORT))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(ip) => SocketAddr::new(*ip, self.port).fmt(f),
            Host::Scoped(ip, link) => {
                write!(f, "[{ip}%{}]:{}", Escaped(link.as_bytes()), self.port)
            }
            Host::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_read() {
        for (text, expected) in [
            ("Example.org", "example.org:1212"),
            (" example.org.:7 ", "example.org.:7"),
            ("192.0.2.1", "192.0.2.1:1212"),
            ("[::ffff:192.0.2.1]:7", "192.0.2.1:7"),
            ("2001:db8::1:7", "[2001:db8::1:7]:1212"),
            ("[2001:db8::1]", "[2001:db8::1]:1212"),
            ("fe80::1%eth0", "[fe80::1%eth0]:1212"),
            ("[fe80::1%2]:7", "[fe80::1%2]:7"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), expected);
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [
            ("", "not an address or a host name"),
            ("192.0.2.256", "not an address or a host name"),
            ("a b", "not an address or a host name"),
            ("host:65536", "up to 65535"),
            ("host:", "up to 65535"),
            ("host:0", "port 0"),
            ("[::1", "expected [ADDRESS]"),
            ("::1:12120", "write [ADDRESS]:PORT"),
            ("fe80::1", "needs its interface"),
            ("0.0.0.0", "not the address of one host"),
            ("udp://host:1", "no scheme"),
            (&"long.".repeat(51), "254 characters at most"),
        ] {
            let error = text.parse::<Endpoint>().unwrap_err().to_string();
            assert!(error.contains(expected), "{text}: {error}");
        }
        assert!(Endpoint::parse("host", None).is_err());
    }

    #[test]
    fn a_static_program_says_why_it_finds_no_local_name() {
        let cause = |name, is_static| {
            let error = io::Error::other("failed to lookup address information: Try again");
            explain(error, name, is_static).to_string()
        };
        assert!(cause("pi.local", true).contains("--multicast"));
        assert!(cause("pi.local.", true).contains("--multicast"));
        assert_eq!(cause("pi.local", false), "Try again");
        assert_eq!(cause("pi.nonlocal", true), "Try again");
    }

    #[test]
    fn local_addresses_may_be_wildcards() {
        let local = |text| Endpoint::parse_local(text, 9).map(|address| address.to_string());
        assert_eq!(local("::").unwrap(), "[::]:9");
        assert_eq!(local("::1").unwrap(), "[::1]:9");
        assert_eq!(local("0.0.0.0:0").unwrap(), "0.0.0.0:0");
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn interfaces_are_looked_up() {
        let resolve = |text: &str| text.parse::<Endpoint>().unwrap().resolve();
        assert_eq!(resolve("fe80::1%lo").unwrap(), ["[fe80::1%1]:1212".parse().unwrap()]);
        assert!(resolve("fe80::1%absent0").unwrap_err().to_string().contains("no such interface"));
    }
}
