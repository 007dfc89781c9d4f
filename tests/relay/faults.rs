//! Faults around the state folder and the control socket: what the commands say must be true.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};

use dazibao::os::sys::lock;
use dazibao::relay::control::Client;
use dazibao::wire::Seqno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use testkit::{Guard, Launcher, Node, Peer, error_of, stdout_of, wait_for, wait_until};

fn own_text(node: &Node) -> String {
    String::from_utf8(node.entry(node.id).unwrap().data).unwrap()
}

/// Posts "after" over "before", while every `call` on `file` of the folder fails with `errno`.
/// Returns what `post` printed, and the text that is published, which a restart must agree with.
fn post_while_failing(call: &str, file: &str, errno: &str) -> (Output, String) {
    let launcher = Node::start(&["--message", "before"]).stop();
    let path = format!("{}{file}", launcher.state_dir.display());
    let fault = format!("--inject={call}:error={errno}");
    let node = launcher.wrapper(&["strace", "-Dfo", "/dev/null", "-P", &path, &fault]).start();
    let (output, text) = (node.run(&["post", "after"]), own_text(&node));
    assert_eq!(node.status().save_error.is_none(), output.stderr.is_empty());
    assert_eq!(Peer::new().fetch(node.address, node.id).1, text.as_bytes());
    assert_eq!(own_text(&node.kill().wrapper(&[]).start()), text);
    (output, text)
}

#[test]
#[ignore = "needs strace"]
fn a_post_that_fails_before_the_rename_is_never_published() {
    for (call, file) in [("write", "/identity.new"), ("fsync", "/identity.new"), ("/^rename", "")] {
        let (output, text) = post_while_failing(call, file, "EIO");
        assert!(error_of(output).contains("not posted: cannot save the identity file"), "{call}");
        assert_eq!(text, "before");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_post_whose_folder_is_not_synced_is_published_and_says_what_is_at_risk() {
    let risk = "warning: posted, but a power cut could undo the new identity file";
    let in_each_libc = ["Input/output error", "I/O error"].map(|it| format!("{risk}: {it}\n"));
    for (errno, warnings) in [("EIO", &in_each_libc[..]), ("EINVAL", &[String::new()])] {
        let (output, text) = post_while_failing("fsync", "", errno);
        assert_eq!((output.status.code(), &*text), (Some(0), "after"));
        let warning = String::from_utf8(output.stderr).unwrap();
        assert!(warnings.contains(&warning), "{warning}");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_new_node_starts_in_a_folder_that_is_not_synced() {
    let launcher = Launcher::new(&[]);
    let path = launcher.state_dir.display().to_string();
    fs::create_dir(&path).unwrap();
    let strace = ["strace", "-Dfo", "/dev/null", "-P", &path, "--inject=fsync:error=EIO"];
    let node = launcher.wrapper(&strace).start();
    let id = node.id;
    assert!(node.status().save_error.unwrap().contains("a power cut could undo"));
    assert_eq!(node.kill().wrapper(&[]).start().id, id);
}

#[test]
fn a_post_that_gets_no_answer_is_not_said_to_have_failed() {
    let node = Node::start(&[]);
    let mut client = node.client();
    node.kill();
    let error = smol::block_on(client.post(b"who knows")).unwrap_err().to_string();
    assert!(error.ends_with("and may or may not carry out the command"), "{error}");
}

#[test]
#[ignore = "needs root"]
fn a_run_as_root_leaves_the_folder_to_its_owner() {
    const SERVICE: u32 = 60_001;
    let launcher = Launcher::new(&["--rendezvous", "name"]);
    let program = launcher.scratch().join("dazibao");
    // Another thread's fork must not inherit a descriptor that writes to the program.
    stdout_of(Command::new("cp").arg(testkit::program("dazibao")).arg(&program).output().unwrap());
    fs::set_permissions(launcher.scratch(), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(&launcher.state_dir).unwrap();
    chown(&launcher.state_dir, Some(SERVICE), Some(SERVICE)).unwrap();

    let node = launcher.start();
    Peer::new().publish(node.address, testkit::id(1), 1, b"theirs");
    node.wait_for_entry(testkit::id(1), "theirs");
    node.post("by root");
    // The second run leaves its socket behind too.
    let launcher = node.stop().start().kill();
    for name in ["identity", "wall", "neighbours", "dht", "lock"] {
        let file = launcher.state_dir.join(name).metadata().unwrap();
        assert_eq!(
            (file.uid(), file.gid(), file.mode() & 0o777),
            (SERVICE, SERVICE, 0o600),
            "{name}"
        );
    }

    let as_service = |args: &[&str]| {
        let mut command = Command::new(&program);
        command.args(args).arg("--state-dir").arg(&launcher.state_dir).uid(SERVICE).gid(SERVICE);
        command.stdin(Stdio::null());
        command
    };
    let mut run = as_service(&["run", "-q", "--listen", &launcher.listen]);
    let service = Guard(run.spawn().unwrap());
    wait_until("the service to show root's post", || {
        String::from_utf8_lossy(&as_service(&["wall"]).output().unwrap().stdout).contains("by root")
    });

    // An earlier release may have done the harm already.
    drop(service);
    chown(launcher.state_dir.join("wall"), Some(0), None).unwrap();
    assert!(error_of(run.output().unwrap()).contains("wall: it belongs to another user"));
}

#[test]
#[ignore = "needs root"]
fn root_reaches_a_node_in_namespaces_of_its_own() {
    let pid = ["unshare", "--pid", "--kill-child"];
    assert_eq!(Launcher::new(&[]).wrapper(&pid).start().post("from the host"), Seqno(1));

    // With no room for the file, only the credentials decide, at both ends.
    let launcher = Launcher::new(&[]);
    fs::create_dir_all(launcher.state_dir.join("control.sock/obstacle")).unwrap();
    let node = launcher.wrapper(&pid).start();
    assert_eq!(node.post("from the host"), Seqno(1));
    let mut inside = testkit::dazibao_through(&pid.map(String::from));
    stdout_of(inside.args(["status", "--state-dir"]).arg(node.state_dir()).output().unwrap());

    // As in a rootless container, where the host's root shows as nobody.
    let launcher = Launcher::new(&[]);
    let program = launcher.scratch().join("dazibao");
    stdout_of(Command::new("cp").arg(testkit::program("dazibao")).arg(&program).output().unwrap());
    fs::set_permissions(launcher.scratch(), fs::Permissions::from_mode(0o777)).unwrap();
    let mut run = Command::new("unshare");
    run.arg("--map-root-user").arg(program).args(["run", "-q", "--listen", &launcher.listen]);
    run.arg("--state-dir").arg(&launcher.state_dir).uid(60_001).gid(60_001);
    let _node = Guard(run.stdin(Stdio::null()).spawn().unwrap());
    let mut client = wait_for("the node", || Client::connect(Some(&launcher.state_dir)).ok());
    smol::block_on(client.status()).unwrap();
}

#[test]
fn a_control_socket_that_is_deleted_moved_or_replaced_is_made_again() {
    let node = Node::start(&[]);
    let [socket, other, lock] =
        ["control.sock", "other", "lock"].map(|it| node.state_dir().join(it));
    let mishaps: [&dyn Fn() -> std::io::Result<()>; 3] = [
        &|| fs::remove_file(&socket).and(fs::remove_file(&lock)),
        &|| fs::rename(&socket, &other),
        &|| fs::remove_file(&other).and(fs::write(&other, "")).and(fs::rename(&other, &socket)),
    ];
    for mishap in mishaps {
        mishap().unwrap();
        wait_until("status to work", || {
            let output = node.run(&["status"]);
            assert!(!String::from_utf8_lossy(&output.stderr).contains("no node is running"));
            output.status.success()
        });
        assert_eq!(socket.metadata().unwrap().mode() & 0o777, 0o600);
    }
    let second = node.launcher.clone().listen("127.0.0.1:0").command().output().unwrap();
    assert!(error_of(second).contains("another node is running"));
    assert!(!node.stop().state_dir.join("control.sock").exists());
}

#[test]
fn a_node_whose_folder_was_moved_leaves_the_next_nodes_socket_alone() {
    let old = Node::start(&[]);
    fs::rename(old.state_dir(), old.launcher.scratch().join("moved")).unwrap();
    let new = old.launcher.clone().listen("127.0.0.1:0").start();
    old.stop();
    assert_eq!(new.status().id, new.id);
}

/// Of another NFS client's node, this machine sees only the record lock and a dead socket.
#[test]
fn a_node_on_another_machine_keeps_the_folder() {
    let node = Node::start(&[]);
    let mut status = node.command(&["status"]);
    let file = File::options().write(true).open(node.state_dir().join("lock")).unwrap();
    assert!(!lock::try_exclusive(&file).unwrap());

    let launcher = node.kill();
    assert!(error_of(status.output().unwrap()).contains("no node is running"));
    assert!(lock::try_exclusive(&file).unwrap());
    assert!(error_of(launcher.command().output().unwrap()).contains("another node is running"));
    assert!(error_of(status.output().unwrap()).contains("one is running there, but not listening"));
}

#[test]
fn a_restored_identity_logs_the_later_post_that_it_replaces() {
    let node = Node::start(&["--message", "old"]);
    let path = node.state_dir().join("identity");
    let backup = fs::read(&path).unwrap();
    node.post("newer\x1b");
    let launcher = node.stop();
    fs::write(&path, backup).unwrap();
    let node = launcher.start();
    assert_eq!(own_text(&node), "old");
    assert!(node.log().contains(r"replaces a later one under this id: newer\x1b"));
}

#[test]
fn a_later_post_that_only_the_network_held_is_logged_at_a_bounded_rate() {
    let (node, peer) = (Node::start(&["--message", "old"]), Peer::new());
    let lines = || node.log().matches("our post replaces a later one").count();
    peer.publish(node.address, node.id, 10, b"old");
    wait_until("the seqno to be recovered", || node.status().seqno == Seqno(11));
    assert_eq!(lines(), 0);

    for step in 1..=100 {
        peer.publish(node.address, node.id, 100 * step, b"newer\x1b");
    }
    peer.publish(node.address, testkit::id(1), 1, b"last");
    node.wait_for_entry(testkit::id(1), "last");
    assert!(node.log().contains(r"replaces a later one under this id: newer\x1b"));
    assert!((1..=12).contains(&lines()), "{}", node.log());
}

/// Raises a limit step by step until the node starts. Each failure must be a plain error, and the
/// first node that starts must take a post and resolve a name.
fn starts_only_if_it_can_post(option: char, limits: impl Iterator<Item = u64>) {
    let mut refusals = 0;
    for limit in limits {
        let script = format!("ulimit -{option} {limit} && exec \"$@\"");
        let launcher = Launcher::new(&["--peer", "[fe80::1%absent0]"]);
        let launcher = launcher.wrapper(&["sh", "-c", &script, "sh"]);
        let mut node = Guard(launcher.command().stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(node.stderr.take().unwrap()).lines().map(Result::unwrap);
        let first = log.next().unwrap_or_default();
        if first.contains("is listening on") {
            assert!(log.next().unwrap().contains("no such interface"));
            let mut client = Client::connect(Some(&launcher.state_dir)).unwrap();
            assert_eq!(smol::block_on(client.post(b"at the limit")).unwrap(), Seqno(1));
            return assert!(refusals > 0);
        }
        // With very little, the program cannot even be loaded.
        if refusals > 0 || first.starts_with("error: ") {
            assert!(first.starts_with("error: "), "{limit}: {first}");
            assert_eq!(node.wait().unwrap().code(), Some(1), "{limit}: {first}");
            refusals += 1;
        }
    }
    panic!("it never started");
}

#[test]
#[ignore = "needs to run without an emulator"]
fn short_of_descriptors_or_memory_the_node_does_not_start() {
    starts_only_if_it_can_post('n', 4..64);
    starts_only_if_it_can_post('v', (16_000..200_000).step_by(200));
}

#[test]
#[ignore = "needs to run without an emulator"]
fn a_node_that_runs_short_refuses_clients_with_the_cause() {
    let node = Node::start(&[]);
    let limit = |resource, current| {
        let maximum = rustix::process::getrlimit(resource).maximum;
        let limit = Rlimit { current: Option::or(current, maximum), maximum };
        prlimit(Pid::from_raw(node.pid() as i32), resource, limit).unwrap();
    };
    // glibc and musl word each cause differently.
    let is_refused = |causes: [&str; 2]| {
        let error = error_of(node.run(&["post", "refused"]));
        assert!(causes.iter().any(|cause| error.contains(cause)), "{error}");
        causes.iter().any(|cause| error.contains(&format!("cannot take another client: {cause}")))
    };
    limit(Resource::As, Some(1 << 20));
    assert!(is_refused(["Cannot allocate memory", "Out of memory"]));
    limit(Resource::As, None);

    limit(Resource::Nofile, Some(32));
    let admitted = || {
        let mut client = node.client();
        smol::block_on(client.status()).ok().map(|_| client)
    };
    let mut clients = Vec::new();
    for _ in 0..3 {
        // A descriptor that the node held for a moment may let one more client in. Its post then
        // fails for the same cause.
        wait_until("a refusal", || {
            clients.extend(std::iter::from_fn(admitted).take(32));
            is_refused(["Too many open files", "No file descriptors available"])
        });
    }
    drop(clients);
    wait_until("a post", || node.run(&["post", "taken"]).status.success());
    assert_eq!(node.status().seqno, Seqno(1));
}

#[test]
fn a_client_gives_up_on_a_node_whose_backlog_is_full() {
    let node = Node::start(&[]);
    node.signal(Signal::STOP);
    let address = SocketAddrUnix::new(node.state_dir().join("control.sock")).unwrap();
    let connect = || {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
        socket.ok().filter(|it| rustix::net::connect(it, &address).is_ok()).map(UnixStream::from)
    };
    let _waiting = Vec::from_iter(std::iter::from_fn(connect));
    assert!(error_of(node.run(&["post", "never"])).contains("it is not accepting clients"));
}
