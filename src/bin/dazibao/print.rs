//! What commands print: walls as tables or JSON.

use std::cmp::Reverse;
use std::fmt;
use std::io::{self, Write};
use std::time::Duration;

use dazibao::base::text::Escaped;
pub use dazibao::os::print::{say, stdout, stdout_closed};
use dazibao::relay::control::Entry;
use dazibao::wall::Age;
use dazibao::wire::{NodeId, Seqno};

/// Writes a wall as a table in the order given, or as a JSON array in the order of the ids.
pub fn wall(out: &mut dyn Write, entries: &[Entry], json: bool) -> io::Result<()> {
    if json {
        let mut sorted = Vec::from_iter(entries);
        sorted.sort_unstable_by_key(|entry| entry.id);
        return json_array(out, sorted.into_iter().map(Entry::json));
    }
    let changed = if entries.iter().any(|entry| entry.age.is_some()) { "  CHANGED" } else { "" };
    writeln!(out, "  ID                SEQNO{changed}  TEXT")?;
    entries.iter().try_for_each(|entry| writeln!(out, "{}", Row::of(entry)))
}

/// Puts the oldest entry first, since a node that joins late is given them in any order. Ages are
/// good only to a second or two, and within that the node's own order stands.
pub fn sort_by_age(entries: &mut Vec<Entry>) {
    let mut key = Duration::MAX;
    let mut keyed = Vec::from_iter(entries.drain(..).map(|entry| {
        let age = entry.age.map(Age::duration).unwrap_or_default();
        if age < key || age - key > Duration::from_secs(2) {
            key = age;
        }
        (Reverse(key), entry)
    }));
    keyed.sort_by_key(|pair| pair.0);
    entries.extend(keyed.into_iter().map(|pair| pair.1));
}

/// Writes JSON values as an array, one a line.
pub fn json_array(
    out: &mut dyn Write,
    values: impl Iterator<Item = impl fmt::Display>,
) -> io::Result<()> {
    let mut separator = "";
    write!(out, "[")?;
    for value in values {
        write!(out, "{}\n{value}", std::mem::replace(&mut separator, ","))?;
    }
    writeln!(out, "{}]", if separator.is_empty() { "" } else { "\n" })
}

/// One line of a wall's table. A star marks our own entry.
pub struct Row<'a> {
    pub id: NodeId,
    pub seqno: Seqno,
    pub data: &'a [u8],
    pub age: Option<Age>,
    pub own: bool,
}

impl<'a> Row<'a> {
    /// The row for `entry`.
    pub fn of(entry: &'a Entry) -> Self {
        Self { id: entry.id, seqno: entry.seqno, data: &entry.data, age: entry.age, own: entry.own }
    }
}

impl fmt::Display for Row<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}  {:5}", if self.own { '*' } else { ' ' }, self.id, self.seqno)?;
        if let Some(age) = self.age {
            write!(f, " {:>4} ago", AgeSpan(age))?;
        }
        if self.data.is_empty() { Ok(()) } else { write!(f, "  {}", Escaped(self.data)) }
    }
}

/// A span in its largest whole unit: `59s`, `3m`, `23h`, `364d`, `2y`.
pub struct Span(pub Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        let units = [(365 * 86_400, 'y'), (86_400, 'd'), (3600, 'h'), (60, 'm')];
        let (size, unit) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1, 's'));
        write!(f, "{:1$}{unit}", seconds / size, f.width().unwrap_or(0).saturating_sub(1))
    }
}

/// An age as a [`Span`], after `>` if it is a lower bound. It takes at most four columns.
pub struct AgeSpan(pub Age);

impl fmt::Display for AgeSpan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match (self.0, self.0.duration().as_secs() / 86_400) {
            (Age::Exactly(span), _) => Span(span).to_string(),
            (Age::AtLeast(_), days @ 100..365) => format!(">{}w", days / 7),
            (Age::AtLeast(span), _) => format!(">{}", Span(span)),
        })
    }
}

/// A number of bytes in a few digits: `999 B`, `1.5 kB`, `320 MB`.
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog10() / 3).min(4);
        let (unit, size) = (["B", "kB", "MB", "GB", "TB"][power as usize], 1000_u64.pow(power));
        match self.0 / size {
            whole @ ..100 if power > 0 => write!(f, "{whole}.{} {unit}", self.0 % size * 10 / size),
            whole => write!(f, "{whole} {unit}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(entries: &[Entry], json: bool) -> String {
        let mut out = Vec::new();
        wall(&mut out, entries, json).unwrap();
        String::from_utf8(out).unwrap()
    }

    fn entry(id: u8, data: &[u8], age: Option<u64>) -> Entry {
        let age = age.map(Duration::from_secs).map(Age::Exactly);
        Entry { id: NodeId([id; 8]), seqno: Seqno(7), data: data.into(), age, own: id == 1 }
    }

    #[test]
    fn the_table_lines_up() {
        let entries = [entry(2, b"\x1b!", Some(200 * 86_400)), entry(1, b"", Some(61))];
        let expected = r"  ID                SEQNO  CHANGED  TEXT
  0202020202020202      7 200d ago  \x1b!
* 0101010101010101      7   1m ago
";
        assert_eq!(printed(&entries, false), expected);
    }

    #[test]
    fn a_lower_bound_is_marked_and_keeps_to_its_column() {
        let ages = [0, 59, 99 * 86_400, 364 * 86_400, 365 * 86_400].map(Duration::from_secs);
        let shown = ages.map(|age| format!("{:>4}", AgeSpan(Age::AtLeast(age))));
        assert_eq!(shown, [" >0s", ">59s", ">99d", ">52w", " >1y"]);
    }

    #[test]
    fn sizes_take_few_digits() {
        let sizes = [0, 999, 1599, 99_999, 320_000_000].map(|bytes| Size(bytes).to_string());
        assert_eq!(sizes, ["0 B", "999 B", "1.5 kB", "99.9 kB", "320 MB"]);
    }

    #[test]
    fn json_is_in_the_order_of_ids() {
        let expected = r#"[
{"id":"0202020202020202","seqno":7,"text":"b","hex":"62"},
{"id":"0303030303030303","seqno":7,"text":"c","hex":"63"}
]
"#;
        assert_eq!(printed(&[entry(3, b"c", None), entry(2, b"b", None)], true), expected);
        assert_eq!(printed(&[], true), "[]\n");
    }
}
