//! One Noise handshake, and the pair of keys that it leaves.

use noise_protocol::HandshakeState;
use noise_protocol::patterns::noise_nn_psk0;

use super::keys::{Key, KeyIndex, Keys};
use super::message::{Body, Buffer, Data, Handshake, Kind, Reset};
use super::primitives::{ChaChaPoly, Secret, Sha256, X25519, prefix};
use super::window::ReplayWindow;
use crate::Instant;

/// Begins the prologue, so that another version or protocol cannot share a handshake with this.
const VERSION: &[u8] = b"dazibao transport 1";

/// `Noise_NNpsk0_25519_ChaChaPoly_SHA256`.
type Noise = HandshakeState<X25519, ChaChaPoly, Sha256>;

/// The keys and counters of one completed handshake.
pub(super) struct Session {
    /// The shared key that it was made with.
    pub key: KeyIndex,
    /// When it was made, or last brought a fresh message.
    pub heard_at: Instant,
    /// Whether the peer sends and understands Resets. If not, it needs keepalives instead.
    pub peer_resets: bool,
    sending: ChaChaPoly,
    next_counter: u64,
    /// The lowest counter that a Reset may name.
    reset_from: u32,
    receiving: ChaChaPoly,
    window: ReplayWindow,
}

/// What a session makes of a Data message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Fresh,
    /// It is genuine, but was seen before or is too old to tell.
    Replayed,
    /// It was altered, or belongs to another session.
    Foreign,
}

/// The first Noise message, in answer to a Cookie.
pub(super) fn initiate(cookie: &Handshake, keys: &Keys, ephemeral: &Secret) -> Option<Handshake> {
    let body = write(&mut start(cookie, keys, true, ephemeral)?)?;
    Some(Handshake { kind: Kind::Initiation, body, ..*cookie })
}

impl Session {
    /// The responder's session, and the Response that gives the initiator its own.
    pub fn respond(
        now: Instant,
        initiation: &Handshake,
        keys: &Keys,
        ephemeral: &Secret,
    ) -> Option<(Self, Handshake)> {
        let mut noise = start(initiation, keys, false, ephemeral)?;
        noise.read_message(&initiation.body, &mut []).ok()?;
        let response = Handshake { kind: Kind::Response, body: write(&mut noise)?, ..*initiation };
        Some((Self::new(now, initiation.key, &noise), response))
    }

    /// The initiator's session. The first message is worked out again from `ephemeral`, which is
    /// a tenth of the memory that keeping the handshake's state would take.
    pub fn finish(
        now: Instant,
        response: &Handshake,
        keys: &Keys,
        ephemeral: &Secret,
    ) -> Option<Self> {
        let mut noise = start(response, keys, true, ephemeral)?;
        write(&mut noise)?;
        noise.read_message(&response.body, &mut []).ok()?;
        Some(Self::new(now, response.key, &noise))
    }

    fn new(now: Instant, key: KeyIndex, noise: &Noise) -> Self {
        let (first, second) = noise.get_ciphers();
        let (sending, receiving) =
            if noise.get_is_initiator() { (first, second) } else { (second, first) };
        // A random first counter keeps the Resets of other sessions from fitting this one.
        let first_counter = u32::from_be_bytes(prefix(noise.get_hash())) >> 2;
        Self {
            key,
            heard_at: now,
            peer_resets: false,
            sending: ChaChaPoly::new(&sending.extract().0),
            next_counter: first_counter.into(),
            reset_from: first_counter,
            receiving: ChaChaPoly::new(&receiving.extract().0),
            window: ReplayWindow::new(),
        }
    }

    /// Turns the packet in the first `len` bytes of `buffer` into a Data message, and returns its
    /// length.
    pub fn seal(
        &mut self,
        checked_by: Option<&Key>,
        buffer: &mut Buffer,
        len: usize,
    ) -> Option<usize> {
        let counter = self.next_counter;
        self.next_counter = counter.checked_add(1)?;
        let encrypt = |ad: &[u8], text: &mut [u8]| self.sending.seal(counter, ad, text);
        Data::write(counter, checked_by, buffer, len, encrypt)
    }

    /// Whether `reset` is about a message that we have sent since the last one that was.
    pub fn accept(&mut self, reset: &Reset) -> bool {
        let is_fresh = (self.reset_from.into()..self.next_counter).contains(&reset.counter);
        if is_fresh {
            self.reset_from = self.next_counter.try_into().unwrap_or(u32::MAX);
        }
        is_fresh
    }

    /// `text` is a copy of the message's. Unless the message is foreign, it is decrypted.
    pub fn open(&mut self, now: Instant, data: &Data<'_>, text: &mut [u8]) -> Verdict {
        let is_checked = data.checked_by.is_some();
        if !self.receiving.open(data.counter, Data::associated_data(is_checked), text, data.tag) {
            Verdict::Foreign
        } else if self.window.accept(data.counter) {
            self.heard_at = now;
            self.peer_resets |= is_checked;
            Verdict::Fresh
        } else {
            Verdict::Replayed
        }
    }
}

fn start(message: &Handshake, keys: &Keys, initiator: bool, ephemeral: &Secret) -> Option<Noise> {
    let mut prologue = heapless::Vec::<u8, 80>::new();
    for part in [VERSION, &message.nonce, &message.cookie] {
        prologue.extend_from_slice(part).ok()?;
    }
    // The other side's token goes into our ephemeral key. So even a device that starts twice with
    // one seed makes other keys the second time, as long as its peer does not repeat itself too.
    let ephemeral = ephemeral.hmac(&[&prologue]);
    let mut noise =
        Noise::new(noise_nn_psk0(), initiator, prologue, None, Some(ephemeral), None, None);
    noise.push_psk(&keys.get(message.key)?.psk().0);
    Some(noise)
}

fn write(noise: &mut Noise) -> Option<Body> {
    let mut body = [0; size_of::<Body>()];
    noise.write_message(&[], &mut body).ok().map(|()| body)
}
