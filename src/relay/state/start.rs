//! From a state folder and the command line to a node as it was left.

use std::time::Duration;

use super::downtime::Downtime;
use super::folder::{Folder, Loaded};
use super::identity::{self, Identity};
use super::{Data, Store, entries};
use crate::Instant;
use crate::base::text::Escaped;
use crate::members::Member;
use crate::node::Node;
use crate::os::error::{Error, Result};
use crate::wire::NodeId;

/// A locked folder whose identity is known.
pub struct Start {
    folder: Folder,
    identity: Identity,
    origin: Origin,
}

/// Where the id comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Saved,
    Given,
    Drawn,
}

impl Start {
    /// Finds the node's id: the one `given`, else the saved one, else a new one. A node whose id
    /// changes takes its post along.
    pub fn read(folder: Folder, given: Option<NodeId>) -> Result<Self> {
        let (identity, origin) = match (Identity::load(&folder)?, given) {
            (Some(saved), Some(given)) if saved.id != given => {
                log::warn!("--id changes this node's id from {} to {given}", saved.id);
                (Identity { id: given, ..saved }, Origin::Given)
            }
            (Some(saved), _) => (saved, Origin::Saved),
            (None, Some(given)) => (Identity::new(given), Origin::Given),
            (None, None) => {
                let bytes = crate::os::seed()?.first_chunk().copied().unwrap_or_default();
                (Identity::new(NodeId(bytes)), Origin::Drawn)
            }
        };
        Ok(Self { folder, identity, origin })
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.identity.id
    }

    /// Puts the saved entries back in a new node, and makes its identity durable. It posts
    /// `message`, unless an earlier start was given the same.
    pub fn restore(
        mut self,
        node: &mut Node,
        now: Instant,
        message: Option<&Data>,
        save_interval: Duration,
    ) -> Result<Store> {
        let mut downtime = Downtime::new(now);
        let wall = self.restore_wall(node, now, &mut downtime)?;
        let wall_saved_to = (wall != Loaded::Damaged).then(|| entries::Version::of(node.wall()));
        let saved = (self.origin == Origin::Saved).then(|| self.identity.clone());
        if let Some(message) = message {
            self.apply(message, node, now);
        }
        let has_posted = node.own().seqno() != self.identity.seqno;
        let must_recover =
            self.identity.may_be_stale && self.origin == Origin::Saved && !has_posted;
        let path = self.folder.path(&identity::FILE);
        let mut store =
            Store::open(self.folder, saved, wall_saved_to, downtime, now, save_interval)?;
        if must_recover {
            store.recover(now, node);
        }
        match store.adopt(now, self.identity.message_mark, node) {
            // Running would leave one more entry on every wall at each start.
            Err(error) if self.origin == Origin::Drawn && !error.is_in_place => Err(Error::new(
                format_args!("{error} (a new id must be kept in {})", path.display()),
            )),
            _ => Ok(store),
        }
    }

    fn restore_wall(
        &self,
        node: &mut Node,
        now: Instant,
        downtime: &mut Downtime,
    ) -> Result<Loaded> {
        let Identity { id, seqno, ref data, may_be_stale, .. } = self.identity;
        // The wall is saved seldom, so its copy of our entry gives only the age, if it is current.
        if self.origin != Origin::Drawn {
            let _ = node.restore(id, seqno, data, now);
        }
        let mut count = 0_usize;
        let loaded = entries::load(&self.folder, now, downtime, |entry, changed_at| {
            if entry.id != id || (entry.seqno, entry.data) == (seqno, data) {
                let restored = node.restore(entry.id, entry.seqno, entry.data, changed_at);
                node.set_age(now, entry.id, entry.age);
                count += usize::from(restored.is_ok());
            } else if entry.seqno.is_newer_than(seqno)
                && !entry.data.is_empty()
                && entry.data != data
                && !may_be_stale
                && Member::parse(entry.data).is_none()
            {
                let later = Escaped(entry.data);
                log::warn!("our post replaces a later one under this id: {later}");
            }
        })?;
        if loaded == Loaded::Damaged {
            let path = self.folder.path(&entries::FILE);
            log::warn!("{} is damaged; entries recovered: {count}", path.display());
        }
        let (len, capacity) = (node.wall().len(), node.wall().capacity());
        if len > capacity {
            log::warn!("keeping all {len} saved entries, although --max-entries is {capacity}");
        }
        Ok(loaded)
    }

    /// A service is started with the same `--message` every time. It is posted only the first.
    fn apply(&mut self, message: &Data, node: &mut Node, now: Instant) {
        let mark = Identity::mark(message);
        let is_new = std::mem::replace(&mut self.identity.message_mark, mark) != mark;
        if node.own().data() == message.as_slice() {
            return;
        }
        if is_new {
            // `Data` is never too long.
            let _ = node.post(now, message);
        } else {
            log::info!("--message was posted before; keeping the post made since");
        }
    }
}
