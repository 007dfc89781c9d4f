//! The system calls that no safe crate makes for us. All of the package's `unsafe` is here.

#![allow(unsafe_code)]

mod envelope;
pub mod load;
pub mod lock;
#[cfg(target_os = "linux")]
pub(crate) mod mmsg;
mod pages;
mod storage;

pub use envelope::{BATCH, Envelope};
pub use pages::Pages;

/// The time on a clock that never goes back, and that runs on while the machine is suspended.
pub fn time_since_boot() -> std::time::Duration {
    #[cfg(target_os = "linux")]
    let clock = libc::CLOCK_BOOTTIME;
    #[cfg(not(target_os = "linux"))]
    let clock = libc::CLOCK_MONOTONIC;
    // SAFETY: all zeros is a time, and the call writes only that structure.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Whether the kernel says that its date follows a time server. It is not asked under a filter of
/// system calls, which may punish adjtimex(2) by killing the process.
pub fn is_clock_synchronised() -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: all zeros is a request that changes nothing, and the call writes only that structure.
    return unsafe {
        libc::prctl(libc::PR_GET_SECCOMP) == 0
            && (0..libc::TIME_ERROR).contains(&libc::adjtimex(&mut std::mem::zeroed()))
    };
    #[cfg(not(target_os = "linux"))]
    false
}

/// The index of the network interface called `name`, if there is one now.
pub fn interface_index(name: &str) -> Option<u32> {
    let mut terminated = [0; libc::IF_NAMESIZE];
    let room = terminated.get_mut(..name.len()).filter(|room| room.len() < libc::IF_NAMESIZE)?;
    room.copy_from_slice(name.as_bytes());
    // SAFETY: the last byte of `terminated` is still NUL.
    let index = unsafe { libc::if_nametoindex(terminated.as_ptr().cast()) };
    (index != 0).then_some(index)
}

/// Turns off what trades memory for speed in big programs. With huge pages, the first entry
/// written to a table would make 2 MiB of unused capacity resident.
pub fn keep_memory_small() {
    // A kernel that refuses has no huge pages to avoid.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    // SAFETY: the call takes no pointer. It stops glibc from giving each thread its own heap.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// Keeps other processes of the same user out of our memory, and out of the files that we can see
/// through /proc/PID/root and /proc/PID/fd. It also means that there is no core dump.
pub fn forbid_inspection() {
    // It fails only under a filter of system calls, which is no reason not to run.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}

/// Makes a write past `ulimit -f` fail like one to a full disk, rather than kill the process.
pub fn survive_file_size_limit() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Whether the process ignores `signal`, as `nohup` makes it ignore SIGHUP.
pub fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and without a new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// The credentials of the process at the other end of a Unix socket. Its pid is 0 if it is outside
/// our PID namespace.
#[cfg(target_os = "linux")]
pub fn peer_credentials(socket: &std::os::unix::net::UnixStream) -> Option<libc::ucred> {
    let mut credentials = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&credentials) as libc::socklen_t;
    let (fd, to) = (std::os::fd::AsRawFd::as_raw_fd(socket), (&raw mut credentials).cast());
    // SAFETY: the call writes at most `len` bytes, and any bytes are a valid `ucred`.
    let result = unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, to, &mut len) };
    (result == 0).then_some(credentials)
}

/// The C library's words for an error number.
pub fn describe_error(code: i32, buffer: &mut [u8]) -> &str {
    // SAFETY: the call writes at most `buffer.len()` bytes.
    unsafe { libc::strerror_r(code, buffer.as_mut_ptr().cast(), buffer.len()) };
    let text = std::ffi::CStr::from_bytes_until_nul(buffer).ok();
    text.and_then(|text| text.to_str().ok()).unwrap_or("unknown error")
}
