//! What SIGHUP does: the configuration is read again, and applied to the running node.
//!
//! A file with a mistake changes nothing. One that cannot be read again, such as a pipe or a secret
//! that was taken away, leaves the node with what it had from there, and the other file applies.

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dazibao::cli::text_file;
use dazibao::noise::Keys;
use dazibao::os::error::{Error, Result};
use dazibao::os::{logger, thread};
use dazibao::relay::EventLoop;

use crate::config::{Configuration, Sources};
use crate::keys;

/// The keys that take effect without a restart.
const LIVE_KEYS: [&str; 10] = [
    "peer",
    "key-file",
    "rate",
    "burst",
    "message",
    "report",
    "name",
    "report-every",
    "verbose",
    "quiet",
];

/// A file counts as whole once it has not changed for this long, and has this many chances.
const QUIET: Duration = Duration::from_millis(50);
const ATTEMPTS: u32 = 20;

/// A longer file is not looked through to see whether it is blank.
const MAX_BLANK: u64 = 1024;

/// Knows where a running node's settings came from, and what they were at its start.
pub struct Reloader {
    sources: Sources,
    at_start: Configuration,
    /// The key file of the latest configuration.
    key_file: RefCell<Option<PathBuf>>,
}

/// What a reload has read. The keys are apart, so that nothing keeps them once they are replaced.
pub struct Reloaded {
    configuration: Option<Configuration>,
    keys: Option<Keys>,
}

impl Reloader {
    pub fn new(sources: Sources, at_start: Configuration) -> Self {
        Self { key_file: RefCell::new(at_start.run.key_file.clone()), sources, at_start }
    }

    /// Reads and checks everything, on a thread: the disk or a name server may be slow.
    pub async fn read(&self) -> Result<Reloaded> {
        let (sources, key_file) = (self.sources.clone(), self.key_file.borrow().clone());
        let read = thread::run(move || {
            let configuration = match &sources.file {
                Some(path) => read_whole(path, || sources.load())?,
                None => Some(sources.load()?),
            };
            let keys = match configuration.as_ref().map_or(&key_file, |new| &new.run.key_file) {
                Some(path) => read_whole(path, || keys::given(Some(path)))?.flatten(),
                None => None,
            };
            Ok(Reloaded { configuration, keys })
        });
        read.await.map_err(Error::new)?
    }

    /// Applies what [`read`](Self::read) gave, and logs the outcome. An error changes nothing.
    pub fn apply(&self, read: Result<Reloaded>, relay: &mut EventLoop) {
        match read.and_then(|new| self.try_apply(new, relay)) {
            Ok(files) if !files.is_empty() => log::info!("reloaded {}", files.join(" and ")),
            Ok(_) if self.sources.file.is_some() => log::error!("not reloaded: no file was read"),
            Ok(_) => log::info!("reloaded, although the node has no --config file to read"),
            Err(error) => log::error!("not reloaded: {error}"),
        }
    }

    /// Returns the names of the files that took effect.
    fn try_apply(&self, new: Reloaded, relay: &mut EventLoop) -> Result<Vec<String>> {
        let mut files = Vec::new();
        if let Some(configuration) = &new.configuration {
            self.configure(configuration, relay)?;
            files.extend(self.sources.file.clone());
        }
        match (self.key_file.borrow().clone(), relay.keys().is_some(), new.keys) {
            (Some(path), true, Some(keys)) => {
                relay.set_keys(keys);
                files.push(path);
            }
            (Some(_), false, _) => {
                log::warn!("the wall is still open: a restart is needed for key-file")
            }
            (None, true, _) => {
                log::warn!("the wall keeps its keys: a restart is needed to give them up")
            }
            _ => {}
        }
        Ok(files.iter().map(|path| text_file::name(path).to_string()).collect())
    }

    fn configure(&self, new: &Configuration, relay: &mut EventLoop) -> Result<()> {
        new.run.reconfigure(relay)?;
        logger::install(new.run.log_level());
        self.key_file.replace(new.run.key_file.clone());
        let mut waiting = self.at_start.differences(new);
        waiting.retain(|key| !LIVE_KEYS.contains(key));
        if !waiting.is_empty() {
            log::warn!("a restart is needed for: {}", waiting.join(", "));
        }
        Ok(())
    }
}

/// Calls `read` once the file at `path` is whole. While a tool replaces a file, that may be
/// missing, empty or half written. If it stays so, the result is a warning and `None`.
fn read_whole<T>(path: &Path, read: impl Fn() -> Result<T>) -> Result<Option<T>> {
    let version = || match path.metadata() {
        Err(error) => Err(error.to_string()),
        // A pipe was used up at the start, and opening it again might never return.
        Ok(file) if !file.is_file() => Err("it is not a regular file".into()),
        Ok(file) if is_blank(path, file.len()) => Err("it is empty".into()),
        Ok(file) => Ok((file.ino(), file.len(), file.mtime(), file.mtime_nsec())),
    };
    for _ in 0..ATTEMPTS {
        let before = version();
        std::thread::sleep(QUIET);
        if before.is_ok() && version() == before {
            let result = read();
            if version() == before {
                return result.map(Some);
            }
        }
    }
    let cause = version().err().unwrap_or_else(|| "it keeps changing".into());
    log::warn!("the node keeps what it had from {}: {cause}", text_file::name(path));
    Ok(None)
}

/// Whether a file of `len` bytes has nothing but white space and a byte-order mark, in any encoding,
/// as a template that came out empty has. It reads byte by byte, so that no key is left in a buffer.
fn is_blank(path: &Path, len: u64) -> bool {
    let is_blank =
        |byte: u8| byte.is_ascii_whitespace() || b"\0\xef\xbb\xbf\xfe\xff".contains(&byte);
    let bytes = |file| BufReader::with_capacity(1, file).bytes();
    len <= MAX_BLANK
        && File::open(path).is_ok_and(|file| bytes(file).all(|it| it.is_ok_and(is_blank)))
}
