//! A counting allocator over the real loop, which runs in this process.
//!
//! Our code runs in two places: inside the future that `EventLoop::serve` returns, and on the
//! threads for the disk and the reports. The reactor's scratch is allocated outside both, and shows only in the live heap.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;
use std::{fs, thread};

use dazibao::node::{MAX_ENTRIES, Pace, Storage};
use dazibao::os::logger;
use dazibao::relay::control::{Block, Client};
use dazibao::relay::extensions::DhtRendezvous;
use dazibao::relay::{EventLoop, Options, Report};
use dazibao::wire::{NetworkHash, Tlv};
use smol::block_on;
use testkit::{Launcher, Node, Peer, id, loopback, wait_until};

static STARTED: AtomicBool = AtomicBool::new(false);
static IN_LOOP: AtomicBool = AtomicBool::new(false);
static BY_LOOP: AtomicUsize = AtomicUsize::new(0);
static BY_HELPERS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Counts an allocation. Returns whether it is the relay's: other tests run in this process too.
fn count() -> bool {
    let mut name = [0_u8; 16];
    // SAFETY: the call writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    let on_helper = name.starts_with(b"disk\0") || name.starts_with(b"report\0");
    let on_loop = name.starts_with(b"loop\0");
    if on_helper && !STARTED.load(SeqCst) {
        // As on a busy machine, the thread is slow to begin. Start-up must wait for it.
        thread::sleep(Duration::from_millis(300));
    }
    BY_LOOP.fetch_add((on_loop && IN_LOOP.load(SeqCst)).into(), SeqCst);
    BY_HELPERS.fetch_add((on_helper && STARTED.load(SeqCst)).into(), SeqCst);
    on_helper || on_loop
}

/// One more byte, which says whether the block is the relay's, whichever thread frees it.
fn tagged(layout: Layout) -> Layout {
    Layout::from_size_align(layout.size() + 1, layout.align()).unwrap()
}

// SAFETY: every block comes from the system's allocator, and goes back with the same layout.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is not zero.
        let block = unsafe { System.alloc(tagged(layout)) };
        if !block.is_null() {
            let is_relays = count();
            LIVE_BYTES.fetch_add(usize::from(is_relays) * layout.size(), SeqCst);
            // SAFETY: the tag is the last byte of the block.
            unsafe { block.add(layout.size()).write(is_relays.into()) };
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` made this block, with this layout, and wrote its tag.
        unsafe {
            LIVE_BYTES.fetch_sub(usize::from(*block.add(layout.size())) * layout.size(), SeqCst);
            System.dealloc(block, tagged(layout));
        }
    }
}

fn serve(
    state_dir: PathBuf,
    unreachable: SocketAddr,
    dht_node: SocketAddr,
    stop: smol::channel::Receiver<()>,
) {
    let options = Options {
        peers: vec![unreachable.to_string().parse().unwrap()],
        report: Some(Report::new(None, Duration::from_secs(1)).unwrap()),
        save_interval: Duration::from_millis(20),
        ..Options::new((loopback(), 0).into(), state_dir)
    };
    let mut relay = EventLoop::open(&options, |config| {
        (config.pace, config.burst, config.send_warnings) = (Pace::Fixed(2_000_000), 2048, true);
    })
    .unwrap();
    STARTED.store(true, SeqCst);
    let rendezvous =
        DhtRendezvous::open("ours", &[dht_node.to_string().parse().unwrap()], &mut relay);
    relay.add(Box::new(rendezvous.unwrap())).unwrap();
    let stop = smol::spawn(async move { stop.recv().await.unwrap_or_default() });
    let mut serving = pin!(relay.serve(stop));
    block_on(poll_fn(|cx| {
        IN_LOOP.store(true, SeqCst);
        let poll = serving.as_mut().poll(cx);
        IN_LOOP.store(false, SeqCst);
        poll
    }))
    .unwrap();
}

/// Receives, stores, paces, sends, logs, answers every command, posts and saves.
fn exercise(round: u64, client: &mut Client, peer: &Peer, folder: &Path) {
    let status = block_on(client.status()).unwrap();
    let node = status.listen.parse().unwrap();
    let entries = (0..100).map(|number| (id(round << 32 | number), vec![27; number as usize]));
    peer.fill(node, entries);
    peer.send_raw(node, b"rubbish");
    peer.send_raw(node, &[95; 1400]);
    peer.send(node, &[Tlv::Warning(b"\x1b"), Tlv::NetworkHash(NetworkHash([1; 16]))]);
    peer.send(node, &[Tlv::NeighbourRequest, Tlv::NetworkStateRequest]);
    peer.expect("the last Node Hash", |tlv, _| match tlv {
        Tlv::NodeHash(summary) => (summary.id == id(round << 32 | 99)).then_some(()),
        _ => None,
    });

    assert_eq!(block_on(client.peers()).unwrap().len(), 2);
    assert_eq!(block_on(client.wall()).unwrap().len() as u64, status.entries + 100);
    block_on(client.publish(b"not saved")).unwrap();
    assert_eq!(block_on(client.blocks()).unwrap().len(), 1);
    block_on(client.erase(id(round << 32 | 1))).unwrap();
    let post = format!("post number {round}");
    block_on(client.post(post.as_bytes())).unwrap();
    // A reporter's own entry alone would not have the wall saved.
    peer.publish(node, id(round << 32), 2, post.as_bytes());
    wait_until("a save", || {
        block_on(client.status()).unwrap();
        let wall = fs::read(folder.join("wall")).unwrap_or_default();
        wall.windows(post.len()).any(|bytes| bytes == post.as_bytes())
    });
}

/// Joins, announces, answers and stores, once there is a DHT to do it in.
fn exercise_dht(client: &mut Client, dht_node: Launcher) {
    let _dht_node = dht_node.start();
    wait_until("announcements both ways", || {
        let status = block_on(client.status()).unwrap().json;
        status.contains(r#""announced":1"#) && status.contains(r#""peers":1"#)
    });
}

fn fail_to_post(client: &mut Client, folder: &Path) {
    fs::create_dir(folder.join("identity.new")).unwrap();
    assert!(block_on(client.post(b"refused")).is_err());
    assert!(block_on(client.status()).unwrap().save_error.is_some());
    fs::remove_dir(folder.join("identity.new")).unwrap();
}

/// This program's allocator zeroes by writing, as the `calloc` of some C libraries does.
#[test]
fn unused_storage_is_not_resident_whatever_the_allocator() {
    let storage = Storage::<MAX_ENTRIES>::boxed();
    // SAFETY: the call takes no pointer.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let start = (&raw const *storage).cast_mut().map_addr(|at| at.next_multiple_of(page));
    let mut pages = vec![0_u8; size_of_val(&*storage) / page - 1];
    // SAFETY: the call writes one byte for each page.
    assert_eq!(unsafe { libc::mincore(start.cast(), pages.len() * page, pages.as_mut_ptr()) }, 0);
    assert_eq!(pages.iter().filter(|&&page| page & 1 == 1).count(), 0);
}

#[test]
fn the_loop_allocates_only_to_accept_a_client() {
    // Log lines go straight to stderr, so only the few that traffic provokes are let through.
    logger::install(log::LevelFilter::Info);
    let folder = tempfile::tempdir().unwrap();
    let (state_dir, closed) = (folder.path().to_owned(), Peer::new().address);
    let dht_node = Node::start(&["--rendezvous", "theirs"]);
    let (dht_address, dht_node) = (dht_node.address, dht_node.kill());
    let (stop, stopped) = smol::channel::bounded(1);
    let builder = thread::Builder::new().name("loop".into());
    let relay = builder.spawn(move || serve(state_dir, closed, dht_address, stopped)).unwrap();

    let connect = || testkit::wait_for("the relay", || Client::connect(Some(folder.path())).ok());
    let mut follower = block_on(connect().follow()).unwrap().1;
    let (mut client, peer) = (connect(), Peer::new());
    block_on(client.block("192.0.2.0/24".parse::<Block>().unwrap())).unwrap();
    let (allocations, live) = (BY_LOOP.load(SeqCst), LIVE_BYTES.load(SeqCst));
    assert!(allocations > 0, "accepting is seen, so the counter works");

    exercise_dht(&mut client, dht_node);
    for round in 1..=8 {
        exercise(round, &mut client, &peer, folder.path());
        while !block_on(follower.next()).unwrap().own {}
    }
    let mut seqno = || block_on(client.status()).unwrap().seqno.0;
    let first = seqno();
    wait_until("two reports", || seqno() >= first + 2);
    fail_to_post(&mut client, folder.path());
    assert_eq!((BY_LOOP.load(SeqCst), BY_HELPERS.load(SeqCst)), (allocations, 0));

    for _ in 0..1000 {
        block_on(connect().status()).unwrap();
    }
    // The margin is for the reactor's tables, which other tests share.
    wait_until("the heap to be as it was", || LIVE_BYTES.load(SeqCst) < live + 8192);

    drop(stop);
    relay.join().unwrap();
}
