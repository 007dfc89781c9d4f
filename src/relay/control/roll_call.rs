//! How a client that watches the wall learns which entries have left it.
//!
//! The node keeps no queue for a client, and the wall only counts its removals. So when the count
//! has moved, the node calls the roll: it sends every id that is still there, which takes 19 bytes
//! for each. The client removes the ids that it knows and that were not called.

use std::fmt::{self, Write};
use std::time::Duration;

use crate::Instant;
use crate::os::stream::Stream;
use crate::wall::{Order, Wall};
use crate::wire::NodeId;

const IDS_PER_LINE: usize = 64;

/// An id has 16 digits, two quotes and a comma.
const MAX_LINE: usize = 19 * IDS_PER_LINE + 64;

/// The least time from the end of one roll call to the next, however fast entries leave.
const PAUSE: Duration = Duration::from_secs(1);

/// The roll calls to one client.
#[derive(Clone, Copy)]
pub struct RollCall {
    /// The wall's count of removals when the latest call began.
    removals: u64,
    /// The next id to call, during a call.
    next: Option<NodeId>,
    paused_until: Instant,
}

impl RollCall {
    pub fn new(wall: &Wall) -> Self {
        Self { removals: wall.removals(), next: None, paused_until: Instant::MIN }
    }

    /// When the next call can begin, if one is owed.
    pub fn due_at(&self, wall: &Wall) -> Option<Instant> {
        (self.next.is_none() && self.removals != wall.removals()).then_some(self.paused_until)
    }

    /// Begins a call if one is due, and writes as much of it as fits. Returns whether it is still
    /// under way, in which case no entry may be sent.
    pub fn resume(
        &mut self,
        out: &mut Stream,
        wall: &Wall,
        now: Instant,
    ) -> Result<bool, fmt::Error> {
        if self.due_at(wall).is_some_and(|at| at <= now) {
            (self.removals, self.next) = (wall.removals(), Some(NodeId([0; 8])));
        }
        while let Some(first) = self.next.filter(|_| out.room() >= MAX_LINE) {
            let rank = wall.rank(Order::Bytewise, Order::Bytewise.key(first));
            let mut ids = wall.iter_from(rank).map(|entry| entry.id());
            out.write_str(r#"{"present":["#)?;
            for (index, id) in ids.by_ref().take(IDS_PER_LINE).enumerate() {
                write!(out, "{}\"{id}\"", if index == 0 { "" } else { "," })?;
            }
            (self.next, self.paused_until) = (ids.next(), now + PAUSE);
            writeln!(out, r#"],"complete":{}}}"#, self.next.is_none())?;
        }
        Ok(self.next.is_some())
    }
}
