//! `dazibao dump`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use argh::{ArgsInfo, FromArgs};
use dazibao::os::endpoint::Endpoint;
use dazibao::os::error::{Error, Result};
use dazibao::relay::control::Entry;
use dazibao::wire::Summary;

use crate::tools::dump;
use crate::tools::dump::{MAX_ENTRIES, Outcome, Reader};
use crate::{keys, print};

/// How often the progress line is drawn. A dump that takes less shows none.
const REDRAW: Duration = Duration::from_millis(100);

/// Read the wall of any Dazibao node over UDP, without posting to it. It fails if the wall may be
/// incomplete.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "dump")]
pub struct Dump {
    /// the node, on port 1212 unless one is given
    #[argh(positional, arg_name = "HOST:PORT")]
    node: Endpoint,

    /// a file with the keys of a private wall
    #[argh(option, arg_name = "FILE")]
    key_file: Option<PathBuf>,

    /// print a JSON array
    #[argh(switch)]
    json: bool,

    /// give up after this long without progress (default 15)
    #[argh(option, arg_name = "SECONDS", default = "15", from_str_fn(seconds))]
    timeout: u32,
}

impl Dump {
    pub fn execute(self) -> Result<()> {
        let keys = keys::given(self.key_file.as_deref())?;
        let (addresses, timeout) = (self.node.resolve()?, Duration::from_secs(self.timeout.into()));
        let mut progress = Progress::new();
        let read = dump::read(&addresses, keys.as_ref(), timeout, &mut |reader| {
            progress.show(reader);
            false
        });
        progress.draw(format_args!(""));
        let (_, reader) = read?;
        let entries = Vec::from_iter(reader.entries().map(entry));
        print::stdout(|out| print::wall(out, &entries, self.json))?;
        verdict(&reader, progress.on_terminal)
    }
}

fn seconds(text: &str) -> std::result::Result<u32, String> {
    crate::values::number(text, 1, 3600)
}

fn entry((Summary { id, seqno, .. }, data): (Summary, &[u8])) -> Entry {
    Entry { id, seqno, data: data.into(), age: None, own: false }
}

fn verdict(reader: &Reader, explain: bool) -> Result<()> {
    let (_, listed) = reader.progress();
    let cause = match reader.outcome() {
        Some(Outcome::Proven | Outcome::Listed(_)) if !explain => return Ok(()),
        Some(Outcome::Proven) => {
            log::info!("entries: {listed}, which match the node's Network Hash");
            return Ok(());
        }
        Some(Outcome::Listed(lists)) => {
            log::info!("entries: {listed}, and no others in {lists} lists");
            return Ok(());
        }
        Some(Outcome::Missing { unanswered, wrong_hash }) => format!(
            "of {listed} entries listed, {unanswered} did not come and {wrong_hash} came with a \
             wrong hash"
        ),
        Some(Outcome::TooLarge) => format!("the node lists over {MAX_ENTRIES} entries"),
        _ => format!("{listed} entries came, but too many lists were lost to know of any others"),
    };
    Err(Error::new(format_args!("the wall is incomplete: {cause}")))
}

/// One line on stderr that is drawn over, if that is a terminal.
struct Progress {
    on_terminal: bool,
    drawn_at: Instant,
}

impl Progress {
    fn new() -> Self {
        Self { on_terminal: io::stderr().is_terminal(), drawn_at: Instant::now() }
    }

    fn show(&mut self, reader: &Reader) {
        match reader.progress() {
            _ if self.drawn_at.elapsed() < REDRAW => {}
            (_, 0) => self.draw(format_args!("waiting for an answer")),
            (read, listed) if read < listed => {
                self.draw(format_args!("{read} of {listed} entries"))
            }
            (read, _) => self.draw(format_args!("{read} entries; checking for more")),
        }
    }

    fn draw(&mut self, line: std::fmt::Arguments<'_>) {
        self.drawn_at = Instant::now();
        if self.on_terminal {
            let _ = write!(io::stderr(), "\r\x1b[K{line}");
        }
    }
}
