//! `dazibao members`.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::PathBuf;

use argh::{ArgsInfo, FromArgs};
use dazibao::base::text::{Escaped, JsonString};
use dazibao::members::{Member, State};
use dazibao::os::error::Result;
use dazibao::relay::control::{Client, Entry};
use dazibao::wall::Age;
use dazibao::wire::NodeId;

use crate::print::{self, AgeSpan};

/// So many keys get a column. The values of rarer ones go at the end of their row.
const MAX_KEY_COLUMNS: usize = 12;

/// A longer cell pushes the rest of its own row aside, and does not widen its column.
const MAX_WIDTH: usize = 32;

/// Show who is up and who is down, among the entries that have host= and every=.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "members")]
pub struct Members {
    /// print a JSON array
    #[argh(switch)]
    json: bool,

    /// the node's state folder (default: your own node's, else the system service's)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Members {
    pub fn execute(self) -> Result<()> {
        let wall = smol::block_on(Client::connect(self.state_dir.as_deref())?.wall())?;
        let rows = rows(&wall);
        let written = print::stdout(|out| match self.json {
            true => print::json_array(out, rows.iter().map(Row::json)),
            false => table(out, &rows).and_then(|()| summary(out, &rows)),
        });
        written.map(drop)
    }
}

struct Row<'a> {
    id: NodeId,
    member: Member<'a>,
    age: Age,
    state: State,
}

impl Row<'_> {
    fn json(&self) -> String {
        let Self { id, member, age, state } = self;
        let (name, age_ms) = (JsonString(member.name().as_bytes()), age.duration().as_millis());
        let pairs = member.pairs().map(|(key, value)| {
            format!("{}:{}", JsonString(key.as_bytes()), JsonString(value.as_bytes()))
        });
        let values = Vec::from_iter(pairs).join(",");
        format!(
            r#"{{"id":"{id}","name":{name},"state":"{state}","age_ms":{age_ms},"values":{{{values}}}}}"#
        )
    }

    /// The pairs that may have a column. The name has one of its own.
    fn figures(&self) -> impl Iterator<Item = (&str, &str)> {
        self.member.pairs().filter(|(key, _)| *key != "host")
    }

    /// The pairs that have no column among `keys`, and then the free text.
    fn remainder(&self, keys: &[&str]) -> String {
        let others = self.figures().filter(|(key, _)| !keys.contains(key));
        let pairs = others.map(|(key, value)| format!("{key}={} ", escaped(value)));
        format!("{}{}", String::from_iter(pairs), Escaped(self.member.note()))
    }
}

/// The members of a wall by name, with the down ones first.
fn rows(wall: &[Entry]) -> Vec<Row<'_>> {
    let mut rows = Vec::from_iter(wall.iter().filter_map(|entry| {
        let (member, age) = (Member::parse(&entry.data)?, entry.age?);
        Some(Row { id: entry.id, member, age, state: member.state(age) })
    }));
    rows.sort_unstable_by_key(|row| (row.state, row.member.name(), row.id));
    rows
}

/// The commonest keys, in the order in which members tend to write them.
fn keys<'a>(rows: &'a [Row<'_>]) -> Vec<&'a str> {
    #[derive(Default)]
    struct Usage {
        count: usize,
        last_position: usize,
    }
    let mut usage = HashMap::<&str, Usage>::new();
    for (position, (key, _)) in rows.iter().flat_map(|row| row.figures().enumerate()) {
        let usage = usage.entry(key).or_default();
        usage.count += 1;
        usage.last_position = usage.last_position.max(position);
    }
    let mut keys = Vec::from_iter(usage.keys().copied());
    keys.sort_unstable_by_key(|key| (Reverse(usage[key].count), *key));
    keys.truncate(MAX_KEY_COLUMNS);
    keys.sort_unstable_by_key(|key| (usage[key].last_position, *key));
    keys
}

fn table(out: &mut dyn Write, rows: &[Row<'_>]) -> io::Result<()> {
    if rows.is_empty() {
        return writeln!(out, "no members: start a node with `dazibao run --report`");
    }
    let column = |heading: &str, cell: &dyn Fn(&Row<'_>) -> String| {
        Vec::from_iter([heading.to_owned()].into_iter().chain(rows.iter().map(cell)))
    };
    let mut columns = vec![column("NAME", &|row| escaped(row.member.name()))];
    // Only their ids tell two members of one name apart.
    if HashSet::<&str>::from_iter(rows.iter().map(|row| row.member.name())).len() < rows.len() {
        columns.push(column("ID", &|row| row.id.to_string()));
    }
    columns.push(column("STATE", &|row| row.state.to_string()));
    columns.push(column("AGE", &|row| AgeSpan(row.age).to_string()));
    let keys = keys(rows);
    for key in &keys {
        columns.push(column(key, &|row| row.member.get(key).map_or("-".into(), escaped)));
    }
    columns.push(column("", &|row| row.remainder(&keys)));

    let widths = Vec::from_iter(columns.iter().map(|cells| {
        let widths = cells.iter().map(|cell| cell.chars().count());
        widths.filter(|&width| width <= MAX_WIDTH).max().unwrap_or(0)
    }));
    (0..=rows.len()).try_for_each(|line| {
        let cells = columns.iter().zip(&widths);
        let padded = cells.map(|(cells, &width)| format!("{:width$}  ", cells[line]));
        writeln!(out, "{}", String::from_iter(padded).trim_end())
    })
}

fn summary(out: &mut dyn Write, rows: &[Row<'_>]) -> io::Result<()> {
    let count = |state| rows.iter().filter(|row| row.state == state).count();
    write!(out, "{} up, {} down", count(State::Up), count(State::Down))?;
    match count(State::Unknown) {
        0 => writeln!(out),
        unknown => writeln!(out, ", {unknown} unknown"),
    }
}

fn escaped(text: &str) -> String {
    Escaped(text.as_bytes()).to_string()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use dazibao::wire::Seqno;

    use super::*;

    fn entry(id: u8, age: fn(Duration) -> Age, seconds: u64, text: &str) -> Entry {
        let age = Some(age(Duration::from_secs(seconds)));
        Entry { id: NodeId([id; 8]), seqno: Seqno(1), data: text.into(), age, own: false }
    }

    fn printed(wall: &[Entry]) -> String {
        let (mut out, rows) = (Vec::new(), rows(wall));
        table(&mut out, &rows).and_then(|()| summary(&mut out, &rows)).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_table_has_the_down_first_and_a_column_for_each_key() {
        let wall = [
            entry(1, Age::Exactly, 4, "host=barn load=0.42 temp=51C every=30s zfs=ok"),
            entry(2, Age::Exactly, 9, "host=attic load=11.50 every=30s back at \x1b[2Jnoon"),
            entry(3, Age::AtLeast, 7, "host=porch every=1h"),
            entry(4, Age::Exactly, 240, "host=shed load=0.01 every=30s"),
            entry(5, Age::Exactly, 999, "bread at seven"),
        ];
        let expected = r"NAME   STATE    AGE  load   temp  every  zfs
shed   down     4m   0.01   -     30s    -
porch  unknown  >7s  -      -     1h     -
attic  up       9s   11.50  -     30s    -    back at \x1b[2Jnoon
barn   up       4s   0.42   51C   30s    ok
2 up, 1 down, 1 unknown
";
        assert_eq!(printed(&wall), expected);
    }

    #[test]
    fn two_members_of_one_name_are_shown_with_their_ids() {
        let wall = [2, 1].map(|id| entry(id, Age::Exactly, 1, "host=pi every=1m"));
        let expected = "NAME  ID                STATE  AGE  every
pi    0101010101010101  up     1s   1m
pi    0202020202020202  up     1s   1m
2 up, 0 down
";
        assert_eq!(printed(&wall), expected);
    }

    #[test]
    fn keys_beyond_the_columns_go_at_the_end_of_their_row() {
        let pairs = String::from_iter(('a'..='n').map(|key| format!(" {key}=1")));
        let table = printed(&[entry(1, Age::Exactly, 1, &format!("host=pi every=1m{pairs} hi"))]);
        assert!(table.contains("  j  k\n"), "{table}");
        assert!(table.contains("  1  l=1 m=1 n=1 hi\n"), "{table}");
    }

    #[test]
    fn json_has_every_value_as_a_string() {
        let wall = [entry(1, Age::Exactly, 90, "host=a\"\x1b every=30s n=1 n=2 free text")];
        let expected = r#"{"id":"0101010101010101","name":"a\"\u001b","state":"down","age_ms":90000,"values":{"host":"a\"\u001b","every":"30s","n":"1"}}"#;
        assert_eq!(rows(&wall)[0].json(), expected);
    }
}
