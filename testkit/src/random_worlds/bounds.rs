//! The bounds of docs/security.md, which hold at every moment, and the record of a node's packets
//! from which they and its periodic duties are judged.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use dazibao::Instant;
use dazibao::wire::{self, MAX_DATAGRAM, Tlv, extension};

use super::addresses::GROUP;
use crate::world::has_filler;

/// The bytes that one Neighbour TLV may cause to be sent to the address that it names.
const GREETING: usize = 60;

/// The bytes that an unproven address may be sent for each that came in its name.
const AMPLIFICATION: usize = 3;

/// What one node has sent and received since it started, inside any encryption.
pub struct Ledger {
    /// Without the interface, which a Neighbour TLV does not carry.
    accounts: BTreeMap<(IpAddr, u16), Account>,
    /// When it last sent a Neighbour Request.
    pub asked_at: Instant,
    /// The hints that all its announcements have had since this was last set to all ones.
    pub steady_hints: u16,
    /// How it has broken the bound on greetings.
    pub breach: Option<String>,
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
        let mut ledger = Self { accounts, asked_at: Instant::MIN, steady_hints: 0, breach: None };
        given.iter().chain([&GROUP]).for_each(|&address| ledger.account(address).is_known = true);
        ledger
    }

    fn account(&mut self, address: SocketAddr) -> &mut Account {
        self.accounts.entry((address.ip(), address.port())).or_default()
    }

    pub fn challenged_at(&self, address: SocketAddr) -> Option<Instant> {
        self.accounts.get(&(address.ip(), address.port()))?.challenged_at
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
        for tlv in wire::parse(packet).expect("a packet") {
            match tlv.expect("a TLV") {
                Tlv::NeighbourRequest => self.asked_at = now,
                Tlv::NodeHash(summary) if summary.hash.0 == *[summary.id.0; 2].as_flattened() => {
                    self.account(to).challenged_at = Some(now);
                }
                Tlv::NodeStateRequest(id) if extension::is_announcement(id) => {
                    self.steady_hints &= u16::from_be_bytes([id.0[2], id.0[3]]);
                }
                _ => {}
            }
        }
        let account = self.account(to);
        account.bytes_sent += packet.len();
        let Account { is_known, times_named, bytes_sent, .. } = *account;
        if !is_known && bytes_sent > GREETING * times_named {
            self.breach =
                Some(format!("sent {bytes_sent} bytes to {to}, named {times_named} times"));
        }
    }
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
