//! A `dazibao run` process.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};
use std::sync::Arc;

use dazibao::relay::control::{Client, Entry, Peer, Status};
use dazibao::wire::{NodeId, Seqno};
use rustix::process::Signal;
use tempfile::TempDir;

use super::process::{append_to, read_log};
use super::{Daemon, dazibao, dazibao_through, loopback, wait_for, wait_until};

/// How to start a node. Its clones share one temporary folder.
#[derive(Clone)]
pub struct Launcher {
    /// The value of `--listen`: a free port on loopback, until a node has been started.
    pub listen: String,
    /// The value of `--state-dir`. It does not exist at first.
    pub state_dir: PathBuf,
    /// Further arguments of `run`.
    pub args: Vec<String>,
    /// A program to run it through, which must `exec` it.
    pub wrapper: Vec<String>,
    pub env: Vec<(String, String)>,
    scratch: Arc<TempDir>,
}

impl Launcher {
    pub fn new(args: &[&str]) -> Self {
        let scratch = Arc::new(TempDir::new().unwrap());
        Self {
            listen: SocketAddr::new(loopback(), 0).to_string(),
            state_dir: scratch.path().join("state"),
            args: words(args),
            wrapper: Vec::new(),
            env: Vec::new(),
            scratch,
        }
    }

    pub fn listen(self, listen: impl ToString) -> Self {
        Self { listen: listen.to_string(), ..self }
    }

    pub fn args(self, args: &[&str]) -> Self {
        Self { args: words(args), ..self }
    }

    pub fn wrapper(self, wrapper: &[&str]) -> Self {
        Self { wrapper: words(wrapper), ..self }
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.into(), value.to_string()));
        self
    }

    /// A folder for the test's own files, which holds the state folder.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    pub fn command(&self) -> Command {
        let mut command = dazibao_through(&self.wrapper);
        command.args(["run", "--listen", &self.listen, "--state-dir"]).arg(&self.state_dir);
        command.args(&self.args).envs(self.env.iter().cloned());
        command
    }

    /// Starts a node, and waits until it answers on its control socket.
    pub fn start(mut self) -> Node {
        let (stdout, log) = (append_to(&self.scratch().join("stdout")), self.scratch().join("log"));
        let mut child = Daemon::spawn(self.command().stdout(stdout), &log);
        let status = child.wait_for("the node to start", |_| {
            smol::block_on(Client::connect(Some(&self.state_dir)).ok()?.status()).ok()
        });
        #[cfg(target_os = "linux")]
        crate::receive_buffer::limit_if_asked(&child);
        self.listen.clone_from(&status.listen);
        Node { child, address: status.listen.parse().unwrap(), id: status.id, launcher: self }
    }

    /// What every node started from here has logged.
    pub fn log(&self) -> String {
        read_log(&self.scratch().join("log"))
    }
}

fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

/// A running node. Dropping it kills it.
pub struct Node {
    child: Daemon,
    pub address: SocketAddr,
    pub id: NodeId,
    /// Starts it again, on the same address and folder.
    pub launcher: Launcher,
}

impl Node {
    /// A node on loopback with a new state folder, and these further arguments.
    pub fn start(args: &[&str]) -> Self {
        Launcher::new(args).start()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn state_dir(&self) -> &Path {
        &self.launcher.state_dir
    }

    pub fn log(&self) -> String {
        self.launcher.log()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("\"{text}\" in the log"), || self.log().contains(text));
    }

    /// Runs a client command, such as `["wall", "--json"]`, against this node.
    pub fn run(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = dazibao();
        command.args([args[0], "--state-dir"]).arg(self.state_dir()).args(&args[1..]);
        command
    }

    pub fn client(&self) -> Client {
        Client::connect(Some(self.state_dir())).unwrap()
    }

    pub fn status(&self) -> Status {
        smol::block_on(self.client().status()).unwrap()
    }

    pub fn peers(&self) -> Vec<Peer> {
        smol::block_on(self.client().peers()).unwrap()
    }

    pub fn wall(&self) -> Vec<Entry> {
        smol::block_on(self.client().wall()).unwrap()
    }

    pub fn entry(&self, id: NodeId) -> Option<Entry> {
        self.wall().into_iter().find(|entry| entry.id == id)
    }

    pub fn post(&self, data: impl AsRef<[u8]>) -> Seqno {
        smol::block_on(self.client().post(data.as_ref())).unwrap()
    }

    #[track_caller]
    pub fn wait_for_entry(&self, id: NodeId, data: impl AsRef<[u8]>) {
        let has_it = || self.entry(id).is_some_and(|entry| entry.data == data.as_ref());
        wait_until(&format!("the entry of {id}"), has_it);
    }

    pub fn signal(&self, signal: Signal) {
        self.child.signal(signal);
    }

    /// How the node ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Sends `signal`, and waits for the node to end.
    pub fn end(mut self, signal: Signal) -> (ExitStatus, Launcher) {
        self.signal(signal);
        (wait_for("the node to end", || self.child.try_wait().unwrap()), self.launcher.clone())
    }

    /// SIGTERM, which must end it with success.
    pub fn stop(self) -> Launcher {
        let (status, launcher) = self.end(Signal::TERM);
        assert!(status.success(), "{status}: {}", launcher.log());
        launcher
    }

    /// SIGKILL.
    pub fn kill(self) -> Launcher {
        self.end(Signal::KILL).1
    }
}
