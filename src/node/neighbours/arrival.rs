//! A packet, as far as it bears on its sender's place in the table.

use core::net::SocketAddr;

use super::announcement::Announcement;
use crate::base::address;
use crate::base::route::Route;
use crate::wire::{NetworkHash, NodeId, Summary, Tlv, Tlvs};

pub(super) struct Arrival<'a> {
    /// Its local address is a unicast one: a group says nothing of where to answer from.
    pub route: Route,
    pub is_to_group: bool,
    pub announcement: Option<Announcement>,
    tlvs: Tlvs<'a>,
    pub length: usize,
}

impl<'a> Arrival<'a> {
    #[cold]
    pub fn new(route: Route, tlvs: Tlvs<'a>, length: usize) -> Self {
        let announcement = tlvs.clone().find_map(|tlv| match tlv {
            Ok(Tlv::NodeStateRequest(id)) => Announcement::parse(id),
            _ => None,
        });
        let local = route.local.map(address::canonical);
        let is_to_group = local.is_some_and(|local| local.ip().is_multicast());
        let route = Route { local: local.filter(|&local| address::is_unicast(local)), ..route };
        Self { route, is_to_group, announcement, tlvs, length }
    }

    fn tlvs(&self) -> impl Iterator<Item = Tlv<'a>> {
        self.tlvs.clone().flatten()
    }

    pub fn challenges(&self) -> impl Iterator<Item = NodeId> {
        self.tlvs().filter_map(|tlv| match tlv {
            Tlv::NodeHash(summary) if summary.is_challenge() => Some(summary.id),
            _ => None,
        })
    }

    pub fn named(&self) -> impl Iterator<Item = SocketAddr> {
        self.tlvs().filter_map(|tlv| if let Tlv::Neighbour(at) = tlv { Some(at) } else { None })
    }

    pub fn asks_for(&self, ids: &[NodeId]) -> bool {
        self.tlvs().any(|tlv| matches!(tlv, Tlv::NodeStateRequest(id) if ids.contains(&id)))
    }

    /// Whether it holds only Neighbour TLVs and challenges, but for one answer after the former.
    pub fn is_referral(&self) -> bool {
        let answers = self.tlvs.starts_with_neighbour()
            && self.announcement.is_none()
            && self.tlvs().any(|tlv| matches!(tlv, Tlv::NodeStateRequest(_)));
        let expected = self.named().count() + self.challenges().count() + usize::from(answers);
        expected > 0 && expected == self.tlvs.clone().count()
    }

    /// Whether it is the greeting of one of our nodes. Their other packets begin by announcing.
    pub fn is_greeting(&self) -> bool {
        matches!(self.tlvs().next(), Some(Tlv::NetworkHash(_))) && self.announcement.is_some()
    }

    /// Its first Node State.
    pub fn state(&self) -> Option<(Summary, &'a [u8])> {
        self.tlvs().find_map(|tlv| match tlv {
            Tlv::NodeState(summary, data) => Some((summary, data)),
            _ => None,
        })
    }

    pub fn network_hash(&self) -> Option<NetworkHash> {
        self.tlvs().find_map(|tlv| if let Tlv::NetworkHash(it) = tlv { Some(it) } else { None })
    }
}
