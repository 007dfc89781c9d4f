//! Who gives way when the table is full. A permanent neighbour never does, and nobody does for an
//! address that has not proven itself.

use core::net::SocketAddr;
use core::time::Duration;

use super::discovery::CHOSEN_PLACES;
use super::naming::host;
use super::neighbour::Neighbour;
use super::table::Table;
use crate::Instant;
use crate::node::index::{NeighbourIndex, NeighbourSet};

/// A neighbour speaks about every 20 s, and one of ours at least every 23: this is two turns
/// missed.
const SILENCE: Duration = Duration::from_secs(50);

/// This many of the youngest places are only lent. Whoever takes one becomes the youngest, so this
/// bounds the churn, and what an attacker can capture.
const LEASES: usize = 3;

/// How long a visitor may keep others waiting, beyond the time-outs of its first two requests.
const LONGEST_VISIT: Duration = Duration::from_secs(10);

pub(super) fn is_silent(neighbour: &Neighbour, now: Instant) -> bool {
    neighbour.last_heard + SILENCE <= now
}

/// The transient neighbour that is least use: an unproven one, or else the one heard longest ago.
pub(super) fn weakest(table: &Table<'_>) -> Option<NeighbourIndex> {
    let transient = table.iter().filter(|(_, it)| !it.permanent);
    transient.min_by_key(|(_, it)| (it.is_live(), it.last_heard)).map(|(index, _)| index)
}

/// A neighbour that gives way to anyone: one that is unproven or silent.
pub(super) fn idle(table: &Table<'_>, now: Instant) -> Option<NeighbourIndex> {
    let is_idle = |it: &Neighbour| !it.is_live() || is_silent(it, now);
    weakest(table).filter(|&index| table.get(index).is_some_and(is_idle))
}

/// The youngest neighbour from a host that would still hold as many places as the `newcomer`'s.
pub(super) fn overrepresented(table: &Table<'_>, newcomer: SocketAddr) -> Option<NeighbourIndex> {
    let places = |at| table.iter().filter(|(_, it)| host(it.address()) == host(at)).count();
    let callers = table.iter().filter(|(_, it)| !it.is_chosen());
    let remote = callers.filter(|(_, it)| !it.address().ip().is_loopback());
    let (index, it) = remote.max_by_key(|(_, it)| (places(it.address()), it.since))?;
    (places(it.address()) >= places(newcomer) + 2).then_some(index)
}

/// The places that are only lent: the youngest, sparing those that are kept for our own choice.
fn leases(table: &Table<'_>) -> NeighbourSet {
    let chosen = table.select(|it| it.is_live() && it.is_chosen()).len() as usize;
    let is_kept = |it: &Neighbour| it.permanent || (it.is_chosen() && chosen <= CHOSEN_PLACES);
    let others = table.iter().filter(|(_, it)| !is_kept(it)).map(|(index, it)| (it.since, index));
    let younger = |than| others.clone().filter(|&other| other > than).count();
    others.clone().filter(|&it| younger(it) < LEASES).map(|(_, index)| index).collect()
}

/// The oldest lease whose visit is over. One that speaks the extension goes first, because it is
/// sure to understand the referral and to come back.
pub(super) fn ended_lease(table: &Table<'_>, now: Instant) -> Option<NeighbourIndex> {
    let leases = leases(table);
    let is_over = |it: &Neighbour| {
        let ends_at = it.since + LONGEST_VISIT + it.sync.round_trip.timeout() * 2;
        !it.is_exchanging_walls(now) || ends_at <= now
    };
    let ended = table.iter().filter(|&(index, it)| leases.contains(index) && is_over(it));
    ended.min_by_key(|(_, it)| (!it.is_extended(), it.since)).map(|(index, _)| index)
}
