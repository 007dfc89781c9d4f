//! The node's own entry: what was posted, after the figures of a report if the node makes them.

use std::time::Duration;

use super::{Data, Misfit};
use crate::Instant;
use crate::base::text::Escaped;
use crate::members::Member;
use crate::node::{Agreement, Node};
use crate::wire::Seqno;

/// How long reports wait for the network to return a text that was lost.
const HOLD: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Author {
    /// Only while the node reports. Otherwise its entry is just what was posted.
    line: Option<Line>,
    recovery: Option<Recovery>,
}

/// The two parts of a reporting node's entry.
struct Line {
    /// Empty until the first report.
    figures: Data,
    text: Data,
    /// The longest text that fits after any figures.
    room: usize,
}

/// The wait for a post that the last run published and did not save.
struct Recovery {
    saved: Seqno,
    held_until: Instant,
}

impl Author {
    /// At start, has the node prefer the network's later version of its entry to the saved one.
    pub fn recover(&mut self, now: Instant, node: &mut Node) {
        node.recover_own_entry();
        self.recovery = Some(Recovery { saved: node.own().seqno(), held_until: now + HOLD });
    }

    /// Whether the network may still hold a later post than the node does.
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub fn is_reporting(&self) -> bool {
        self.line.is_some()
    }

    /// What was last posted.
    pub fn text<'a>(&'a self, node: &'a Node) -> &'a [u8] {
        self.line.as_ref().map_or(node.own().data(), |line| &line.text)
    }

    /// The longest post that fits, if reports take part of the entry.
    pub fn room(&self) -> Option<usize> {
        self.line.as_ref().map(|line| line.room)
    }

    pub fn check(&self, text: &[u8]) -> Result<(), Misfit> {
        self.room().map_or(Ok(()), |room| Misfit::check(text, room))
    }

    /// Publishes `text` in place of the last post.
    pub fn post(&mut self, now: Instant, node: &mut Node, text: &Data) -> Seqno {
        self.recovery = None;
        let data = self.line.as_mut().map_or(text.clone(), |line| {
            line.text.clone_from(text);
            line.join()
        });
        // `Data` is never too long.
        node.post(now, &data).unwrap_or(node.own().seqno())
    }

    /// Sets the `room` that reports leave for a text, or with `None` ends the reports.
    pub fn set_room(&mut self, now: Instant, node: &mut Node, room: Option<usize>) {
        let text = Data::from_slice(self.text(node)).unwrap_or_default();
        if let Some(room) = room {
            let figures = self.line.take().map(|line| line.figures).unwrap_or_default();
            self.line = Some(Line { figures, text, room });
            if let Err(misfit) = self.check(self.text(node)) {
                log::warn!("the last post is left out of the reports: {misfit}");
            }
        } else if self.line.take().is_some() && !self.is_recovering() {
            self.post(now, node, &text);
        }
    }

    /// Publishes new `figures` before the text, unless the text is still being recovered.
    pub fn report(&mut self, now: Instant, node: &mut Node, figures: Data) {
        let Some(line) = &mut self.line else { return };
        line.figures = figures;
        if self.recovery.is_none() {
            let _ = node.post(now, &line.join());
        }
    }

    /// Ends the recovery once the node has taken a later version, or compared walls and found none.
    pub fn poll(&mut self, now: Instant, node: &mut Node) {
        let Some(recovery) = &self.recovery else { return };
        let has_changed = node.own().seqno() != recovery.saved;
        let has_compared =
            node.neighbours().any(|it| it.live && it.agreement != Agreement::Syncing);
        if !has_changed && !has_compared && now < self.poll_at() {
            return;
        }
        self.recovery = None;
        let Some(line) = &mut self.line else { return };
        if has_changed {
            line.text = Data::from_slice(without_figures(node.own().data())).unwrap_or_default();
        } else if !has_compared && !line.text.is_empty() {
            let text = std::mem::take(&mut line.text);
            log::warn!("the saved post may be out of date, and is dropped: {}", Escaped(&text));
        }
        let _ = node.post(now, &line.join());
    }

    /// When reports can wait no longer for the text.
    pub fn poll_at(&self) -> Instant {
        match &self.recovery {
            Some(recovery) if self.is_reporting() => recovery.held_until,
            _ => Instant::MAX,
        }
    }
}

impl Line {
    fn join(&self) -> Data {
        let mut line = self.figures.clone();
        if !self.text.is_empty() && Misfit::check(&self.text, self.room).is_ok() {
            let space = if line.is_empty() { &b""[..] } else { b" " };
            let _ = line.extend_from_slice(space).and_then(|()| line.extend_from_slice(&self.text));
        }
        line
    }
}

/// The text in an entry that may be a report, whose figures end with `every`.
fn without_figures(data: &[u8]) -> &[u8] {
    if Member::parse(data).is_none() {
        return data;
    }
    let mut words = data.split_inclusive(|&byte| byte == b' ');
    words.find(|word| word.starts_with(b"every="));
    &data[data.len() - words.map(<[u8]>::len).sum::<usize>()..]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::test_relay::TestRelay;

    #[test]
    fn a_reporter_that_stays_alone_drops_a_text_that_may_be_stale() {
        let (mut node, mut author, now) = (TestRelay::new().node, Author::default(), Instant::ZERO);
        author.post(now, &mut node, &Data::from_slice(b"door=closed").unwrap());
        author.recover(now, &mut node);
        author.set_room(now, &mut node, Some(100));
        author.report(now, &mut node, Data::from_slice(b"host=a every=9s").unwrap());
        author.poll(now + HOLD / 2, &mut node);
        assert_eq!((node.own().seqno(), author.poll_at()), (Seqno(1), now + HOLD));
        author.poll(now + HOLD, &mut node);
        assert_eq!(node.own().data(), b"host=a every=9s");
    }
}
