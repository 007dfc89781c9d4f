//! `dazibao wall`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use argh::{ArgsInfo, FromArgs};
use dazibao::os::error::Result;
use dazibao::relay::control::{Change, Client, Entry, IdPrefix};
use dazibao::wall::Age;
use dazibao::wire::{NodeHash, NodeId};
use smol::future::FutureExt;

use crate::print::{self, Row};
use crate::values::{self, Parsed, span};

/// Show the running node's wall, latest change last. A star marks its own entry.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "wall")]
pub struct Wall {
    /// show only the ids that begin with these hex digits
    #[argh(positional, arg_name = "ID-PREFIX")]
    prefix: Option<IdPrefix>,

    /// show only the N entries that changed last
    #[argh(option, short = 'n', arg_name = "N", from_str_fn(count))]
    last: Option<usize>,

    /// show only the entries that changed within this time, such as 5m or 1h30m
    #[argh(option, arg_name = "SPAN", from_str_fn(span))]
    since: Option<Duration>,

    /// print a JSON array; with --follow, one object a line
    #[argh(switch)]
    json: bool,

    /// go on printing entries as they change
    #[argh(switch, short = 'f')]
    follow: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Wall {
    pub fn execute(self) -> Result<()> {
        let mut client = Client::connect(self.state_dir.as_deref())?;
        if self.follow {
            let unread = async {
                print::stdout_closed().await;
                Ok(())
            };
            return smol::block_on(self.follow(client).or(unread));
        }
        let entries = self.choose(smol::block_on(client.wall())?);
        print::stdout(|out| print::wall(out, &entries, self.json)).map(drop)
    }

    /// Keeps the rows that were asked for. The latest change is last.
    fn choose(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        let is_recent = |entry: &Entry| {
            self.since.is_none_or(|span| entry.age.map(Age::duration) <= Some(span))
        };
        entries.retain(|entry| self.matches(entry.id) && is_recent(entry));
        print::sort_by_age(&mut entries);
        entries.drain(..entries.len().saturating_sub(self.last.unwrap_or(usize::MAX)));
        entries
    }

    fn matches(&self, id: NodeId) -> bool {
        self.prefix.is_none_or(|prefix| prefix.matches(id))
    }

    async fn follow(&self, client: Client) -> Result<()> {
        let (entries, mut changes) = client.follow().await?;
        // The winner of a tie replaces an entry under the same seqno.
        let version = |entry: &Entry| NodeHash::of(entry.id, entry.seqno, &entry.data);
        let mut shown = HashMap::<_, _>::from_iter(entries.iter().map(|it| (it.id, version(it))));
        let entries = self.choose(entries);
        let mut is_read = print::stdout(|out| match self.json {
            true => entries.iter().try_for_each(|entry| writeln!(out, "{}", entry.json())),
            false => print::wall(out, &entries, false),
        })?;
        drop(entries);
        while is_read {
            let change = changes.next_change().await?;
            // An entry whose age alone has been corrected is no news.
            let is_news = match &change {
                Change::Entry(entry) => {
                    shown.insert(entry.id, version(entry)) != Some(version(entry))
                }
                Change::Removed(id, _) => shown.remove(id).is_some(),
            };
            if is_news {
                is_read = print::stdout(|out| self.show(out, &change))?;
            }
        }
        Ok(())
    }

    fn show(&self, out: &mut dyn Write, change: &Change) -> io::Result<()> {
        match change {
            Change::Entry(Entry { id, .. }) | Change::Removed(id, _) if !self.matches(*id) => {
                Ok(())
            }
            Change::Entry(entry) if self.json => writeln!(out, "{}", entry.json()),
            Change::Entry(entry) => writeln!(out, "{}", Row::of(entry)),
            // It has every field of an entry, so that a script that knows no better sees a blank.
            Change::Removed(id, seqno) if self.json => writeln!(
                out,
                r#"{{"id":"{id}","seqno":{seqno},"text":"","hex":"","age_ms":0,"age_exact":false,"own":false,"removed":true}}"#
            ),
            Change::Removed(id, _) => writeln!(out, "- {id}  removed"),
        }
    }
}

fn count(text: &str) -> Parsed<usize> {
    values::number(text, 0, u32::MAX).map(|count| count as usize)
}

#[cfg(test)]
mod tests {
    use dazibao::wire::Seqno;

    use super::*;

    #[test]
    fn since_keeps_what_was_posted_within_the_span_oldest_first() {
        let entries = [3600, 301, 2, 300].map(|seconds| Entry {
            id: NodeId([0; 8]),
            seqno: Seqno(seconds),
            data: Vec::new(),
            age: Some(Age::Exactly(Duration::from_secs(seconds.into()))),
            own: false,
        });
        let wall = Wall::from_args(&["wall"], &["--since", "5m"]).unwrap();
        assert_eq!(wall.choose(entries.to_vec()), [entries[3].clone(), entries[2].clone()]);
    }
}
