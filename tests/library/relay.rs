//! `dazibao::relay`, with several relays in this one process.

use std::collections::BTreeSet;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;

use dazibao::relay::{Builder, Change, Changes, Error, Relay};
use dazibao::wire::{NodeId, Seqno};
use smol::future::{self, FutureExt};
use smol::{Task, Timer};
use tempfile::tempdir;
use testkit::{Node, PATIENCE, Peer, dazibao, id, loopback, stdout_of, wait_until};

fn builder(folder: &Path) -> Builder {
    Builder::new(folder).listen((loopback(), 0).into())
}

fn spawn(builder: Builder) -> (Relay, Task<Result<(), Error>>) {
    let (relay, driver) = builder.open().unwrap();
    (relay, smol::spawn(driver))
}

#[track_caller]
fn wait<T>(work: impl Future<Output = T>) -> T {
    let give_up = async {
        Timer::after(PATIENCE).await;
        None
    };
    smol::block_on(async { Some(work.await) }.or(give_up)).expect("gave up waiting")
}

#[track_caller]
fn wait_for_data(changes: &mut Changes, data: &str) -> Change {
    std::iter::from_fn(|| wait(changes.next())).find(|it| it.data == data.as_bytes()).unwrap()
}

#[test]
fn two_relays_in_one_process_share_a_wall_with_the_program() {
    let folders = [tempdir().unwrap(), tempdir().unwrap()];
    let [(a, _a), (b, _b)] = folders.each_ref().map(|folder| spawn(builder(folder.path())));
    let program = Node::start(&["--message", "from the program"]);
    let mut changes = b.changes();
    wait(a.add_peer(program.address)).unwrap();
    wait(b.add_peer(a.local_addr())).unwrap();
    assert_eq!(wait_for_data(&mut changes, "from the program").id, program.id);

    assert_eq!(wait(a.post("from a")).unwrap(), Seqno(1));
    let change = wait_for_data(&mut changes, "from a");
    assert_eq!((change.id, change.seqno), (a.id(), Seqno(1)));
    program.wait_for_entry(a.id(), "from a");
    let hash = program.status().network_hash;
    wait_until("equal walls", || wait(b.network_hash()).unwrap().to_string() == hash);
}

#[test]
fn peers_come_and_go_by_address_and_by_name() {
    let folder = tempdir().unwrap();
    let (relay, _task) = spawn(Builder::new(folder.path()).listen(([127, 0, 0, 1], 0).into()));
    let permanent =
        || wait(relay.inspect(|node| node.neighbours().filter(|it| it.permanent).count())).unwrap();
    for host in ["127.0.0.1", "localhost"] {
        let peer = Peer::bind(([127, 0, 0, 1], 0).into());
        let name = format!("{host}:{}", peer.address.port());
        wait(relay.add_peer(&name)).unwrap();
        assert_eq!((peer.expect_greeting(), permanent()), (relay.local_addr(), 1));
        assert!(wait(relay.remove_peer(&name)).unwrap());
        assert!(!wait(relay.remove_peer(&name)).unwrap());
        assert_eq!(permanent(), 0);
    }
}

#[test]
fn stopping_serves_what_is_queued_and_the_folder_opens_again_at_once() {
    let folder = tempdir().unwrap();
    let (relay, task) = spawn(builder(folder.path()).id(NodeId([7; 8])));
    Peer::new().fill(relay.local_addr(), [(id(1), b"another".to_vec())]);
    relay.stop();
    wait(task).unwrap();

    for seqno in 1..20 {
        let (relay, driver) = builder(folder.path()).open().unwrap();
        assert_eq!(relay.id(), NodeId([7; 8]));
        let queued = future::zip(relay.post("last"), relay.inspect(|node| node.wall().len()));
        let ((posted, entries), ended) = wait(future::zip(queued, async {
            relay.stop();
            driver.await
        }));
        assert_eq!((posted.unwrap(), entries.unwrap(), ended.is_ok()), (Seqno(seqno), 2, true));
        assert!(wait(relay.post("too late")).unwrap_err().is_stopped());
    }
}

#[test]
fn dropping_every_handle_ends_the_driver() {
    let folder = tempdir().unwrap();
    let (relay, task) = spawn(builder(folder.path()));
    drop(relay);
    wait(task).unwrap();
}

#[test]
fn dropping_the_driver_wakes_everyone_who_waits() {
    let folder = tempdir().unwrap();
    let (relay, mut driver) = builder(folder.path()).open().unwrap();
    let mut changes = relay.changes();
    wait(changes.next().or(async { panic!("{:?}", (&mut driver).await) })).unwrap();
    let mut next = Box::pin(changes.next());
    for _ in 0..2 {
        assert!(wait(future::poll_once(&mut next)).is_none());
        assert!(wait(future::poll_once(&mut driver)).is_none());
    }
    let waiting = future::zip(next, relay.post("never"));
    let ((change, posted), ()) = wait(future::zip(waiting, async { drop(driver) }));
    assert!(change.is_none() && posted.unwrap_err().is_stopped());
}

#[test]
fn a_late_reader_that_keeps_giving_up_misses_no_entry() {
    let folder = tempdir().unwrap();
    let (relay, _task) = spawn(builder(folder.path()));
    Peer::new().fill(relay.local_addr(), (1..=200).map(|number| (id(number), vec![1])));
    let (mut changes, mut seen) = (relay.changes(), BTreeSet::new());
    while seen.len() < 201 {
        let hasty = wait(future::poll_once(changes.next()));
        assert!(seen.insert(hasty.unwrap_or_else(|| wait(changes.next())).unwrap().id));
    }
}

#[test]
fn the_commands_reach_an_embedded_relay() {
    let folder = tempdir().unwrap();
    let (relay, _task) = spawn(builder(folder.path()));
    stdout_of(
        dazibao().args(["post", "typed", "--state-dir"]).arg(folder.path()).output().unwrap(),
    );
    assert_eq!(wait_for_data(&mut relay.changes(), "typed").id, relay.id());
}

#[test]
fn a_reader_is_told_of_entries_that_leave() {
    let (folder, peer) = (tempdir().unwrap(), Peer::new());
    let (relay, _task) = spawn(builder(folder.path()).max_entries(3));
    let mut changes = relay.changes();
    let mut next = || wait(changes.next()).map(|it| (it.id, it.seqno.0, it.removed)).unwrap();
    assert_eq!(next(), (relay.id(), 0, false));
    for (number, data) in [(1, ""), (2, "rude")] {
        peer.publish(relay.local_addr(), id(number), 5, data.as_bytes());
        assert_eq!(next(), (id(number), 5, false));
    }
    peer.publish(relay.local_addr(), id(3), 1, b"takes the blank one's place");
    assert_eq!([next(), next()], [(id(1), 5, true), (id(3), 1, false)]);

    let block = ["block", &id(2).to_string(), "--state-dir"];
    stdout_of(dazibao().args(block).arg(folder.path()).output().unwrap());
    assert_eq!(next(), (id(2), 5, true));
}

#[test]
fn a_post_that_is_saved_while_the_relay_is_told_to_stop_is_acknowledged() {
    let folder = tempdir().unwrap();
    let (relay, driver) = builder(folder.path()).open().unwrap();
    let mut control = UnixStream::connect(folder.path().join("control.sock")).unwrap();
    control.write_all(b"stop\n").unwrap();
    let (posted, ended) = wait(future::zip(relay.post("last"), driver));
    assert!(ended.is_ok());

    let (relay, _task) = spawn(builder(folder.path()));
    let saved = wait(relay.inspect(|node| node.own().data() == b"last")).unwrap();
    assert_eq!(posted.is_ok(), saved);
}

#[test]
fn errors_name_their_cause_and_leave_the_relay_running() {
    let (folder, other) = (tempdir().unwrap(), tempdir().unwrap());
    let (relay, _task) = spawn(builder(folder.path()).max_entries(5));
    let errors = [
        (builder(folder.path()).open().unwrap_err(), folder.path().to_str().unwrap()),
        (builder(other.path()).listen(relay.local_addr()).open().unwrap_err(), "in use"),
        (builder(other.path()).max_entries(0).open().unwrap_err(), "from 1 to 65535"),
        (wait(relay.post([0; 193])).unwrap_err(), "193 bytes"),
        (wait(relay.add_peer("127.0.0.1:x")).unwrap_err(), "a port is a number"),
    ];
    for (error, cause) in errors {
        assert!(error.to_string().contains(cause) && !error.is_stopped(), "{error}");
    }
    assert_eq!(wait(relay.inspect(|node| node.wall().capacity())).unwrap(), 5);
}

#[test]
fn relays_with_one_key_share_a_private_wall() {
    let (key, folders) = ("7f".repeat(32), [tempdir().unwrap(), tempdir().unwrap()]);
    let [(a, _a), (b, _b)] =
        folders.each_ref().map(|it| spawn(builder(it.path()).keys(&key).unwrap()));
    Peer::new().publish(a.local_addr(), id(1), 1, b"in the clear");
    wait(a.post("secret")).unwrap();
    wait(b.add_peer(a.local_addr())).unwrap();
    assert_eq!(wait_for_data(&mut b.changes(), "secret").id, a.id());
    assert!(wait(a.inspect(|node| node.wall().get(id(1)).is_none())).unwrap());

    let error = builder(folders[0].path()).keys(&key[1..]).unwrap_err().to_string();
    assert!(error.contains("line 1") && !error.contains("7f7f"), "{error}");
    assert!(!format!("{:?}", builder(folders[0].path()).keys(&key)).contains("127, 127"));
}

#[test]
fn a_removed_peer_is_not_saved_as_a_neighbour_to_greet() {
    let (folder, program) = (tempdir().unwrap(), Node::start(&[]));
    let saved = || std::fs::read(folder.path().join("neighbours")).unwrap_or_default().len();
    let (relay, task) = spawn(builder(folder.path()));
    wait(relay.add_peer(program.address)).unwrap();
    let is_live = || relay.inspect(|node| node.neighbours().any(|it| it.live));
    wait_until("the peer to answer", || wait(is_live()).unwrap());
    relay.stop();
    wait(task).unwrap();
    let (with_it, address) = (saved(), program.address);
    drop(program);

    let (relay, task) = spawn(builder(folder.path()));
    wait(relay.add_peer(address)).unwrap();
    assert!(wait(relay.remove_peer(address)).unwrap());
    relay.stop();
    wait(task).unwrap();
    assert!(saved() < with_it);
}

#[test]
fn a_change_has_its_age_and_an_entry_can_be_erased_by_a_prefix() {
    let (folder, dead) = (tempdir().unwrap(), id(0xdead << 48));
    let (relay, _task) = spawn(builder(folder.path()).id(id(1)));
    wait(relay.post("mine")).unwrap();
    Peer::new().fill(relay.local_addr(), [(dead, b"last words".to_vec())]);
    let (mut changes, pause) = (relay.changes(), std::time::Duration::from_millis(200));
    assert!(wait_for_data(&mut changes, "mine").age.is_exact());
    std::thread::sleep(pause);
    assert!(wait_for_data(&mut changes, "last words").age.duration() >= pause);

    assert_eq!(wait(relay.erase("de")).unwrap(), dead);
    assert_eq!(wait_for_data(&mut changes, "").id, dead);
    for (id, cause) in [("f", "f matches no entry"), ("0", "own entry"), ("z", "hex digits")] {
        assert!(wait(relay.erase(id)).unwrap_err().to_string().contains(cause));
    }
}
