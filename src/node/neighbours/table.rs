//! The 15 places (section 4.1). A permanent neighbour keeps its place while it is away.

use core::net::SocketAddr;

use heapless::{Vec, VecView};

use super::neighbour::Neighbour;
use super::visit::AbsentPeer;
use crate::base::route::Route;
use crate::node::index::{MAX_NEIGHBOURS, NeighbourIndex, NeighbourSet};

#[expect(clippy::large_enum_variant, reason = "there is no heap to box it on")]
pub(in crate::node) enum Place {
    Free,
    Reserved(AbsentPeer),
    Taken(Neighbour),
}

/// The memory of a [`Table`].
pub(in crate::node) type Places = Vec<Place, MAX_NEIGHBOURS>;

/// It grows to the most places that have been in use at once, so the rest is never touched.
pub(in crate::node) struct Table<'a>(&'a mut VecView<Place>);

impl<'a> Table<'a> {
    pub fn new(places: &'a mut Places) -> Self {
        places.clear();
        Self(places)
    }

    #[inline]
    pub fn get(&self, index: NeighbourIndex) -> Option<&Neighbour> {
        if let Some(Place::Taken(it)) = self.0.get(index.position()) { Some(it) } else { None }
    }

    #[inline]
    pub fn get_mut(&mut self, index: NeighbourIndex) -> Option<&mut Neighbour> {
        if let Some(Place::Taken(it)) = self.0.get_mut(index.position()) { Some(it) } else { None }
    }

    #[inline]
    pub fn places(&self) -> impl Iterator<Item = (NeighbourIndex, &Place)> + Clone {
        self.0.iter().zip(0..).map(|(place, at)| (NeighbourIndex::at(at), place))
    }

    fn places_mut(&mut self) -> impl Iterator<Item = (NeighbourIndex, &mut Place)> {
        self.0.iter_mut().zip(0..).map(|(place, at)| (NeighbourIndex::at(at), place))
    }

    /// The neighbours that are there.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (NeighbourIndex, &Neighbour)> + Clone {
        self.places().filter_map(|(index, place)| match place {
            Place::Taken(neighbour) => Some((index, neighbour)),
            _ => None,
        })
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (NeighbourIndex, &mut Neighbour)> {
        self.places_mut().filter_map(|(index, place)| match place {
            Place::Taken(neighbour) => Some((index, neighbour)),
            _ => None,
        })
    }

    /// The permanent neighbours that are away.
    pub(super) fn absent_mut(&mut self) -> impl Iterator<Item = &mut AbsentPeer> {
        self.places_mut().filter_map(|(_, place)| match place {
            Place::Reserved(peer) => Some(peer),
            _ => None,
        })
    }

    pub(super) fn absent(&mut self, address: SocketAddr) -> Option<&mut AbsentPeer> {
        self.absent_mut().find(|peer| peer.address == address)
    }

    /// The neighbours that pass `test`.
    pub fn select(&self, test: fn(&Neighbour) -> bool) -> NeighbourSet {
        self.iter().filter(|(_, it)| test(it)).map(|(index, _)| index).collect()
    }

    pub fn indices(&self) -> NeighbourSet {
        self.select(|_| true)
    }

    /// A neighbour at `address`, if there is one.
    pub fn find(&self, address: SocketAddr) -> Option<NeighbourIndex> {
        self.iter().find(|(_, it)| it.address() == address).map(|(index, _)| index)
    }

    /// The neighbour whose packets come by this very `route`. As in QUIC, a path has two ends: a
    /// node that writes to two of our addresses is two neighbours, and is answered from each.
    #[inline]
    pub(super) fn find_route(&self, route: Route) -> Option<NeighbourIndex> {
        let is_it = |it: &Route| it.remote.port() == route.remote.port() && *it == route;
        self.iter().find(|(_, it)| is_it(&it.route)).map(|(index, _)| index)
    }

    /// The place that is kept for the permanent neighbour at `address`, while it is away.
    pub(super) fn reservation(&self, address: SocketAddr) -> Option<NeighbourIndex> {
        let is_it = |place: &Place| matches!(place, Place::Reserved(it) if it.address == address);
        self.places().find(|(_, place)| is_it(place)).map(|(index, _)| index)
    }

    /// A place that `address` has, and its permanent one before any other.
    pub(super) fn place_of(&self, address: SocketAddr) -> Option<NeighbourIndex> {
        let permanent = self.iter().find(|(_, it)| it.permanent && it.address() == address);
        permanent.map(|(index, _)| index).or(self.reservation(address)).or(self.find(address))
    }

    pub(super) fn vacancy(&self) -> Option<NeighbourIndex> {
        let is_free = |at| matches!(self.0.get(at), None | Some(Place::Free));
        NeighbourSet::ALL.iter().find(|index| is_free(index.position()))
    }

    /// The place at `index`, to be given to somebody else.
    pub(super) fn place_mut(&mut self, index: NeighbourIndex) -> Option<&mut Place> {
        while self.0.len() <= index.position() && self.0.push(Place::Free).is_ok() {}
        self.0.get_mut(index.position())
    }
}
