//! What we know of the node. However many clients we have, we hold three control connections at
//! most: one follows the wall, one reads the status, and one lasts for a post.

use std::cell::{Cell, Ref, RefCell};
use std::convert::Infallible;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use async_io::Timer;
use dazibao::os::error::Result;
use dazibao::relay::control::{Change, Client, Peer, Status};
use dazibao::wire::Seqno;
use event_listener::Event;
use smol::future::{FutureExt as _, yield_now};

use super::http::timeout;
use super::wall_cache::WallCache;

/// How often we look for a node that is down.
const RETRY: Duration = Duration::from_millis(500);
/// A node that takes longer to give its status counts as down. Scrapers wait ten seconds.
const PATIENCE: Duration = Duration::from_secs(5);

/// The node's state at one moment.
pub struct Reading {
    pub status: Status,
    pub peers: Vec<Peer>,
}

pub struct Link {
    state_dir: Option<PathBuf>,
    wall_cache: RefCell<WallCache>,
    /// Whether the cache is being kept up to date.
    following: Cell<bool>,
    /// Readings are numbered: the last one asked for, and the last one taken.
    asked: Cell<u64>,
    taken: Cell<u64>,
    reading: RefCell<Option<Rc<Reading>>>,
    posting: Cell<bool>,
    changed: Event,
}

impl Link {
    pub fn new(state_dir: Option<PathBuf>, wall_cache: WallCache) -> Self {
        Self {
            state_dir,
            wall_cache: RefCell::new(wall_cache),
            following: Cell::new(false),
            asked: Cell::new(0),
            taken: Cell::new(0),
            reading: RefCell::new(None),
            posting: Cell::new(false),
            changed: Event::new(),
        }
    }

    /// The wall as it was last seen.
    pub fn wall_cache(&self) -> Ref<'_, WallCache> {
        self.wall_cache.borrow()
    }

    pub fn is_following(&self) -> bool {
        self.following.get()
    }

    /// Has everyone in [`until`](Self::until) look again.
    pub fn notify(&self) {
        self.changed.notify(usize::MAX);
    }

    pub async fn until(&self, condition: &dyn Fn() -> bool) {
        // On one thread, nothing can change between the test and the listening.
        while !condition() {
            self.changed.listen().await;
        }
    }

    /// The node's state, newly read. `None` if it is down. Callers that overlap share a reading.
    pub async fn read(&self) -> Option<Rc<Reading>> {
        let number = self.asked.get() + 1;
        self.asked.set(number);
        self.notify();
        let taken = async {
            self.until(&|| self.taken.get() >= number).await;
            Ok(())
        };
        taken.or(timeout(PATIENCE)).await.ok()?;
        self.reading.borrow().clone()
    }

    /// Posts `data`, after any post that is under way.
    pub async fn post(&self, data: &[u8]) -> Result<Seqno> {
        struct Turn<'a>(&'a Link);
        // A guard, since the connection that posts may be dropped at any wait.
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                self.0.posting.set(false);
                self.0.notify();
            }
        }
        self.until(&|| !self.posting.replace(true)).await;
        let _turn = Turn(self);
        self.connect()?.post(data).await
    }

    /// Takes the readings that are asked for.
    pub async fn keep_reading(&self) {
        let mut client = None;
        loop {
            self.until(&|| self.asked.get() > self.taken.get()).await;
            let number = self.asked.get();
            let was_connected = client.is_some();
            let reading = self.take_reading(&mut client).await;
            // The connection may only have outlived its node, and a new node be running.
            if reading.is_ok() || !was_connected {
                self.reading.replace(reading.ok().map(Rc::new));
                self.taken.set(number);
                self.notify();
            }
        }
    }

    /// Leaves a connection in `kept` only if it worked.
    async fn take_reading(&self, kept: &mut Option<Client>) -> Result<Reading> {
        let mut client = kept.take().map_or_else(|| self.connect(), Ok)?;
        let reading = Reading { status: client.status().await?, peers: client.peers().await? };
        *kept = Some(client);
        Ok(reading)
    }

    /// Keeps the cache up to date, through any number of the node's restarts.
    pub async fn keep_following(&self) {
        let mut logged = String::new();
        loop {
            let Err(error) = self.follow().await;
            let error = error.to_string();
            if self.following.replace(false) || error != logged {
                log::warn!("waiting for the node: {error}");
                logged = error;
            }
            self.notify();
            Timer::after(RETRY).await;
        }
    }

    async fn follow(&self) -> Result<Infallible> {
        let (wall, mut follower) = self.connect()?.follow().await?;
        log::info!("following the node's wall");
        self.wall_cache.borrow_mut().clear();
        wall.into_iter().for_each(|entry| self.wall_cache.borrow_mut().put(entry));
        self.following.set(true);
        loop {
            self.notify();
            // A wall that never stops changing must not keep the thread.
            yield_now().await;
            match follower.next_change().await? {
                Change::Entry(entry) => self.wall_cache.borrow_mut().put(entry),
                Change::Removed(id, _) => self.wall_cache.borrow_mut().remove(id),
            }
        }
    }

    fn connect(&self) -> Result<Client> {
        Client::connect(self.state_dir.as_deref())
    }
}
