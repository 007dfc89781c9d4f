//! Record locks on whole files: see fcntl(2). Unlike flock(2) on a folder, they reach an NFS server,
//! and can be tested without being taken.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

// Linux's belong to the open file. Elsewhere they belong to the process.
#[cfg(not(target_os = "linux"))]
use libc::{F_GETLK as GET, F_SETLK as SET, flock as Lock};
#[cfg(target_os = "linux")]
use libc::{F_OFD_GETLK as GET, F_OFD_SETLK as SET, flock64 as Lock};

// For these commands a 32-bit kernel reads and writes 64-bit offsets too. glibc before 2.28 gives
// it our structure as it is. Later ones convert from 32 bits, and find the same kind and zeros.
const _: () = assert!(size_of::<Lock>() >= 2 * size_of::<i64>() + 2 * size_of::<i32>());

/// Locks a file that is open for writing, until it is closed. Returns false if another has a lock.
pub fn try_exclusive(file: impl AsFd) -> io::Result<bool> {
    match control(file, SET, libc::F_WRLCK as _) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        result => result.map(|_| true),
    }
}

/// Takes a shared lock, the only kind that a folder can have, until it is closed.
pub fn shared(file: impl AsFd) -> io::Result<()> {
    control(file, SET, libc::F_RDLCK as _).map(drop)
}

/// Gives up our lock on the file, if we have one.
pub fn release(file: impl AsFd) -> io::Result<()> {
    control(file, SET, libc::F_UNLCK as _).map(drop)
}

/// Whether another has a lock of either kind on the file.
pub fn is_taken(file: impl AsFd) -> bool {
    control(file, GET, libc::F_WRLCK as _).is_ok_and(|kind| kind != libc::F_UNLCK as libc::c_short)
}

fn control(file: impl AsFd, command: i32, kind: libc::c_short) -> io::Result<libc::c_short> {
    // SAFETY: all zeros is a value of this C structure, and stands for the whole file.
    let mut lock: Lock = unsafe { std::mem::zeroed() };
    lock.l_type = kind;
    // SAFETY: both commands take a pointer to that structure.
    match unsafe { libc::fcntl(file.as_fd().as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock.l_type),
    }
}
