//! What can be wrong with a packet (section 4.4).

use core::fmt;

use super::{MAX_DATA, MAX_DATAGRAM};

/// Why a packet, or one TLV of it, cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The datagram is shorter than a header.
    ShortHeader,
    /// The datagram is longer than [`MAX_DATAGRAM`].
    LongDatagram,
    /// The first byte is not 95.
    Magic,
    /// The second byte is not 1.
    Version,
    /// The body runs past the end of the datagram.
    BodyOverflow,
    /// A TLV runs past the end of the body.
    TlvOverflow,
    /// A TLV is too short for its type.
    ShortTlv,
    /// A Node State holds more than [`MAX_DATA`] bytes of data.
    LongData,
    /// A Node State's hash is not the hash of its contents. The node checks this, not the parser.
    WrongHash,
    /// A field of a TLV holds a value that its type does not allow.
    BadField,
}

impl Error {
    pub(crate) const fn as_str(self) -> &'static str {
        const { assert!(MAX_DATAGRAM == 1024 && MAX_DATA == 192) };
        match self {
            Self::ShortHeader => "the datagram is shorter than the 4-byte header",
            Self::LongDatagram => "the datagram is longer than 1024 bytes",
            Self::Magic => "the magic is not 95",
            Self::Version => "the version is not 1",
            Self::BodyOverflow => "the body runs past the end of the datagram",
            Self::TlvOverflow => "a TLV runs past the end of the body",
            Self::ShortTlv => "a TLV is too short for its type",
            Self::LongData => "a Node State holds more than 192 bytes of data",
            Self::WrongHash => "a Node State's hash does not match its contents",
            Self::BadField => "a field of a TLV is out of range",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl core::error::Error for Error {}
