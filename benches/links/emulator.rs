//! A wide-area network in one namespace: delay, loss, slow lines, size limits and byte counts.
//!
//! The kernel routes every packet between two of the namespace's addresses out of a TUN device. A
//! thread reads it there, and writes it back when it is due. Packets from or to 127.0.0.1 go
//! straight, which lets a benchmark feed a node without being counted. Not every kernel has netem,
//! and netem cannot choose what it drops.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};
use std::{fmt, io, iter, thread};

use dazibao::base::random::Random;
use dazibao::wire;
use rustix::event::{PollFd, PollFlags, poll};
use testkit::bench::Network;
use testkit::lab;

/// The IPv4 and UDP headers of a datagram.
pub const HEADERS: usize = 28;

/// Half of the round trip.
const DELAY: Duration = Duration::from_millis(20);

/// A packet that would wait longer than this for a slow line is dropped.
const QUEUE: Duration = Duration::from_millis(500);

/// How soon the thread notices that its emulator is gone.
const IDLE: Duration = Duration::from_millis(200);

/// The rule that finds local addresses comes first in a new namespace, and must come after ours.
const ROUTING: &str = "
    ip link set wan up txqueuelen 20000
    echo 1 > /proc/sys/net/ipv4/conf/wan/accept_local
    ip route add 192.0.2.0/24 dev wan table 1
    ip rule add priority 1 iif lo from 192.0.2.0/24 to 192.0.2.0/24 lookup 1
    ip rule add priority 2 lookup local
    ip rule delete priority 0";

/// What each direction between any two hosts does to packets, besides delaying them.
#[derive(Clone, Copy, Default)]
pub struct Path {
    pub loss_percent: u64,
    pub bits_per_second: Option<u64>,
}

/// A datagram between the hosts with these indices, as [`Network::address`] numbers them.
pub struct Datagram<'a> {
    pub from: usize,
    pub to: usize,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    fn parse(packet: &'a [u8]) -> Option<Self> {
        const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
        const UDP: u8 = 17;
        let (headers, payload) = packet.split_first_chunk::<HEADERS>()?;
        let host = |last_byte: u8| usize::from(last_byte).checked_sub(1);
        let datagram = Self { from: host(headers[15])?, to: host(headers[19])?, payload };
        (headers[0] == IPV4_WITHOUT_OPTIONS && headers[9] == UDP).then_some(datagram)
    }
}

/// What all hosts have sent, whether or not it arrived.
#[derive(Clone, Default)]
pub struct Traffic {
    pub datagrams: usize,
    /// Bytes of UDP payload.
    pub payload: usize,
    /// Datagrams that did not arrive.
    pub dropped: usize,
    bytes_by_type: BTreeMap<u8, usize>,
}

impl Traffic {
    pub fn with_headers(&self) -> usize {
        self.payload + HEADERS * self.datagrams
    }

    fn count(&mut self, payload: &[u8]) {
        self.datagrams += 1;
        self.payload += payload.len();
        let Ok(mut tlvs) = wire::parse(payload) else { return };
        let spans = iter::from_fn(|| {
            let start = tlvs.offset();
            tlvs.next().map(|_| start..tlvs.offset())
        });
        spans.for_each(|span| {
            *self.bytes_by_type.entry(payload[span.start]).or_default() += span.len();
        });
    }
}

/// Shows where the bytes went, which is the first thing to know when a target is missed.
impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { datagrams, dropped, bytes_by_type, .. } = self;
        write!(f, "{datagrams} datagrams, {dropped} dropped; bytes by TLV type {bytes_by_type:?}")
    }
}

struct State {
    path: Path,
    random: Random,
    traffic: Traffic,
    /// When the line from one host to another will have sent all that it holds.
    free_at: HashMap<(usize, usize), Instant>,
}

impl State {
    /// Counts a packet that is sent now, and returns when it arrives, if it does.
    fn send(&mut self, now: Instant, packet: &[u8]) -> Option<Instant> {
        let datagram = Datagram::parse(packet)?;
        self.traffic.count(datagram.payload);
        let arrival = self.arrival(now, &datagram);
        self.traffic.dropped += usize::from(arrival.is_none());
        arrival
    }

    fn arrival(&mut self, now: Instant, datagram: &Datagram<'_>) -> Option<Instant> {
        let size = HEADERS + datagram.payload.len();
        if self.random.below(100) < self.path.loss_percent {
            return None;
        }
        let Some(rate) = self.path.bits_per_second else { return Some(now + DELAY) };
        let free_at = self.free_at.entry((datagram.from, datagram.to)).or_insert(now);
        if *free_at > now + QUEUE {
            return None;
        }
        *free_at = now.max(*free_at) + Duration::from_secs(8 * size as u64) / rate as u32;
        Some(*free_at + DELAY)
    }
}

/// The emulator of one namespace. Dropping it ends its thread.
pub struct Emulator(Arc<Mutex<State>>);

impl Emulator {
    pub fn start(network: &Network, path: Path) -> Self {
        let namespace = network.0.namespace();
        let open = || {
            lab::enter(&namespace);
            open_tun("wan").expect("a TUN device")
        };
        let device = thread::scope(|scope| scope.spawn(open).join().unwrap());
        network.0.sh(ROUTING);
        let (random, (traffic, free_at)) = (Random::for_tests(1), Default::default());
        let state = State { path, random, traffic, free_at };
        let state = Arc::new(Mutex::new(state));
        let shared = Arc::downgrade(&state);
        thread::spawn(move || forward(&device, &shared));
        Self(state)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// The traffic since the counts were last reset.
    pub fn traffic(&self) -> Traffic {
        self.state().traffic.clone()
    }

    pub fn reset_counts(&self) {
        self.state().traffic = Traffic::default();
    }
}

fn forward(mut device: &File, state: &Weak<Mutex<State>>) {
    // The number keeps apart, and in order, packets that are due at the same instant.
    let (mut on_the_way, mut number) = (BTreeMap::<(Instant, u64), Vec<u8>>::new(), 0);
    let mut buffer = [0; 2048];
    while let Some(state) = state.upgrade() {
        while let Some(due) = on_the_way.first_entry().filter(|it| it.key().0 <= Instant::now()) {
            device.write_all(&due.remove()).unwrap();
        }
        let next = on_the_way.keys().next();
        let wait = next.map_or(IDLE, |(at, _)| at.saturating_duration_since(Instant::now()));
        let mut readable = [PollFd::new(device, PollFlags::IN)];
        if poll(&mut readable, Some(&wait.try_into().unwrap())) == Ok(1) {
            let length = device.read(&mut buffer).unwrap();
            let packet = &buffer[..length];
            if let Some(at) = state.lock().unwrap().send(Instant::now(), packet) {
                on_the_way.insert((at, number), packet.to_vec());
                number += 1;
            }
        }
    }
}

/// Makes a TUN device in this thread's namespace. Each read or write is one IP packet.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn open_tun(name: &str) -> io::Result<File> {
    use std::os::fd::AsRawFd;

    let device = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: `ifreq` is plain data, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    iter::zip(&mut request.ifr_name, name.bytes()).for_each(|(to, byte)| *to = byte as _);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as _;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } {
        0 => Ok(device),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn open_tun(_: &str) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}
