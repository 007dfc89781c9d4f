//! The shape of `src/`: imports point one way, and make no circle.
//!
//! A module may use what its parent defines. Between the children of a folder, be they files or
//! folders, there must be an order in which each uses only those before it. Unit tests are exempt.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module of the library may use only those before it here.
const LAYERS: [&str; 12] = [
    "base", "wire", "wall", "members", "node", "nat", "dht", "noise", "os", "cli", "load", "relay",
];

/// A path from the root of a crate, such as `["relay", "state", "Store"]`.
type Name = Vec<String>;

/// The paths that each module mentions, as they are written.
#[derive(Default)]
struct Crate(BTreeMap<Name, Vec<Name>>);

impl Crate {
    /// Reads the module in `file`, and those that it declares.
    fn read(&mut self, module: Name, file: &Path) {
        let text = fs::read_to_string(file).unwrap();
        let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines = Vec::from_iter(text.lines().map(|line| line.split("//").next().unwrap()));
        for (number, line) in lines.iter().enumerate() {
            let declared = line.rsplit_once("mod ").and_then(|(_, rest)| rest.strip_suffix(';'));
            let is_test = number > 0 && lines[number - 1].contains("cfg(test)");
            if let Some(child) = declared.filter(|name| !is_test && !name.contains(' ')) {
                let candidates = [format!("{child}.rs"), format!("{child}/mod.rs")];
                let mut files = candidates.iter().map(|name| file.with_file_name(name));
                let found = files.find(|file| file.exists()).expect(child);
                self.read([&module[..], &[child.into()]].concat(), &found);
            }
        }
        self.0.insert(module, paths(&lines.join("\n")));
    }

    /// The module that defines what `path` means in `module`, if it is in this crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<Name> {
        let (first, rest) = path.split_first()?;
        let child = [module, std::slice::from_ref(first)].concat();
        let next = match first.as_str() {
            "crate" => Vec::new(),
            "super" => module.split_last()?.1.to_vec(),
            "self" => module.to_vec(),
            _ if self.0.contains_key(&child) => child,
            _ => return None,
        };
        let re_exported = || {
            let name = rest.first()?;
            let mut imports = self.0[&next].iter().filter(|path| path.last() == Some(name));
            imports.find_map(|path| self.resolve(&next, path))
        };
        self.resolve(&next, rest).or_else(re_exported).or(Some(next.clone()))
    }

    /// Each pair of sibling modules in which the first, or something inside it, uses the second.
    fn uses(&self) -> BTreeSet<(String, String)> {
        let mut uses = BTreeSet::new();
        for (module, paths) in &self.0 {
            for target in paths.iter().filter_map(|path| self.resolve(module, path)) {
                if let Some(fork) = module.iter().zip(&target).position(|(a, b)| a != b) {
                    uses.insert((module[..=fork].join("::"), target[..=fork].join("::")));
                }
            }
        }
        uses
    }
}

/// Every path in `code`, with `a::{b, c}` spelt out as `a::b` and `a::c`.
fn paths(code: &str) -> Vec<Name> {
    let mut spaced = String::new();
    for character in code.replace("::", "\0").chars() {
        match character {
            'a'..='z' | 'A'..='Z' | '0'..='9' | '_' => spaced.push(character),
            _ => spaced.extend([' ', character, ' ']),
        }
    }
    let (mut found, mut prefixes, mut path) = (Vec::new(), Vec::<Name>::new(), Name::new());
    let mut continues = false;
    let mut tokens = spaced.split_whitespace();
    while let Some(token) = tokens.next() {
        let is_word = token.starts_with(|first: char| first.is_alphabetic() || first == '_');
        match token {
            "\0" => {}
            // The new name of an import is not a path.
            "as" if !prefixes.is_empty() => _ = tokens.next(),
            "{" if continues => prefixes.push(std::mem::take(&mut path)),
            _ if continues && is_word => path.push(token.into()),
            _ => {
                found.extend(Some(std::mem::take(&mut path)).filter(|path| path.len() > 1));
                if is_word {
                    path = prefixes.last().cloned().unwrap_or_default();
                    path.push(token.into());
                } else if token == "}" {
                    prefixes.pop();
                }
            }
        }
        continues = token == "\0";
    }
    found
}

/// What is left of `uses` once everything that is on no circle has been taken away.
fn circles(mut uses: BTreeSet<(String, String)>) -> BTreeSet<(String, String)> {
    loop {
        let before = uses.clone();
        uses.retain(|(user, used)| {
            before.iter().any(|pair| pair.1 == *user) && before.iter().any(|pair| pair.0 == *used)
        });
        if uses == before {
            return uses;
        }
    }
}

fn uses_in(root: &str) -> BTreeSet<(String, String)> {
    let mut source = Crate::default();
    source.read(Name::new(), &Path::new(env!("CARGO_MANIFEST_DIR")).join(root));
    source.uses()
}

#[test]
fn no_files_or_folders_import_each_other() {
    for root in ["src/lib.rs", "src/bin/dazibao/main.rs", "src/bin/dazibao-overlay/main.rs"] {
        assert_eq!(circles(uses_in(root)), BTreeSet::new(), "in {root}");
    }
}

#[test]
fn the_library_is_in_layers() {
    let layer = |name: &str| LAYERS.iter().position(|&layer| layer == name).expect(name);
    let uses = uses_in("src/lib.rs");
    assert!(uses.contains(&("relay".into(), "node".into())), "the imports were not found");
    for (user, used) in uses.iter().filter(|(user, _)| !user.contains("::")) {
        assert!(layer(used) < layer(user), "{user} uses {used}");
    }
}

#[test]
fn a_circle_through_a_re_export_would_be_noticed() {
    let modules = [
        ("", "pub use left::{inner::Thing, Other};"),
        ("left", "use crate::{third, right::Item};"),
        ("right", "fn make() { super::Thing::new(); }"),
        ("third", "use std::fmt;"),
    ];
    let name = |text: &str| text.split_terminator("::").map(String::from).collect();
    let source = Crate(modules.map(|(module, code)| (name(module), paths(code))).into());
    let pairs = [("left", "right"), ("right", "left")].map(|(a, b)| (a.into(), b.into()));
    assert_eq!(circles(source.uses()), pairs.into());
}
