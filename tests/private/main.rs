//! Private walls: the keyed transport on virtual time, and real nodes with a key.

mod attacks;
mod fleets;
mod handshakes;
mod relays;
mod upkeep;

#[global_allocator]
static ALLOCATOR: testkit::heap::Counting = testkit::heap::Counting;
