//! The ids and addresses that are blocked, and the `blocked` file.
//!
//! The node filters the ids and the socket filters the addresses. This list keeps both informed.

use std::mem::discriminant;
use std::net::IpAddr;

use super::block::{Block, Target};
use crate::node::MAX_NEIGHBOURS;
use crate::os::error::{Context, Error, Result};
use crate::os::prefix::Prefix;
use crate::relay::extension::Turn;
use crate::relay::state::{Kind, Records, Saved};
use crate::wire::NodeId;

static FILE: Kind = Kind { name: c"blocked", version: 1 };

/// The most ids that can be blocked, and the most prefixes.
const MAX_OF_EACH: usize = 256;

#[derive(Default)]
pub struct Blocklist(Vec<Block>);

impl Blocklist {
    pub fn restore(&mut self, turn: &mut Turn<'_, '_>) -> Result<()> {
        let mut saved = Vec::new();
        turn.store.load(&FILE, &mut |record| saved.extend(parse(record)))?;
        for block in saved {
            // `--id` may have given the node an id that it had blocked.
            if let Err(error) = self.add(block, turn) {
                log::warn!("{error}");
            }
        }
        Ok(())
    }

    pub fn blocks(&self) -> &[Block] {
        &self.0
    }

    /// What `target` names. The digits of an id are looked for among the blocks, and in `others`.
    pub fn find(&self, target: Target, others: impl Iterator<Item = NodeId>) -> Result<Block> {
        let blocked = self.0.iter().filter_map(|block| block.id());
        match target {
            Target::Whole(block) => Ok(block),
            Target::IdPrefix(prefix) => {
                prefix.find(blocked.chain(others)).map(Block::Id).map_err(Error::new)
            }
        }
    }

    pub fn add(&mut self, block: Block, turn: &mut Turn<'_, '_>) -> Result<()> {
        if self.0.contains(&block) {
            return Ok(());
        }
        let alike = self.0.iter().filter(|other| discriminant(*other) == discriminant(&block));
        if alike.count() == MAX_OF_EACH {
            return Err(Error::new(format_args!(
                "cannot block {block}: there is room for {MAX_OF_EACH} ids and {MAX_OF_EACH} addresses"
            )));
        }
        if let Block::Id(id) = block {
            let had_entry = turn.node.wall().get(id).is_some();
            turn.node.block(id).context(format_args!("cannot block {id}"))?;
            if had_entry {
                turn.store.purge(turn.now);
            }
        }
        self.0.push(block);
        self.filter_addresses(turn);
        Ok(())
    }

    pub fn remove(&mut self, block: Block, turn: &mut Turn<'_, '_>) -> Result<()> {
        let Some(at) = self.0.iter().position(|&other| other == block) else {
            let wider = block.prefix().and_then(|narrow| {
                self.prefixes().find(|it| it.bits() < narrow.bits() && it.contains(narrow.first()))
            });
            return Err(Error::new(match wider {
                Some(wider) => {
                    format!("{block} is part of {wider}, which can only be unblocked whole")
                }
                None => format!("{block} is not blocked"),
            }));
        };
        if let Block::Id(id) = self.0.remove(at) {
            turn.node.unblock(id);
        }
        self.filter_addresses(turn);
        Ok(())
    }

    fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.0.iter().filter_map(|block| block.prefix())
    }

    /// Gives the socket the prefixes, and parts with the neighbours that they hold.
    fn filter_addresses(&self, turn: &mut Turn<'_, '_>) {
        let filter = turn.socket.filter();
        filter.set(self.prefixes());
        let neighbours = turn.node.neighbours().map(|neighbour| neighbour.address);
        for address in heapless::Vec::<_, MAX_NEIGHBOURS>::from_iter(neighbours) {
            if filter.blocks(address) {
                turn.node.remove_peer(address);
            }
        }
        turn.peers.follow_filter(turn.now, turn.node, turn.socket);
    }
}

/// A record is an id, or else a prefix's length and then its address.
fn parse(record: &[u8]) -> Option<Block> {
    if let Ok(id) = record.try_into() {
        return Some(Block::Id(NodeId(id)));
    }
    let (&bits, address) = record.split_first()?;
    let v4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
    let address = v4.or_else(|_| <[u8; 16]>::try_from(address).map(IpAddr::from)).ok()?;
    Prefix::new(address, bits).map(Block::Address)
}

impl Saved for Blocklist {
    fn kind(&self) -> &'static Kind {
        &FILE
    }

    fn write(&self, records: &mut Records) {
        for block in &self.0 {
            match block {
                Block::Id(id) => records.push(&[&id.0]),
                Block::Address(prefix) => match prefix.first() {
                    IpAddr::V4(ip) => records.push(&[&[prefix.bits()], &ip.octets()]),
                    IpAddr::V6(ip) => records.push(&[&[prefix.bits()], &ip.octets()]),
                },
            };
        }
    }
}
