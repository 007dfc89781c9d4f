//! One comparison of our wall with a neighbour's.

use super::list::List;
use crate::Instant;
use crate::wire::NetworkHash;
use crate::wire::extension::FAN_OUT;

/// How two walls are compared.
pub(in crate::node) enum Method {
    /// By a Network State Request and the Node Hashes that answer it.
    List(List),
    /// By the extension's range reconciliation.
    Ranges(RangeProgress),
}

/// How far a comparison by ranges has come.
#[derive(Clone, Copy, Default)]
pub(in crate::node) struct RangeProgress {
    /// Whether every range has been settled.
    pub whole: bool,
    /// Whether the neighbour stopped answering, or gave answers that cannot be followed.
    pub failed: bool,
    /// The bytes of its requests and answers, and of the entries that it had us send.
    pub bytes: u32,
}

/// A comparison that is under way.
pub(in crate::node) struct Comparison {
    pub method: Method,
    pub began_at: Instant,
    /// The neighbour's hash at the start. `None` if it began on a hint.
    pub theirs: Option<NetworkHash>,
    /// When it last brought an entry.
    pub gained_at: Option<Instant>,
    pub brought_new_ids: bool,
    /// How many entries it has found that we want.
    pub wanted: usize,
}

impl Comparison {
    pub fn new(method: Method, theirs: Option<NetworkHash>, now: Instant) -> Self {
        Self { method, began_at: now, theirs, gained_at: None, brought_new_ids: false, wanted: 0 }
    }

    pub fn is_by_list(&self) -> bool {
        matches!(self.method, Method::List(_))
    }

    /// Whether it has found more than one short list holds. It is then bringing a wall rather than
    /// a few changes, and its entries are no news to be passed on.
    pub fn is_copying(&self) -> bool {
        self.wanted > FAN_OUT
    }

    /// It has brought an entry, whose id may be `new` to us.
    pub fn gain(&mut self, new: bool, now: Instant) {
        self.gained_at = Some(now);
        self.brought_new_ids |= new;
    }
}
