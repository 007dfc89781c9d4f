//! What dist/ ships: the man page, the systemd units, the Debian package and the release files.

mod man;
#[cfg(target_os = "linux")]
mod package;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod release;

const DIST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/dist");
