//! Disks, names, links and users that only root can arrange, in namespaces of the test's own.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use dazibao::wire::{Seqno, Tlv};
use rustix::process::Signal;
use testkit::{Guard, Launcher, Node, Peer, error_of, id, stdout_of, wait_until};

/// Moves this thread, and the processes that it starts, to new mounts and an empty network.
fn isolate() {
    use rustix::thread::UnshareFlags as Flags;
    #[allow(unsafe_code)]
    // SAFETY: the table of file descriptors stays shared.
    unsafe { rustix::thread::unshare_unsafe(Flags::NEWNS | Flags::NEWNET | Flags::FS) }.unwrap();
    shell("mount --make-rprivate / && ip link set lo up");
}

#[track_caller]
fn shell(script: &str) {
    stdout_of(Command::new("sh").args(["-c", script]).output().unwrap());
}

/// A state folder on a small disk of its own, which is unmounted when this is dropped.
struct Disk(Launcher);

impl Disk {
    fn new() -> Self {
        isolate();
        let disk = Self(Launcher::new(&[]));
        disk.run("mkdir $d && mount -t tmpfs -o size=64k,nr_inodes=16 none $d");
        disk
    }

    fn run(&self, script: &str) {
        shell(&format!("d={}; {script}", self.0.state_dir.display()));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.run("umount -l $d");
    }
}

fn still_floods(node: &Node, number: u64) {
    Peer::new().publish(node.address, id(number), 1, b"flooded");
    assert_eq!(Peer::new().fetch(node.address, id(number)).1, b"flooded");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_full_disk_refuses_posts_until_there_is_room() {
    let disk = Disk::new();
    let node = disk.0.clone().start();
    node.post("kept");
    disk.run("! cat /dev/zero > $d/filler");
    assert!(error_of(node.run(&["post", "refused"])).contains("No space left on device"));
    still_floods(&node, 1);
    node.wait_for_log("the node runs on");

    disk.run("rm $d/filler");
    node.wait_for_log("saving works again");
    let node = node.kill().start();
    assert_eq!(node.entry(node.id).unwrap().data, b"kept");
    assert_eq!(node.entry(id(1)).unwrap().data, b"flooded");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_starts_and_answers_on_a_read_only_disk() {
    let disk = Disk::new();
    disk.run("mount -o remount,ro $d");
    assert!(error_of(disk.0.command().output().unwrap()).contains("a new id must be kept"));

    disk.run("mount -o remount,rw $d");
    let launcher = disk.0.clone().start().kill().args(&["--message", "unsaved"]);
    disk.run("mount -o remount,ro $d");
    let node = launcher.start();
    assert!(error_of(node.run(&["post", "refused"])).contains("Read-only file system"));
    still_floods(&node, 1);

    disk.run("mount -o remount,rw $d");
    wait_until("saving to resume", || node.status().save_error.is_none());
    let node = node.kill().args(&[]).start();
    assert_eq!(node.entry(node.id).unwrap().data, b"unsaved");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_wall_is_made_private_on_a_read_only_disk_which_is_marked_once_it_can_be() {
    let (disk, keys) = (Disk::new(), testkit::private::keys(1, &[]));
    let open = disk.0.clone().start().kill();
    disk.run("mount -o remount,ro $d");
    let node = open.clone().args(&["--message", "secret"]).keys(&keys).start();
    let member = Launcher::new(&["--peer", &node.address.to_string()]).keys(&keys).start();
    member.wait_for_entry(node.id, "secret");

    disk.run("mount -o remount,rw $d");
    node.stop();
    assert!(error_of(open.command().output().unwrap()).contains("holds a private wall"));
}

#[test]
#[ignore = "needs root"]
fn root_reaches_a_users_node_and_other_users_are_told_why_they_cannot() {
    let launcher = Launcher::new(&[]);
    let program = launcher.scratch().join("dazibao");
    // Another thread's fork must not inherit a descriptor that writes to the program.
    shell(&format!("cp {} {}", env!("CARGO_BIN_EXE_dazibao"), program.display()));
    fs::set_permissions(launcher.scratch(), fs::Permissions::from_mode(0o777)).unwrap();
    let as_user = |user, args: &[&str]| {
        let mut command = Command::new(&program);
        command.args(args).arg("--state-dir").arg(&launcher.state_dir).uid(user).gid(user);
        command
    };
    let mut run = as_user(60_001, &["run", "--listen", &launcher.listen]);
    let node = Guard(run.stdin(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    wait_until("root's status", || as_user(0, &["status"]).output().unwrap().status.success());
    stdout_of(as_user(60_001, &["post", "mine"]).output().unwrap());
    assert!(error_of(as_user(60_002, &["status"]).output().unwrap()).contains("no permission"));

    // The web service runs as the same user, and its sandbox would be no use with these open.
    for part in ["root/", "mem", "fd/", "environ"] {
        let path = format!("/proc/{}/{part}", node.id());
        let opened = Command::new("test").args(["-r", &path]).uid(60_001).gid(60_001).status();
        assert!(!opened.unwrap().success(), "{path}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_name_is_retried_and_takes_one_slot_at_the_address_that_answers() {
    isolate();
    let launcher = Launcher::new(&["--peer", "wall.test"]);
    let hosts = launcher.scratch().join("hosts");
    let switch = launcher.scratch().join("nsswitch.conf");
    fs::write(&hosts, "").and_then(|()| fs::write(&switch, "hosts: files\n")).unwrap();
    shell(&format!("mount --bind {} /etc/hosts", hosts.display()));
    shell(&format!("mount --bind {} /etc/nsswitch.conf", switch.display()));
    let peers = [2, 3].map(|host| Peer::bind(([127, 0, 0, host], 1212).into()));

    let node = launcher.env("RESOLV_MULTI", "on").start();
    node.wait_for_log("warning: cannot resolve wall.test:1212");
    fs::write(&hosts, "127.0.0.2 wall.test\n127.0.0.3 wall.test\n").unwrap();
    peers.iter().for_each(|peer| assert_eq!(peer.expect_greeting(), node.address));

    wait_until("the slot to settle", || {
        peers[1].send(node.address, &[]);
        matches!(&node.peers()[..], [only] if only.permanent && only.address == "127.0.0.3:1212")
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_full_send_buffer_loses_nothing() {
    isolate();
    let (node, peer) = (Node::start(&["--rate", "unlimited"]), Peer::new());
    let ids = Vec::from_iter((1..=8000).map(id));
    peer.fill(node.address, ids.iter().map(|&id| (id, vec![1; 192])));
    node.signal(Signal::STOP);
    let mut missing = std::collections::BTreeSet::from_iter(ids.iter().copied());
    peer.send(node.address, &Vec::from_iter(ids.into_iter().map(Tlv::NodeStateRequest)));
    // A slow link whose queue is longer than the socket's buffer.
    shell("tc qdisc add dev lo root tbf rate 16mbit burst 4k limit 16m");
    node.signal(Signal::CONT);

    assert_eq!(node.post("meanwhile"), Seqno(1));
    peer.expect("every Node State", |tlv, _| {
        if let Tlv::NodeState(summary, _) = tlv {
            missing.remove(&summary.id);
        }
        missing.is_empty().then_some(())
    });
    assert_eq!(node.status().send_errors, 0);
}
