//! The thread that reads the machine's figures, since a sensor or a file system may hang.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::figures::Figures;

const STACK: usize = 64 * 1024;

#[derive(Default)]
struct Tray {
    is_wanted: bool,
    figures: Option<Figures>,
    is_closed: bool,
}

/// The loop's end of the thread. Dropping it ends the thread, and does not wait for that.
pub struct Sampler {
    tray: Arc<Mutex<Tray>>,
    thread: Thread,
}

impl Sampler {
    pub fn spawn(read: fn() -> Figures) -> io::Result<Self> {
        let tray = Arc::new(Mutex::default());
        let shared = tray.clone();
        let builder = thread::Builder::new().name("report".into()).stack_size(STACK);
        let thread = builder.spawn(move || work(&shared, read))?.thread().clone();
        Ok(Self { tray, thread })
    }

    /// Has the figures read, for [`take`](Self::take).
    pub fn request(&self) {
        lock(&self.tray).is_wanted = true;
        self.thread.unpark();
    }

    /// At start, blocks until the figures have been read, or for `patience`.
    pub fn wait(&self, patience: Duration) {
        let start = Instant::now();
        while lock(&self.tray).figures.is_none() && start.elapsed() < patience {
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn take(&self) -> Option<Figures> {
        lock(&self.tray).figures.take()
    }
}

impl Drop for Sampler {
    fn drop(&mut self) {
        lock(&self.tray).is_closed = true;
        self.thread.unpark();
    }
}

fn work(tray: &Mutex<Tray>, read: fn() -> Figures) {
    while !lock(tray).is_closed {
        if std::mem::take(&mut lock(tray).is_wanted) {
            let figures = read();
            lock(tray).figures = Some(figures);
        } else {
            thread::park();
        }
    }
}

/// Nobody holds the lock across a system call, so it is never a long wait.
fn lock(tray: &Mutex<Tray>) -> MutexGuard<'_, Tray> {
    tray.lock().unwrap_or_else(PoisonError::into_inner)
}
