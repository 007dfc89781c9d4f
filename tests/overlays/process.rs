//! A `dazibao-overlay` process.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Shutdown, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{Daemon, wait_for, wait_until};

const PROGRAM: &str = env!("CARGO_BIN_EXE_dazibao-overlay");

/// A running process. Dropping it kills it.
pub struct Process {
    child: Daemon,
    folder: TempDir,
}

impl Process {
    /// Runs a command line in a new folder, where the file `keys` holds `keys`. A first word
    /// that starts with `TP3` is the name to run the program under.
    pub fn with_keys(line: &str, keys: impl AsRef<[u8]>) -> Self {
        Self::with_input(line, keys, Stdio::piped())
    }

    pub fn start(line: &str) -> Self {
        Self::with_keys(line, "")
    }

    pub fn with_input(line: &str, keys: impl AsRef<[u8]>, input: Stdio) -> Self {
        Self::spawn(line, keys, input, None)
    }

    /// Its output goes to a stream that nobody reads.
    pub fn unread(line: &str, keys: &str) -> Self {
        // Unlike closing one end, this also holds for a copy that another test's fork has.
        let (output, _) = UnixStream::pair().unwrap();
        output.shutdown(Shutdown::Write).unwrap();
        Self::spawn(line, keys, Stdio::piped(), Some(OwnedFd::from(output).into()))
    }

    fn spawn(line: &str, keys: impl AsRef<[u8]>, input: Stdio, output: Option<Stdio>) -> Self {
        let folder = TempDir::new().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("keys"), keys).unwrap();
        let mut args = line.split_whitespace().peekable();
        let program = match args.next_if(|word| word.starts_with("TP3")) {
            Some(name) => {
                std::os::unix::fs::symlink(PROGRAM, path(name)).map(|()| path(name)).unwrap()
            }
            None => Path::new(PROGRAM).into(),
        };
        let mut command = Command::new(program);
        command
            .args(args)
            .current_dir(&folder)
            .stdin(input)
            .stdout(output.unwrap_or(File::create(path("output")).unwrap().into()));
        Self { child: Daemon::spawn(&mut command, &path("log")), folder }
    }

    /// The whole lines of one of its files.
    fn lines(&self, name: &str) -> Vec<String> {
        let bytes = fs::read(self.folder.path().join(name)).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        text.split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(Into::into)
            .collect()
    }

    pub fn output(&self) -> Vec<String> {
        self.lines("output")
    }

    pub fn log(&self) -> Vec<String> {
        self.lines("log")
    }

    /// The output, once it has at least `count` lines.
    #[track_caller]
    pub fn wait_for_output(&self, count: usize) -> Vec<String> {
        wait_for("more output", || Some(self.output()).filter(|lines| lines.len() >= count))
    }

    /// Waits until `count` lines of the log hold `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str, count: usize) {
        wait_until(text, || self.log().iter().filter(|line| line.contains(text)).count() >= count);
    }

    /// Where it can be reached, once it listens.
    #[track_caller]
    pub fn address(&self) -> SocketAddrV4 {
        let port = wait_for("the process to listen", || {
            let log = self.log();
            let rest = log.iter().find_map(|line| line.split_once(" listening on "))?.1;
            rest.split(' ').next()?.rsplit(':').next()?.parse().ok()
        });
        SocketAddrV4::new([127, 0, 0, 1].into(), port)
    }

    pub fn type_in(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    pub fn end_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.child.signal(signal);
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn status(&mut self) -> i32 {
        wait_for("the process to end", || self.child.try_wait().unwrap()).code().unwrap()
    }

    /// Checks that it ends with status 1 and no output, and that it logs `cause`.
    #[track_caller]
    pub fn fails_with(mut self, cause: &str) {
        assert_eq!((self.status(), self.output()), (1, vec![]));
        assert!(self.log().iter().any(|line| line.contains(cause)), "no \"{cause}\"");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("output: {:#?}", self.output());
        }
    }
}
