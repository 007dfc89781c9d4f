//! The datagrams of a private wall, as `docs/transport.md` lays them out.

use super::keys::{Key, KeyIndex, Keys};
use super::primitives::{TAG, are_equal, prefix};
use crate::wire::MAX_DATAGRAM;

/// The first byte of a Data message. Like those of [`Kind`], it is not the first byte of an open
/// Dazibao packet, of a DHT message or of STUN, so that all can share a socket.
const DATA: u8 = 0xe0;

/// The first byte of a Data message that bears a [`Check`].
const CHECKED_DATA: u8 = 0xe6;

/// The first byte of a [`Reset`].
const RESET: u8 = 0xe7;

/// The bit in the first byte of a Cookie's body by which the responder says that it sends Resets.
const RESETS: u8 = 1;

/// A Data message's type and counter.
const DATA_HEADER: usize = 1 + 8;

/// The longest packet that fits a datagram once it is encrypted. Give it to the node as
/// [`Config::max_datagram`](crate::node::Config::max_datagram).
pub const MAX_PACKET: usize = MAX_DATAGRAM - OVERHEAD;

/// The bytes that encryption adds to a packet.
pub const OVERHEAD: usize = DATA_HEADER + TAG;

/// A value by which one side of a handshake knows that the other's message is fresh.
pub(super) type Token = [u8; 24];

/// Shows that a Data message is a member's, to a node that lacks the session. It takes the place of
/// the counter's upper half. It is short because a lucky guess earns no more than one Reset.
type Check = [u8; 4];

/// Either Noise message: an ephemeral public key, and the tag of an empty payload.
pub(super) type Body = [u8; 32 + TAG];

pub(super) type Buffer = [u8; MAX_DATAGRAM];

/// The handshake's messages, in the order in which they are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// To a multicast group: asks those who hear it to send a Hello.
    Beacon = 0xe1,
    /// Asks for a cookie.
    Hello,
    /// Gives one, and leaves no state at the responder.
    Cookie,
    /// Returns the cookie with the first Noise message.
    Initiation,
    /// The second Noise message.
    Response,
}

/// A handshake message. Fields that its kind does not use are zeros, so that all have one length,
/// and none draws more bytes than it had.
#[derive(Clone, Copy)]
pub(super) struct Handshake {
    pub kind: Kind,
    /// The key that authenticates it.
    pub key: KeyIndex,
    /// The initiator's token.
    pub nonce: Token,
    /// The responder's token.
    pub cookie: Token,
    pub body: Body,
}

impl Handshake {
    pub fn new(kind: Kind, key: KeyIndex, nonce: Token) -> Self {
        Self { kind, key, nonce, cookie: [0; size_of::<Token>()], body: [0; size_of::<Body>()] }
    }

    /// The Cookie that answers this Hello.
    pub fn answer_with(&self, cookie: Token) -> Self {
        Self { cookie, body: prefix(&[RESETS]), ..Self::new(Kind::Cookie, self.key, self.nonce) }
    }

    /// Whether the sender of this Cookie answers Checked Data that it cannot read with a Reset.
    pub fn promises_resets(&self) -> bool {
        let [flags, ..] = self.body;
        flags & RESETS != 0
    }

    /// `None` unless `datagram` is a handshake message made with one of `keys`.
    pub fn read(datagram: &[u8], keys: &Keys) -> Option<Self> {
        use Kind::*;
        let (covered, mac) = datagram.split_last_chunk::<TAG>()?;
        let (&first, fields) = covered.split_first()?;
        let (&nonce, fields) = fields.split_first_chunk()?;
        let (&cookie, fields) = fields.split_first_chunk()?;
        let body = fields.try_into().ok()?;
        let kinds = [Beacon, Hello, Cookie, Initiation, Response];
        let kind = kinds.into_iter().find(|&kind| kind as u8 == first)?;
        let key = keys.find(|key: &Key| are_equal(&key.mac().tag(&[covered]), mac))?;
        Some(Self { kind, key, nonce, cookie, body })
    }

    /// Returns the length.
    pub fn write(&self, keys: &Keys, buffer: &mut Buffer) -> Option<usize> {
        let fields: [&[u8]; 4] = [&[self.kind as u8], &self.nonce, &self.cookie, &self.body];
        Some(write_with_mac(&fields, keys.get(self.key)?, buffer))
    }
}

/// Returns the length.
fn write_with_mac(fields: &[&[u8]], key: &Key, buffer: &mut Buffer) -> usize {
    let mac = key.mac().tag(fields);
    let bytes = fields.iter().copied().flatten().chain(&mac);
    buffer.iter_mut().zip(bytes).map(|(to, from)| *to = *from).count()
}

/// Tells a member that we lack the session of its Data message. It is no longer than any of those.
pub(super) struct Reset {
    /// That message's.
    pub counter: u64,
}

impl Reset {
    /// `None` unless `datagram` is a Reset made with one of `keys`.
    pub fn read(datagram: &[u8], keys: &Keys) -> Option<Self> {
        let (covered @ &[RESET, ref counter @ ..], mac) =
            datagram.split_first_chunk::<DATA_HEADER>()?
        else {
            return None;
        };
        let mac: &[u8; TAG] = mac.try_into().ok()?;
        keys.find(|key| are_equal(&key.mac().tag(&[covered]), mac))?;
        Some(Self { counter: u64::from_be_bytes(*counter) })
    }

    /// Returns the length.
    pub fn write(&self, key: &Key, buffer: &mut Buffer) -> usize {
        write_with_mac(&[&[RESET], &self.counter.to_be_bytes()], key, buffer)
    }
}

/// An encrypted packet, or a keepalive if it is empty.
pub(super) struct Data<'a> {
    pub counter: u64,
    /// The key of its check, if it bears one.
    pub checked_by: Option<KeyIndex>,
    pub text: &'a [u8],
    pub tag: [u8; TAG],
}

impl<'a> Data<'a> {
    /// `None` unless `datagram` is a Data message whose check, if any, was made with one of `keys`.
    pub fn read(datagram: &'a [u8], keys: &Keys) -> Option<Self> {
        let (&[kind, ref number @ ..], rest) = datagram.split_first_chunk::<DATA_HEADER>()?;
        let (text, &tag) = rest.split_last_chunk().filter(|(text, _)| text.len() <= MAX_PACKET)?;
        let data = Self { counter: u64::from_be_bytes(*number), checked_by: None, text, tag };
        match kind {
            DATA => Some(data),
            CHECKED_DATA => {
                let counter = data.counter as u32;
                let claimed: Check = prefix(number);
                let key = keys.find(|key| are_equal(&check(key, counter, text, &tag), &claimed))?;
                Some(Self { counter: counter.into(), checked_by: Some(key), ..data })
            }
            _ => None,
        }
    }

    /// What the tag covers besides the text, so that nobody can strip a check.
    pub fn associated_data(is_checked: bool) -> &'static [u8] {
        if is_checked { &[CHECKED_DATA] } else { &[] }
    }

    /// Turns the packet in the first `len` bytes of `buffer` into a message, and returns its
    /// length. `encrypt` is given the associated data, works in place, and returns the tag.
    pub fn write(
        counter: u64,
        checked_by: Option<&Key>,
        buffer: &mut Buffer,
        len: usize,
        encrypt: impl FnOnce(&[u8], &mut [u8]) -> Option<[u8; TAG]>,
    ) -> Option<usize> {
        let message = buffer.get_mut(..len.checked_add(OVERHEAD)?)?;
        message.copy_within(..len, DATA_HEADER);
        let ([kind, number @ ..], rest) = message.split_first_chunk_mut::<DATA_HEADER>()?;
        let (text, tag) = rest.split_last_chunk_mut()?;
        let checked = checked_by.zip(u32::try_from(counter).ok());
        *tag = encrypt(Self::associated_data(checked.is_some()), text)?;
        *kind = DATA;
        *number = counter.to_be_bytes();
        if let Some((key, counter)) = checked {
            *kind = CHECKED_DATA;
            *number.first_chunk_mut()? = check(key, counter, text, tag);
        }
        Some(message.len())
    }
}

fn check(key: &Key, counter: u32, text: &[u8], tag: &[u8; TAG]) -> Check {
    prefix(&key.mac().tag(&[&[CHECKED_DATA], &counter.to_be_bytes(), text, tag]))
}
