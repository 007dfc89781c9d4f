//! A node's storage on the heap, made without a copy on the stack.

use std::alloc::{self, Layout};
use std::mem;

use super::pages::zero_lazily;
use crate::node::Storage;

impl<const N: usize> Storage<N> {
    /// Empty storage on the heap. It needs the `std` feature.
    ///
    /// Use it for all but small capacities: `Box::new(Storage::new())` first builds the value on
    /// the stack, which megabytes overflow. Unused capacity takes no resident memory.
    ///
    /// ```
    /// # use dazibao::{Instant, node::{Config, Node, Storage}, wire::NodeId};
    /// # let config = Config::new(NodeId([1; 8]), [1; 32]);
    /// let mut storage = Storage::<16_384>::boxed();
    /// let node = Node::new(&mut storage, config, Instant::ZERO);
    /// assert_eq!(node.wall().capacity(), 16_384);
    /// ```
    pub fn boxed() -> Box<Self> {
        const {
            // This checks the range of `N`.
            mem::forget(Self::new());
        }
        let layout = Layout::new::<Self>();
        // Not `alloc_zeroed`, because some allocators write its zeros to every page.
        // SAFETY: the size is not zero, since every table has a length.
        let block = unsafe { alloc::alloc(layout) };
        // SAFETY: the block has that size, and nothing else refers to it.
        if block.is_null() || unsafe { zero_lazily(block, layout.size()) }.is_err() {
            alloc::handle_alloc_error(layout);
        }
        // SAFETY: the global allocator gave the block for this type. A storage is made of
        // heapless vectors, and one of those that is all zeros is empty.
        unsafe { Box::from_raw(block.cast()) }
    }
}

// SAFETY: this runs only in the compiler, which refuses it if a field may not be zero.
const _: Storage<1> = unsafe { mem::zeroed() };

#[cfg(test)]
mod tests {
    use crate::Instant;
    use crate::node::{Config, MAX_ENTRIES, Node, Storage};
    use crate::wire::{NodeId, Seqno};

    #[test]
    fn the_largest_storage_is_made_and_used_on_a_small_stack() {
        let thread = std::thread::Builder::new().stack_size(256 * 1024).spawn(|| {
            let mut storage = Storage::<MAX_ENTRIES>::boxed();
            let config = Config::new(NodeId([1; 8]), [1; 32]);
            let mut node = Node::new(&mut storage, config, Instant::ZERO);
            node.restore(NodeId([2; 8]), Seqno(1), b"kept", Instant::ZERO).unwrap();
            (node.wall().len(), node.neighbours().count())
        });
        assert_eq!(thread.unwrap().join().unwrap(), (2, 0));
    }
}
