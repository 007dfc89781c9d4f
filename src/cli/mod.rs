//! What the commands of both programs share, and no relay needs: reading the command line and text
//! files, and a tool's way to one node.

// Unlike protocol code, this layer may index its own buffers and state its own invariants.
#![allow(clippy::expect_used, clippy::indexing_slicing)]

pub mod arguments;
pub mod socket;
pub mod text_file;
pub mod tunnel;
