//! What the operator changes while the relay runs: its peers, and what it blocks.
//!
//! A change takes effect at once, and is then written to the state folder. So it holds even while
//! the disk is failing, which is no time to be stuck with an abusive neighbour.

mod block;
mod blocklist;
mod roster;

pub use self::block::{Block, BlockSyntax, Target};
use self::blocklist::Blocklist;
use self::roster::Roster;
use super::extension::Turn;
use super::state::{Kind, Saved};
use crate::os::endpoint::Endpoint;
use crate::os::error::{Error, Result};

/// One change that the operator asks for.
pub enum Order {
    AddPeer(Endpoint),
    RemovePeer(Endpoint),
    Block(Target),
    Unblock(Target),
}

/// The operator's lists.
#[derive(Default)]
pub struct Steering {
    roster: Roster,
    blocklist: Blocklist,
}

impl Steering {
    /// At start, puts the saved blocks in force, and then adds the saved and `configured` peers.
    pub fn restore(&mut self, configured: &[Endpoint], turn: &mut Turn<'_, '_>) -> Result<()> {
        self.blocklist.restore(turn)?;
        self.roster.restore(turn)?;
        self.configure(configured, turn)
    }

    /// Replaces the peers that the configuration names.
    pub fn configure(&mut self, peers: &[Endpoint], turn: &mut Turn<'_, '_>) -> Result<()> {
        self.roster.configure(peers, turn)
    }

    /// Carries `order` out, and returns the file that is being written for it. This may allocate.
    pub fn apply(&mut self, order: Order, turn: &mut Turn<'_, '_>) -> Result<&'static Kind> {
        if turn.store.is_closing() {
            return Err(Error::new("the node is stopping"));
        }
        let file = match order {
            Order::AddPeer(peer) => self.roster.add(peer, turn).map(|()| self.roster.kind()),
            Order::RemovePeer(peer) => self.roster.remove(&peer, turn).map(|()| self.roster.kind()),
            Order::Block(target) => {
                let block =
                    self.blocklist.find(target, turn.node.wall().iter().map(|it| it.id()))?;
                self.blocklist.add(block, turn).map(|()| self.blocklist.kind())
            }
            Order::Unblock(target) => {
                let block = self.blocklist.find(target, std::iter::empty())?;
                self.blocklist.remove(block, turn).map(|()| self.blocklist.kind())
            }
        }?;
        turn.store.save_soon(file);
        Ok(file)
    }

    /// What is blocked, oldest first.
    pub fn blocks(&self) -> &[Block] {
        self.blocklist.blocks()
    }

    /// The two lists, for the store.
    pub fn files(&self) -> [&dyn Saved; 2] {
        [&self.roster, &self.blocklist]
    }
}
