//! What the tests and benchmarks share. At the top are real nodes and scripted neighbours on
//! loopback.

#![allow(clippy::len_without_is_empty, clippy::new_without_default)]

pub mod bench;
pub mod dht;
pub mod faulty;
pub mod fuzz;
pub mod heap;
pub mod lab;
mod node;
mod peer;
pub mod private;
mod process;
pub mod random_worlds;
#[cfg(target_os = "linux")]
mod receive_buffer;
pub mod sim;
pub mod world;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use node::{Launcher, Node};
pub use peer::{Peer, id, pack};
pub use process::{Daemon, Guard, pty};

/// Long enough for a loaded machine, or an emulated one.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Repeats a read that Ctrl-Z cut short. With a time-out set, Linux does not resume it.
pub fn uninterrupted<T>(mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match read() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// A loopback address that no other test uses, so that a port that one frees is not another's.
pub fn loopback() -> IpAddr {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    if !cfg!(target_os = "linux") {
        return Ipv4Addr::LOCALHOST.into();
    }
    let [.., high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, high | 128, low, (COUNT.fetch_add(1, Ordering::Relaxed) % 254 + 1) as u8)
        .into()
}

/// Where cargo has built the program `name`. It keeps tests and benchmarks in `deps`, one folder
/// below the programs. `$DAZIBAO_PROGRAMS` names another folder, such as that of an older release.
pub fn program(name: &str) -> String {
    if let Ok(folder) = std::env::var("DAZIBAO_PROGRAMS") {
        return format!("{folder}/{name}");
    }
    std::env::var(format!("CARGO_BIN_EXE_{name}")).unwrap_or_else(|_| {
        let test = std::env::current_exe().unwrap();
        test.ancestors().nth(2).unwrap().join(name).to_str().unwrap().into()
    })
}

/// The `dazibao` program, run through `wrapper` (such as `ip netns exec NAME`) if there is one.
pub fn dazibao_through(wrapper: &[String]) -> Command {
    let program = program("dazibao");
    let mut words = wrapper.iter().map(String::as_str).chain([program.as_str()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null());
    for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "STATE_DIRECTORY"] {
        command.env_remove(name);
    }
    command
}

/// The `dazibao` program.
pub fn dazibao() -> Command {
    dazibao_through(&[])
}

/// What a command that must succeed printed.
#[track_caller]
pub fn stdout_of(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The one line that a command that must fail printed.
#[track_caller]
pub fn error_of(output: Output) -> String {
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{error}");
    assert!(error.starts_with("error: ") && error.lines().count() == 1, "{error}");
    assert!(output.stdout.is_empty());
    error
}
