//! Which node a command talks to.
//!
//! Without `--state-dir` that is the user's node, or else the system service. The two may be on
//! different walls, so the first that a process reaches stays its node, and a change that was meant
//! for a private wall never goes to the other.

use std::io;
use std::io::ErrorKind::{ConnectionRefused, NotFound, PermissionDenied};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Once, OnceLock};
use std::time::Duration;

use super::socket;
use crate::os::error::{Error, Result};
use crate::relay::state::{has_identity, is_locked, is_private, location};

/// How long a node may hold its folder without a socket to connect to.
const SOCKET_PATIENCE: Duration = Duration::from_secs(3);

/// The node that this process first found by itself.
static FOUND: OnceLock<Found> = OnceLock::new();

/// A node that was found without `--state-dir`.
#[derive(Debug)]
pub struct Found {
    folder: PathBuf,
    /// The user's own folder, if it holds the state of a node that was down.
    passed_over: Option<PathBuf>,
}

/// Connects to the node in `state_dir`, or without one to the node of this process.
pub fn connect(state_dir: Option<&Path>) -> Result<(UnixStream, Option<&'static Found>)> {
    let folders = location::for_client(state_dir);
    if state_dir.is_some() {
        return Ok((connect_any(&folders)?.0, None));
    }
    let candidates = FOUND.get().map_or(&folders[..], |found| std::slice::from_ref(&found.folder));
    let (stream, folder) = connect_any(candidates)?;
    let found = FOUND.get_or_init(|| {
        let holds_state = |own: &&PathBuf| *own != folder && (has_identity(own) || is_private(own));
        Found { folder: folder.clone(), passed_over: folders.first().filter(holds_state).cloned() }
    });
    Ok((stream, Some(found)))
}

/// The user's own state folder, if it holds a private wall.
pub fn private_folder() -> Option<PathBuf> {
    location::for_node(None).ok().filter(|folder| is_private(folder))
}

impl Found {
    /// Before a command is given. One that `changes` anything is refused if a private wall was
    /// passed over. Otherwise the user is told, once, unless an open wall is only being read.
    pub fn check(&self, changes: bool) -> Result<()> {
        static WARNING: Once = Once::new();
        let Some(passed_over) = &self.passed_over else { return Ok(()) };
        let (own, system) = (passed_over.display(), self.folder.display());
        match (changes, is_private(passed_over)) {
            (true, true) => {
                return Err(Error::new(format_args!(
                    "no node is running in {own}, which holds a private wall; if you mean the \
                     system service, give --state-dir {system}"
                )));
            }
            (false, false) => {}
            _ => WARNING.call_once(|| {
                log::warn!("no node is running in {own}; using the system service in {system}");
            }),
        }
        Ok(())
    }
}

fn connect_any(folders: &[PathBuf]) -> Result<(UnixStream, &PathBuf)> {
    // Under `sudo -u`, the first folder may be closed to us and the second ours.
    let mut failure = None;
    for folder in folders {
        match connect_while_locked(folder) {
            Ok(stream) => return Ok((stream, folder)),
            Err(error) if is_unanswered(&error) => {}
            Err(error) => failure = Some((folder.display(), error)),
        }
    }
    let places = Vec::from_iter(folders.iter().map(|folder| folder.display().to_string()));
    Err(Error::new(match failure {
        Some((place, error)) if error.kind() == PermissionDenied => {
            format!("no permission to reach a node in {place}: use sudo, or be its owner")
        }
        Some((place, error)) => format!("cannot reach a node in {place}: {error}"),
        None => format!(
            "no node is running in {}: start one with `dazibao run`, or give its --state-dir",
            places.join(" or ")
        ),
    }))
}

/// A node that holds the folder may be starting, or making its socket again, so it is waited for.
fn connect_while_locked(folder: &Path) -> io::Result<UnixStream> {
    let start = std::time::Instant::now();
    loop {
        match socket::connect(folder) {
            Err(error) if is_unanswered(&error) && is_locked(folder) => {}
            result => return result,
        }
        if start.elapsed() > SOCKET_PATIENCE {
            return Err(io::Error::other(
                "one is running there, but not listening: it is still starting, or on another \
                machine, or has lost its control socket and needs a restart",
            ));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// There is no socket, or only the one that a killed node left behind.
fn is_unanswered(error: &io::Error) -> bool {
    matches!(error.kind(), NotFound | ConnectionRefused)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_folder_with_a_node_is_used() {
        let scratch = tempfile::tempdir().unwrap();
        let folders = ["absent", "file", "system"].map(|name| scratch.path().join(name));
        std::fs::write(&folders[1], "").and_then(|()| std::fs::create_dir(&folders[2])).unwrap();
        assert!(connect_any(&folders).unwrap_err().to_string().contains("file: Not a directory"));
        let _listener = socket::listen(&folders[2]).unwrap();
        assert_eq!(connect_any(&folders).unwrap().1, &folders[2]);
    }
}
