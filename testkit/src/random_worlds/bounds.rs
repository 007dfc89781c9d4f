//! The bounds of docs/security.md, which hold at every moment, and the record of a node's packets
//! from which they and its periodic duties are judged.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use dazibao::Instant;
use dazibao::base::bucket::{Bucket, Rate};
use dazibao::node::WORK_LIMIT;
use dazibao::wire::{self, MAX_DATAGRAM, Tlv, extension, size};

use super::addresses::GROUP;
use super::failure::Property;
use crate::world::has_filler;

/// The bytes that one Neighbour TLV may cause to be sent to the address that it names.
const GREETING: usize = 60;

/// The bytes that an unproven address may be sent for each that came in its name.
const AMPLIFICATION: usize = 3;

/// The bytes of Node States and Node Hashes to all neighbours together. The last datagram may
/// overdraw the burst.
const PACE: Rate = Rate::per_second(110_000, 2 * 16_384 + MAX_DATAGRAM as u32);

const WORK: Rate = Rate::per_second(WORK_LIMIT.0, WORK_LIMIT.1 as u32);

/// What one node has sent and received since it started, inside any encryption.
pub struct Ledger {
    /// Without the interface, which a Neighbour TLV does not carry.
    accounts: BTreeMap<(IpAddr, u16), Account>,
    /// When it last sent a Neighbour Request.
    pub asked_at: Instant,
    /// The hints that all its announcements have had since this was last set to all ones.
    pub steady_hints: u16,
    /// A bound that it has broken, and how.
    pub breach: Option<(Property, String)>,
    pace: Bucket,
    work: Bucket,
    entries_read: u64,
}

#[derive(Default)]
struct Account {
    /// Whether the node was given the address, or has heard from it.
    is_known: bool,
    times_named: usize,
    bytes_sent: usize,
    challenged_at: Option<Instant>,
}

impl Ledger {
    pub fn new(given: &[SocketAddr]) -> Self {
        let accounts = BTreeMap::new();
        let mut ledger = Self {
            accounts,
            asked_at: Instant::MIN,
            steady_hints: 0,
            breach: None,
            pace: Bucket::FULL,
            work: Bucket::FULL,
            entries_read: 0,
        };
        given.iter().chain([&GROUP]).for_each(|&address| ledger.account(address).is_known = true);
        ledger
    }

    fn account(&mut self, address: SocketAddr) -> &mut Account {
        self.accounts.entry((address.ip(), address.port())).or_default()
    }

    pub fn challenged_at(&self, address: SocketAddr) -> Option<Instant> {
        self.accounts.get(&(address.ip(), address.port()))?.challenged_at
    }

    /// Takes the node's count of the entries that it has read.
    pub fn on_work(&mut self, now: Instant, entries_read: u64) {
        let added = entries_read - std::mem::replace(&mut self.entries_read, entries_read);
        if added > 0 && (added > WORK_LIMIT.1 || !spend(&mut self.work, WORK, now, added as u32)) {
            self.breach = Some((Property::Work, "read more entries than its bound".into()));
        }
    }

    pub fn on_received(&mut self, from: SocketAddr, packet: &[u8]) {
        self.account(from).is_known = true;
        for tlv in wire::parse(packet).into_iter().flatten().flatten() {
            if let Tlv::Neighbour(named) = tlv {
                self.account(named).times_named += 1;
            }
        }
    }

    pub fn on_sent(&mut self, now: Instant, to: SocketAddr, packet: &[u8]) {
        let mut paced = 0;
        for tlv in wire::parse(packet).expect("a packet") {
            match tlv.expect("a TLV") {
                Tlv::NeighbourRequest => self.asked_at = now,
                Tlv::NodeHash(summary) if summary.hash.0 == *[summary.id.0; 2].as_flattened() => {
                    self.account(to).challenged_at = Some(now);
                }
                Tlv::NodeHash(_) => paced += size::NODE_HASH,
                Tlv::NodeState(_, data) => paced += size::NODE_HASH + data.len(),
                Tlv::NodeStateRequest(id) if extension::is_announcement(id) => {
                    self.steady_hints &= u16::from_be_bytes([id.0[2], id.0[3]]);
                }
                _ => {}
            }
        }
        if !spend(&mut self.pace, PACE, now, paced as u32) {
            self.breach =
                Some((Property::Pace, "sent entries faster than the default pace".into()));
        }
        let account = self.account(to);
        account.bytes_sent += packet.len();
        let Account { is_known, times_named, bytes_sent, .. } = *account;
        if !is_known && bytes_sent > GREETING * times_named {
            let how = format!("sent {bytes_sent} bytes to {to}, named {times_named} times");
            self.breach = Some((Property::Greetings, how));
        }
    }
}

/// Returns whether `bucket` had the tokens.
fn spend(bucket: &mut Bucket, rate: Rate, now: Instant, tokens: u32) -> bool {
    let had_them = bucket.ready_at(rate, tokens) <= now;
    bucket.spend(rate, now, tokens);
    had_them
}

/// The bytes that a node may still send to a forged address.
#[derive(Default)]
pub struct Credit(usize);

impl Credit {
    pub fn earn(&mut self, bytes: usize, entered_the_table: bool) {
        self.0 += AMPLIFICATION * bytes + if entered_the_table { MAX_DATAGRAM } else { 0 };
    }

    /// Returns whether there was enough.
    pub fn spend(&mut self, bytes: usize) -> bool {
        self.0.checked_sub(bytes).map(|left| self.0 = left).is_some()
    }
}

/// What a datagram has that makes some implementation drop it, or exit.
pub fn upsets_base_peers(datagram: &[u8]) -> Option<&'static str> {
    let tlvs = Vec::from_iter(wire::parse(datagram).expect("a packet").flatten());
    match datagram.len() {
        6 => Some("a body of two bytes"),
        MAX_DATAGRAM.. => Some("1024 bytes"),
        _ if has_filler(&tlvs) => Some("filler"),
        _ => tlvs.iter().find_map(|tlv| match tlv {
            Tlv::Pad1 | Tlv::PadN(_) => Some("padding"),
            Tlv::Warning(_) => Some("a Warning"),
            Tlv::Unknown(..) => Some("an unknown TLV"),
            _ => None,
        }),
    }
}
