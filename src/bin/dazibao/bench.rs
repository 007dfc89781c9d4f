//! `dazibao bench`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use argh::{ArgsInfo, FromArgs};
use dazibao::load::{Generator, IN_FLIGHT, Load, MAX_NEIGHBOURS, MAX_PER_DATAGRAM, Report};
use dazibao::noise::Keys;
use dazibao::os::endpoint::Endpoint;
use dazibao::os::error::{Error, Result};
use dazibao::wire::NodeId;

use crate::tools::dump;
use crate::values::number;
use crate::{keys, print};

/// The longest that we look for entries to ask for.
const SURVEY: Duration = Duration::from_secs(5);

/// Several times the largest window, and still quick to read from a paced node.
const ENOUGH_IDS: usize = 4096;

/// Time for each neighbour to be admitted and to answer its challenge.
const WARM_UP: Duration = Duration::from_millis(300);

/// Measure how many requests a node answers. It asks for entries that the node has, and never
/// posts. Run your own node with --rate unlimited, or this measures its pace.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "bench")]
pub struct Bench {
    /// the node, on port 1212 unless one is given
    #[argh(positional, arg_name = "HOST:PORT")]
    node: Endpoint,

    /// how long to measure, up to 600 (default 5)
    #[argh(option, arg_name = "N", default = "5", from_str_fn(seconds))]
    seconds: u32,

    /// how many neighbours to act as, up to 15 (default 8)
    #[argh(option, arg_name = "N", default = "8", from_str_fn(neighbours))]
    neighbours: usize,

    /// requests in each datagram, up to 101, or 99 with a key (default 1)
    #[argh(option, arg_name = "N", default = "1", from_str_fn(per_datagram))]
    per_datagram: usize,

    /// a file with the keys of a private wall
    #[argh(option, arg_name = "FILE")]
    key_file: Option<PathBuf>,

    /// print a JSON object
    #[argh(switch)]
    json: bool,
}

impl Bench {
    pub fn execute(self) -> Result<()> {
        let Self { neighbours, per_datagram, .. } = self;
        let keys = keys::given(self.key_file.as_deref())?;
        let (node, ids) = self.survey(keys.as_ref())?;
        if ids.len() < IN_FLIGHT * per_datagram {
            let (found, wanted) = (ids.len(), IN_FLIGHT * per_datagram);
            log::warn!(
                "the wall is small: requests in flight per neighbour: {found}, not {wanted}"
            );
        }
        let load = Load { neighbours, per_datagram, segment: true };
        let mut generator = Generator::with_keys(node, &ids, load, keys.as_ref())?;
        // A handshake takes two more round trips.
        generator.run(WARM_UP * if keys.is_some() { 3 } else { 1 });
        let report = generator.run(Duration::from_secs(self.seconds.into()));
        if report.answered == 0 {
            return Err(Error::new(format_args!("{node} answered no request")));
        }
        if report.served < neighbours {
            let served = report.served;
            log::warn!("only {served} of {neighbours} neighbours were answered: a node takes 15");
        }
        print::stdout(|out| self.print(out, &report)).map(drop)
    }

    /// Finds the node, and entries that it really serves.
    fn survey(&self, keys: Option<&Keys>) -> Result<(SocketAddr, Vec<NodeId>)> {
        let (addresses, mut first_at) = (self.node.resolve()?, None);
        let (node, reader) = dump::read(&addresses, keys, SURVEY, &mut |reader| {
            let (read, _) = reader.progress();
            read >= ENOUGH_IDS
                || read > 0 && first_at.get_or_insert_with(Instant::now).elapsed() > SURVEY
        })?;
        Ok((node, reader.entries().take(ENOUGH_IDS).map(|(summary, _)| summary.id).collect()))
    }

    fn print(&self, out: &mut dyn Write, report: &Report) -> io::Result<()> {
        let Report { elapsed, answered, lost, datagrams_in, datagrams_out, served } = *report;
        let millis = elapsed.as_millis() as u64;
        if self.json {
            return writeln!(
                out,
                "{{\"elapsed_ms\":{millis},\"neighbours\":{served},\"answered\":{answered},\
                 \"lost\":{lost},\"datagrams_in\":{datagrams_in},\"datagrams_out\":{datagrams_out}}}"
            );
        }
        let rows = [
            ("requests answered", answered),
            ("requests lost", lost),
            ("datagrams in", datagrams_in),
            ("datagrams out", datagrams_out),
        ];
        rows.iter().try_for_each(|(name, count)| {
            writeln!(out, "{name:17} {:10} a second", (count * 1000).div_ceil(millis))
        })
    }
}

type Parsed<T> = std::result::Result<T, String>;

fn seconds(text: &str) -> Parsed<u32> {
    number(text, 1, 600)
}

fn neighbours(text: &str) -> Parsed<usize> {
    number(text, 1, MAX_NEIGHBOURS as u32).map(|count| count as usize)
}

fn per_datagram(text: &str) -> Parsed<usize> {
    number(text, 1, MAX_PER_DATAGRAM as u32).map(|count| count as usize)
}
