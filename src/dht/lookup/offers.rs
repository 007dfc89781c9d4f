//! Which of the nodes that a look-up hears of get a place in its list.

use core::net::SocketAddr;

use super::{Candidate, Evidence, Lookup, MAX_CANDIDATES, State};
use crate::dht::K;
use crate::dht::contact::{Contact, same_node};
use crate::dht::id::Id;
use crate::dht::krpc::Opaque;
use crate::dht::peers::OURSELVES;
use crate::dht::secure::is_compliant;

/// How many ports of one global IP address are tried, so that a false port does not hide the true
/// one, and yet nobody can aim a whole look-up at one host.
const MAX_PORTS: usize = 4;

/// How many of the closest [`State::Known`] nodes keep their places against any that are named.
/// More would leave too little room to follow up what they say.
const MAX_KNOWN: usize = 2 * K;

impl Lookup {
    /// Lists a node, if it is new and close enough.
    ///
    /// Naming a node falsely must not hide it. So two addresses may claim one id, an IP address is
    /// tried on several ports, and a node that is named twice gets the better of both names.
    pub fn offer(&mut self, contact: Contact, evidence: Evidence) {
        let Contact { id, address } = contact;
        let state = if evidence == Evidence::Firsthand { State::Known } else { State::Unverified };
        let compliant = is_compliant(contact);
        if self.is_taken(address) {
            return;
        }
        let Some((index, listed)) = self.find(address) else {
            if self.may_try(address, evidence) {
                let (source, token) = (OURSELVES, Opaque::new());
                self.insert(Candidate { contact, state, compliant, detours: 0, source, token });
            }
            return;
        };
        let is_as_close = !self.is_closer(listed.contact.id, id);
        let state = match listed.state {
            State::Unverified => state,
            State::Disputed if is_as_close => state,
            State::Asked | State::Late => listed.state,
            _ => return,
        };
        let mut listed = self.candidates.remove(index);
        if is_as_close || evidence == Evidence::Firsthand {
            listed.contact = contact;
        }
        self.insert(Candidate { state, compliant: compliant || listed.compliant, ..listed });
    }

    /// Whether an address that is not listed has yet to be asked, and is within [`MAX_PORTS`].
    fn may_try(&self, address: SocketAddr, evidence: Evidence) -> bool {
        let unasked = self.candidates.iter().filter(|it| it.is_unasked());
        let mut ports = unasked.filter(|it| same_node(it.contact.address, address)).count();
        let is_new = self.asked_at(address).inspect(|_| ports += 1).all(|other| other != address);
        is_new && (ports < MAX_PORTS || evidence == Evidence::Firsthand)
    }

    fn rank(&self, id: Id) -> usize {
        self.candidates.partition_point(|other| !self.is_closer(id, other.contact.id))
    }

    pub(super) fn insert(&mut self, candidate: Candidate) {
        if self.candidates.is_full() {
            let Some(index) = self.gives_way_to(&candidate) else { return };
            self.candidates.remove(index);
        }
        let _ = self.candidates.insert(self.rank(candidate.contact.id), candidate);
    }

    /// The place of the candidate that leaves a full list for `newcomer`, if any does. It is never
    /// one that has answered, is being asked, or is among the closest known nodes.
    fn gives_way_to(&self, newcomer: &Candidate) -> Option<usize> {
        // Ids that anyone can choose may not crowd the others out of their half of the list.
        let chosen_freely = |it: &Candidate| self.secure && !it.compliant;
        let crowded =
            self.candidates.iter().filter(|it| chosen_freely(it)).count() > MAX_CANDIDATES / 2;
        let weakness = |(index, it)| (crowded && chosen_freely(it), index);

        let mut known = 0;
        let spare = self.candidates.iter().enumerate().filter(|(_, it)| {
            known += usize::from(it.state == State::Known);
            matches!(it.state, State::Unverified | State::Disputed)
                || it.state == State::Known && known > MAX_KNOWN
        });
        let weakest @ (_, index) = spare.map(weakness).max()?;

        let rank = self.rank(newcomer.contact.id);
        let closer_known = self.candidates.iter().take(rank).filter(|it| it.state == State::Known);
        let has_a_place = newcomer.state == State::Known && closer_known.count() < MAX_KNOWN;
        (has_a_place || weakest >= weakness((rank, newcomer))).then_some(index)
    }
}
