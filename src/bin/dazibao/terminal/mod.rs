//! `dazibao run` on a terminal: entries appear as they arrive, and each typed line is posted.
//!
//! The prompt is always the last row. Whatever is written, an entry or a log line, first erases
//! it, and it is drawn again below.

mod editor;
mod keys;
mod modes;

use std::fmt::{self, Write};
use std::io::{ErrorKind, IsTerminal, Read, stdin, stdout};
use std::task::Context;
use std::time::Duration;

use dazibao::Instant;
use dazibao::os::logger::{self, ERASE_ROW};
use dazibao::os::stream::{Stream, became_readable};
use dazibao::relay::control::TooLong;
use dazibao::relay::state::{Data, Ticket};
use dazibao::relay::{Extension, Turn};
use dazibao::wall::{Cursor, Wall};
use dazibao::wire::MAX_DATA;
use rustix::fs::{Mode, OFlags};
use rustix::termios;

use self::editor::{Editor, Entered, MAX_DRAWING};
use self::keys::{Decoder, Key};
use self::modes::Modes;
use crate::print::Row;

/// The longest row: four characters for each escaped byte, and the columns before them.
const MAX_ROW: usize = 4 * MAX_DATA + 64;

/// How often the node looks whether it has the keyboard. No signal tells a running job of `fg`.
const JOB_CHECK: Duration = Duration::from_millis(500);

/// The most bytes that are taken from the keyboard in one turn.
const MAX_INPUT: usize = 256;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Who gets what is typed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    /// The shell: the node is a background job.
    Background,
    Ours,
    /// Nobody, after Ctrl-D.
    Ended,
}

/// The terminal that the relay was started on.
pub struct Terminal {
    stream: Stream,
    modes: Modes,
    /// A dumb terminal cannot redraw a row, so the system's own line editing is left to serve.
    is_dumb: bool,
    is_gone: bool,
    cursor: Cursor,

    input: Input,
    check_at: Instant,
    decoder: Decoder,
    editor: Editor,
    posting: Option<Ticket>,
    /// Whether the prompt has been drawn, and not erased by us since.
    has_prompt: bool,
    /// Whether the screen may not show the line as it is.
    is_stale: bool,
}

impl Terminal {
    /// The terminal, if stdin and stdout are one. It shows the changes to `wall` from now on.
    pub fn open(wall: &Wall) -> Option<Self> {
        if !(stdin().is_terminal() && stdout().is_terminal()) {
            return None;
        }
        // Opened afresh, because making stdin non-blocking would do the same to the shell's.
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let open = |path: &std::ffi::CStr| rustix::fs::open(path, flags, Mode::empty());
        let by_name = termios::ttyname(stdout(), Vec::new()).and_then(|name| open(&name));
        // After `su`, the device belongs to another user.
        let device = by_name.or_else(|_| open(c"/dev/tty")).ok()?;
        Some(Self {
            modes: Modes::new(device.try_clone().ok()?),
            stream: Stream::new(device).ok()?,
            is_dumb: std::env::var_os("TERM").is_some_and(|name| name == "dumb"),
            is_gone: false,
            cursor: wall.end(),
            input: Input::Background,
            check_at: Instant::MIN,
            decoder: Decoder::default(),
            editor: Editor::default(),
            posting: None,
            has_prompt: false,
            is_stale: false,
        })
    }

    /// Takes the keyboard when the node is in the foreground, and leaves it when it is not.
    fn check_job(&mut self, now: Instant) {
        self.check_at = now + JOB_CHECK;
        if !self.modes.is_foreground() {
            // The last row is the shell's now.
            (self.input, self.has_prompt) = (Input::Background, false);
            return;
        }
        self.is_stale |= !self.is_dumb && self.modes.take_keys();
        if std::mem::replace(&mut self.input, Input::Ours) == Input::Background {
            self.is_stale = true;
            log::info!("type a line to post it; Ctrl-C stops the node");
        }
    }

    /// Reads a byte at a time, so that lines that are pasted wait their turn in the system.
    fn read(&mut self, turn: &mut Turn<'_, '_>) {
        if !self.wants_keys() || !became_readable(self.stream.io(), turn.cx) {
            return;
        }
        self.check_job(turn.now);
        for _ in 0..MAX_INPUT {
            if !self.wants_keys() {
                return;
            }
            let mut byte = [0];
            match self.stream.io().get_ref().read(&mut byte) {
                Ok(1) => {
                    self.decoder.push(byte[0]).into_iter().for_each(|key| self.press(key, turn))
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return;
                }
                _ => self.end_input(turn.cx),
            }
        }
    }

    fn wants_keys(&self) -> bool {
        self.input == Input::Ours && self.posting.is_none()
    }

    fn press(&mut self, key: Key, turn: &mut Turn<'_, '_>) {
        self.is_stale = true;
        match key {
            Key::EndOfInput if self.editor.is_empty() => self.end_input(turn.cx),
            Key::ClearScreen => _ = self.stream.write_str(CLEAR_SCREEN),
            Key::Suspend => {
                self.remove_prompt(turn.cx);
                self.modes.suspend();
                self.check_job(turn.now);
            }
            key => self.editor.press(key).into_iter().for_each(|line| self.post(&line, turn)),
        }
    }

    fn end_input(&mut self, cx: &mut Context<'_>) {
        self.remove_prompt(cx);
        self.modes.restore();
        (self.input, self.check_at) = (Input::Ended, Instant::MAX);
        log::info!("end of input: the node runs on, and Ctrl-C stops it");
    }

    fn post(&mut self, line: &Entered, turn: &mut Turn<'_, '_>) {
        match Data::from_slice(&line.text).map(|data| turn.store.post(data)) {
            Ok(Ok(ticket)) => self.posting = Some(ticket),
            Ok(Err(error)) => log::error!("{error}"),
            Err(_) => log::error!("{}", TooLong(line.len)),
        }
    }

    fn finish_post(&mut self, turn: &Turn<'_, '_>) {
        if let Some(outcome) = self.posting.and_then(|ticket| turn.store.outcome(ticket)) {
            self.posting = None;
            match (outcome, turn.store.caveat(turn.node)) {
                (Err(error), _) => log::error!("{error}"),
                (Ok(_), Some(caveat)) => log::warn!("posted, but {caveat}"),
                (Ok(_), None) => {}
            }
        }
    }

    /// Writes the rows that have changed, and the prompt below them.
    fn show(&mut self, turn: &Turn<'_, '_>) -> fmt::Result {
        while self.stream.room() >= MAX_ROW + MAX_DRAWING
            && let Some(entry) = turn.node.wall().next_change(&mut self.cursor)
        {
            let (id, seqno, data) = (entry.id(), entry.seqno(), entry.data());
            self.erase_prompt();
            let row = Row { id, seqno, data, age: None, own: id == turn.node.id() };
            writeln!(self.stream, "{row}")?;
        }
        if self.is_stale && self.has_editor() && self.stream.room() >= MAX_DRAWING {
            self.stream.write_str(ERASE_ROW)?;
            self.editor.draw(&mut self.stream, self.modes.columns())?;
            (self.has_prompt, self.is_stale) = (true, false);
        }
        Ok(())
    }

    fn has_editor(&self) -> bool {
        self.input == Input::Ours && !self.is_dumb
    }

    fn erase_prompt(&mut self) {
        self.is_stale = true;
        if std::mem::take(&mut self.has_prompt) {
            let _ = self.stream.write_str(ERASE_ROW);
        }
    }

    /// Leaves the last row empty for whoever writes next.
    fn remove_prompt(&mut self, cx: &mut Context<'_>) {
        self.erase_prompt();
        let _ = self.stream.flush(cx);
        logger::set_prompt(false);
    }
}

impl Extension for Terminal {
    fn poll(&mut self, turn: &mut Turn<'_, '_>) {
        if self.is_gone {
            return;
        }
        if self.check_at <= turn.now {
            self.check_job(turn.now);
        }
        self.finish_post(turn);
        self.read(turn);
        self.is_stale |= logger::has_erased_prompt();
        self.is_gone = self.show(turn).is_err() || self.stream.flush(turn.cx).is_err();
        logger::set_prompt(self.has_prompt && !self.is_gone);
    }

    fn poll_at(&self) -> Instant {
        match self.is_gone {
            true => Instant::MAX,
            false if logger::has_erased_prompt() => Instant::MIN,
            false => self.check_at,
        }
    }

    fn stop(&mut self, _: Instant) {
        self.remove_prompt(&mut Context::from_waker(std::task::Waker::noop()));
        self.modes.restore();
    }
}
