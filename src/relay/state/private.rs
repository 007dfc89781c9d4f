//! The `private` file, which keeps a private wall from being served to the world by mistake.
//!
//! Only its presence counts, so no damage to it can open the wall.

use std::io::ErrorKind;
use std::path::Path;

use super::folder::Folder;
use super::format::{Kind, MAX_RECORD, Records};
use crate::os::error::{Context, Error, Result};
use crate::os::sys::Pages;

static FILE: Kind = Kind { name: c"private", version: 1 };

/// Marks the folder of a node that has a key, and refuses a marked folder to one that has none.
/// A disk that cannot take the mark does not stop the node, since it is then given nothing else.
pub fn guard_privacy(folder: &mut Folder, has_key: bool) -> Result<()> {
    let path = folder.path(&FILE);
    let is_marked = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        result => result.map(|_| true).context(format_args!("cannot read {}", path.display()))?,
    };
    match (is_marked, has_key) {
        (true, false) => Err(Error::new(format_args!(
            "this state folder holds a private wall: give --key-file, or delete {} to open the \
             wall to everyone",
            path.display()
        ))),
        (_, true) => mark(folder),
        (false, false) => Ok(()),
    }
}

/// Whether `folder` can be seen to hold a private wall.
pub fn is_private(folder: &Path) -> bool {
    folder.join(FILE.label()).symlink_metadata().is_ok()
}

fn mark(folder: &mut Folder) -> Result<()> {
    let mut records = Records::new(Pages::new(MAX_RECORD).map_err(Error::new)?);
    records.begin(&FILE);
    records.end();
    folder.keep_marked(&FILE, records.bytes());
    Ok(())
}
