//! A `dazibao web` process, and just enough of an HTTP client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;
use testkit::{Daemon, Node, PATIENCE, dazibao, loopback, wait_for, wait_until};

/// A program that says where it listens. Dropping it kills it.
pub struct Server {
    child: Daemon,
    pub address: SocketAddr,
    _log: NamedTempFile,
}

impl Server {
    /// Starts `command`, and waits until `find` sees an address in what it has printed.
    pub fn spawn(command: &mut Command, find: fn(&str) -> Option<SocketAddr>) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut child = Daemon::with_output_in_log(command, log.path());
        Self { address: child.wait_for("the server to listen", find), child, _log: log }
    }

    /// `dazibao web` for a node that need not be running.
    pub fn web_at(listen: SocketAddr, state_dir: &Path, args: &[&str]) -> Self {
        let mut command = dazibao();
        command.args(["web", "--listen", &listen.to_string(), "--state-dir"]).arg(state_dir);
        Self::spawn(command.args(args), |log| between(log, "http://", "/")?.parse().ok())
    }

    /// `dazibao web`, once it has found `node`.
    pub fn web(node: &Node, args: &[&str]) -> Self {
        Self::web_on(node.state_dir(), args)
    }

    /// `dazibao web`, once it has found the node on `state_dir`.
    pub fn web_on(state_dir: &Path, args: &[&str]) -> Self {
        let web = Self::web_at((loopback(), 0).into(), state_dir, args);
        web.wait_for_health(200);
        web
    }

    pub fn log(&self) -> String {
        self.child.log()
    }

    #[track_caller]
    pub fn wait_for_health(&self, status: u16) {
        wait_until(&format!("/healthz to be {status}"), || self.get("/healthz").status == status);
    }

    /// Sends `bytes`, which need not be a request, on a new connection.
    pub fn open(&self, bytes: impl AsRef<[u8]>) -> BufReader<TcpStream> {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(bytes.as_ref()).unwrap();
        BufReader::new(stream)
    }

    /// `headers` are whole lines. Unless one is a Host, the server's address is.
    pub fn request(&self, line: &str, headers: &[&str], body: &[u8]) -> Response {
        let mut head = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += &format!("Host: {}\r\n", self.address);
        }
        head.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
        Response::read(self.open([head.as_bytes(), b"\r\n", body].concat()))
    }

    pub fn get(&self, path: &str) -> Response {
        self.request(&format!("GET {path}"), &[], b"")
    }

    /// A page's stream, from `cursor`.
    pub fn events(&self, cursor: &str) -> Events {
        Events(self.open(format!("GET /events?after={cursor} HTTP/1.1\r\nHost: localhost\r\n\r\n")))
    }
}

pub fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

/// Reads up to and including a line that is `blank`.
fn paragraph(stream: &mut impl BufRead, blank: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(&format!("\n{blank}")) {
        assert_ne!(stream.read_line(&mut text).unwrap(), 0, "closed after {text:?}");
    }
    text
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Response {
    pub fn read(mut stream: BufReader<TcpStream>) -> Self {
        let head = paragraph(&mut stream, "\r\n");
        let mut response = Self { status: head[9..12].parse().unwrap(), head, body: String::new() };
        let length = response.header("Content-Length").map_or(u64::MAX, |n| n.parse().unwrap());
        stream.take(length).read_to_string(&mut response.body).unwrap();
        response
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        between(&self.head, &format!("\n{name}:"), "\r").map(str::trim)
    }
}

pub struct Events(pub BufReader<TcpStream>);

impl Events {
    /// The next event that holds `text`.
    #[track_caller]
    pub fn find(&mut self, text: &str) -> String {
        wait_for(text, || Some(paragraph(&mut self.0, "\n")).filter(|event| event.contains(text)))
    }
}
