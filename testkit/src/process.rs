//! Child processes, and a terminal to run them on.

use std::fs::{self, File};
use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};

use crate::wait_for;

/// A process that does not outlive the test.
pub struct Guard(pub Child);

impl Guard {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Deref for Guard {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Guard {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A [`Guard`] whose standard error is appended to a log, which is shown if the test fails.
pub struct Daemon {
    child: Guard,
    log: PathBuf,
}

impl Daemon {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        Self { child: Guard(command.stderr(append_to(log)).spawn().unwrap()), log: log.into() }
    }

    /// The same, with its standard output in the log too.
    pub fn with_output_in_log(command: &mut Command, log: &Path) -> Self {
        Self::spawn(command.stdout(append_to(log)), log)
    }

    pub fn log(&self) -> String {
        read_log(&self.log)
    }

    /// Waits until `probe`, which is given the log, finds something. The process must not exit.
    #[track_caller]
    pub fn wait_for<T>(&mut self, what: &str, mut probe: impl FnMut(&str) -> Option<T>) -> T {
        wait_for(what, || {
            assert_eq!(self.child.try_wait().unwrap(), None, "it has exited");
            probe(&self.log())
        })
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self, mut is_ready: impl FnMut() -> bool) {
        self.wait_for("a process to be ready", |_| is_ready().then_some(()));
    }
}

impl Deref for Daemon {
    type Target = Guard;

    fn deref(&self) -> &Guard {
        &self.child
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Guard {
        &mut self.child
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

pub(crate) fn append_to(path: &Path) -> File {
    File::options().create(true).append(true).open(path).unwrap()
}

pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

/// The two ends of a pseudo-terminal. The master does not block.
pub fn pty() -> (OwnedFd, OwnedFd) {
    // rustix does not name this flag on every system.
    let close_on_exec = OpenptFlags::from_bits_retain(OFlags::CLOEXEC.bits());
    let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | close_on_exec).unwrap();
    pty::grantpt(&master).and_then(|()| pty::unlockpt(&master)).unwrap();
    rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK).unwrap();
    let name = pty::ptsname(&master, Vec::new()).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    (master, rustix::fs::open(&name, flags, Mode::empty()).unwrap())
}
