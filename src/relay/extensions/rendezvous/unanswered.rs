//! Noticing that addresses were found under the name, and that none of them answers.

use std::time::Duration;

use crate::Instant;

/// How long the first greetings are given, on the slowest path.
const FIRST_WAIT: Duration = Duration::from_secs(8);

/// A node that has had a neighbour may only be between two visits to a full one.
const LATER_WAIT: Duration = Duration::from_secs(40);

#[derive(Default)]
pub struct Unanswered {
    /// Since when there have been addresses, and no neighbour.
    since: Option<Instant>,
    has_had_neighbour: bool,
}

impl Unanswered {
    pub fn observe(&mut self, now: Instant, has_found: bool, has_neighbour: bool) {
        self.has_had_neighbour |= has_neighbour;
        self.since = (has_found && !has_neighbour).then(|| self.since.unwrap_or(now));
    }

    /// Whether it has lasted long enough to tell the operator.
    pub fn is_lasting(&self, now: Instant) -> bool {
        let wait = if self.has_had_neighbour { LATER_WAIT } else { FIRST_WAIT };
        self.since.is_some_and(|since| since + wait <= now)
    }
}
