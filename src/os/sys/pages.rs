//! Buffers that cost no memory until they are written.

use std::ops::{Deref, DerefMut};
use std::{io, ptr, slice};

use rustix::mm::{self, MapFlags, ProtFlags};

/// Zeroed bytes straight from the kernel. The heap would write the zeros itself, and so make
/// every page resident.
#[derive(Debug)]
pub struct Pages {
    start: *mut u8,
    len: usize,
}

impl Pages {
    /// `len` zeroed bytes; at least one.
    pub fn new(len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no existing mapping is replaced.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE) }?;
        Ok(Self { start: start.cast(), len })
    }
}

// SAFETY: the mapping has one owner, like a `Box<[u8]>`.
unsafe impl Send for Pages {}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `len` initialised bytes are mapped at `start` until `self` is dropped.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it outlives `self`.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}

/// Fills memory with zeros, and leaves only its two ends resident: the whole pages between them
/// are replaced with fresh ones from the kernel.
///
/// # Safety
///
/// The caller must own the `len` bytes at `start`, and must not use them after an error.
pub(super) unsafe fn zero_lazily(start: *mut u8, len: usize) -> io::Result<()> {
    let page = page_size();
    let head = (start.addr().next_multiple_of(page) - start.addr()).min(len);
    let tail = (len - head) % page;
    let (access, fixed) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::FIXED);
    // SAFETY: the three parts lie within the caller's bytes, so no other data is in these pages.
    unsafe {
        start.write_bytes(0, head);
        start.add(len - tail).write_bytes(0, tail);
        if head + tail < len {
            mm::mmap_anonymous(start.add(head).cast(), len - head - tail, access, fixed)?;
        }
    }
    Ok(())
}

fn page_size() -> usize {
    // SAFETY: the call takes no pointer, and every system has this value.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeroing_lazily_clears_exactly_the_bytes_asked_for() {
        let page = page_size();
        for start in [0, 1, page - 1] {
            for len in [0, 1, page - 1, page, page + 2, 3 * page] {
                let mut bytes = Pages::new(5 * page).unwrap();
                bytes.fill(0xff);
                // SAFETY: the bytes lie within the mapping.
                unsafe { zero_lazily(bytes.as_mut_ptr().add(start), len) }.unwrap();
                let zeros = (0..bytes.len()).filter(|&at| bytes[at] == 0);
                assert!(zeros.eq(start..start + len), "{len} bytes from {start}");
            }
        }
    }
}
