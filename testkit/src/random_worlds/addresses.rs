//! The addresses of a world. Each ends in the number of its host, or of its LAN.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use dazibao::wire::PORT;

use super::plan::{Face, HostId, Plan};

/// Every host calls its LAN interface 1.
const INTERFACE: u32 = 1;

pub const GROUP: SocketAddr = SocketAddr::V6(SocketAddrV6::new(
    Ipv6Addr::new(0xff12, 0, 0, 0, 0x4eeb, 0x8d51, 0x534e, 0xe69b),
    PORT,
    0,
    INTERFACE,
));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Address {
    /// 198.18.0.h, and 198.18.1.h on a second uplink.
    Public { host: HostId, uplink: u8 },
    /// 10.0.0.h
    Private(HostId),
    /// 2001:db8:h::h
    Ipv6(HostId),
    /// fe80::h
    LinkLocal(HostId),
    /// 198.19.0.l, the public side of a LAN's NAT.
    Router(HostId),
    /// 203.0.113.h, which host h has named although nobody is there.
    Named(HostId),
    /// 192.0.2.n, which a forger gives as its source.
    Forged(u8),
}

impl Address {
    pub fn of(plan: &Plan, host: HostId, face: Face) -> Self {
        match (face, plan.lan_of(host).nat) {
            (Face::Ipv6, _) => Self::Ipv6(host),
            (Face::Router, Some(_)) => Self::Router(plan.hosts[&host].lan),
            (_, Some(_)) => Self::Private(host),
            (_, None) => Self::Public { host, uplink: (face == Face::SecondUplink).into() },
        }
    }

    pub fn parse(address: SocketAddr) -> Option<Self> {
        match address.ip() {
            IpAddr::V4(ip) => match ip.octets() {
                [198, 18, uplink, host] => Some(Self::Public { host, uplink }),
                [10, 0, 0, host] => Some(Self::Private(host)),
                [198, 19, 0, lan] => Some(Self::Router(lan)),
                [203, 0, 113, host] => Some(Self::Named(host)),
                [192, 0, 2, number] => Some(Self::Forged(number)),
                _ => None,
            },
            IpAddr::V6(ip) => match ip.octets() {
                [0x20, .., host] => Some(Self::Ipv6(host)),
                [0xfe, .., host] => Some(Self::LinkLocal(host)),
                _ => None,
            },
        }
    }

    pub fn socket(self) -> SocketAddr {
        match self {
            Self::Public { host, uplink } => ([198, 18, uplink, host], PORT).into(),
            Self::Private(host) => ([10, 0, 0, host], PORT).into(),
            Self::Ipv6(host) => {
                ([0x2001, 0xdb8, host.into(), 0, 0, 0, 0, host.into()], PORT).into()
            }
            Self::LinkLocal(host) => {
                let ip = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into());
                SocketAddrV6::new(ip, PORT, 0, INTERFACE).into()
            }
            Self::Router(lan) => ([198, 19, 0, lan], PORT).into(),
            Self::Named(host) => ([203, 0, 113, host], PORT).into(),
            Self::Forged(number) => ([192, 0, 2, number], PORT).into(),
        }
    }

    /// The host whose own address it is.
    pub fn host(self) -> Option<HostId> {
        match self {
            Self::Public { host, .. }
            | Self::Private(host)
            | Self::Ipv6(host)
            | Self::LinkLocal(host) => Some(host),
            Self::Router(_) | Self::Named(_) | Self::Forged(_) => None,
        }
    }
}
