//! Carries requests from the handles, on any thread, into the relay's loop.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use event_listener::{Event, EventListener};
use smol::channel::{self, Receiver, Sender};
use smol::stream::StreamExt;

use super::error::Error;
use crate::Instant;
use crate::relay::state::{Data, Store, Ticket};
use crate::relay::{Extension, Turn};
use crate::wall::{Cursor, Wall};
use crate::wire::Seqno;

/// The most requests that are queued, and that one turn serves. Further callers wait.
const CAPACITY: usize = 32;

type Outcome = Sender<Result<Seqno, Error>>;

enum Request {
    Call(Box<dyn FnOnce(&mut Turn<'_, '_>) + Send>),
    Post(Data, Outcome),
}

/// How far a reader has come in the wall's changes, and in its count of removals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub cursor: Cursor,
    pub removals: u64,
}

impl Position {
    pub const START: Self = Self { cursor: Cursor::START, removals: 0 };

    fn end_of(wall: &Wall) -> Self {
        Self { cursor: wall.end(), removals: wall.removals() }
    }
}

/// The handles' end of the queue.
#[derive(Clone)]
pub struct Requests {
    queue: Sender<Request>,
    changed: Arc<Event>,
}

/// The loop's end of the queue. It serves requests in the order in which they were made.
pub struct Mailbox {
    queue: Pin<Box<Receiver<Request>>>,
    changed: Arc<Event>,
    /// The end of the wall when `changed` was last notified.
    notified_to: Position,
    /// The post that is on its way to the disk. Later requests wait for it.
    posting: Option<(Ticket, Outcome)>,
    drained: Sender<()>,
}

/// Makes both ends, and a future that is ready once the queue is closed and has been served.
pub fn open() -> (Requests, Mailbox, impl Future<Output = ()>) {
    let (sender, receiver) = channel::bounded(CAPACITY);
    let (drained, is_drained) = channel::bounded(1);
    let changed = Arc::new(Event::new());
    let requests = Requests { queue: sender, changed: changed.clone() };
    let queue = Box::pin(receiver);
    let mailbox = Mailbox { queue, changed, notified_to: Position::START, posting: None, drained };
    (requests, mailbox, async move { is_drained.recv().await.unwrap_or_default() })
}

impl Requests {
    /// Runs `work` in the loop, and returns its result.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_, '_>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.ask(|reply| Request::Call(Box::new(move |turn| _ = reply.try_send(work(turn))))).await
    }

    /// Posts `data`, and waits until it is on the disk.
    pub async fn post(&self, data: Data) -> Result<Seqno, Error> {
        self.ask(|reply| Request::Post(data, reply)).await?
    }

    async fn ask<T>(&self, request: impl FnOnce(Sender<T>) -> Request) -> Result<T, Error> {
        let (reply, answer) = channel::bounded(1);
        self.queue.send(request(reply)).await.map_err(|_| Error::STOPPED)?;
        answer.recv().await.map_err(|_| Error::STOPPED)
    }

    /// A future that is ready when the wall next changes, or the relay stops.
    pub fn listen(&self) -> EventListener {
        self.changed.listen()
    }

    /// Refuses further requests.
    pub fn close(&self) {
        self.queue.close();
    }
}

impl Mailbox {
    /// Answers the post that was on its way to the disk, if it has got there.
    fn finish_post(&mut self, store: &Store) {
        if let Some((ticket, reply)) = &self.posting
            && let Some(outcome) = store.outcome(*ticket)
        {
            let _ = reply.try_send(outcome.map_err(Error::new));
            self.posting = None;
        }
    }

    /// Serves one request. Returns whether there may be another to serve now.
    fn serve_next(&mut self, turn: &mut Turn<'_, '_>) -> bool {
        self.finish_post(turn.store);
        if self.posting.is_some() {
            return false;
        }
        match self.queue.poll_next(turn.cx) {
            Poll::Ready(Some(Request::Call(work))) => work(turn),
            Poll::Ready(Some(Request::Post(data, reply))) => match turn.store.post(data) {
                Ok(ticket) => self.posting = Some((ticket, reply)),
                Err(error) => _ = reply.try_send(Err(Error::new(error))),
            },
            Poll::Ready(None) => {
                self.drained.close();
                return false;
            }
            Poll::Pending => return false,
        }
        true
    }
}

impl Extension for Mailbox {
    fn poll(&mut self, turn: &mut Turn<'_, '_>) {
        // A request may have given work to a part that has already had its turn.
        if (0..CAPACITY).take_while(|_| self.serve_next(turn)).count() > 0 {
            turn.cx.waker().wake_by_ref();
        }
        let end = Position::end_of(turn.node.wall());
        if std::mem::replace(&mut self.notified_to, end) != end {
            self.changed.notify(usize::MAX);
        }
    }

    fn poll_close(&mut self, turn: &mut Turn<'_, '_>) {
        self.finish_post(turn.store);
    }

    fn poll_at(&self) -> Instant {
        Instant::MAX
    }
}

impl Drop for Mailbox {
    /// Wakes everyone who still waits. The channel itself would keep their requests.
    fn drop(&mut self) {
        self.queue.close();
        while self.queue.try_recv().is_ok() {}
        self.changed.notify(usize::MAX);
    }
}
