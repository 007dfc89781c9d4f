//! The loop behind `dazibao run`: one task that owns the node and lends it to each part in turn.
//!
//! Every part does a bounded amount of work per turn and never blocks, so none can starve
//! another, and nothing needs a lock. The disk and name look-ups run on other threads.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use smol::future::FutureExt;

use super::extension::{Extension, Turn};
use super::isolation::Isolation;
use super::options::Options;
use super::peers::{Peers, distinct as distinct_peers};
use super::report::{Report, Reporter};
use super::steering::Steering;
use super::traffic::{Sending, Traffic};
use crate::Instant;
use crate::node::{Config, MAX_ENTRIES, Node, Pace, Storage};
use crate::noise::{Keys, MAX_PACKET, Transport};
use crate::os::clock::{Alarm, Clock};
use crate::os::endpoint::Endpoint;
use crate::os::error::{Context as _, Error, Result};
use crate::os::udp::Socket;
use crate::os::{logger, seed};
use crate::relay::control::Server;
use crate::relay::state::{Data, Folder, Start, Store, guard_privacy};

/// A node with its socket, its state folder and its control socket.
pub struct EventLoop<'s> {
    clock: Clock,
    node: Node<'s>,
    traffic: Traffic,
    extensions: Vec<Box<dyn Extension>>,
    peers: Peers,
    steering: Steering,
    isolation: Isolation,
    reporter: Option<Reporter>,
    // Dropped before `store`, so that the socket is removed under the folder's lock.
    control: Server,
    store: Store,
    alarm: Alarm,
}

/// The parts of the loop to which a [`Turn`] is lent.
struct Parts<'a> {
    control: &'a mut Server,
    extensions: &'a mut [Box<dyn Extension>],
    steering: &'a mut Steering,
}

impl<'s> EventLoop<'s> {
    /// Opens a relay whose storage is never freed, for a program that runs only one.
    pub fn open(options: &Options, configure: impl FnOnce(&mut Config)) -> Result<Box<Self>> {
        Self::open_in(Box::leak(Storage::boxed()), options, configure)
    }

    /// Does everything that can fail at start.
    pub(super) fn open_in(
        storage: &'s mut Storage<MAX_ENTRIES>,
        options: &Options,
        configure: impl FnOnce(&mut Config),
    ) -> Result<Box<Self>> {
        let clock = Clock::start();
        let mut folder = Folder::lock(&options.state_dir)?;
        let mut socket = Socket::bind(options.listen)?;
        if options.gso {
            socket.enable_segmentation();
        }
        guard_privacy(&mut folder, options.keys.is_some())?;
        let start = Start::read(folder, options.id)?;

        let mut config = Config::new(start.id(), seed()?);
        configure(&mut config);
        let mut transport = None;
        if let Some(keys) = &options.keys {
            transport = Some(Transport::boxed(keys.clone(), seed()?));
            config.max_datagram = config.max_datagram.min(MAX_PACKET);
        }
        let now = clock.now();
        let mut node = Node::new(storage, config, now);
        let store =
            start.restore(&mut node, now, options.message.as_ref(), options.save_interval)?;

        let mut relay = Box::new(Self {
            clock,
            node,
            traffic: Traffic::new(socket, transport).context(NO_BUFFERS)?,
            extensions: Vec::new(),
            peers: Peers::default(),
            steering: Steering::default(),
            isolation: Isolation::default(),
            reporter: None,
            control: Server::listen(&options.state_dir)?,
            store,
            alarm: Alarm::new().context("cannot make a timer")?,
        });
        relay.steer(|steering, turn| steering.restore(&options.peers, turn))?;
        relay.set_report(options.report.as_ref())?;
        if let Some(reporter) = &mut relay.reporter {
            reporter.post_first(clock.now(), &mut relay.node, &mut relay.store);
        }
        Ok(relay)
    }

    /// The time on the clock that extensions will be given.
    pub fn now(&self) -> Instant {
        self.clock.now()
    }

    /// The node's socket.
    pub fn socket(&self) -> &Socket {
        &self.traffic.socket
    }

    /// The node.
    pub fn node(&self) -> &Node<'s> {
        &self.node
    }

    /// The keys, if the wall is private.
    pub fn keys(&self) -> Option<&Keys> {
        self.traffic.transport.as_deref().map(Transport::keys)
    }

    /// Changes the keys of a private wall. An open one stays open.
    pub fn set_keys(&mut self, keys: Keys) {
        if let Some(transport) = &mut self.traffic.transport {
            self.extensions.iter_mut().for_each(|extension| extension.set_keys(&keys));
            transport.set_keys(self.clock.now(), keys);
        }
    }

    /// The state folder, from which an extension loads its file.
    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Keeps the loop from blocking for the next datagram, which would hold up other tasks.
    pub(super) fn share_thread(&mut self) {
        self.traffic.may_linger = false;
    }

    /// Adds an extension, before [`serve`](Self::serve).
    pub fn add(&mut self, extension: Box<dyn Extension>) -> Result<()> {
        self.extensions.push(extension);
        let size = self
            .extensions
            .iter()
            .map(|extension| extension.max_datagram())
            .max()
            .unwrap_or_default();
        self.traffic.resize(size.max(crate::wire::MAX_DATAGRAM)).context(NO_BUFFERS)
    }

    /// Applies the settings that can change while the relay runs. An error changes nothing.
    pub fn reconfigure(
        &mut self,
        peers: &[Endpoint],
        message: Option<&Data>,
        report: Option<&Report>,
        pace: Pace,
        burst: u32,
    ) -> Result<()> {
        let peers = distinct_peers(peers)?;
        self.set_report(report)?;
        if let Some(message) = message {
            self.store.post_message(message, &self.node).map_err(Error::new)?;
        }
        self.node.set_pace(pace, burst);
        self.steer(|steering, turn| steering.configure(&peers, turn))
    }

    /// Begins, changes or ends the reports.
    fn set_report(&mut self, report: Option<&Report>) -> Result<()> {
        if self.reporter.as_ref().map(Reporter::report) == report {
            return Ok(());
        }
        let reporter = report.cloned().map(Reporter::new).transpose()?;
        if self.reporter.is_none() && self.keys().is_none() {
            log::warn!("the wall is open, so anyone can read these reports; --key-file closes it");
        }
        self.reporter = reporter;
        self.store.set_room(self.clock.now(), &mut self.node, report.map(Report::room));
        Ok(())
    }

    /// Changes the operator's lists between two turns. The next turn sees what there is to do.
    fn steer<T>(&mut self, change: impl FnOnce(&mut Steering, &mut Turn<'_, '_>) -> T) -> T {
        self.lend(Waker::noop(), self.clock.now(), |parts, turn| change(parts.steering, turn))
    }

    /// Lends the node and what goes with it to the parts that take turns.
    fn lend<T>(
        &mut self,
        waker: &Waker,
        now: Instant,
        work: impl FnOnce(Parts<'_>, &mut Turn<'_, '_>) -> T,
    ) -> T {
        let Self { node, store, peers, traffic, control, extensions, steering, .. } = self;
        let cx = &mut Context::from_waker(waker);
        let (socket, transport) = (&traffic.socket, traffic.transport.as_deref());
        let turn = &mut Turn { cx, now, node, socket, transport, store, peers };
        work(Parts { control, extensions, steering }, turn)
    }

    /// Runs until `stop` is ready or a client says `stop`, then saves what has changed.
    pub async fn serve(&mut self, stop: impl Future<Output = ()>) -> Result<()> {
        self.run_until(stop).await;
        self.close().await
    }

    /// Runs until `event` is ready, and returns it. `None` if a client has said `stop` first.
    pub async fn run_until<T>(&mut self, event: impl Future<Output = T>) -> Option<T> {
        async { Some(event.await) }.or(poll_fn(|cx| self.poll(cx).map(|()| None))).await
    }

    /// Stops for good, and saves what has changed.
    pub async fn close(&mut self) -> Result<()> {
        let now = self.clock.now();
        self.extensions.iter_mut().for_each(|extension| extension.stop(now));
        self.traffic.transmit(now, &mut self.node, &mut self.extensions);
        self.store.close(now, &self.node);
        poll_fn(|cx| self.poll_close(cx)).await
    }

    /// One turn. It is ready only once a client has said `stop`.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let busy = self.traffic.exchange(self.clock, &mut self.node, &mut self.extensions);

        let now = self.clock.now();
        self.poll_store(cx, now);
        if let Some(reporter) = &mut self.reporter {
            reporter.poll(now, &mut self.node, &mut self.store);
        }
        self.lend(cx.waker(), now, |Parts { control, extensions, steering }, turn| {
            control.poll(turn, extensions, steering);
            turn.peers.poll(turn.cx, now, turn.node, turn.socket);
            extensions.iter_mut().for_each(|extension| extension.poll(turn));
        });

        let sending = self.traffic.transmit(now, &mut self.node, &mut self.extensions);
        self.isolation.poll(now, &self.node, || {
            self.peers.endpoints().next().is_some()
                || self.node.contacts().next().is_some()
                || self.extensions.iter().any(|extension| extension.finds_neighbours())
        });
        match sending {
            Sending::More => cx.waker().wake_by_ref(),
            _ if busy => cx.waker().wake_by_ref(),
            sending => self.wait(cx, now, sending),
        }
        if self.control.must_stop() { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_store(&mut self, cx: &mut Context<'_>, now: Instant) {
        let extensions = self.extensions.iter().filter_map(|extension| extension.saved());
        let files = self.steering.files().into_iter().chain(extensions);
        self.store.poll(cx, now, &mut self.node, &|at| files.clone().nth(at));
    }

    fn wait(&mut self, cx: &mut Context<'_>, now: Instant, sending: Sending) {
        self.traffic.wait(cx);
        let mut at = self.store.poll_at().min(self.control.poll_at()).min(self.peers.poll_at());
        at = at.min(logger::catch_up(now)).min(self.isolation.poll_at());
        at = at.min(self.reporter.as_ref().map_or(Instant::MAX, Reporter::poll_at));
        // While the socket is full the machines stay overdue, and it is the socket that wakes us.
        if sending != Sending::Blocked {
            at = at.min(self.traffic.deadline(&self.node, &self.extensions));
        }
        self.alarm.wake_by(cx, self.clock, at);
    }

    /// Clients whose posts are on their way to the disk still get their answers.
    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let now = self.clock.now();
        self.poll_store(cx, now);
        self.lend(cx.waker(), now, |Parts { control, extensions, steering }, turn| {
            control.poll(turn, extensions, steering);
            extensions.iter_mut().for_each(|extension| extension.poll_close(turn));
        });
        if !self.store.is_closed() {
            return Poll::Pending;
        }
        self.control.report_stop(cx, self.store.error());
        Poll::Ready(self.store.error().map_or(Ok(()), |error| Err(Error::new(error))))
    }
}

const NO_BUFFERS: &str = "cannot reserve packet buffers";
