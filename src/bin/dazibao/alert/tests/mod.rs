//! The watcher on virtual time: against scripted readings, and on simulated nodes.

mod scripted;
mod simulated;

use dazibao::Instant;

use super::watcher::{Reading, Watcher};

/// A watcher, and what it has told.
struct Log {
    watcher: Watcher,
    told: Vec<(Instant, String)>,
}

impl Log {
    fn new(now: Instant) -> Self {
        Self { watcher: Watcher::new(now), told: Vec::new() }
    }

    fn observe(&mut self, now: Instant, reading: Option<&Reading>) {
        let notices = self.watcher.observe(now, reading);
        self.told.extend(notices.iter().map(|notice| (now, notice.to_string())));
    }

    /// What has been told since the last call.
    fn take(&mut self) -> Vec<String> {
        self.told.drain(..).map(|(_, notice)| notice).collect()
    }
}

const NOTHING: [&str; 0] = [];
