//! Runs a plan on virtual time. The same plan always runs the same way.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::slice::IterMut;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::node::{Route, Storage};
use dazibao::wall::Age;
use dazibao::wire::{NetworkHash, NodeHash, NodeId, Seqno, Summary, Tlv, extension};

use super::addresses::Address;
use super::ages::Births;
use super::bounds::{Credit, upsets_base_peers};
use super::failure::{Failures, Property};
use super::network::{Hop, Network};
use super::plan::{EVENT_SPREAD, Event, Face, HostId, Load, Plan, ROOMY};
use super::quiet::Meter;
use super::station::{Disk, SavedEntry, Station, keys_at};
use super::trace;
use crate::sim::{Datagram, Machine};
use crate::world::{Base, Entries, pack, secs};

/// More turns than this at one instant mean that a machine's deadline never moves.
const SPINNING: u32 = 10_000;

/// More datagrams than this for each host are a storm that would keep the world from ending.
const STORM: u64 = 200_000;

/// The period that a node states in its reports.
pub const REPORT_PERIOD: Duration = secs(30);

pub enum Program<'a> {
    Off(Disk),
    Ours(Box<Station<'a>>),
    Base(Box<Base>),
}

pub struct Host<'a> {
    pub id: NodeId,
    pub program: Program<'a>,
    /// How far it has come in a key rotation.
    pub step: u8,
    /// The version of its own entry when it last ran.
    own: Option<NodeHash>,
    asleep_until: Instant,
    wakes_at: Instant,
    turns: (Instant, u32),
    random: Random,
}

enum Action<'a> {
    Arrive { sender: HostId, hop: Hop, datagram: Datagram },
    Wake(HostId),
    Start(HostId),
    Restart(HostId),
    Leave(HostId),
    Happen(&'a Event),
    Rekey(HostId, u8),
    Forge(HostId, SocketAddr),
    Report(HostId),
    Chatter(Duration),
}

pub struct Simulation<'a> {
    pub plan: &'a Plan,
    pub now: Instant,
    pub network: Network<'a>,
    pub hosts: BTreeMap<HostId, Host<'a>>,
    pub failures: Failures,
    pub births: Births,
    /// Whether the posts of the plan's load go on.
    pub is_loaded: bool,
    /// Counts our nodes' datagrams while it is there.
    pub meter: Option<Meter>,
    pub datagrams: u64,
    /// By time. At one instant datagrams arrive before machines run, which makes them a batch.
    agenda: BTreeMap<(Instant, bool, u64), Action<'a>>,
    serial: u64,
    credits: BTreeMap<(HostId, SocketAddr), Credit>,
    storage: IterMut<'a, Box<Storage<ROOMY>>>,
}

/// One for each time that one of our nodes starts.
pub fn storage_for(plan: &Plan) -> Vec<Box<Storage<ROOMY>>> {
    let crashes = plan.events.iter().filter(|(_, event)| matches!(event, Event::Crash(..)));
    (0..plan.hosts.len() + crashes.count()).map(|_| Storage::boxed()).collect()
}

/// An entry whose author left before the world began. One in eight is blank.
fn old_entry(plan: &Plan, number: u16) -> SavedEntry {
    let mut random = plan.random("old entry", number);
    let length = if random.below(8) == 0 { 0 } else { random.below(193) as usize };
    let age = secs(3600 * (1000 - u64::from(number)));
    SavedEntry {
        id: NodeId(random.bytes()),
        seqno: Seqno(u16::from_be_bytes(random.bytes())),
        data: vec![b'o'; length],
        changed_at: Instant::ZERO - age,
        age: Age::Exactly(age),
        saved_at: Instant::ZERO,
    }
}

impl<'a> Simulation<'a> {
    pub fn new(plan: &'a Plan, storage: &'a mut [Box<Storage<ROOMY>>]) -> Self {
        let mut world = Self {
            plan,
            now: Instant::ZERO,
            network: Network::new(plan),
            hosts: BTreeMap::new(),
            failures: Failures::default(),
            births: Births::default(),
            is_loaded: true,
            meter: None,
            datagrams: 0,
            agenda: BTreeMap::new(),
            serial: 0,
            credits: BTreeMap::new(),
            storage: storage.iter_mut(),
        };
        for (&number, host) in &plan.hosts {
            let contacts = host.contacts.iter().map(|it| Address::of(plan, it.0, it.1).socket());
            let entries = Vec::from_iter(host.saved.clone().map(|number| old_entry(plan, number)));
            for entry in &entries {
                world
                    .births
                    .record(NodeHash::of(entry.id, entry.seqno, &entry.data), entry.changed_at);
            }
            let off = Host {
                id: plan.id(number),
                program: Program::Off(Disk {
                    entries,
                    contacts: contacts.collect(),
                    is_behind: false,
                }),
                own: None,
                step: 0,
                asleep_until: Instant::MIN,
                wakes_at: Instant::MAX,
                turns: (Instant::MIN, 0),
                random: plan.random("host", number.into()),
            };
            world.hosts.insert(number, off);
            world.schedule(host.starts_at, Action::Start(number));
            if let Some(stay) = host.stay {
                world.schedule(host.starts_at + stay, Action::Leave(number));
            }
        }
        plan.events.iter().for_each(|(at, event)| world.schedule(*at, Action::Happen(event)));
        if let Load::Busy(gap) = plan.load {
            world.schedule(plan.calm_after().saturating_sub(secs(15)), Action::Chatter(gap));
        }
        world
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            let action = next.remove();
            self.perform(action);
        }
        self.now = end;
        trace::enter(end, trace::WORLD);
    }

    pub fn fail_with(&mut self, property: Property, cause: Option<String>) {
        if let Some(cause) = cause {
            self.failures.add(property, self.now, format_args!("{cause}"));
        }
    }

    /// Our nodes that are running.
    pub fn stations(&self) -> impl Iterator<Item = (HostId, &Station<'a>)> {
        self.hosts.iter().filter_map(|(&number, host)| match &host.program {
            Program::Ours(station) => Some((number, &**station)),
            _ => None,
        })
    }

    pub fn station_mut(&mut self, host: HostId) -> Option<&mut Station<'a>> {
        match &mut self.host(host).program {
            Program::Ours(station) => Some(station),
            _ => None,
        }
    }

    /// What each running host holds, in the order of the ids.
    pub fn walls(&self) -> BTreeMap<HostId, Vec<Summary>> {
        let wall = |(&number, host): (&HostId, &Host<'_>)| {
            let mut wall: Vec<Summary> = match &host.program {
                Program::Off(_) => return None,
                Program::Ours(it) => it.node().wall().iter().map(|it| it.summary()).collect(),
                Program::Base(base) => base.summaries().collect(),
            };
            wall.sort_unstable_by_key(|summary| summary.id);
            Some((number, wall))
        };
        self.hosts.iter().filter_map(wall).collect()
    }

    /// Has a host post something new, if it is running.
    pub fn post(&mut self, number: HostId) {
        let (now, reports) = (self.now, self.plan.load == Load::Reports);
        let host = self.host(number);
        let figure = host.random.below(1_000_000);
        let text = match reports {
            true => format!("host={number} load={figure} every={}s", REPORT_PERIOD.as_secs()),
            false => format!("{figure:.<width$}", width = host.random.below(120) as usize),
        };
        match &mut host.program {
            _ if now < host.asleep_until => return,
            Program::Off(_) => return,
            Program::Ours(station) => station.post(now, text.as_bytes()),
            Program::Base(base) => base.post(text.as_bytes()),
        }
        trace::line(format_args!("posts"));
        self.wake(number, now);
    }

    fn erase(&mut self, host: HostId, id: NodeId) {
        let now = self.now;
        let is_awake = self.hosts[&host].asleep_until <= now;
        if let Some(blank) =
            self.station_mut(host).filter(|_| is_awake).and_then(|it| it.erase(now, id))
        {
            self.births.record(blank.hash, now);
            self.wake(host, now);
        }
    }

    /// Records the version of a host's own entry, if it has just made it.
    fn follow_own_entry(&mut self, number: HostId) {
        let now = self.now;
        let host = self.host(number);
        let (version, is_new) = match &host.program {
            Program::Off(_) => return,
            // One that comes from the disk, or back from the network, is as old as it was.
            Program::Ours(it) => {
                (it.node().own().hash(), it.node().own().age(now) == Age::Exactly(Duration::ZERO))
            }
            Program::Base(base) => (base.own().hash, true),
        };
        if host.own.replace(version) != Some(version) && is_new {
            self.births.record(version, now);
        }
    }

    /// A host, whose trace lines follow.
    fn host(&mut self, number: HostId) -> &mut Host<'a> {
        trace::enter(self.now, number);
        self.hosts.get_mut(&number).expect("a host")
    }

    fn schedule(&mut self, after: Duration, action: Action<'a>) {
        self.serial += 1;
        let is_turn = matches!(action, Action::Wake(_));
        self.agenda.insert((self.now + after, is_turn, self.serial), action);
    }

    fn wake(&mut self, number: HostId, at: Instant) {
        let now = self.now;
        let host = self.host(number);
        let at = at.max(now).max(host.asleep_until);
        if at < host.wakes_at {
            host.wakes_at = at;
            self.schedule(at.since(now), Action::Wake(number));
        }
    }

    fn perform(&mut self, action: Action<'a>) {
        let now = self.now;
        match action {
            Action::Arrive { sender, hop, datagram } => self.deliver(sender, hop, datagram),
            Action::Wake(host) => self.turn(host),
            Action::Start(host) => {
                self.start(host);
                let plan = &self.plan.hosts[&host];
                if self.plan.load == Load::Reports && plan.base.is_none() {
                    self.perform(Action::Report(host));
                } else if plan.posts {
                    self.post(host);
                }
            }
            Action::Restart(host) => self.start(host),
            Action::Leave(host) => {
                self.host(host).program = Program::Off(Disk::default());
                trace::line(format_args!("leaves"));
            }
            Action::Happen(event) => self.happen(event),
            Action::Rekey(host, step) => {
                self.host(host).step = step;
                if let Some(transport) = self.station_mut(host).and_then(|it| it.transport.as_mut())
                {
                    transport.set_keys(now, keys_at(step));
                }
                self.wake(host, now);
            }
            Action::Forge(target, source) => self.forge(target, source),
            Action::Report(host) if self.is_loaded => {
                self.post(host);
                let gap = self.host(host).random.between(REPORT_PERIOD * 9 / 10, REPORT_PERIOD);
                self.schedule(gap, action);
            }
            Action::Chatter(gap) if self.is_loaded => {
                let turn = now.as_nanos() as u128 / gap.as_nanos() % self.hosts.len() as u128;
                self.post(*self.hosts.keys().nth(turn as usize).expect("a host"));
                self.schedule(gap, action);
            }
            Action::Report(_) | Action::Chatter(_) => {}
        }
    }

    fn start(&mut self, number: HostId) {
        let (plan, now) = (self.plan, self.now);
        let storage = self.storage.next().expect("storage");
        let host = self.host(number);
        let Program::Off(disk) = &mut host.program else { return };
        let disk = std::mem::take(disk);
        host.own = None;
        trace::line(format_args!("starts as {}", host.id));
        host.program = match &plan.hosts[&number].base {
            None => {
                let random = &mut host.random;
                let station = Station::boot(plan, number, storage, disk, host.step, now, random);
                Program::Ours(Box::new(station))
            }
            Some(peer) => {
                let saved = disk.entries.into_iter().map(|it| (it.id, (it.seqno, it.data)));
                let random = Random::new(host.random.bytes());
                let saved = Entries::from_iter(saved);
                let mut base = Base::with_id(host.id, &saved, &peer.faults, now, random);
                base.period = peer.period;
                for &(other, face) in &plan.hosts[&number].peers {
                    base.add_peer(Address::of(plan, other, face).socket());
                }
                Program::Base(Box::new(base))
            }
        };
        self.follow_own_entry(number);
        self.wake(number, now);
    }

    fn happen(&mut self, event: &'a Event) {
        let now = self.now;
        trace::enter(now, trace::WORLD);
        trace::line(format_args!("{event:?}"));
        match *event {
            Event::Post(host) => self.post(host),
            Event::Sleep(number, span) => {
                let host = self.host(number);
                host.asleep_until = host.asleep_until.max(now + span);
                host.wakes_at = Instant::MAX;
                self.wake(number, now);
            }
            Event::Crash(host, span, survives) => {
                if let Some(disk) = self.station_mut(host).map(|it| it.crash(now, survives)) {
                    self.host(host).program = Program::Off(disk);
                    self.schedule(span, Action::Restart(host));
                }
            }
            // The network reads it from the plan.
            Event::Partition(..) => {}
            Event::MoveRoute(host) => self.network.move_route(now, host),
            Event::RebootRouter(host) => self.network.reboot_router(host),
            Event::Rotate(step) => {
                for (&host, _) in self.plan.hosts.iter().filter(|it| step <= it.1.last_step) {
                    let delay = self.host(host).random.between(Duration::ZERO, EVENT_SPREAD);
                    self.schedule(delay, Action::Rekey(host, step));
                }
            }
            Event::NameNobody(host) => {
                if let Some(station) = self.station_mut(host) {
                    station.tap.to_name = Some(Address::Named(host).socket());
                }
            }
            Event::Erase(host, author) => self.erase(host, self.plan.id(author)),
            Event::EraseOld(host, ref numbers) => {
                numbers
                    .clone()
                    .for_each(|number| self.erase(host, old_entry(self.plan, number).id));
            }
            Event::Forge { target, requests, addresses } => {
                for count in 0..requests {
                    let delay = EVENT_SPREAD * count.into() / requests.into();
                    let source = Address::Forged(1 + count % addresses).socket();
                    self.schedule(delay, Action::Forge(target, source));
                }
            }
        }
    }

    /// Gives `target` a short request that would draw a long answer.
    fn forge(&mut self, target: HostId, source: SocketAddr) {
        let (plan, now) = (self.plan, self.now);
        let requests: [&[Tlv<'_>]; 4] = [
            &[Tlv::NetworkStateRequest],
            &[Tlv::NetworkHash(NetworkHash([7; 16])), Tlv::NeighbourRequest],
            &[Tlv::NodeStateRequest(plan.id(target))],
            &[Tlv::NodeStateRequest(extension::announcement([0, 0])), Tlv::NetworkStateRequest],
        ];
        let host = self.host(target);
        let bytes = pack(requests[host.random.below(4) as usize]).remove(0);
        let Program::Ours(station) = &mut host.program else { return };
        let has_place = |it: &Station<'_>| it.node().neighbours().any(|it| it.address == source);
        let had_place = has_place(station);
        let local = Some(Address::of(plan, target, Face::Ipv4).socket());
        let answer = station.handle(now, Route { remote: source, local }, &bytes);
        let entered = has_place(station) && !had_place;
        if !plan.keyed {
            self.credits.entry((target, source)).or_default().earn(bytes.len(), entered);
        }
        answer.into_iter().for_each(|(route, bytes)| self.send(target, route, bytes));
        self.wake(target, now);
    }

    fn turn(&mut self, number: HostId) {
        let now = self.now;
        let host = self.host(number);
        if host.wakes_at != now {
            return;
        }
        host.wakes_at = Instant::MAX;
        host.turns = (now, if host.turns.0 == now { host.turns.1 + 1 } else { 0 });
        assert!(host.turns.1 < SPINNING, "its deadline does not move");
        loop {
            let (sent, next_at) = match &mut self.host(number).program {
                Program::Off(_) => return,
                Program::Ours(station) => (station.poll_transmit(now), station.poll_at()),
                Program::Base(base) => {
                    let sent = base.poll_transmit(now);
                    sent.iter().for_each(|(to, bytes)| trace::packet("->", *to, bytes));
                    (sent.map(|(to, bytes)| (to.into(), bytes)), base.poll_at())
                }
            };
            let Some((route, bytes)) = sent else { break self.wake(number, next_at) };
            self.send(number, route, bytes);
        }
        self.follow_own_entry(number);
        if let Some((property, how)) =
            self.station_mut(number).and_then(|it| it.tap.ledger.breach.take())
        {
            self.failures.add(property, now, format_args!("host {number} {how}"));
        }
    }

    fn send(&mut self, sender: HostId, route: Route, mut bytes: Vec<u8>) {
        let (now, to) = (self.now, route.remote);
        self.datagrams += 1;
        assert!(self.datagrams < STORM * self.hosts.len() as u64, "a storm of datagrams");
        if self.plan.hosts[&sender].base.is_none() {
            self.inspect(sender, to, &bytes);
        }
        let (from, hops) = match self.network.send(now, sender, route) {
            Ok(way) => way,
            Err(why) => return trace::line(format_args!("   dropped: {why}")),
        };
        for (left, &hop) in hops.iter().enumerate().rev() {
            let Some(delay) = self.network.transit(now, sender, hop, bytes.len()) else {
                trace::line(format_args!("   lost"));
                continue;
            };
            let bytes = if left > 0 { bytes.clone() } else { std::mem::take(&mut bytes) };
            let datagram = Datagram { sent_at: now, from, to, bytes };
            self.schedule(delay, Action::Arrive { sender, hop, datagram });
        }
    }

    /// Looks at a datagram as it leaves one of our nodes.
    fn inspect(&mut self, host: HostId, to: SocketAddr, bytes: &[u8]) {
        let now = self.now;
        if let Some(meter) = &mut self.meter {
            meter.on_sent(now, host, to, bytes.len());
        }
        if self.plan.keyed {
            trace::transport("->", to, bytes);
            if dazibao::wire::parse(bytes).is_ok() {
                let cause = format_args!("host {host} sent {to} a packet in the clear");
                self.failures.add(Property::Secrecy, now, cause);
            }
        }
        if let Some(Address::Forged(_)) = Address::parse(to)
            && !self.credits.entry((host, to)).or_default().spend(bytes.len())
        {
            let cause = format_args!("host {host} sent the forged {to} more than it had earned");
            self.failures.add(Property::Amplification, now, cause);
        }
    }

    fn deliver(&mut self, sender: HostId, hop: Hop, mut datagram: Datagram) {
        let (plan, now, from) = (self.plan, self.now, datagram.from);
        trace::enter(now, sender);
        let Some((number, to)) = self.network.receive(now, hop, from, datagram.to) else {
            return trace::line(format_args!("   one to {} was not let in", datagram.to));
        };
        if self.network.is_partitioned(now, sender, number) || now < self.host(number).asleep_until
        {
            return;
        }
        let ends = [sender, number].map(|host| &plan.hosts[&host]);
        match &mut self.host(number).program {
            Program::Off(_) => return,
            Program::Ours(station) => {
                trace::transport("<-", from, &datagram.bytes);
                let route = Route { remote: from, local: Some(to) };
                let answer = station.handle(now, route, &datagram.bytes);
                if let Some(meter) = &mut self.meter {
                    meter.on_received(now, number, from, sender);
                }
                answer.into_iter().for_each(|(route, bytes)| self.send(number, route, bytes));
            }
            // Some faults make two base peers answer each other for ever, which is not our concern.
            Program::Base(_)
                if ends[0].base.is_some() && ends.iter().any(|end| !end.faults().is_empty()) => {}
            Program::Base(base) => {
                trace::packet("<-", from, &datagram.bytes);
                let announces = ends[1].faults().iter().any(|fault| fault.announces());
                let is_checked = ends[0].base.is_none() && !announces;
                if is_checked && let Some(what) = upsets_base_peers(&datagram.bytes) {
                    let cause = format_args!("host {sender} sent the base peer {number} {what}");
                    return self.failures.add(Property::BasePeers, now, cause);
                }
                datagram.to = to;
                base.handle(now, &datagram);
            }
        }
        self.wake(number, now);
    }
}
