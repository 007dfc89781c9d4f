//! KRPC messages: BEP 5, with the keys that BEPs 32, 42, 43 and 44 add.

use core::net::SocketAddr;

use super::Id;
use super::bencode::{Reader, Writer};
use super::contact::{Contact, Family, PerFamily, read_address, read_peers};
use crate::base::address;

/// The longest transaction id that is echoed, and the longest token that is kept.
pub const MAX_OPAQUE: usize = 32;

/// A transaction id or a token: bytes that mean something only to whoever made them.
pub type Opaque = heapless::Vec<u8, MAX_OPAQUE, u8>;

/// Two letters for the program and two bytes for its version (BEP 5).
const VERSION: &[u8] = b"1:v4:Dz\x00\x01";

/// The most that [`end`] writes.
pub(super) const MAX_END: usize = "1:t32:".len() + MAX_OPAQUE + VERSION.len() + "1:y1:re".len();

/// What a query asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    Ping,
    FindNode,
    GetPeers,
    AnnouncePeer,
    Get,
    Put,
}

impl Method {
    fn name(self) -> &'static [u8] {
        match self {
            Self::Ping => b"ping",
            Self::FindNode => b"find_node",
            Self::GetPeers => b"get_peers",
            Self::AnnouncePeer => b"announce_peer",
            Self::Get => b"get",
            Self::Put => b"put",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        [Self::FindNode, Self::GetPeers, Self::Ping, Self::AnnouncePeer, Self::Get, Self::Put]
            .into_iter()
            .find(|method| method.name() == name)
    }
}

/// Which of the three kinds a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// A query, with the name of its method if it has one.
    Query(Option<&'a [u8]>),
    /// A response.
    Response,
    /// An error, with its code.
    Error(i64),
}

/// The arguments of a query or the values of a response. One of the wrong type counts as missing.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)] // Each is the key of the same name.
pub struct Body<'a> {
    pub id: Option<Id>,
    pub target: Option<Id>,
    pub info_hash: Option<Id>,
    pub port: Option<i64>,
    pub implied_port: bool,
    pub token: Option<&'a [u8]>,
    pub want: PerFamily<bool>,
    /// `nodes` and `nodes6`.
    pub nodes: PerFamily<&'a [u8]>,
    pub values: Reader<'a>,
    /// `v`, still encoded.
    pub item: Option<&'a [u8]>,
    /// Whether there is a `k`, the public key of a mutable item.
    pub mutable: bool,
}

impl<'a> Body<'a> {
    fn read(&mut self, key: &[u8], mut value: Reader<'a>) {
        let id = |mut value: Reader<'_>| value.string()?.try_into().ok().map(Id);
        match key {
            b"id" => self.id = id(value),
            b"target" => self.target = id(value),
            b"info_hash" => self.info_hash = id(value),
            b"port" => self.port = value.integer(),
            b"implied_port" => self.implied_port = value.integer().is_some_and(|flag| flag != 0),
            b"token" => self.token = value.string(),
            b"want" => value.strings().for_each(|flag| {
                self.want.v4 |= flag == b"n4";
                self.want.v6 |= flag == b"n6";
            }),
            b"nodes" => self.nodes.v4 = value.string().unwrap_or_default(),
            b"nodes6" => self.nodes.v6 = value.string().unwrap_or_default(),
            b"values" => self.values = value,
            b"v" => self.item = Some(value.0),
            b"k" => self.mutable = true,
            _ => {}
        }
    }

    /// The peers in a reply that came over `family`. BEP 32 has us read a list that mixes the
    /// families, but a lone value is no mixture, so over IPv4 it holds only IPv4 peers.
    pub fn peers(&self, family: Family) -> impl Iterator<Item = SocketAddr> {
        let may_be_ipv6 = family == Family::V6 || self.values.strings().nth(1).is_some();
        self.values.strings().flat_map(move |value| read_peers(value, may_be_ipv6))
    }
}

/// One datagram, read in place.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// Query, response or error.
    pub kind: Kind<'a>,
    /// The id that ties a response to its query.
    pub transaction: &'a [u8],
    /// The arguments or the values.
    pub body: Body<'a>,
    /// Where the sender saw our query come from (BEP 42).
    pub seen_as: Option<SocketAddr>,
    /// The sender answers no queries (BEP 43).
    pub read_only: bool,
}

impl<'a> Message<'a> {
    /// `None` unless the datagram starts with a dictionary that has a transaction id and a kind.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let [mut a, mut e, mut ip, mut q, mut r, mut ro, mut t, mut y] = [Reader::default(); 8];
        Reader(datagram).dictionary(|key, value| match key {
            b"a" => a = value,
            b"e" => e = value,
            b"ip" => ip = value,
            b"q" => q = value,
            b"r" => r = value,
            b"ro" => ro = value,
            b"t" => t = value,
            b"y" => y = value,
            _ => {}
        })?;
        let (kind, mut fields) = match y.string()? {
            b"q" => (Kind::Query(q.string()), a),
            b"r" => (Kind::Response, r),
            b"e" if e.eat(b'l') => (Kind::Error(e.integer()?), Reader::default()),
            _ => return None,
        };
        let mut body = Body::default();
        fields.dictionary(|key, value| body.read(key, value));
        Some(Self {
            kind,
            transaction: t.string()?,
            body,
            seen_as: ip.string().and_then(read_address),
            read_only: ro.integer().is_some_and(|flag| flag != 0),
        })
    }
}

/// A query of ours, without the parts that all have.
#[derive(Clone, Copy)]
pub(super) enum Query<'a> {
    Ping,
    /// `find_node`, `get_peers` or `get`.
    Lookup {
        method: Method,
        target: Id,
        want_both: bool,
    },
    AnnouncePeer {
        info_hash: Id,
        port: u16,
        implied_port: bool,
        token: &'a [u8],
    },
    Put {
        item: &'a [u8],
        token: &'a [u8],
    },
}

impl Query<'_> {
    pub fn write(self, out: &mut Writer<'_>, id: Id, transaction: &[u8], read_only: bool) {
        out.raw(b"d1:ad2:id").string(&id.0);
        let method = match self {
            Self::Ping => Method::Ping,
            Self::Lookup { method, target, want_both } => {
                out.string(if method == Method::GetPeers { b"info_hash" } else { b"target" });
                out.string(&target.0).raw(if want_both { b"4:wantl2:n42:n6e" } else { b"" });
                method
            }
            Self::AnnouncePeer { info_hash, port, implied_port, token } => {
                out.raw(if implied_port { b"12:implied_porti1e" } else { b"" });
                out.raw(b"9:info_hash").string(&info_hash.0);
                out.raw(b"4:porti").number(port.into()).raw(b"e5:token").string(token);
                Method::AnnouncePeer
            }
            Self::Put { item, token } => {
                out.raw(b"5:token").string(token).raw(b"1:v").raw(item);
                Method::Put
            }
        };
        out.raw(b"e1:q").string(method.name()).raw(if read_only { b"2:roi1e" } else { b"" });
        end(out, transaction, b'q');
    }
}

/// Writes the keys that sort last in every message, and closes it.
pub(super) fn end(out: &mut Writer<'_>, transaction: &[u8], kind: u8) {
    out.raw(b"1:t").string(transaction).raw(VERSION).raw(b"1:y1:").raw(&[kind, b'e']);
}

/// Writes a compact address, without a length.
fn write_compact(out: &mut Writer<'_>, address: SocketAddr) {
    match address {
        SocketAddr::V4(v4) => out.raw(&v4.ip().octets()).raw(&v4.port().to_be_bytes()),
        SocketAddr::V6(_) => out.raw(&address::to_bytes(address)),
    };
}

/// Writes a compact address as a string.
pub(super) fn write_address(out: &mut Writer<'_>, address: SocketAddr) {
    write_compact(out.number(Family::of(address).address_len()).raw(b":"), address);
}

/// Writes `nodes` or `nodes6`, key and value.
pub(super) fn write_nodes(out: &mut Writer<'_>, family: Family, nodes: &[&Contact]) {
    out.string(if family == Family::V4 { b"nodes" } else { b"nodes6" });
    out.number(nodes.len() * family.contact_len()).raw(b":");
    for node in nodes {
        write_compact(out.raw(&node.id.0), node.address);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: Id = Id(*b"abcdefghij0123456789");
    const TARGET: Id = Id(*b"mnopqrstuvwxyz123456");

    fn written(query: Query<'_>) -> String {
        let mut buffer = [0; 256];
        let mut out = Writer::new(&mut buffer);
        query.write(&mut out, ID, b"aa", false);
        let len = out.finish().unwrap();
        String::from_utf8_lossy(&buffer[..len]).replace("1:v4:Dz\0\x01", "")
    }

    #[test]
    fn queries_are_those_of_bep_5() {
        assert_eq!(
            written(Query::Ping),
            "d1:ad2:id20:abcdefghij0123456789e1:q4:ping1:t2:aa1:y1:qe"
        );
        assert_eq!(
            written(Query::Lookup { method: Method::GetPeers, target: TARGET, want_both: false }),
            "d1:ad2:id20:abcdefghij01234567899:info_hash20:mnopqrstuvwxyz123456e\
             1:q9:get_peers1:t2:aa1:y1:qe"
        );
        let token = b"aoeusnth";
        assert_eq!(
            written(Query::AnnouncePeer {
                info_hash: TARGET,
                port: 6881,
                implied_port: true,
                token
            }),
            "d1:ad2:id20:abcdefghij012345678912:implied_porti1e9:info_hash20:mnopqrstuvwxyz123456\
             4:porti6881e5:token8:aoeusnthe1:q13:announce_peer1:t2:aa1:y1:qe"
        );
    }

    #[test]
    fn bep_5s_response_and_error_are_read() {
        let response = b"d1:rd2:id20:abcdefghij01234567895:token8:aoeusnth\
                         6:valuesl6:axje.u6:idhtnmee1:t2:aa1:y1:re";
        let Message { kind, transaction, body, .. } = Message::parse(response).unwrap();
        assert_eq!((kind, transaction, body.id), (Kind::Response, &b"aa"[..], Some(ID)));
        let peers: Vec<String> = body.peers(Family::V6).map(|peer| peer.to_string()).collect();
        assert_eq!(peers, ["97.120.106.101:11893", "105.100.104.116:28269"]);

        let error = b"d1:eli201e23:A Generic Error Ocurrede1:t2:aa1:y1:ee";
        assert_eq!(Message::parse(error).unwrap().kind, Kind::Error(201));
        assert!((0..error.len()).all(|len| Message::parse(&error[..len]).is_none()));
    }
}
