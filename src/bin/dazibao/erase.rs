//! `dazibao erase`.

use std::path::PathBuf;
use std::time::Duration;

use argh::{ArgsInfo, FromArgs};
use dazibao::base::text::Escaped;
use dazibao::members::Member;
use dazibao::os::error::{Error, Result};
use dazibao::relay::control::{Client, Entry, IdPrefix, only_match};
use dazibao::wall::Age;
use dazibao::wire::NodeId;

use crate::print;
use crate::values::span;

/// Blank entries on every node, other people's included. A live author takes its entry back.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "erase")]
pub struct Erase {
    /// the first digits of an entry's id, or a member's name
    #[argh(positional, arg_name = "ID-PREFIX|NAME")]
    targets: Vec<String>,

    /// list the entries that are older than this, such as 30d
    #[argh(option, arg_name = "SPAN", from_str_fn(span))]
    older_than: Option<Duration>,

    /// erase what --older-than lists
    #[argh(switch)]
    yes: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Erase {
    pub fn execute(self) -> Result<()> {
        if self.targets.is_empty() == self.older_than.is_none() {
            return Err(Error::new("give either ids or members' names, or --older-than SPAN"));
        }
        let mut client = self.connect()?;
        let wall = smol::block_on(client.wall())?;
        match self.older_than {
            Some(span) => self.erase_older(span, wall),
            None => self.erase_targets(&wall, client),
        }
    }

    /// Erases nothing unless every target is found.
    fn erase_targets(&self, wall: &[Entry], mut client: Client) -> Result<()> {
        let ids =
            self.targets.iter().map(|target| find(target, wall)).collect::<Result<Vec<_>>>()?;
        let mut entries = Vec::from_iter(wall.iter().filter(|entry| ids.contains(&entry.id)));
        // The node refuses its own entry, which must therefore come first.
        entries.sort_by_key(|entry| !entry.own);
        for Entry { id, data, .. } in entries {
            smol::block_on(client.erase(*id))?;
            match data.is_empty() {
                true => log::info!("{id} is blank already"),
                false => log::info!("erased {id}: {}", Escaped(data)),
            }
        }
        Ok(())
    }

    fn erase_older(&self, span: Duration, mut entries: Vec<Entry>) -> Result<()> {
        let age = |entry: &Entry| entry.age.map(Age::duration);
        entries.retain(|entry| !entry.own && !entry.data.is_empty() && age(entry) > Some(span));
        print::sort_by_age(&mut entries);
        let count = match entries.len() {
            0 => return print::say("no entry is known to be that old"),
            1 => "1 entry".into(),
            count => format!("{count} entries"),
        };
        print::stdout(|out| print::wall(out, &entries, false))?;
        if !self.yes {
            log::info!("nothing is erased yet: --yes would erase {count} on every node");
            return Ok(());
        }
        // A pager may have held the list for longer than the node keeps an idle connection.
        let mut client = self.connect()?;
        entries.iter().try_for_each(|entry| smol::block_on(client.erase(entry.id)))?;
        log::info!("erased {count}");
        Ok(())
    }

    fn connect(&self) -> Result<Client> {
        Client::connect(self.state_dir.as_deref())
    }
}

/// The one entry that `target` names. A name such as `db` may be the start of an id too, and then
/// neither is preferred. A whole id always means itself.
fn find(target: &str, wall: &[Entry]) -> Result<NodeId> {
    let prefix = target.parse::<IdPrefix>().ok();
    let is_whole = prefix.and_then(IdPrefix::whole).is_some();
    let matches = wall.iter().filter(|entry| {
        prefix.is_some_and(|prefix| prefix.matches(entry.id))
            || !is_whole && Member::parse(&entry.data).is_some_and(|it| it.name() == target)
    });
    only_match(Escaped(target.as_bytes()), matches.map(|entry| entry.id)).map_err(Error::new)
}
