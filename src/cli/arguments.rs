//! The command line of both programs, as people type it.
//!
//! argh fills the commands' structures and writes their help, but it knows only one spelling of
//! each flag. So the words are first read against argh's own description of the commands, and
//! spelt out. That adds `--flag=value`, `-vv`, `-n5`, lists with commas, `-h` and `--version` in
//! any place, and a suggestion for a mistyped name.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;

use argh::{
    ArgsInfo, CommandInfoWithArgs, EarlyExit, FlagInfo, FlagInfoKind, FromArgs, Optionality,
};

use crate::base::text::Escaped;
use crate::os::endpoint::Endpoint;
use crate::os::error::{Error, Result};
use crate::os::print::say;

/// One flag as it was given, under its long name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    /// The long name, with its dashes.
    pub flag: &'static str,
    /// `None` for a switch.
    pub value: Option<String>,
}

impl Setting {
    /// What `flag` with `value` stands for. A flag that may be repeated also takes several values
    /// with commas between them.
    pub fn list(flag: &FlagInfo<'static>, value: &str) -> Vec<Self> {
        let setting = |value: &str| Self { flag: flag.long, value: Some(value.into()) };
        let items = value.split(',').map(str::trim).filter(|item| !item.is_empty());
        match flag.optionality {
            Optionality::Repeating if items.clone().next().is_some() => {
                items.map(setting).collect()
            }
            _ => vec![setting(value)],
        }
    }

    /// The words that argh reads.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        [self.flag].into_iter().chain(self.value.as_deref())
    }
}

/// Reads this process's arguments as a `T`, and returns it with the flags of its innermost
/// command. `None` if the help or the version was asked for, and has been printed.
pub fn from_env<T: FromArgs + ArgsInfo>(program: &str) -> Result<Option<(T, Vec<Setting>)>> {
    let not_text = |word: OsString| Error::new(format_args!("{} is not UTF-8", word.display()));
    let words = std::env::args_os().skip(1).map(|word| word.into_string().map_err(not_text));
    let (words, commands) = (words.collect::<Result<Vec<_>>>()?, T::get_args_info());
    let line = CommandLine::read(program, &commands, &words);
    if line.wants_version {
        return say(format_args!("{program} {}", env!("CARGO_PKG_VERSION"))).map(|()| None);
    }
    match T::from_args(&[program], &line.spelt_out()?) {
        Ok(parsed) => Ok(Some((parsed, line.settings))),
        Err(EarlyExit { output, status: Ok(()) }) => say(output.trim_end()).map(|()| None),
        Err(EarlyExit { output, .. }) => {
            Err(Error::new(Escaped(reword(&output, &line.path.join(" ")).as_bytes())))
        }
    }
}

/// Puts argh's complaint on one line, and without the name of a field, which no user has seen.
fn reword(complaint: &str, command: &str) -> String {
    let line = Vec::from_iter(complaint.split_whitespace()).join(" ");
    let parts = line.strip_prefix("Error parsing ").and_then(|it| it.split_once("' with value "));
    match parts.map(|(subject, rest)| (subject.strip_prefix("option '"), rest)) {
        Some((Some(flag), rest)) => format!("{flag} cannot be {rest}"),
        Some((None, rest)) => format!("cannot use {rest}"),
        None => {
            let line = line.replacen("Required positional arguments not provided:", "missing", 1);
            format!("{line}; see `{command} --help`")
        }
    }
}

/// The words of a command line, sorted into commands, flags and operands.
pub struct CommandLine<'a> {
    /// The innermost command that was named.
    pub command: &'a CommandInfoWithArgs,
    /// The last word, if it is a flag that still lacks its value.
    pub unfinished: Option<&'static str>,
    /// The program and the commands that lead to `command`, for messages.
    path: Vec<&'a str>,
    /// The outer commands' flags, each with the length of `path` when it was given.
    outer_settings: Vec<(usize, Setting)>,
    settings: Vec<Setting>,
    operands: Vec<&'a str>,
    /// Whether `--` has ended the flags.
    flags_ended: bool,
    wants_help: bool,
    wants_version: bool,
    /// The first word that was not understood. Reading goes on, since `--help` may follow.
    mistake: Option<String>,
}

impl<'a> CommandLine<'a> {
    /// Reads `words`, which may be the start of a line that is being completed.
    pub fn read(program: &'a str, commands: &'a CommandInfoWithArgs, words: &'a [String]) -> Self {
        let mut line = Self {
            command: commands,
            unfinished: None,
            path: vec![program],
            outer_settings: Vec::new(),
            settings: Vec::new(),
            operands: Vec::new(),
            flags_ended: false,
            wants_help: words.is_empty(),
            wants_version: false,
            mistake: None,
        };
        let mut words = words.iter().map(String::as_str);
        while let Some(word) = words.next() {
            match word.as_bytes() {
                _ if line.flags_ended => line.operands.push(word),
                b"--" => line.flags_ended = true,
                [b'-', b'-', ..] => line.long_flag(word, &mut words),
                // A negative number is no flag.
                [b'-', second, ..] if !second.is_ascii_digit() => {
                    line.short_flags(word, &mut words);
                }
                _ => line.command_or_operand(word),
            }
        }
        line
    }

    fn long_flag(&mut self, word: &'a str, rest: &mut dyn Iterator<Item = &'a str>) {
        let (name, value) = word.split_once('=').map_or((word, None), |(a, b)| (a, Some(b)));
        match self.command.flags.iter().find(|flag| flag.long == name) {
            _ if word == "--help" => self.wants_help = true,
            _ if word == "--version" => self.wants_version = true,
            Some(flag) if flag.kind != FlagInfoKind::Switch => {
                self.option(flag, value.or_else(|| rest.next()));
            }
            Some(_) if value.is_some() => self.complain(format_args!("{name} takes no value")),
            Some(flag) => self.settings.push(Setting { flag: flag.long, value: None }),
            None => self.unknown_flag(name),
        }
    }

    fn short_flags(&mut self, word: &'a str, rest: &mut dyn Iterator<Item = &'a str>) {
        let mut letters = word[1..].chars();
        let mut asked = (self.wants_help, self.wants_version);
        while let Some(letter) = letters.next() {
            match self.command.flags.iter().find(|flag| flag.short == Some(letter)) {
                _ if letter == 'h' => asked.0 = true,
                _ if letter == 'V' => asked.1 = true,
                Some(flag) if flag.kind != FlagInfoKind::Switch => {
                    let attached = Some(letters.as_str()).filter(|value| !value.is_empty());
                    self.option(flag, attached.or_else(|| rest.next()));
                    break;
                }
                Some(flag) => self.settings.push(Setting { flag: flag.long, value: None }),
                // Then `-hello` is a mistake, and not a call for help.
                None => return self.unknown_flag(word),
            }
        }
        (self.wants_help, self.wants_version) = asked;
    }

    fn option(&mut self, flag: &FlagInfo<'static>, value: Option<&str>) {
        match value {
            Some(value) => self.settings.extend(Setting::list(flag, value)),
            None => self.unfinished = Some(flag.long),
        }
    }

    fn unknown_flag(&mut self, word: &str) {
        let known = self.command.flags.iter().map(|flag| flag.long).chain(["--version"]);
        let path = self.path.join(" ");
        let takes_text = self.command.positionals.iter().any(|operand| operand.name == "TEXT");
        let advice = match closest(word, known) {
            Some(flag) => format!("did you mean {flag}?"),
            None if takes_text => "put -- before a text that starts with a dash".into(),
            None => format!("see `{path} --help`"),
        };
        self.complain(format_args!("{path} has no option {}; {advice}", Escaped(word.as_bytes())));
    }

    fn command_or_operand(&mut self, word: &'a str) {
        let commands = &self.command.commands;
        match commands.iter().find(|command| command.name == word) {
            Some(found) => {
                let depth = self.path.len();
                self.outer_settings.extend(self.settings.drain(..).map(|it| (depth, it)));
                self.path.push(found.name);
                self.command = &found.command;
            }
            None if commands.is_empty() => self.operands.push(word),
            None if word == "help" => self.wants_help = true,
            None => {
                let path = self.path.join(" ");
                let advice = match closest(word, commands.iter().map(|command| command.name)) {
                    Some(name) => format!("did you mean {name}?"),
                    None => format!("see `{path} --help`"),
                };
                let word = Escaped(word.as_bytes());
                self.complain(format_args!("{path} has no command \"{word}\"; {advice}"));
            }
        }
    }

    fn complain(&mut self, mistake: fmt::Arguments<'_>) {
        self.mistake.get_or_insert_with(|| mistake.to_string());
    }

    /// The same line in the one spelling that argh knows.
    fn spelt_out(&self) -> Result<Vec<&str>> {
        if self.wants_help {
            return Ok([&self.path[1..], &["--help"]].concat());
        } else if let Some(mistake) = &self.mistake {
            return Err(Error::new(mistake));
        } else if let Some(flag) = self.unfinished {
            return Err(Error::new(format_args!("{flag} needs a value")));
        }
        let mut words = Vec::new();
        for (depth, name) in self.path.iter().enumerate().skip(1) {
            let before = self.outer_settings.iter().filter(|outer| outer.0 == depth);
            words.extend(before.flat_map(|outer| outer.1.words()).chain([*name]));
        }
        words.extend(self.settings.iter().flat_map(Setting::words));
        match self.operands[..] {
            // A lone dash stands for stdin, which is what a command reads when it has no operand.
            ["-"] if !self.flags_ended => {}
            _ if self.flags_ended || self.operands.iter().any(|word| word.starts_with('-')) => {
                words.extend(["--"].iter().chain(&self.operands));
            }
            _ => words.extend(&self.operands),
        }
        Ok(words)
    }
}

/// The name that `typed` is most likely a mistyping of, if any is near.
pub fn closest<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.trim_start_matches('-').to_ascii_lowercase().replace('_', "-");
    let distance = |name: &str| {
        let name = name.trim_start_matches('-');
        let is_part = typed.len() >= 3 && name.contains(&typed);
        strsim::osa_distance(&typed, name).min(if is_part { 1 } else { usize::MAX })
    };
    let (distance, name) = names.map(|name| (distance(name), name)).min_by_key(|it| it.0)?;
    (distance <= typed.len() / 3).then_some(name)
}

/// Reads the value of a `--listen`. What it leaves out, the address or the port, is `default`'s.
pub fn listen_address(text: &str, default: SocketAddr) -> std::result::Result<SocketAddr, String> {
    let port = text.trim().strip_prefix(':').unwrap_or(text.trim());
    if port.is_empty() || !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return Endpoint::parse_local(text, default.port()).map_err(|error| error.to_string());
    }
    let port = port.parse().map_err(|_| "a port is a number up to 65535")?;
    Ok(SocketAddr::new(default.ip(), port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_name_is_suggested() {
        let names = ["run", "wall", "status", "stop", "--max-entries", "--peer"];
        for (typed, expected) in [
            ("stauts", Some("status")),
            ("wal", Some("wall")),
            ("RUN", Some("run")),
            ("max_entries", Some("--max-entries")),
            ("entries", Some("--max-entries")),
            ("-peers", Some("--peer")),
            ("colour", None),
            ("x", None),
            ("", None),
        ] {
            assert_eq!(closest(typed, names.into_iter()), expected, "{typed}");
        }
    }

    #[test]
    fn a_listening_address_takes_what_it_lacks_from_the_default() {
        let read =
            |text| listen_address(text, ([127, 0, 0, 1], 80).into()).map(|it| it.to_string());
        for (text, expected) in [
            ("1212", "127.0.0.1:1212"),
            (":0", "127.0.0.1:0"),
            ("::1", "[::1]:80"),
            ("0.0.0.0:7", "0.0.0.0:7"),
        ] {
            assert_eq!(read(text).unwrap(), expected);
        }
        assert!(read("65536").unwrap_err().contains("up to 65535"));
    }
}
