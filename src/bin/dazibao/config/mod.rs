//! The configuration file of `dazibao run`.
//!
//! A key is a flag's name, so the file is translated into flags, and those go through the same
//! checks as the command line's. A new flag is a new key without any work here.

mod toml;

use std::path::{Path, PathBuf};

use argh::{ArgsInfo, FlagInfo, FlagInfoKind, FromArgs, Optionality};
use dazibao::base::text::Escaped;
use dazibao::cli::arguments::{Setting, closest};
use dazibao::cli::text_file;
use dazibao::os::error::{Error, Result};

use self::toml::{Kind, Mistake, Pair, Value};
use crate::run::Run;

/// The largest file that is read.
const MAX_FILE: usize = 64 << 10;

/// The flags that are about the command, and not about the node.
const NOT_KEYS: [&str; 3] = ["--config", "--check", "--help"];

/// Where a node's settings come from.
#[derive(Clone)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub flags: Vec<Setting>,
}

/// The file's keys and the command line's flags, merged and checked.
pub struct Configuration {
    pub run: Run,
    settings: Vec<Setting>,
}

impl Sources {
    /// Reads the file, and lets each flag override its key.
    pub fn load(&self) -> Result<Configuration> {
        let mut settings = self.file.as_deref().map_or(Ok(Vec::new()), read)?;
        let is_given = |flag| self.flags.iter().any(|given| subject(given.flag) == subject(flag));
        let overridden = names(settings.iter().map(|it| it.flag).filter(|flag| is_given(flag)));
        settings.retain(|setting| !is_given(setting.flag));
        settings.extend_from_slice(&self.flags);
        let run = parse(&settings).map_err(Error::new)?;
        run.validate()?;
        if !overridden.is_empty() && run.log_level() >= log::Level::Info {
            log::info!("the command line overrides these keys: {}", overridden.join(", "));
        }
        Ok(Configuration { run, settings })
    }
}

impl Configuration {
    /// The keys whose values are not the same in `other`.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let flags = self.settings.iter().chain(&other.settings).map(|setting| setting.flag);
        names(flags.filter(|flag| self.values(flag).ne(other.values(flag))))
    }

    fn values(&self, flag: &str) -> impl Iterator<Item = &Setting> {
        self.settings.iter().filter(move |setting| setting.flag == flag)
    }
}

/// What a flag sets. Two flags set the log level, and either overrides both keys.
fn subject(flag: &str) -> &str {
    if flag == "--quiet" { "--verbose" } else { flag }
}

fn key_of(flag: &str) -> &str {
    flag.trim_start_matches('-')
}

/// The keys of `flags`, each once.
fn names(flags: impl Iterator<Item = &'static str>) -> Vec<&'static str> {
    let mut names = Vec::new();
    for name in flags.map(key_of) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

fn parse(settings: &[Setting]) -> std::result::Result<Run, String> {
    let words = Vec::from_iter(settings.iter().flat_map(Setting::words));
    Run::from_args(&["run"], &words).map_err(|exit| exit.output.trim_end().into())
}

fn read(path: &Path) -> Result<Vec<Setting>> {
    let text = text_file::read(path, MAX_FILE)?;
    let folder = path.parent().unwrap_or(path);
    translate(&text, folder).map_err(|Mistake { line, reason }| {
        Error::new(format_args!("{}: line {line}: {reason}", text_file::name(path)))
    })
}

/// The flags that a file in `folder` stands for.
fn translate(text: &str, folder: &Path) -> std::result::Result<Vec<Setting>, Mistake> {
    let (pairs, mut settings) = (toml::parse(text)?, Vec::new());
    for (index, pair) in pairs.iter().enumerate() {
        let flag =
            flag_of(pair, &pairs[..index]).map_err(|reason| Mistake { line: pair.line, reason })?;
        for value in &pair.values {
            settings.extend(translate_value(flag, value, folder).map_err(|reason| {
                let (key, text) = (&pair.key, Escaped(value.text.as_bytes()));
                Mistake {
                    line: value.line,
                    reason: format!("{key} cannot be \"{text}\": {reason}"),
                }
            })?);
        }
    }
    Ok(settings)
}

/// The flag that a pair sets, unless its key is unknown or misused.
fn flag_of(
    pair: &Pair,
    earlier: &[Pair],
) -> std::result::Result<&'static FlagInfo<'static>, String> {
    let flags = Run::get_args_info().flags.iter().filter(|flag| !NOT_KEYS.contains(&flag.long));
    let key = Escaped(pair.key.as_bytes());
    let Some(flag) = flags.clone().find(|flag| key_of(flag.long) == pair.key) else {
        return Err(match closest(&pair.key, flags.map(|flag| key_of(flag.long))) {
            Some(name) => format!("unknown key \"{key}\"; did you mean \"{name}\"?"),
            None => {
                format!("unknown key \"{key}\"; the keys are the options in `dazibao run --help`")
            }
        });
    };
    let takes_list = flag.optionality == Optionality::Repeating;
    match earlier.iter().find(|other| other.key == pair.key) {
        Some(Pair { line, .. }) if takes_list => Err(format!(
            "{key} is already set on line {line}; write one list, as in {key} = [\"a\", \"b\"]"
        )),
        Some(Pair { line, .. }) => Err(format!("{key} is already set on line {line}")),
        None if pair.is_array && !takes_list => Err(format!("{key} takes one value, not a list")),
        None => Ok(flag),
    }
}

fn translate_value(
    flag: &FlagInfo<'static>,
    value: &Value,
    folder: &Path,
) -> std::result::Result<Vec<Setting>, String> {
    let switch = |times| Ok(vec![Setting { flag: flag.long, value: None }; times]);
    let settings = match (&flag.kind, value.kind) {
        (FlagInfoKind::Switch, Kind::Boolean(on)) => return switch(on.into()),
        (FlagInfoKind::Switch, kind) if flag.long == "--verbose" => {
            let level =
                value.text.parse().ok().filter(|&level| kind == Kind::Integer && level <= 2);
            return level.map_or(Err("expected 0, 1 or 2, without quotes".into()), switch);
        }
        (FlagInfoKind::Switch, _) => return Err("expected true or false, without quotes".into()),
        (FlagInfoKind::Option { arg_name: "FILE" | "DIR" }, Kind::String) => {
            Setting::list(flag, &path_in(folder, &value.text)?)
        }
        (FlagInfoKind::Option { arg_name: "N" | "BYTES" | "BYTES_PER_S" }, Kind::NonDecimal(n)) => {
            Setting::list(flag, &n.to_string())
        }
        (_, Kind::String | Kind::Integer) => Setting::list(flag, &value.text),
        _ => return Err("expected a whole decimal number, or a text in \"quotes\"".into()),
    };
    for setting in &settings {
        // argh puts the flag and its value before the reason.
        let preamble = format!("value '{}': ", setting.value.as_deref().unwrap_or_default());
        parse(std::slice::from_ref(setting))
            .map_err(|error| error.split_once(&preamble).map_or(&*error, |it| it.1).to_owned())?;
    }
    Ok(settings)
}

/// A relative path starts at the file's `folder`, since a service has no useful working folder.
fn path_in(folder: &Path, text: &str) -> std::result::Result<String, String> {
    let path = match text.strip_prefix("~/") {
        Some(rest) => Path::new(&std::env::var_os("HOME").ok_or("HOME is not set")?).join(rest),
        None if text.is_empty() => return Err("expected a path".into()),
        None => folder.join(text),
    };
    path.into_os_string().into_string().map_err(|_| "the whole path is not UTF-8".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(text: &str) -> String {
        match translate(text, Path::new("/etc/wall")) {
            Ok(settings) => Vec::from_iter(settings.iter().flat_map(Setting::words)).join(" "),
            Err(Mistake { line, reason }) => format!("line {line}: {reason}"),
        }
    }

    #[test]
    fn keys_become_flags() {
        for (text, expected) in [
            ("# nothing\n", ""),
            ("peer = [\n \"a\", # first\n 'b:7',\n]", "--peer a --peer b:7"),
            ("peer = \"a, b\"\nmulticast = []", "--peer a --peer b"),
            ("listen = 1212\nrate = 100_000", "--listen 1212 --rate 100000"),
            ("rate = 0x1000\nmax-entries = 0b1_01", "--rate 4096 --max-entries 5"),
            ("port-map = true\nquiet = false\nverbose = 2", "--port-map --verbose --verbose"),
            ("\"message\" = \"Bob's, \\u00e9 # --peer\"", "--message Bob's, é # --peer"),
            ("state-dir = 'state'", "--state-dir /etc/wall/state"),
            ("state-dir = '/state'", "--state-dir /state"),
        ] {
            assert_eq!(flags(text), expected);
        }
    }

    #[test]
    fn a_mistake_has_its_line_and_a_remedy() {
        for (text, expected) in [
            ("\npeers = []", "line 2: unknown key \"peers\"; did you mean \"peer\"?"),
            ("port_map = true", "line 1: unknown key \"port_map\"; did you mean \"port-map\"?"),
            ("config = 'other'", "line 1: unknown key \"config\"; the keys are"),
            ("peer = [\n'a',\n'b:0']", "line 3: peer cannot be \"b:0\": port 0 cannot be"),
            ("message = '''\na\nb'''\nrate = 0", "line 4: rate cannot be \"0\": expected a"),
            ("peer = 'a'\npeer = 'b'", "line 2: peer is already set on line 1; write one list"),
            ("listen = ['::']", "line 1: listen takes one value"),
            ("port-map = 'yes'", "line 1: port-map cannot be \"yes\": expected true or false"),
            ("port-map = yes", "line 1: expected a whole number, true, false, or a text in"),
            ("\npeer = relay.example.org", "line 2: expected a whole number, true, false, or"),
            ("id = 0x0005000000000000", "line 1: id cannot be \"0x0005000000000000\""),
            ("message = 2_fast", "line 1: expected a whole number, true, false, or a text in"),
            ("rate = 1_0k", "line 1: expected a whole number, true, false, or a text in"),
            ("rate = 0x1g", "line 1: expected a whole number, true, false, or a text in"),
            ("rate = 1_0.5", "line 1: rate cannot be \"1_0.5\": expected a whole decimal"),
            ("verbose = 9", "line 1: verbose cannot be \"9\": expected 0, 1 or 2"),
            ("\n[node]\npeer = 'a'", "line 2: this file has no tables"),
            ("node.peer = 'a'", "line 1: this file has no tables"),
            ("\nmessage = \"open\nrate = 1", "line 2: invalid basic string; expected `\"`"),
            ("peer = ['a'\n", "line 1: unclosed array"),
            (
                "rate\u{a0}= 1",
                "line 1: invalid unquoted key; expected letters or numbers or `-` or `_` (the line holds a no-break",
            ),
            ("port-map\n", "line 1: key with no value"),
            ("\"\\u001b[2J\" = 1", "line 1: unknown key \"\\x1b[2J\""),
            (&format!("peer = {}", "[".repeat(60_000)), "line 1: a list cannot hold another"),
        ] {
            assert!(flags(text).starts_with(expected), "{expected}\n{}", flags(text));
        }
    }

    #[test]
    fn the_packaged_file_sets_nothing_and_its_examples_are_valid() {
        let packaged = include_str!("../../../../dist/dazibao.toml");
        assert_eq!(flags(packaged), "");
        let examples = packaged.lines().filter_map(|line| line.strip_prefix('#'));
        let examples = examples.filter(|line| line.starts_with(char::is_alphabetic));
        let flags = flags(&Vec::from_iter(examples).join("\n"));
        assert!(flags.starts_with("--peer relay.example.org"), "{flags}");
    }
}
