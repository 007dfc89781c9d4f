//! `dazibao post`.

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use argh::{ArgsInfo, FromArgs};
use dazibao::os::error::{Context, Error, Result};
use dazibao::relay::control::{Client, TooLong, is_about_the_text, private_folder};
use dazibao::wire::MAX_DATA;

use crate::input::{self, Line, Lines};

/// The most that is read for one post. More than fits, so that the error can give the length.
const MAX_INPUT: usize = 64 << 10;

/// The first and the longest wait before a line that could not be posted is tried again.
const RETRIES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));

/// How long the last line is tried once stdin has ended. It outlasts a restart by systemd.
const LAST_CHANCE: Duration = Duration::from_secs(15);

const NO_STDIN: &str = "cannot read stdin";

const TO_CLEAR: &str = "to clear the entry, run: dazibao post ''";

const NOT_UTF8: &str = "is not UTF-8, so it is posted as raw bytes; `iconv -t UTF-8` converts text";

/// Replace the running node's entry. It succeeds only once the post is on disk.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "post", help_triggers("--help"))]
pub struct Post {
    /// up to 192 bytes, after "--" if it starts with a dash; without it, or with "-", stdin is read
    #[argh(positional, arg_name = "TEXT")]
    words: Vec<String>,

    /// post each line of stdin as it comes, and wait for a node that is down
    #[argh(switch)]
    lines: bool,

    /// post the bytes of stdin exactly as they are
    #[argh(switch)]
    raw: bool,

    /// publish at once and save later, so that frequent posts do not wear the disk
    #[argh(switch)]
    no_save: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Post {
    pub fn execute(mut self) -> Result<()> {
        if self.lines && !self.words.is_empty() {
            return Err(Error::new("--lines reads stdin, and takes no TEXT"));
        }
        if self.raw && (self.lines || !self.words.is_empty()) {
            return Err(Error::new("--raw posts all of stdin, and takes neither TEXT nor --lines"));
        }
        if self.lines {
            // While a private node is down, it is waited for, and no other will do.
            self.state_dir = self.state_dir.or_else(private_folder);
            prompt("lines");
            return self.post_lines();
        }
        let data =
            if self.words.is_empty() { self.read_post()? } else { self.words.join(" ").into() };
        self.post(&data, &mut None)
    }

    fn read_post(&self) -> Result<Vec<u8>> {
        // If there is no node, say so before anything is typed or read.
        self.connect()?;
        prompt("the post");
        let input = read_all()?;
        if self.raw {
            return Ok(input);
        }
        let text = input::whole(&input);
        // Zeros are binary data, as in a small integer. `echo | dazibao post` clears the entry.
        if input::is_blank(&text) && !text.contains(&0) && !matches!(&input[..], b"\n" | b"\r\n") {
            return Err(Error::new(format_args!("stdin is blank; {TO_CLEAR}")));
        }
        if text.len() <= MAX_DATA && str::from_utf8(&text).is_err() {
            log::warn!("stdin {NOT_UTF8}");
        }
        Ok(text)
    }

    /// No line ends the stream, but the command fails in the end if one was refused.
    fn post_lines(&self) -> Result<()> {
        // The command keeps to the node that is there at its start, however late the first line is.
        let mut stream = Stream::new(self);
        if let Err(error) = self.connect() {
            stream.fail(&error);
        }
        let (sender, lines) = mpsc::sync_channel(0);
        let read = move || Lines::new(io::stdin().lock()).try_for_each(|line| sender.send(line));
        thread::Builder::new().spawn(read).context("cannot start a thread")?;
        let mut number = 0;
        loop {
            let wait = if stream.waiting.is_some() { stream.retry } else { Duration::MAX };
            match lines.recv_timeout(wait) {
                Ok(line) => {
                    number += 1;
                    stream.offer(number, line.context(NO_STDIN)?);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return stream.finish(),
            }
            // After any line, since those that are left out may come faster than the retries.
            stream.flush();
        }
    }

    /// Each post has a connection of its own, so a stream may pause for any time, and the node may
    /// restart between two lines. The node's warning is logged unless it is the `last_caveat`.
    fn post(&self, data: &[u8], last_caveat: &mut Option<String>) -> Result<()> {
        let (_, caveat) = smol::block_on(self.connect()?.send_post(data, !self.no_save))?;
        if let Some(caveat) = caveat.as_ref().filter(|_| caveat != *last_caveat) {
            log::warn!("posted, but {caveat}");
        }
        *last_caveat = caveat;
        Ok(())
    }

    fn connect(&self) -> Result<Client> {
        Client::connect(self.state_dir.as_deref())
    }
}

/// Posts lines to a node that may come and go.
struct Stream<'a> {
    command: &'a Post,
    /// The latest line and its number, until the node has taken it.
    waiting: Option<(u64, Vec<u8>)>,
    /// Why the latest try failed.
    trouble: Option<String>,
    retry: Duration,
    caveat: Option<String>,
    refused: u64,
    has_seen_raw_bytes: bool,
}

impl<'a> Stream<'a> {
    fn new(command: &'a Post) -> Self {
        Self {
            command,
            waiting: None,
            trouble: None,
            retry: RETRIES.0,
            caveat: None,
            refused: 0,
            has_seen_raw_bytes: false,
        }
    }

    fn offer(&mut self, number: u64, Line { text, len }: Line) {
        if len > MAX_DATA {
            return self.refuse(number, TooLong(len));
        }
        // A line with nothing to see must not wipe the entry.
        if input::is_blank(&text) {
            return;
        }
        if str::from_utf8(&text).is_err() && !std::mem::replace(&mut self.has_seen_raw_bytes, true)
        {
            log::warn!("line {number} {NOT_UTF8}");
        }
        self.waiting = Some((number, text));
    }

    /// Tries to post the line that waits.
    fn flush(&mut self) {
        let Some((number, text)) = self.waiting.take() else { return };
        match self.command.post(&text, &mut self.caveat) {
            Ok(()) => {
                self.retry = RETRIES.0;
                if self.trouble.take().is_some() {
                    log::info!("the node takes posts now");
                }
            }
            Err(error) if is_about_the_text(&error) => self.refuse(number, error),
            Err(error) => {
                self.waiting = Some((number, text));
                self.fail(&error);
            }
        }
    }

    fn fail(&mut self, error: &Error) {
        self.retry = RETRIES.1.min(2 * self.retry);
        if self.trouble.replace(error.to_string()).is_none() {
            log::warn!("{error}; keeping the latest line, and trying again");
        }
    }

    fn refuse(&mut self, number: u64, reason: impl std::fmt::Display) {
        log::warn!("line {number} is left out: {reason}");
        self.refused += 1;
    }

    fn finish(mut self) -> Result<()> {
        let ended_at = Instant::now();
        while self.waiting.is_some() && ended_at.elapsed() < LAST_CHANCE {
            thread::sleep(self.retry);
            self.flush();
        }
        match (self.waiting.and(self.trouble), self.refused) {
            (Some(trouble), _) => {
                Err(Error::new(format_args!("the last line is not posted: {trouble}")))
            }
            (None, 0) => Ok(()),
            (None, count) => Err(Error::new(format_args!("lines that were left out: {count}"))),
        }
    }
}

fn prompt(what: &str) {
    if io::stdin().is_terminal() {
        log::info!("type {what}, then press Ctrl-D");
    }
}

fn read_all() -> Result<Vec<u8>> {
    let mut input = Vec::new();
    match io::stdin().take(MAX_INPUT as u64).read_to_end(&mut input).context(NO_STDIN)? {
        // More likely a command that failed before the pipe than a wish to wipe the entry.
        0 => Err(Error::new(format_args!("stdin is empty; {TO_CLEAR}"))),
        MAX_INPUT => Err(Error::new(format_args!(
            "stdin holds {} KiB or more, and the limit is {MAX_DATA} bytes",
            MAX_INPUT >> 10
        ))),
        _ => Ok(input),
    }
}
