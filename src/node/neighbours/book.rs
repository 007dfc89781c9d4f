//! The address book: nodes that we have met, and nodes that we have only heard of.

use core::net::SocketAddr;
use core::time::Duration;

use heapless::Vec;

use super::naming::host;
use super::visit::Visits;
use crate::Instant;
use crate::base::address;
use crate::base::random::Random;

/// The most addresses that [`Node::contacts`](crate::node::Node::contacts) yields.
pub const MAX_CONTACTS: usize = 20;

/// Hearsay has its own bound, so that no amount of it displaces a node that we have met.
const MAX_HEARSAY: usize = 12;

/// The longest that an address stays in the book, unless it is kept for good.
pub(super) const RETENTION: Duration = Duration::from_secs(25 * 60);

/// The address is packed, which saves a quarter of the size.
pub(super) struct Contact {
    bytes: [u8; 18],
    scope: u32,
    /// Whether it has never answered. It is then greeted once for each time that it is named.
    pub is_hearsay: bool,
    pub visits: Visits,
    pub expires_at: Instant,
}

impl Contact {
    pub fn address(&self) -> SocketAddr {
        let mut address = address::from_bytes(self.bytes);
        if let SocketAddr::V6(v6) = &mut address {
            v6.set_scope_id(self.scope);
        }
        address
    }

    /// Whether it is hearsay that has yet to be greeted.
    pub fn is_untried(&self) -> bool {
        self.is_hearsay && !self.visits.is_unanswered()
    }
}

/// The address that was added or named last is last.
pub(in crate::node) struct Book(Vec<Contact, { MAX_CONTACTS + MAX_HEARSAY }>);

impl Book {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> core::slice::Iter<'_, Contact> {
        self.0.iter()
    }

    pub(super) fn get_mut(&mut self, address: SocketAddr) -> Option<&mut Contact> {
        self.0.iter_mut().find(|contact| contact.address() == address)
    }

    pub(super) fn retain(&mut self, keep: impl FnMut(&Contact) -> bool) {
        self.0.retain(keep);
    }

    pub(super) fn remove(&mut self, address: SocketAddr) -> Option<Contact> {
        let position = self.0.iter().position(|contact| contact.address() == address)?;
        Some(self.0.remove(position))
    }

    /// Keeps an address that we have been told of, unless we have met it.
    pub(super) fn add_hearsay(&mut self, address: SocketAddr, now: Instant) {
        if self.get_mut(address).is_some_and(|contact| !contact.is_hearsay) {
            return;
        }
        self.remove(address);
        let hearsay = self.0.iter().enumerate().filter(|(_, contact)| contact.is_hearsay);
        if hearsay.clone().count() >= MAX_HEARSAY
            && let Some((oldest, _)) = hearsay.min_by_key(|(_, contact)| contact.is_untried())
        {
            self.0.remove(oldest);
        }
        self.push(address, true, Visits::calling(now), now + RETENTION);
    }

    /// Keeps a node that we have met.
    ///
    /// Those that would expire anyway make room first. Then the host that has most addresses does,
    /// so that its many ports do not push out everyone else. Then chance decides, so that some
    /// addresses outlast any amount of later churn.
    pub(super) fn add(
        &mut self,
        address: SocketAddr,
        visits: Visits,
        expires_at: Instant,
        random: &mut Random,
    ) {
        self.remove(address);
        let met = self.0.iter().filter(|contact| !contact.is_hearsay);
        if met.clone().count() >= MAX_CONTACTS {
            let rank = |contact: &Contact| {
                let same_host =
                    met.clone().filter(|it| host(it.address()) == host(contact.address()));
                (contact.expires_at < Instant::MAX, same_host.count())
            };
            let highest = met.clone().map(rank).max();
            let dropped = random.choose(met.clone().filter(|it| Some(rank(it)) == highest));
            if let Some(dropped) = dropped.map(Contact::address) {
                self.remove(dropped);
            }
        }
        self.push(address, false, visits, expires_at);
    }

    fn push(&mut self, address: SocketAddr, is_hearsay: bool, visits: Visits, expires_at: Instant) {
        let (bytes, scope) = (address::to_bytes(address), address::link(address).unwrap_or(0));
        let pushed = self.0.push(Contact { bytes, scope, is_hearsay, visits, expires_at });
        debug_assert!(pushed.is_ok(), "room was made");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    #[test]
    fn neither_hearsay_nor_the_ports_of_one_host_displace_a_node_that_we_have_met() {
        let (mut book, random) = (Book::new(), &mut Random::for_tests(1));
        let link_local = "[fe80::1%7]:1212".parse().unwrap();
        book.add(link_local, Visits::calling(Instant::ZERO), Instant::MAX, random);
        (1..1000).for_each(|port| book.add_hearsay(at(port), Instant::ZERO));
        book.add_hearsay(link_local, Instant::ZERO);
        assert_eq!(book.len(), 1 + MAX_HEARSAY);

        for port in 1000..1100 {
            book.add(at(port), Visits::calling(Instant::ZERO), Instant::MAX, random);
        }
        assert_eq!(book.len(), MAX_CONTACTS + MAX_HEARSAY);
        assert!(book.get_mut(link_local).is_some_and(|contact| !contact.is_hearsay));
    }
}
