//! `dazibao keygen`, and the file that `--key-file` names.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use argh::{ArgsInfo, FromArgs};
use dazibao::cli::text_file;
use dazibao::noise::{Key, Keys, KeysError};
use dazibao::os::error::{Context, Error, Result};
use dazibao::os::{print, seed};
use zeroize::Zeroizing;

/// Room for any comments, in any encoding.
const MAX_FILE: usize = 64 << 10;

/// Print a new key for a private wall. Keep it in a file that only the node can read, as with
/// `(umask 077; dazibao keygen > wall.key)`, and give every member that file with --key-file.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "keygen")]
pub struct Keygen {}

impl Keygen {
    pub fn execute(self) -> Result<()> {
        let key = Key::new(seed()?);
        print::stdout(|out| writeln!(out, "{}", key.reveal())).map(drop)
    }
}

/// The keys in the file that `--key-file` names, if it was given.
pub fn given(path: Option<&Path>) -> Result<Option<Keys>> {
    path.map(read).transpose()
}

/// Reads a key file, and warns if every user of the machine could.
fn read(path: &Path) -> Result<Keys> {
    let name = text_file::name(path);
    let text = Zeroizing::new(text_file::read(path, MAX_FILE).map_err(|error| {
        // A key that is given in place of its file must not end up in a log.
        match path.file_name().is_some_and(|name| name.to_string_lossy().parse::<Keys>().is_ok()) {
            true => Error::new("--key-file takes the name of a file, not the key itself"),
            false => error,
        }
    })?);
    let advice = |error: KeysError| match error {
        KeysError::TooMany { .. } => error.to_string(),
        _ => format!("{error}; `dazibao keygen` makes one"),
    };
    let keys = text.parse().map_err(advice).context(&name)?;
    // The group is not counted: that is how a service is given its key.
    if path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o006 != 0) {
        log::warn!("other users can read or change the keys in {name}: run chmod o-rw on it");
    }
    Ok(keys)
}
