//! Telling neighbours our hash, and comparing walls when theirs differs (section 4.3). The machines
//! that this runs are in `sync`, and `sync::state` says what holds a comparison back.

use core::time::Duration;

use defmt_or_log::debug;

use super::Node;
use super::index::NeighbourIndex;
use super::sync::comparison::{Comparison, Method};
use super::sync::hash_cache::Verdict;
use super::sync::rules::Standing;
use super::sync::state::Ending;
use super::timing::Earliest;
use crate::Instant;
use crate::wall::Order;
use crate::wire::extension::FAN_OUT;
use crate::wire::{NetworkHash, NodeHash};

/// The longest that one comparison keeps others from starting: this time, and enough round trips to
/// descend to single entries. On a very long path, comparisons would otherwise cut each other off.
const LONGEST_TURN: Duration = Duration::from_secs(10);
const TURN_ROUND_TRIPS: u32 = 8;

impl Node<'_> {
    /// Section 4.3: each neighbour is sent our Network Hash about every 20 s, and sooner after a
    /// change that it may have missed.
    pub(super) fn schedule_hashes(&mut self, now: Instant, next: &mut Earliest) {
        for (_, neighbour) in self.table.iter_mut() {
            let sync = &mut neighbour.sync;
            // The source of a wall hears our requests. A hash would only make it ask for what it
            // has.
            let is_source = sync.reconciler.comparison().is_some_and(Comparison::is_copying);
            if !is_source && next.is_due(sync.trickle.due_at(), now) {
                sync.hash_due = true;
            }
        }
    }

    /// Keeps a neighbour's hash for [`Self::compare_if_different`], which the timers run next.
    pub(super) fn on_network_hash(
        &mut self,
        from: NeighbourIndex,
        hash: NetworkHash,
        now: Instant,
    ) {
        let neighbours = self.table.indices().len();
        let Some(neighbour) = self.table.get_mut(from) else { return };
        neighbour.hear_network_hash();
        neighbour.sync.reconciler.hear(hash, neighbours, now, &mut self.context.random);
    }

    /// Section 4.3: a neighbour whose Network Hash differs from ours is sent a Network State
    /// Request, or a Range Request if it speaks the extension.
    pub(super) fn compare_if_different(
        &mut self,
        index: NeighbourIndex,
        now: Instant,
        next: &mut Earliest,
    ) {
        let Some(neighbour) = self.table.get(index) else { return };
        let hashes_at = self.sync.hashes.ready_at(&self.wall, &self.context);
        let checks_at = neighbour.sync.reconciler.checks_at(self.sync.calm_at(&neighbour.sync));
        // Our wall may have caught up while a comparison waited, so the hash is checked again
        // first.
        let begins_at = self.comparison_begins_at(index, now);
        let mut due_at = Earliest(checks_at);
        due_at.add(begins_at);
        if !next.is_due(due_at.0.map(|at| at.max(hashes_at)), now) {
            return;
        }
        self.check_hash(index, now);
        if !next.is_due(self.comparison_begins_at(index, now), now) {
            return;
        }

        let Some(neighbour) = self.table.get_mut(index) else { return };
        let (address, extended) = (neighbour.address(), neighbour.is_extended());
        let sync = &mut neighbour.sync;
        if sync.reconciler.begin(extended, now) {
            debug!("comparing with {} by ranges", address);
            self.sync.ranges.begin(index, &mut self.context.random);
            self.context.stats.range_comparisons += 1;
        } else {
            debug!("comparing with {} by its list", address);
            sync.list_request_due = true;
            // Some implementations read one datagram a second, and each repeat costs them one.
            sync.round_trip.assume_slow(Duration::ZERO);
        }
        sync.source.begin_comparison();
        sync.round_trip.forget_timeouts();
        self.sync.turn = index;
        // The comparison's own timers are set on the next pass.
        next.add(now);
    }

    /// Checks a neighbour's latest hash against ours, in each order that it may use.
    fn check_hash(&mut self, index: NeighbourIndex, now: Instant) {
        let Some(neighbour) = self.table.get_mut(index) else { return };
        let Some(theirs) = neighbour.sync.reconciler.theirs() else { return };
        let orders: &[Order] = match neighbour.sync.order {
            _ if neighbour.is_extended() => &[Order::Bytewise],
            Order::Bytewise => &[Order::Bytewise, Order::LittleEndian],
            Order::LittleEndian => &[Order::LittleEndian, Order::Bytewise],
        };
        let (verdict, order) =
            self.sync.hashes.judge(&mut self.wall, theirs, orders, now, &mut self.context);
        let calm_at = self.sync.calm_at(&neighbour.sync);
        let finding = neighbour.sync.reconciler.check(verdict, calm_at, now);
        debug!("the hash of {} {}", neighbour.address(), finding);

        let (sync, random) = (&mut neighbour.sync, &mut self.context.random);
        // It needs our hash in another order than the one that it was sent.
        if order.is_some_and(|order| core::mem::replace(&mut sync.order, order) != order) {
            sync.trickle.reset(now, random);
        }
        if verdict == Verdict::Same {
            sync.trickle.hear_consistent(random);
        }
    }

    /// When a comparison with a neighbour may begin, if one is called for.
    fn comparison_begins_at(&mut self, index: NeighbourIndex, now: Instant) -> Option<Instant> {
        let turn_ends_at = self.turn_ends_at();
        let neighbour = self.table.get_mut(index)?;
        if now < turn_ends_at {
            neighbour.sync.reconciler.drop_hint();
        }
        let mut answering_until = Instant::MIN;
        if neighbour.is_extended() && !neighbour.is_live() {
            return None;
        }
        // A wall that fits one list has little to give and may have much to fetch, so it never
        // waits.
        if neighbour.is_extended() && self.wall.len() > FAN_OUT {
            // A visitor is left to ask first, so that a full node can serve several at once.
            let arrived_at = if neighbour.is_visitor() { neighbour.since } else { Instant::MIN };
            let read_at = neighbour.send.read_at(now).max(arrived_at);
            answering_until = read_at + neighbour.sync.round_trip.timeout() * 2;
        }
        Some(neighbour.sync.reconciler.begins_at(answering_until)?.max(turn_ends_at))
    }

    /// Until when the comparison that began last keeps others from starting. It usually settles the
    /// differences with all neighbours, so they wait for as long as it brings something. An
    /// unproven address may be forged, so it keeps nobody waiting.
    fn turn_ends_at(&self) -> Instant {
        let holder = self.table.get(self.sync.turn).filter(|it| it.is_live()).map(|it| &it.sync);
        let Some((sync, comparison)) =
            holder.and_then(|it| Some((it, it.reconciler.comparison()?)))
        else {
            return Instant::MIN;
        };
        let longest =
            comparison.began_at + LONGEST_TURN + sync.round_trip.timeout() * TURN_ROUND_TRIPS;
        if self.sync.ranges.is_with(self.sync.turn) && !self.sync.ranges.is_stalled() {
            return longest;
        }
        let useful_at = comparison.gained_at.unwrap_or(comparison.began_at);
        longest.min(useful_at + sync.round_trip.timeout() * 2)
    }

    /// A Node Hash has arrived, which may be part of a list that we asked for.
    pub(super) fn count_listed(
        &mut self,
        from: NeighbourIndex,
        hash: NodeHash,
        standing: Standing,
        now: Instant,
    ) {
        let Some(sync) = self.table.get_mut(from).map(|it| &mut it.sync) else { return };
        if let Some(Comparison { method: Method::List(list), began_at, .. }) =
            sync.reconciler.comparison_mut()
        {
            list.push(hash, now);
            if list.len() == 1 {
                sync.round_trip.measure(now.since(*began_at));
            }
            if matches!(standing, Standing::TheirsOlder(_) | Standing::Unordered(_)) {
                sync.source.miss();
            }
        }
    }

    /// Sends requests again where they seem lost, and ends a comparison that has run its course.
    pub(super) fn advance_comparison(
        &mut self,
        index: NeighbourIndex,
        now: Instant,
        next: &mut Earliest,
    ) {
        let Some(sync) = self.table.get_mut(index).map(|it| &mut it.sync) else { return };
        self.sync.fetcher.advance(index, &mut sync.source, &mut sync.round_trip, &self.wall, now);
        next.add(sync.source.deadline());

        let (theirs, calm_at) = (sync.reconciler.theirs(), self.sync.calm_at(sync));
        let Some(comparison) = sync.reconciler.comparison_mut() else { return };
        let copying = comparison.is_copying();
        let fetching = sync.source.deadline().is_some();
        let is_running = match &mut comparison.method {
            Method::List(list) if list.adds_up_to(theirs) => {
                if let Some(theirs) = theirs.filter(|_| !fetching && !sync.source.missed()) {
                    self.sync.hashes.mark_fully_fetched(theirs);
                }
                fetching
            }
            // The base protocol gives a list no end mark.
            Method::List(list) => {
                !next.is_due(
                    list.active_at(comparison.began_at) + sync.round_trip.timeout() * 2,
                    now,
                ) || fetching
            }
            Method::Ranges(progress) => {
                // If another neighbour has taken the table over, it ends as far as it had come.
                let is_asking = self.sync.ranges.is_with(index) && {
                    next.add(self.sync.ranges.poll(&mut sync.round_trip, now));
                    *progress = self.sync.ranges.progress();
                    self.sync.ranges.is_running()
                };
                // On a busy wall there may always be news to fetch, and the comparison must end.
                is_asking || (fetching && (copying || calm_at <= now))
            }
        };
        if !is_running {
            self.end_comparison(index, now);
        }
    }

    fn end_comparison(&mut self, index: NeighbourIndex, now: Instant) {
        let Some(neighbour) = self.table.get_mut(index) else { return };
        let sync = &mut neighbour.sync;
        let Some(comparison) = sync.reconciler.comparison() else { return };
        let gained = comparison.gained_at.is_some();
        let copied = gained && comparison.is_copying();
        // The neighbour cannot tell that a comparison by ranges has ended, nor what it did.
        sync.hash_due |= !comparison.is_by_list();
        if gained {
            sync.trickle.reset(now, &mut self.context.random);
        }
        let ending = Ending {
            gave_up: sync.source.gave_up(),
            calm_at: self.sync.calm_at(sync),
            timeout: sync.round_trip.timeout(),
        };
        let outcome = sync.reconciler.end(&ending, now, &mut self.context.random);
        debug!("the comparison with {} {}", neighbour.address(), outcome);
        self.sync.ranges.stop(index);

        // The entries of a wall were not passed on, so every neighbour is told that it has come.
        for (_, neighbour) in self.table.iter_mut().filter(|_| copied) {
            neighbour.sync.trickle.reset(now, &mut self.context.random);
            neighbour.sync.trickle.forgive_lists();
            neighbour.sync.hash_due = true;
        }
    }

    /// The wall now takes entries that it refused, so every neighbour may have something for us.
    pub(super) fn reconsider(&mut self) {
        self.sync.hashes.forget_known();
        self.table.iter_mut().for_each(|(_, neighbour)| neighbour.sync.reconciler.reconsider());
        self.run_timers_soon();
    }
}
