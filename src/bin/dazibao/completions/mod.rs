//! `dazibao completions`.
//!
//! The scripts know no command or flag. At each Tab they run this command again with the words
//! typed so far, so they never go out of date. Where it offers nothing, they offer file names.

use std::io::{self, Write};

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::arguments::CommandLine;
use dazibao::os::error::Result;
use dazibao::os::print;

use crate::values::Parsed;

const SHELLS: [Shell; 3] = [
    Shell { name: "bash", script: include_str!("dazibao.bash"), separator: None },
    Shell { name: "zsh", script: include_str!("dazibao.zsh"), separator: Some(':') },
    Shell { name: "fish", script: include_str!("dazibao.fish"), separator: Some('\t') },
];

#[derive(Clone, Copy)]
struct Shell {
    name: &'static str,
    script: &'static str,
    /// What comes between a word and its description, if the shell shows descriptions.
    separator: Option<char>,
}

/// Print a script that makes a shell complete this program's commands and options.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "completions", example = "source <({command_name} bash)")]
pub struct Completions {
    /// bash, zsh or fish
    #[argh(positional, arg_name = "SHELL", from_str_fn(shell))]
    shell: Shell,

    /// from the script: the words typed so far, of which the last is to be completed
    #[argh(positional, hidden_help)]
    words: Vec<String>,
}

fn shell(text: &str) -> Parsed<Shell> {
    SHELLS.into_iter().find(|shell| shell.name == text).ok_or("expected bash, zsh or fish".into())
}

impl Completions {
    pub fn execute(self) -> Result<()> {
        let written = print::stdout(|out| match self.words.split_last() {
            None => out.write_all(self.shell.script.as_bytes()),
            Some((start, before)) => self.complete(out, before, start),
        });
        written.map(drop)
    }

    /// Writes the words that begin with `start` and may follow `before`, one a line.
    fn complete(&self, out: &mut dyn Write, before: &[String], start: &str) -> io::Result<()> {
        let commands = crate::Arguments::get_args_info();
        let CommandLine { command, unfinished, .. } = CommandLine::read("", &commands, before);
        let mut words =
            Vec::from_iter(command.commands.iter().map(|it| (it.name, it.command.description)));
        if command.name == "completions" {
            words.extend(SHELLS.map(|shell| (shell.name, "")));
        }
        if words.is_empty() || start.starts_with('-') {
            words.extend(command.flags.iter().map(|flag| (flag.long, flag.description)));
        }
        words.retain(|(word, _)| unfinished.is_none() && word.starts_with(start));
        words.iter().try_for_each(|(word, description)| match self.shell.separator {
            Some(separator) => writeln!(out, "{word}{separator}{}", summary(description)),
            None => writeln!(out, "{word}"),
        })
    }
}

/// The first sentence or clause of a description.
fn summary(description: &str) -> &str {
    let end = [". ", "; ", " (default"].iter().filter_map(|mark| description.find(mark)).min();
    description[..end.unwrap_or(description.len())].trim_end_matches('.')
}
