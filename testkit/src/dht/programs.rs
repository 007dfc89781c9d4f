//! `dazibao-overlay dht` and libtorrent as child processes.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use crate::Guard;

/// `dazibao-overlay dht`.
fn overlay() -> Command {
    let mut command = Command::new(crate::program("dazibao-overlay"));
    command.arg("dht");
    command
}

fn line(reader: &mut impl BufRead) -> String {
    let mut line = String::new();
    assert_ne!(reader.read_line(&mut line).unwrap(), 0, "the process has ended");
    line.trim_end().into()
}

/// Tries until `attempt` succeeds.
#[track_caller]
pub fn eventually(what: &str, mut attempt: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !attempt() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Runs `dazibao-overlay dht` to its end. Gives its output, or its complaint if it failed.
pub fn dht(arguments: &[&str]) -> Result<String, String> {
    let output = overlay().args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        return Ok(text(output.stdout));
    }
    assert_eq!((output.status.code(), &text(output.stdout)[..]), (Some(1), ""));
    Err(text(output.stderr))
}

/// A running `dazibao-overlay dht serve`.
pub struct Server {
    pub process: Guard,
    pub id: String,
    pub address: String,
}

impl Server {
    pub fn start(listen: &str, arguments: &[&str]) -> Self {
        let mut command = overlay();
        command.args(["serve", "--listen", listen]).args(arguments).stderr(Stdio::piped());
        let mut process = Guard(command.spawn().unwrap());
        let greeting = line(&mut BufReader::new(process.stderr.as_mut().unwrap()));
        let words: Vec<&str> = greeting.split(' ').collect();
        let ["info:", "DHT", "node", id, .., address] = words[..] else { panic!("{greeting}") };
        let address = address.parse::<SocketAddr>().unwrap().to_string();
        Self { id: id.into(), address, process }
    }

    /// `count` servers that have all joined through the first.
    pub fn network(listen: &str, count: usize) -> Vec<Self> {
        let mut servers = vec![Self::start(listen, &[])];
        for _ in 1..count {
            servers.push(Self::start(listen, &["--bootstrap", &servers[0].address]));
        }
        for server in &servers {
            eventually("the servers know each other", || {
                let found = server.ask(&["find", &server.id]);
                found.is_ok_and(|nodes| nodes.lines().count() == count.min(8))
            });
        }
        servers
    }

    /// Runs a command with this server as its bootstrap.
    pub fn ask(&self, arguments: &[&str]) -> Result<String, String> {
        dht(&[arguments, &["--bootstrap", &self.address]].concat())
    }
}

/// libtorrent nodes, in one process.
pub struct Libtorrent {
    pub process: Guard,
    replies: BufReader<ChildStdout>,
}

impl Libtorrent {
    /// Starts the process in a new network namespace that has nothing but loopback, and moves
    /// this thread there too, with whatever it starts from now on.
    pub fn isolated() -> Self {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/src/dht/libtorrent_nodes.py");
        let mut command = Command::new("unshare");
        command.args([
            "--net",
            "sh",
            "-c",
            "ip link set lo up && exec /usr/bin/python3 \"$0\"",
            script,
        ]);
        let mut process =
            Guard(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let mut replies = BufReader::new(process.stdout.take().unwrap());
        assert_eq!(line(&mut replies), "ready");
        let namespace = File::open(format!("/proc/{}/ns/net", process.id())).unwrap();
        crate::lab::enter(&namespace);
        Self { process, replies }
    }

    /// Runs one of the commands that the script lists.
    pub fn run(&mut self, command: &str) -> String {
        writeln!(self.process.stdin.as_mut().unwrap(), "{command}").unwrap();
        line(&mut self.replies)
    }
}
