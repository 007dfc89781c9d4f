//! What survives a restart, a kill and damage.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use dazibao::wire::{NodeId, Seqno, Tlv};
use sha2::{Digest, Sha256};
use testkit::lab::Host;
use testkit::{Launcher, Node, Peer, error_of, id, wait_until};

fn own(node: &Node) -> (u16, String) {
    let entry = node.entry(node.id).unwrap();
    (entry.seqno.0, String::from_utf8(entry.data).unwrap())
}

fn contents(node: &Node) -> Vec<(NodeId, Seqno, Vec<u8>)> {
    node.wall().into_iter().map(|entry| (entry.id, entry.seqno, entry.data)).collect()
}

/// A stopped node whose wall takes several buffers to save.
fn with_saved_wall() -> (Launcher, Vec<(NodeId, Seqno, Vec<u8>)>) {
    let node = Node::start(&["--message", "mine"]);
    let entries = (1..=500).rev().map(|number| (id(number), vec![0xdb; number as usize % 193]));
    Peer::new().fill(node.address, entries);
    let wall = contents(&node);
    (node.stop(), wall)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

#[test]
fn a_restart_keeps_the_wall_in_its_order() {
    let (launcher, wall) = with_saved_wall();
    assert_eq!(wall.len(), 501);
    assert_eq!(contents(&launcher.start()), wall);
}

#[test]
fn a_node_with_nothing_new_writes_nothing() {
    let launcher = with_saved_wall().0;
    let stamps = |launcher: &Launcher| {
        let files = ["identity", "wall", "neighbours"].map(|name| launcher.state_dir.join(name));
        files
            .map(|path| path.metadata().map(|file| (file.ino(), file.modified().unwrap())).unwrap())
    };
    let before = stamps(&launcher);
    assert_eq!(stamps(&launcher.start().stop()), before);
}

#[test]
fn no_acknowledged_post_is_lost_to_sigkill() {
    let mut node = Node::start(&[]);
    let (first_id, mut next) = (node.id, 1);
    for round in 0..12 {
        let mut client = node.client();
        let poster = std::thread::spawn(move || {
            let mut post =
                |number: &u16| smol::block_on(client.post(number.to_string().as_bytes()));
            (next..).find(|number| post(number).is_err()).unwrap() - 1
        });
        wait_until("a post", || node.status().seqno.0 >= next);
        std::thread::sleep(Duration::from_micros(round * 300));
        let launcher = node.kill();
        let acknowledged = poster.join().unwrap();

        node = launcher.start();
        let (seqno, text) = own(&node);
        assert!([acknowledged, acknowledged + 1].contains(&seqno), "{seqno} after {acknowledged}");
        assert_eq!((node.id, text), (first_id, seqno.to_string()));
        next = seqno + 1;
    }
}

#[test]
fn concurrent_posts_each_get_their_own_seqno() {
    let node = Node::start(&[]);
    let mut seqnos = std::thread::scope(|scope| {
        let posters = Vec::from_iter((0..12).map(|_| scope.spawn(|| node.post("x").0)));
        Vec::from_iter(posters.into_iter().map(|poster| poster.join().unwrap()))
    });
    seqnos.sort_unstable();
    assert_eq!(seqnos, Vec::from_iter(1..=12));
}

#[test]
fn a_message_is_posted_only_when_it_is_new() {
    let node = Node::start(&["--message", "one"]).kill().start();
    assert_eq!(own(&node), (1, "one".into()));
    node.post("later");
    let node = node.kill().start();
    assert_eq!(own(&node), (2, "later".into()));
    let node = node.kill().args(&[]).start().kill().args(&["--message", "one"]).start();
    assert_eq!(own(&node), (2, "later".into()));
    let node = node.kill().args(&["--message", "two"]).start().kill().args(&[]).start();
    assert_eq!(own(&node), (3, "two".into()));
}

#[test]
fn only_the_flag_changes_the_id_and_the_post_goes_along() {
    let old = Node::start(&[]);
    old.post("kept");
    let old_id = old.id;
    let node = old.kill().args(&["--id", "0000000000000007"]).start();
    assert!(node.log().contains(&format!("warning: --id changes this node's id from {old_id}")));
    let node = node.kill().args(&[]).start();
    assert_eq!((node.id, own(&node).1), (id(7), "kept".into()));
}

#[test]
fn a_recovered_seqno_is_saved() {
    let node = Node::start(&["--message", "mine"]);
    Peer::new().publish(node.address, node.id, 700, b"from an earlier life");
    wait_until("the recovery", || node.status().seqno == Seqno(701));
    assert_eq!(own(&node.stop().start()), (701, "mine".into()));
}

#[test]
fn a_restart_greets_the_old_neighbours_until_one_answers() {
    let (node, peer) = (Node::start(&[]), Peer::new());
    peer.send(node.address, &[Tlv::NeighbourRequest]);
    wait_until("the neighbour", || node.peers().len() == 1);
    let launcher = node.stop();
    while peer.receive(Duration::ZERO).is_some() {}

    let node = launcher.start();
    assert_eq!([peer.expect_greeting(), peer.expect_greeting()], [node.address; 2]);
}

#[test]
fn a_lower_limit_discards_nothing() {
    let (launcher, wall) = with_saved_wall();
    let node = launcher.args(&["--max-entries", "10"]).start();
    assert!(node.status().full && node.log().contains("keeping all 501 saved entries"));
    node.post("forces a save");
    assert_eq!(node.stop().start().wall().len(), wall.len());
}

#[test]
fn a_damaged_wall_gives_up_what_is_intact_and_is_repaired() {
    let (launcher, wall) = with_saved_wall();
    edit(&launcher.state_dir.join("wall"), |bytes| {
        bytes[..5].fill(0);
        bytes[20_000..20_010].fill(0xff);
        bytes.truncate(bytes.len() - 8);
    });
    let node = launcher.start();
    let found = contents(&node);
    assert!((498..=499).contains(&found.len()), "{}", found.len());
    assert!(found.iter().all(|entry| wall.contains(entry)));
    assert_eq!(node.stop().start().log().matches("wall is damaged").count(), 1);
}

#[test]
fn a_damaged_identity_is_an_error_and_is_left_alone() {
    let changes: [fn(&mut Vec<u8>); 3] =
        [|bytes| bytes[20] ^= 1, |bytes| bytes.truncate(30), Vec::clear];
    for change in changes {
        let launcher = Node::start(&[]).stop().args(&["--id", "0000000000000007"]);
        let path = launcher.state_dir.join("identity");
        let damaged = edit(&path, change);
        let error = error_of(launcher.command().output().unwrap());
        assert!(error.contains(&format!("{} is damaged", path.display())), "{error}");
        assert_eq!(fs::read(path).unwrap(), damaged);
    }
}

#[test]
fn a_newer_format_is_an_error_and_nothing_is_written() {
    let launcher = with_saved_wall().0.args(&["--message", "new"]);
    let files = ["identity", "wall", "neighbours"].map(|name| launcher.state_dir.join(name));
    let read_all = || files.each_ref().map(|path| fs::read(path).unwrap());
    for (path, original) in files.iter().zip(read_all()) {
        edit(path, |bytes| {
            bytes[9] = 9;
            let check = Sha256::digest(&bytes[..10]);
            bytes[10..14].copy_from_slice(&check[..4]);
        });
        let before = read_all();
        assert!(error_of(launcher.command().output().unwrap()).contains("has format 9"));
        assert_eq!(read_all(), before);
        fs::write(path, original).unwrap();
    }
}

#[test]
fn a_second_node_on_the_folder_is_refused() {
    let node = Node::start(&[]);
    let second = node.launcher.clone().listen("127.0.0.1:0").command().output().unwrap();
    assert!(error_of(second).contains("another node is running"));
    assert_eq!(node.status().id, node.id);
}

#[test]
fn a_failed_post_says_why_and_saving_resumes_by_itself() {
    let (node, peer) = (Node::start(&["--message", "before"]), Peer::new());
    // Even root cannot write a file where there is a folder.
    let obstacle = node.state_dir().join("identity.new");
    fs::create_dir(&obstacle).unwrap();
    let error = error_of(node.run(&["post", "lost"]));
    assert!(error.contains("not posted: cannot save the identity file: File exists"), "{error}");
    assert!(node.status().save_error.is_some());
    assert_eq!(peer.fetch(node.address, node.id), (Seqno(1), b"before".to_vec()));

    fs::remove_dir(obstacle).unwrap();
    wait_until("saving to resume", || node.status().save_error.is_none());
    assert_eq!(node.post("after"), Seqno(2));
}

#[test]
fn a_file_size_limit_is_an_error_and_not_a_crash() {
    let limited = ["sh", "-c", "ulimit -f 16 && exec \"$@\"", "sh"];
    let (launcher, wall) = with_saved_wall();
    let node = launcher.wrapper(&limited).start();
    node.post("kept");
    let (status, launcher) = node.end(rustix::process::Signal::TERM);
    assert!(status.code() == Some(1) && launcher.log().contains("File too large"), "{status}");
    assert!(!launcher.state_dir.join("wall.new").exists());
    let node = launcher.wrapper(&[]).start();
    assert_eq!((node.wall().len(), own(&node).1), (wall.len(), "kept".into()));
}

/// Writes a `wall` of format 1, in which each id has the text "old" and an age in seconds.
pub fn write_wall(launcher: &Launcher, date: u64, ages: impl IntoIterator<Item = (NodeId, u64)>) {
    let checked = |bytes: &[u8]| [bytes, &Sha256::digest(bytes)[..4]].concat();
    let record = |body: &[u8]| checked(&[&[0xdb, body.len() as u8], body].concat());
    let mut file = [checked(b"dazibao\n\0\x01"), record(&date.to_be_bytes())].concat();
    for (id, age) in ages {
        file.extend(record(&[&id.0[..], &[0, 1], &(age as u32).to_be_bytes(), b"old"].concat()));
    }
    file.extend(record(&[]));
    fs::create_dir_all(&launcher.state_dir).unwrap();
    fs::write(launcher.state_dir.join("wall"), file).unwrap();
}

pub fn from_fixture(format: &str, names: &[&str]) -> Launcher {
    let launcher = Launcher::new(&[]);
    fs::create_dir(&launcher.state_dir).unwrap();
    for name in names {
        let fixture =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/relay/fixtures").join(format);
        fs::copy(fixture.join(name), launcher.state_dir.join(name)).unwrap();
    }
    launcher
}

fn in_format_1() -> Launcher {
    from_fixture("format-1", &["identity", "wall", "neighbours"]).args(&["--message", "the flag"])
}

#[test]
fn format_1_still_opens() {
    let node = in_format_1().start();
    let expected = [
        (id(1), Seqno(65535), b"\xff\0".to_vec()),
        (id(2), Seqno(0), Vec::new()),
        (id(0x0123_4567_89ab_cdef), Seqno(2), b"a later post".to_vec()),
        (id(3), Seqno(258), vec![b'x'; 192]),
    ];
    assert_eq!((node.id, contents(&node)), (expected[2].0, expected.to_vec()));
    assert!(node.wall()[0].age.unwrap().duration() > Duration::from_secs(1));
    assert!(!node.log().contains("warning"));
}

#[test]
#[ignore = "needs root and iproute2, for a namespace in which the fixture's port is free"]
fn the_neighbour_saved_in_format_1_is_greeted() {
    let host = Host::new();
    let socket = host.udp("127.0.12.12:12121");
    let neighbour = Peer { address: socket.local_addr().unwrap(), socket };
    let node = in_format_1().wrapper(&host.wrapper()).start();
    assert_eq!(neighbour.expect_greeting(), node.address);
}
