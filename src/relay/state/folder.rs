//! The state folder itself: its lock, and reading and replacing its files.

use std::ffi::CStr;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::format::{self, Kind};
use super::{SaveError, lock, owner};
use crate::os::error::{Context, Error, Result};
use crate::os::sys::Pages;

/// Four times the largest wall. Anything beyond it counts as damage.
const MAX_FILE: u64 = 64 << 20;

/// What a file was like when it was loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loaded {
    /// There is none.
    Absent,
    /// All of it was read.
    Intact,
    /// Some records may be missing.
    Damaged,
}

/// A state folder that no other node can use while this exists.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    directory: File,
    lock_file: Option<File>,
    /// A file without which no other may be written, and what it holds.
    mark: Option<(&'static Kind, Vec<u8>)>,
}

impl Drop for Folder {
    fn drop(&mut self) {
        lock::release(&self.directory, self.lock_file.as_ref());
    }
}

impl Folder {
    /// Makes the folder if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self> {
        let directory = create(path)
            .and_then(|()| File::open(path))
            .context(format_args!("cannot use {} as the state folder", path.display()))?;
        let lock_file = lock::take(&directory, path)?;
        Ok(Self { lock_file, path: path.into(), directory, mark: None })
    }

    /// From now on, writes no file unless this one is there. It is made now if the disk allows,
    /// and otherwise before the next write, as it is if someone has deleted it.
    pub(super) fn keep_marked(&mut self, kind: &'static Kind, bytes: &[u8]) {
        self.mark = Some((kind, bytes.into()));
        let _ = self.write_mark();
    }

    fn write_mark(&self) -> std::result::Result<(), SaveError> {
        let Some((kind, bytes)) = &self.mark else { return Ok(()) };
        if rustix::fs::statat(&self.directory, kind.name, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            return Ok(());
        }
        match self.write_draft(kind, None, bytes, true) {
            Err(error) if !error.is_in_place => Err(error),
            _ => Ok(()),
        }
    }

    /// Where a file is.
    pub fn path(&self, kind: &Kind) -> PathBuf {
        self.path.join(kind.label())
    }

    /// Gives `found` each intact record of a file. A newer format is an error.
    pub fn load(&self, kind: &Kind, found: &mut dyn FnMut(&[u8])) -> Result<Loaded> {
        let path = self.path(kind);
        let (pages, len) = match read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Loaded::Absent),
            Err(error)
                if error.kind() == ErrorKind::PermissionDenied && owner::is_another_user(&path) =>
            {
                return Err(Error::new(format_args!(
                    "cannot read {}: it belongs to another user; give it to this one with chown",
                    path.display()
                )));
            }
            result => result.context(format_args!("cannot read {}", path.display()))?,
        };
        if let Some(version) = format::version(&pages[..len]).filter(|&found| found > kind.version)
        {
            return Err(Error::new(format_args!(
                "{} has format {version}, and this dazibao reads up to {}: upgrade it",
                path.display(),
                kind.version
            )));
        }
        Ok(if format::read(&pages[..len], found) { Loaded::Intact } else { Loaded::Damaged })
    }

    /// Writes `bytes` to the draft that will replace a file: after what `draft` holds, or at the
    /// start of a new one. If they are the `last`, the file is replaced, durably.
    pub(super) fn write(
        &self,
        kind: &'static Kind,
        draft: Option<File>,
        bytes: &[u8],
        last: bool,
    ) -> std::result::Result<Option<File>, SaveError> {
        if draft.is_none() {
            self.write_mark().map_err(|error| SaveError { kind, ..error })?;
        }
        self.write_draft(kind, draft, bytes, last)
    }

    fn write_draft(
        &self,
        kind: &'static Kind,
        draft: Option<File>,
        bytes: &[u8],
        last: bool,
    ) -> std::result::Result<Option<File>, SaveError> {
        let mut buffer = [0; 64];
        let name = draft_name(kind, &mut buffer);
        let write = || {
            let mut file = draft.map_or_else(|| self.create(name), Ok)?;
            file.write_all(bytes)?;
            if !last {
                return Ok(Some(file));
            }
            file.sync_all()?;
            self.rename(&file, name, kind.name).map(|()| None)
        };
        let draft = write().inspect_err(|_| self.remove(name));
        let draft = draft.map_err(|error| SaveError::new(kind, &error))?;
        if last {
            let unsynced = |error| SaveError { is_in_place: true, ..SaveError::new(kind, &error) };
            self.sync().map_err(unsynced)?;
        }
        Ok(draft)
    }

    fn create(&self, name: &CStr) -> io::Result<File> {
        // A draft that a crash left may belong to another user, or be a link.
        self.remove(name);
        owner::create(&self.directory, name)
    }

    /// A rename can be reported to have failed and yet have happened, as when an NFS server's
    /// answer is lost. What counts is which file has the name.
    fn rename(&self, file: &File, from: &CStr, to: &CStr) -> io::Result<()> {
        rustix::fs::renameat(&self.directory, from, &self.directory, to).or_else(|error| {
            let named = rustix::fs::statat(&self.directory, to, AtFlags::SYMLINK_NOFOLLOW);
            match (named, rustix::fs::fstat(file)) {
                (Ok(named), Ok(ours)) if named.st_ino == ours.st_ino => Ok(()),
                _ => Err(error.into()),
            }
        })
    }

    /// Some file systems cannot sync a folder. Then a rename is as durable as it will ever be.
    fn sync(&self) -> io::Result<()> {
        let cannot = [Errno::INVAL, Errno::NOTSUP, Errno::NOSYS, Errno::BADF];
        match self.directory.sync_all() {
            Err(error) if Errno::from_io_error(&error).is_some_and(|it| cannot.contains(&it)) => {
                Ok(())
            }
            result => result,
        }
    }

    fn remove(&self, name: &CStr) {
        let _ = rustix::fs::unlinkat(&self.directory, name, AtFlags::empty());
    }
}

/// Makes the folder and its parents, durably: an identity is only as safe as the path to it.
fn create(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    if missing == 0 && !path.is_dir() {
        return Err(Errno::NOTDIR.into());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    for parent in path.ancestors().skip(1).take(missing) {
        // A parent may be writable and not readable.
        let _ = File::open(parent).and_then(|parent| parent.sync_all());
    }
    Ok(())
}

/// As much of a file as the disk gives up, outside the heap so that the memory is given back.
fn read(path: &Path) -> io::Result<(Pages, usize)> {
    let mut file = File::open(path)?;
    let mut pages = Pages::new(file.metadata()?.len().clamp(1, MAX_FILE) as usize)?;
    let mut len = 0;
    loop {
        match file.read(&mut pages[len..]) {
            Ok(0) => return Ok((pages, len)),
            Ok(count) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                return Ok((pages, len));
            }
            Err(error) => return Err(error),
        }
    }
}

fn draft_name<'a>(kind: &Kind, buffer: &'a mut [u8; 64]) -> &'a CStr {
    let name = kind.name.to_bytes().iter().chain(b".new\0");
    buffer.iter_mut().zip(name).for_each(|(to, from)| *to = *from);
    CStr::from_bytes_until_nul(buffer).expect("the names of our files are short")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rename_that_reports_an_error_counts_only_if_it_happened() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::lock(scratch.path()).unwrap();
        let [draft, other] = [c"draft", c"other"].map(|name| folder.create(name).unwrap());
        folder.rename(&draft, c"draft", c"file").unwrap();
        // The second copy of the request finds no draft.
        folder.rename(&draft, c"draft", c"file").unwrap();
        assert!(folder.rename(&other, c"draft", c"file").is_err());
    }
}
