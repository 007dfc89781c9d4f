//! One control connection: its commands, and where it is in a reply.

use std::fmt::{self, Write};
use std::task::{Context, Poll};

use super::command::{Command, Mistake};
use super::render;
use super::roll_call::RollCall;
use crate::Instant;
use crate::node::MAX_ENTRIES;
use crate::os::stream::Stream;
use crate::relay::erase::erase;
use crate::relay::extension::{Extension, Turn};
use crate::relay::state::{Kind, Misfit, SaveError, Ticket};
use crate::relay::steering::Steering;
use crate::wall::Cursor;
use crate::wire::MAX_DATA;

/// A command is begun only with this much room for output. It holds any reply but a list.
const MAX_REPLY: usize = 14 * 1024;

/// The longest line for an entry: six characters of text and two of hex a byte, and the rest.
const MAX_ENTRY: usize = 8 * MAX_DATA + 160;

/// Entries that change during a listing come again, so under a flood it might never end.
const MAX_LINES: usize = 2 * MAX_ENTRIES;

enum State {
    Ready,
    Listing {
        cursor: Cursor,
        lines: usize,
        then_follow: bool,
    },
    Following(Cursor),
    ListingBlocks {
        next: usize,
    },
    Posting(Ticket),
    Saving(&'static Kind),
    /// It waits for the node's last save, and is then held open until the node has gone.
    Stopping,
}

/// What a session may use, besides what every part of the loop may.
pub struct Access<'a> {
    pub extensions: &'a [Box<dyn Extension>],
    pub steering: &'a mut Steering,
    /// Whether there is room for another follower.
    pub may_follow: bool,
    /// Set by the command `stop`.
    pub must_stop: &'a mut bool,
}

pub struct Session {
    stream: Stream,
    state: State,
    /// When it last sent a command, took output, or was owed none.
    active_at: Instant,
    /// Only after `watch`.
    roll_call: Option<RollCall>,
    roll_call_at: Option<Instant>,
    /// The store's count when the entries were last listed from the start.
    age_corrections: u64,
}

impl Session {
    pub fn new(stream: Stream, now: Instant) -> Self {
        Self {
            stream,
            state: State::Ready,
            active_at: now,
            roll_call: None,
            roll_call_at: None,
            age_corrections: 0,
        }
    }

    pub fn follows(&self) -> bool {
        matches!(self.state, State::Following(_) | State::Listing { then_follow: true, .. })
    }

    /// Since when the node has been waiting for the client, if it is.
    pub fn idle_since(&self) -> Option<Instant> {
        (matches!(self.state, State::Ready) || !self.stream.is_flushed()).then_some(self.active_at)
    }

    /// When it is owed a roll call that has to wait.
    pub fn poll_at(&self) -> Option<Instant> {
        self.roll_call_at
    }

    /// Ends the reply to `stop`, if this client gave it.
    pub fn report_stop(&mut self, cx: &mut Context<'_>, error: Option<SaveError>) {
        if matches!(self.state, State::Stopping) {
            let _ = match error {
                Some(error) => render::error(&mut self.stream, &error),
                None => render::end(&mut self.stream),
            };
            let _ = self.stream.flush(cx);
        }
    }

    #[cfg(test)]
    pub fn is_stuck(&self) -> bool {
        self.stream.room() < MAX_REPLY
    }

    pub fn is_abandoned(&self) -> bool {
        self.follows() && self.stream.is_hung_up()
    }

    /// Reads once, handles one command, and writes once. Returns whether to keep the connection.
    pub fn poll(&mut self, turn: &mut Turn, access: &mut Access<'_>) -> bool {
        if self.idle_since().is_none() {
            self.active_at = turn.now;
        }
        if self.stream.has_input(turn.cx) {
            self.stream.read();
            if self.stream.is_exhausted() && self.is_abandoned() {
                return false;
            }
        }
        if self.begin(turn, access).and_then(|()| self.resume(turn, access)).is_err() {
            return false;
        }
        match self.stream.flush(turn.cx) {
            Ok(true) => self.active_at = turn.now,
            Ok(false) => {}
            Err(_) => return false,
        }
        let done = matches!(self.state, State::Ready) && self.stream.is_flushed();
        !(done && self.stream.is_exhausted())
    }

    fn begin(&mut self, turn: &mut Turn, access: &mut Access<'_>) -> fmt::Result {
        if !matches!(self.state, State::Ready) || self.stream.room() < MAX_REPLY {
            return Ok(());
        }
        let Some(command) = self.stream.line().map(|line| Command::parse(&line)) else {
            return Ok(());
        };
        self.active_at = turn.now;
        let out = &mut self.stream;
        self.state = match command {
            Ok(Command::Status) => return render::status(out, turn, access.extensions),
            Ok(Command::Peers) => return render::peers(out, turn),
            Ok(Command::Wall) => {
                State::Listing { cursor: Cursor::START, lines: 0, then_follow: false }
            }
            Ok(Command::Follow | Command::Watch) if !access.may_follow => {
                return render::error(out, &"the node has too many followers");
            }
            Ok(command @ (Command::Follow | Command::Watch)) => {
                let watches = matches!(command, Command::Watch);
                self.age_corrections = turn.store.age_corrections();
                self.roll_call = watches.then(|| RollCall::new(turn.node.wall()));
                State::Listing { cursor: Cursor::START, lines: 0, then_follow: true }
            }
            Ok(Command::Post(data)) => match turn.store.post(data) {
                Ok(ticket) => State::Posting(ticket),
                Err(error) => return render::error(out, &error),
            },
            Ok(Command::Publish(data)) => match turn.store.publish(turn.now, turn.node, &data) {
                Ok(seqno) => return render::posted(out, seqno, turn.store.caveat(turn.node)),
                Err(error) => return render::error(out, &error),
            },
            Ok(Command::Erase(prefix)) => match erase(prefix, turn) {
                Ok(id) => return render::erased(out, id),
                Err(error) => return render::error(out, &error),
            },
            Ok(Command::Blocks) => State::ListingBlocks { next: 0 },
            Ok(Command::Steer(order)) => match access.steering.apply(order, turn) {
                Ok(file) => State::Saving(file),
                Err(error) => return render::error(out, &error),
            },
            Ok(Command::Stop) => {
                *access.must_stop = true;
                out.write_str("{\"stopping\":true}\n")?;
                State::Stopping
            }
            Err(mistake) => {
                return match (&mistake, turn.store.room()) {
                    (&Mistake::TooLong(len), Some(room)) => {
                        render::error(out, &Misfit::TooLong { len, room })
                    }
                    _ => render::error(out, &mistake),
                };
            }
        };
        Ok(())
    }

    fn resume(&mut self, turn: &mut Turn, access: &Access<'_>) -> fmt::Result {
        let out = &mut self.stream;
        match &mut self.state {
            State::Ready | State::Stopping => {}
            State::Following(cursor) => {
                let (wall, mut is_calling) = (turn.node.wall(), false);
                if let Some(roll_call) = &mut self.roll_call {
                    if self.age_corrections != turn.store.age_corrections() {
                        self.age_corrections = turn.store.age_corrections();
                        *cursor = Cursor::START;
                    }
                    is_calling = roll_call.resume(out, wall, turn.now)?;
                    self.roll_call_at = roll_call.due_at(wall);
                }
                if !is_calling {
                    list(out, turn, cursor, &mut 0)?;
                }
            }
            State::ListingBlocks { next } => {
                while out.room() >= MAX_ENTRY {
                    let Some(block) = access.steering.blocks().get(*next) else {
                        self.state = State::Ready;
                        return render::end(out);
                    };
                    writeln!(out, "{}", block.json())?;
                    *next += 1;
                }
            }
            State::Saving(file) => {
                if let Poll::Ready(outcome) = turn.store.saved(file) {
                    self.state = State::Ready;
                    match outcome {
                        Ok(()) => render::end(out)?,
                        Err(error) => render::error(
                            out,
                            &format_args!("the change is in force, but not saved yet: {error}"),
                        )?,
                    }
                }
            }
            State::Listing { cursor, lines, then_follow } => {
                let is_endless = *lines > MAX_LINES && out.room() >= MAX_ENTRY;
                if is_endless && !*then_follow {
                    self.state = State::Ready;
                    render::error(out, &"the wall changes faster than it is read: use follow")?;
                } else if is_endless || list(out, turn, cursor, lines)? {
                    self.state =
                        if *then_follow { State::Following(*cursor) } else { State::Ready };
                    render::end(out)?;
                }
            }
            State::Posting(ticket) => {
                if let Some(outcome) = turn.store.outcome(*ticket) {
                    self.state = State::Ready;
                    match outcome {
                        Ok(seqno) => render::posted(out, seqno, turn.store.caveat(turn.node))?,
                        Err(error) => render::error(out, &error)?,
                    }
                }
            }
        }
        Ok(())
    }
}

/// Writes and counts the entries that fit, and tells whether that was all of them.
fn list(
    out: &mut Stream,
    turn: &Turn,
    cursor: &mut Cursor,
    lines: &mut usize,
) -> Result<bool, fmt::Error> {
    while out.room() >= MAX_ENTRY {
        match turn.node.wall().next_change(cursor) {
            Some(entry) => writeln!(out, "{}", render::entry(turn, entry))?,
            None => return Ok(true),
        }
        *lines += 1;
    }
    Ok(false)
}
