//! What is written when: posts at once, and everything else in checkpoints.
//!
//! A checkpoint writes each file that has changed. Only the clock and stopping begin one, so no
//! traffic can raise the rate of writes.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::author::Author;
use super::contacts::{self, Contacts};
use super::disk::{Disk, Done, Job};
use super::downtime::Downtime;
use super::entries::{self, Saving, Version};
use super::folder::{Folder, Loaded};
use super::format::{Fingerprint, Kind, Records};
use super::identity::{self, Identity};
use super::schedule::Schedule;
use super::{Caveat, Data, PostError, SaveError, Saved};
use crate::Instant;
use crate::node::Node;
use crate::os::error::{Context as _, Result};
use crate::os::sys::Pages;
use crate::wire::Seqno;

/// The loop fills this much at a time, in about 0.1 ms.
const BUFFER: usize = 16 * 1024;

/// One for each control client, one for the terminal, and one for a reload.
const MAX_POSTS: usize = 34;

/// How soon the wall is saved without a text that the operator has removed. Such orders often come
/// several at a time, and the wall's file may be large.
const PURGE_DELAY: Duration = Duration::from_secs(2);

/// How far reports may take the seqno beyond the saved one. After half of the circle, the saved
/// version would win over the network's later one at the next start.
const MAX_UNSAVED_SEQNOS: u16 = 1 << 14;

/// Stands for a post until its [`outcome`](Store::outcome) is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

/// Finds the small files that are not the store's own, by number from 0.
type Others<'a> = &'a dyn Fn(usize) -> Option<&'a dyn Saved>;

/// How far a checkpoint has come.
enum Step {
    Identity,
    /// The neighbours, then each of the others.
    Small(usize),
    Wall(Saving),
    End,
}

/// A post that waits for the disk.
struct Post {
    ticket: Ticket,
    data: Data,
    /// Whether it is the configured message, which is posted only once.
    is_message: bool,
}

/// A file that is written in one piece.
struct SmallFile {
    kind: &'static Kind,
    /// What it holds, if that is known.
    on_disk: Option<Fingerprint>,
    /// Whether it is to be written now, rather than in the next checkpoint.
    is_urgent: bool,
    /// Why it is out of date, if its latest write failed.
    error: Option<SaveError>,
}

/// What the disk is writing.
enum Writing {
    Post(Ticket, Identity),
    Identity(Identity),
    Small(&'static Kind, Fingerprint),
    Wall,
}

/// Keeps the state folder up to date, without blocking or allocating.
pub struct Store {
    folder: Arc<Folder>,
    disk: Disk,
    /// The buffer, unless the disk has it.
    records: Option<Records>,
    writing: Option<Writing>,
    schedule: Schedule,
    checkpoint: Option<Step>,
    contacts: Contacts,
    downtime: Downtime,
    author: Author,
    message_mark: [u8; 16],
    /// Whether the latest post was published without being saved.
    is_unsaved: bool,
    /// Whether `identity` has yet to be made to say so.
    must_mark_stale: bool,

    // What the files hold, where that is known.
    identity: Option<Identity>,
    wall_saved_to: Option<Version>,
    small_files: Vec<SmallFile>,

    posts: VecDeque<Post>,
    last_ticket: Ticket,
    outcome: Option<(Ticket, std::result::Result<Seqno, PostError>)>,
    /// Why the latest post, although it is on the disk, may not outlast a power cut.
    unsynced: Option<SaveError>,
}

impl Store {
    pub(super) fn open(
        folder: Folder,
        identity: Option<Identity>,
        wall_saved_to: Option<Version>,
        downtime: Downtime,
        now: Instant,
        interval: Duration,
    ) -> Result<Self> {
        let folder = Arc::new(folder);
        let mut store = Self {
            disk: Disk::spawn(folder.clone()).context("cannot start a thread")?,
            folder,
            records: Some(Records::new(Pages::new(BUFFER).context("cannot reserve a buffer")?)),
            writing: None,
            schedule: Schedule::new(now, interval),
            checkpoint: None,
            contacts: Contacts::new(now),
            downtime,
            author: Author::default(),
            message_mark: [0; 16],
            is_unsaved: false,
            must_mark_stale: false,
            identity,
            wall_saved_to,
            small_files: Vec::new(),
            posts: VecDeque::with_capacity(MAX_POSTS),
            last_ticket: Ticket(0),
            outcome: None,
            unsynced: None,
        };
        let mut contacts = Contacts::new(now);
        store.load(&contacts::FILE, &mut |record| contacts.load(record))?;
        Ok(Self { contacts, ..store })
    }

    /// At start, has the node look to the network for the posts that its last run did not save.
    pub(super) fn recover(&mut self, now: Instant, node: &mut Node) {
        self.author.recover(now, node);
    }

    /// At start, writes the node's identity if it is not the saved one, and waits for the disk.
    pub(super) fn adopt(
        &mut self,
        now: Instant,
        message_mark: [u8; 16],
        node: &Node,
    ) -> std::result::Result<(), SaveError> {
        self.message_mark = message_mark;
        let identity = self.identity_of(node);
        if let Some(records) = &mut self.records
            && self.identity.take().as_ref() != Some(&identity)
        {
            identity.write(records);
            if let Err(error) = self.folder.write(&identity::FILE, None, records.bytes(), true) {
                self.schedule.fail(now, error);
                return Err(error);
            }
        }
        self.identity = Some(identity);
        Ok(())
    }

    /// At start, gives `found` the records of a [`Saved`] file. Only a file that was loaded is
    /// saved. Damage costs a warning and the records that it hit.
    pub fn load(&mut self, kind: &'static Kind, found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mut fingerprint = Fingerprint::default();
        let loaded = self.folder.load(kind, &mut |record| {
            fingerprint.add(record);
            found(record);
        })?;
        if loaded == Loaded::Damaged {
            log::warn!("{} is damaged; using what is intact", self.folder.path(kind).display());
        }
        let on_disk = (loaded != Loaded::Damaged).then_some(fingerprint);
        self.small_files.push(SmallFile { kind, on_disk, is_urgent: false, error: None });
        Ok(())
    }

    /// At start, writes a file that was [loaded](Self::load) if it has changed since, and waits for
    /// the disk. After a failure the next checkpoint tries again.
    pub fn save_at_start(&mut self, now: Instant, saved: &dyn Saved) {
        let Some(mut records) = self.records.take() else { return };
        if let Some(Writing::Small(kind, fingerprint)) = self.small_file(saved, &mut records) {
            match self.folder.write(kind, None, records.bytes(), true) {
                Ok(_) => self.note_small_file(kind, Ok(fingerprint)),
                Err(error) => self.schedule.fail(now, error),
            }
        }
        self.records = Some(records);
    }

    /// Queues a post. The node publishes it once it is durable, and not at all if it cannot be.
    pub fn post(&mut self, data: Data) -> std::result::Result<Ticket, PostError> {
        self.queue(data, false)
    }

    /// Publishes a post at once, and leaves it to the next checkpoint. The first of a series marks
    /// the saved post as stale, so that it does not come back as news after a crash.
    pub fn publish(
        &mut self,
        now: Instant,
        node: &mut Node,
        data: &Data,
    ) -> std::result::Result<Seqno, PostError> {
        self.admit(data)?;
        self.must_mark_stale |= !self.is_unsaved;
        (self.is_unsaved, self.unsynced) = (true, None);
        Ok(self.author.post(now, node, data))
    }

    /// The longest post that fits, if reports take part of the entry.
    pub fn room(&self) -> Option<usize> {
        self.author.room()
    }

    /// Sets that room, or with `None` ends the reports.
    pub fn set_room(&mut self, now: Instant, node: &mut Node, room: Option<usize>) {
        self.author.set_room(now, node, room);
    }

    /// Publishes the figures of a report, before what was last posted. They are never saved.
    pub fn report(&mut self, now: Instant, node: &mut Node, figures: Data) {
        self.author.report(now, node, figures);
    }

    /// Posts the configured message by the same rule as at start: only if it is not the last one.
    pub fn post_message(
        &mut self,
        message: &Data,
        node: &Node,
    ) -> std::result::Result<(), PostError> {
        let mark = Identity::mark(message);
        if self.author.text(node) == message.as_slice() {
            self.message_mark = mark;
        } else if self.message_mark != mark {
            self.queue(message.clone(), true)?;
        }
        Ok(())
    }

    fn admit(&self, data: &Data) -> std::result::Result<(), PostError> {
        if self.schedule.is_closing() {
            return Err(PostError::Stopping);
        }
        self.author.check(data).map_err(PostError::Misfit)
    }

    fn queue(&mut self, data: Data, is_message: bool) -> std::result::Result<Ticket, PostError> {
        self.admit(&data)?;
        if self.posts.len() == MAX_POSTS {
            return Err(PostError::Busy);
        }
        self.last_ticket.0 += 1;
        self.posts.push_back(Post { ticket: self.last_ticket, data, is_message });
        Ok(self.last_ticket)
    }

    /// How a post ended. Ask after every [`poll`](Self::poll): only the latest is kept.
    pub fn outcome(&self, ticket: Ticket) -> Option<std::result::Result<Seqno, PostError>> {
        self.outcome.filter(|outcome| outcome.0 == ticket).map(|outcome| outcome.1)
    }

    /// Has a file that was [loaded](Self::load) written ahead of the next checkpoint, if it has
    /// changed.
    pub fn save_soon(&mut self, kind: &Kind) {
        let files = self.small_files.iter_mut().filter(|file| file.kind == kind);
        files.for_each(|file| file.is_urgent = true);
    }

    /// How [`save_soon`](Self::save_soon) ended. Ask after every [`poll`](Self::poll).
    pub fn saved(&self, kind: &Kind) -> Poll<std::result::Result<(), SaveError>> {
        let file = self.small_files.iter().find(|file| file.kind == kind);
        let is_writing = matches!(self.writing, Some(Writing::Small(other, _)) if other == kind);
        if is_writing || file.is_some_and(|file| file.is_urgent) {
            return Poll::Pending;
        }
        Poll::Ready(file.and_then(|file| file.error).map_or(Ok(()), Err))
    }

    /// Takes a neighbour off the list of those that are greeted after a restart.
    pub fn forget_contact(&mut self, address: SocketAddr) {
        self.contacts.forget(address);
        self.save_soon(&contacts::FILE);
    }

    /// Whether the node is stopping, and takes no more changes.
    pub fn is_closing(&self) -> bool {
        self.schedule.is_closing()
    }

    /// What the author of the latest post should be warned of.
    pub fn caveat(&self, node: &Node) -> Option<Caveat> {
        let (unsynced, is_wall_full) = (self.unsynced, !node.wall().has_room());
        (unsynced.is_some() || is_wall_full).then_some(Caveat { unsynced, is_wall_full })
    }

    /// How often the ages of the restored entries have been corrected, which changes no entry.
    pub fn age_corrections(&self) -> u64 {
        self.downtime.corrections()
    }

    /// The latest failure, until a checkpoint has none.
    pub fn error(&self) -> Option<SaveError> {
        self.schedule.error()
    }

    /// Asks for a checkpoint that begins by `at`. Traffic must not be able to repeat this: an
    /// extension asks at most once in a run, when it first has something that the next start needs.
    pub fn save_now(&mut self, at: Instant) {
        self.schedule.request(at);
    }

    /// Has the wall saved soon, because the operator has blocked or erased an entry.
    pub fn purge(&mut self, now: Instant) {
        self.save_now(now + PURGE_DELAY);
    }

    /// Refuses further posts, and asks for one last checkpoint.
    pub fn close(&mut self, now: Instant, node: &Node) {
        self.contacts.review(now, node);
        self.schedule.close();
    }

    /// Whether that checkpoint is over.
    pub fn is_closed(&self) -> bool {
        self.schedule.is_closed() && self.checkpoint.is_none() && self.writing.is_none()
    }

    /// Takes the result of one write, and begins the next.
    pub fn poll(&mut self, cx: &Context, now: Instant, node: &mut Node, others: Others<'_>) {
        self.contacts.poll(now, node);
        self.author.poll(now, node);
        // The ages in a file must all go with the date at its start.
        if self.checkpoint.is_none() && self.downtime.poll(now, node) {
            self.wall_saved_to = None;
        }
        if self.writing.is_some()
            && let Some(done) = self.disk.take_done()
        {
            self.finish(now, node, done);
        }
        let Some(mut records) = self.records.take() else { return };
        let next = self.next_mark(node, &mut records);
        let next = next.or_else(|| self.next_urgent(others, &mut records));
        let next = next.or_else(|| self.next_post(node, &mut records));
        self.writing = next.or_else(|| self.next_of_checkpoint(now, node, others, &mut records));
        let (kind, draft, last) = match (&self.writing, &mut self.checkpoint) {
            (None, _) => return self.records = Some(records),
            (Some(Writing::Wall), Some(Step::Wall(saving))) => {
                (&entries::FILE, saving.draft.take(), saving.is_written())
            }
            (Some(Writing::Small(kind, _)), _) => (*kind, None, true),
            _ => (&identity::FILE, None, true),
        };
        self.disk.begin(Job { kind, records, draft, last }, cx.waker());
    }

    /// When [`poll`](Self::poll) has work, apart from when the disk wakes the task.
    pub fn poll_at(&self) -> Instant {
        let is_urgent = self.must_mark_stale || self.small_files.iter().any(|file| file.is_urgent);
        let own = match (&self.writing, self.posts.is_empty() && !is_urgent) {
            (Some(_), _) => Instant::MAX,
            (None, false) => Instant::MIN,
            (None, true) => self.schedule.due_at().min(self.downtime.poll_at()),
        };
        own.min(self.contacts.poll_at()).min(self.author.poll_at())
    }

    fn identity_of(&self, node: &Node) -> Identity {
        let (own, message_mark) = (node.own(), self.message_mark);
        let data = Data::from_slice(self.author.text(node)).unwrap_or_default();
        let may_be_stale = self.author.is_recovering() || self.is_unsaved && !self.is_closing();
        Identity { id: own.id(), seqno: own.seqno(), message_mark, data, may_be_stale }
    }

    /// The write of `identity`, if the file is out of date. A seqno that only reports have moved is
    /// seldom worth one before the node stops, since the network gives it back.
    fn identity_file(&self, node: &Node, records: &mut Records) -> Option<Writing> {
        let identity = self.identity_of(node);
        let ignores_seqno = self.author.is_reporting() && !self.is_closing();
        let is_current = self.identity.as_ref().is_some_and(|saved| {
            let is_near = identity.seqno.0.wrapping_sub(saved.seqno.0) < MAX_UNSAVED_SEQNOS;
            let seqno = if ignores_seqno && is_near { saved.seqno } else { identity.seqno };
            *saved == Identity { seqno, ..identity.clone() }
        });
        identity.write(records);
        (!is_current).then_some(Writing::Identity(identity))
    }

    fn next_mark(&mut self, node: &Node, records: &mut Records) -> Option<Writing> {
        let is_marked = self.identity.as_ref().is_some_and(|saved| saved.may_be_stale);
        let is_due = std::mem::take(&mut self.must_mark_stale) && !is_marked;
        if is_due { self.identity_file(node, records) } else { None }
    }

    fn next_urgent(&mut self, others: Others<'_>, records: &mut Records) -> Option<Writing> {
        loop {
            let file = self.small_files.iter_mut().find(|file| file.is_urgent)?;
            (file.is_urgent, file.error) = (false, None);
            let kind = file.kind;
            let other = (0..).map_while(others).find(|saved| saved.kind() == kind);
            if let Some(writing) = self.small_file(other.unwrap_or(&self.contacts), records) {
                return Some(writing);
            }
        }
    }

    fn next_post(&mut self, node: &Node, records: &mut Records) -> Option<Writing> {
        let Post { ticket, data, is_message } = self.posts.pop_front()?;
        let message_mark = if is_message { Identity::mark(&data) } else { self.message_mark };
        let (id, seqno) = (node.id(), node.next_seqno());
        let identity = Identity { id, seqno, message_mark, data, may_be_stale: false };
        identity.write(records);
        Some(Writing::Post(ticket, identity))
    }

    fn next_of_checkpoint(
        &mut self,
        now: Instant,
        node: &Node,
        others: Others<'_>,
        records: &mut Records,
    ) -> Option<Writing> {
        loop {
            if self.checkpoint.is_none() && self.schedule.begin_checkpoint(now) {
                self.checkpoint = Some(Step::Identity);
            }
            let writing = match self.checkpoint.as_mut()? {
                Step::Identity => {
                    self.checkpoint = Some(Step::Small(0));
                    self.identity_file(node, records)
                }
                Step::Small(at) if *at == 0 || others(*at - 1).is_some() => {
                    let other = std::mem::replace(at, *at + 1).checked_sub(1);
                    self.small_file(other.and_then(others).unwrap_or(&self.contacts), records)
                }
                Step::Small(_) => {
                    let (wall, reporter) =
                        (node.wall(), self.author.is_reporting().then(|| node.id()));
                    let changed =
                        self.wall_saved_to.is_none_or(|it| !it.is_current(wall, reporter));
                    let saving = changed.then(|| Saving::new(now, self.downtime.stamp(), wall));
                    self.checkpoint = Some(saving.map_or(Step::End, Step::Wall));
                    None
                }
                Step::Wall(saving) => {
                    saving.fill(node.wall(), records);
                    Some(Writing::Wall)
                }
                Step::End => {
                    self.checkpoint = None;
                    self.schedule.end_checkpoint(now);
                    None
                }
            };
            if writing.is_some() {
                return writing;
            }
        }
    }

    fn small_file(&self, saved: &dyn Saved, records: &mut Records) -> Option<Writing> {
        let &SmallFile { kind, on_disk, .. } =
            self.small_files.iter().find(|file| file.kind == saved.kind())?;
        records.begin(kind);
        saved.write(records);
        records.end();
        let fingerprint = Fingerprint::of(records.bytes());
        (on_disk != Some(fingerprint)).then_some(Writing::Small(kind, fingerprint))
    }

    fn note_small_file(
        &mut self,
        kind: &Kind,
        written: std::result::Result<Fingerprint, SaveError>,
    ) {
        let files = self.small_files.iter_mut().filter(|file| file.kind == kind);
        files.for_each(|file| (file.on_disk, file.error) = (written.ok(), written.err()));
    }

    fn finish(&mut self, now: Instant, node: &mut Node, Done { records, result }: Done) {
        self.records = Some(records);
        let saved = result.is_ok();
        if let Err(error) = result {
            self.schedule.fail(now, error);
        }
        match self.writing.take() {
            Some(Writing::Post(ticket, identity)) => {
                // The next start publishes whichever file is in place, so the node must do the same.
                let refusal = result.as_ref().err().filter(|error| !error.is_in_place);
                let publish = || Ok(self.author.post(now, node, &identity.data));
                let outcome = refusal.map_or_else(publish, |&error| Err(PostError::Save(error)));
                self.outcome = Some((ticket, outcome));
                self.unsynced = result.err().filter(|error| error.is_in_place);
                if saved {
                    self.schedule.succeed(now, &identity::FILE);
                }
                if outcome.is_ok() {
                    (self.message_mark, self.is_unsaved) = (identity.message_mark, false);
                } else if identity.message_mark != self.message_mark {
                    log::error!("the new message is not posted, because it cannot be saved");
                }
                self.identity = saved.then_some(identity);
            }
            Some(Writing::Identity(identity)) => self.identity = saved.then_some(identity),
            Some(Writing::Small(kind, fingerprint)) => {
                self.note_small_file(kind, result.map(|_| fingerprint));
            }
            Some(Writing::Wall) | None => match (&mut self.checkpoint, result) {
                (Some(Step::Wall(saving)), Ok(Some(draft))) => saving.draft = Some(draft),
                (Some(Step::Wall(saving)), _) => {
                    self.wall_saved_to = saving.complete_to.filter(|_| saved);
                    self.checkpoint = Some(Step::End);
                }
                _ => {}
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::test_relay::TestRelay;

    #[test]
    fn reports_never_take_the_seqno_half_a_circle_from_the_saved_one() {
        let (mut relay, figures) =
            (TestRelay::new(), Data::from_slice(b"host=a every=1s").unwrap());
        relay.store.set_room(relay.now, &mut relay.node, Some(100));
        let mut saved = Vec::new();
        for _ in 0..8 {
            (0..5000).for_each(|_| relay.store.report(relay.now, &mut relay.node, figures.clone()));
            relay.store.save_now(relay.now);
            relay.until(|turn| {
                turn.store.poll(turn.cx, turn.now, turn.node, &|_| None);
                turn.store.writing.is_none()
            });
            saved.extend(relay.store.identity.as_ref().map(|identity| identity.seqno.0));
        }
        assert_eq!(saved, [0, 0, 0, 20_000, 20_000, 20_000, 20_000, 40_000]);
    }
}
