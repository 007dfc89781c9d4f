//! `--key-file` and `keygen`, with the real programs on loopback.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use dazibao::noise::Keys;
use dazibao::wire::{NetworkHash, Tlv};
use rustix::process::Signal;
use testkit::dht::programs::Server;
use testkit::private::{keys, write_keys};
use testkit::{Launcher, Node, Peer, dazibao, error_of, id, stdout_of, wait_until};

fn member(keys: &Keys, args: &[&str]) -> Node {
    Launcher::new(args).keys(keys).start()
}

fn joining(other: &Node, keys: &Keys) -> Node {
    member(keys, &["--peer", &other.address.to_string()])
}

/// A member with 500 entries of every length. Its wall was open when it got them.
fn member_with_a_wall() -> Node {
    let node = Node::start(&["--rate", "unlimited"]);
    Peer::new().fill(node.address, (1..500).map(|n| (id(n), vec![n as u8; n as usize % 193])));
    node.stop().keys(&keys(1, &[])).start()
}

fn count(node: &Node, name: &str) -> u64 {
    node.status().private.into_iter().find(|(field, _)| field == name).unwrap().1
}

#[track_caller]
fn converse(one: &Node, other: &Node, text: &str) {
    for (author, reader) in [(one, other), (other, one)] {
        author.post(text);
        reader.wait_for_entry(author.id, text);
    }
}

/// Sends SIGHUP, and waits for one more `outcome` in the log.
#[track_caller]
fn reload(node: &Node, outcome: &str) {
    let before = node.log().matches(outcome).count();
    node.signal(Signal::HUP);
    wait_until(outcome, || node.log().matches(outcome).count() > before);
}

fn change_keys(node: &Node, keys: &Keys) {
    write_keys(&node.launcher.key_file(), keys);
    reload(node, "reloaded");
}

fn tool(words: &[&str], node: &Node, key_file: &Path) -> Output {
    dazibao()
        .args(words)
        .arg(node.address.to_string())
        .arg("--key-file")
        .arg(key_file)
        .output()
        .unwrap()
}

#[test]
fn keygen_prints_a_new_key_on_one_line() {
    let [one, other] = [(); 2].map(|()| stdout_of(dazibao().arg("keygen").output().unwrap()));
    assert_eq!((one.len(), one.lines().count()), (65, 1));
    assert_ne!(one.parse::<Keys>().unwrap(), other.parse().unwrap());
}

#[test]
fn members_share_a_wall_and_others_get_nothing_and_are_told_why() {
    let first = member_with_a_wall();
    let second = joining(&first, &keys(1, &[]));
    wait_until("the whole wall", || second.wall().len() == 501);
    converse(&first, &second, "members only");
    assert_eq!(count(&first, "unsent"), 0);

    let (stranger, wrong) = (Peer::new(), joining(&first, &keys(2, &[])));
    stranger.send(first.address, &[Tlv::NetworkHash(NetworkHash([0; 16])), Tlv::NeighbourRequest]);
    stranger.publish(first.address, id(9999), 1, b"graffiti");
    stranger.send_raw(first.address, &[0xe0; 2000]);
    let says_why = || stdout_of(wrong.run(&["peers"])).contains("its key may differ");
    wait_until("the handshake to go unanswered", says_why);
    wrong.wait_for_log("its key differs");
    assert_eq!(stranger.receive(Duration::from_millis(1)), None);
    assert_eq!((first.wall().len(), wrong.wall().len()), (501, 1));
    let heard = first.peers().into_iter().map(|peer| (peer.address, peer.handshake));
    assert!(heard.eq([(second.address.to_string(), Some("done".into()))]));
    wait_until("the count", || count(&first, "unauthenticated") >= 6);
    assert!(stdout_of(first.run(&["status"])).contains("keys 1, sessions 1"));
}

#[test]
fn a_member_that_is_killed_is_found_again() {
    let first = member(&keys(1, &[]), &[]);
    let second = joining(&first, &keys(1, &[]));
    converse(&second, &first, "before");
    converse(&second, &first.kill().start(), "after");
}

#[test]
fn a_key_is_rotated_by_sighup_and_whoever_kept_the_old_one_is_out() {
    let first = member(&keys(1, &[]), &[]);
    let [second, left_out] = [(); 2].map(|()| joining(&first, &keys(1, &[])));
    converse(&first, &left_out, "at first");
    for (step, keys) in [keys(1, &[2]), keys(2, &[1]), keys(2, &[])].iter().enumerate() {
        for node in [&first, &second] {
            change_keys(node, keys);
            converse(&first, &second, &format!("step {step} on {}", node.id));
        }
    }
    assert_eq!([count(&first, "sessions"), count(&first, "old_key_sessions")], [1, 0]);
    converse(&first, &second, "afterwards");
    left_out.post("let me in");
    // Its session would take half a minute to be doubted.
    let left_out = left_out.stop().start();
    wait_until("the silence", || count(&left_out, "unanswered") > 0);
    assert_ne!(left_out.entry(first.id).unwrap().data, b"afterwards");
    assert_eq!(first.entry(left_out.id).unwrap().data, b"at first");
}

#[test]
fn a_bad_key_file_is_an_error_at_the_start_and_changes_nothing_at_a_reload() {
    let node = member(&keys(1, &[]), &[]);
    let other = Launcher::new(&[]).keys(&keys(1, &[]));
    let nearly = "01".repeat(32)[1..].to_string();
    let cases = [
        (Some(""), "holds no key"),
        (Some("# to do\n"), "holds no key"),
        (Some(&format!("#\n{nearly}\n")[..]), "line 2 is not a key"),
        (None, "No such file"),
    ]
    .map(|(text, cause)| (text.map(String::from), cause));
    for (text, cause) in cases {
        for path in [node.launcher.key_file(), other.key_file()] {
            text.as_ref()
                .map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text))
                .unwrap();
        }
        let error = error_of(other.command().output().unwrap());
        assert!(
            error.contains(cause) && error.contains("keys") && !error.contains(&nearly),
            "{error}"
        );
        reload(&node, if text.as_deref() == Some("") { "it is empty" } else { cause });
    }
    assert!(!other.state_dir.exists());
    converse(&node, &joining(&node, &keys(1, &[])), "as before");

    let key = "01".repeat(32);
    let error = error_of(Launcher::new(&["--key-file", &key]).command().output().unwrap());
    assert!(error.contains("not the key itself") && !error.contains(&key), "{error}");
}

#[test]
fn a_reload_neither_opens_a_private_wall_nor_pretends_to_close_an_open_one() {
    for (before, after) in [("key-file = 'keys'", "# no key"), ("", "key-file = 'keys'")] {
        let launcher = Launcher::new(&[]);
        let config = launcher.scratch().join("dazibao.toml");
        write_keys(&launcher.key_file(), &keys(1, &[]));
        fs::write(&config, before).unwrap();
        let node = launcher.args(&["--config", config.to_str().unwrap()]).start();
        fs::write(&config, after).unwrap();
        reload(&node, "a restart is needed");
        assert_eq!(node.status().private.is_empty(), before.is_empty());
    }
}

#[test]
fn a_key_file_in_utf_16_is_read_and_one_that_others_can_read_gets_a_warning() {
    let launcher = Launcher::new(&[]).keys(&keys(2, &[]));
    let text = format!("\u{feff}# café\r\n{}\r\n", "01".repeat(32));
    let bytes = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    fs::write(launcher.key_file(), bytes).unwrap();
    fs::set_permissions(launcher.key_file(), Permissions::from_mode(0o640)).unwrap();
    let node = launcher.start();
    converse(&node, &joining(&node, &keys(1, &[])), "the same key");
    assert!(!node.log().contains("other users"));
    fs::set_permissions(node.launcher.key_file(), Permissions::from_mode(0o644)).unwrap();
    reload(&node, "other users can read");
}

#[test]
fn a_private_folder_does_not_start_without_a_key_until_its_mark_is_deleted() {
    let node = member(&keys(1, &[]), &["--message", "secret"]);
    let (author, launcher) = (node.id, node.kill().args(&[]));
    let mark = launcher.state_dir.join("private");
    assert_eq!(fs::read(&mark).unwrap(), include_bytes!("fixtures/format-1/private"));
    for _intact_and_then_damaged in 0..2 {
        let error = error_of(launcher.command().output().unwrap());
        assert!(
            error.contains(&format!("give --key-file, or delete {}", mark.display())),
            "{error}"
        );
        fs::write(&mark, "").unwrap();
    }
    fs::remove_file(mark).unwrap();
    let node = launcher.start();
    assert_eq!(Peer::new().fetch(node.address, author).1, b"secret");
}

#[test]
fn no_key_is_in_the_log_the_status_or_the_state_folder() {
    let secret: Keys = stdout_of(dazibao().arg("keygen").output().unwrap()).parse().unwrap();
    let digits = secret.iter().next().unwrap().reveal().to_string();
    let node = member(&secret, &["-vv"]);
    converse(&node, &joining(&node, &secret), "in the clear");
    let status = node.status().json;
    let launcher = node.stop();
    let log = launcher.log();
    assert!(log.contains("data \"in the clear\"") && !log.contains("MALFORMED"));
    let files =
        fs::read_dir(&launcher.state_dir).unwrap().flat_map(|it| fs::read(it.unwrap().path()));
    let in_hex = files.flatten().map(|byte| format!("{byte:02x}")).collect();
    assert!([log, status, in_hex].iter().all(|text: &String| !text.contains(&digits[..16])));
}

#[test]
fn dump_and_bench_take_a_key() {
    let node = member_with_a_wall();
    let key_file = node.launcher.key_file();
    assert_eq!(
        stdout_of(tool(&["dump", "--json"], &node, &key_file)).matches("seqno").count(),
        500
    );
    for per_datagram in ["1", "101"] {
        let words =
            ["bench", "--json", "--seconds=1", "--neighbours=2", "--per-datagram", per_datagram];
        let report = stdout_of(tool(&words, &node, &key_file));
        assert!(report.contains("\"neighbours\":2,"), "{report}");
    }
    write_keys(&key_file, &keys(2, &[]));
    let error = error_of(tool(&["dump", "--timeout=1"], &node, &key_file));
    assert!(error.contains("its key differs"), "{error}");
}

#[test]
fn the_rendezvous_depends_on_the_key_and_a_rotation_does_not_split_it() {
    let server = Server::start("127.0.0.1:0", &[]);
    let flags = ["--rendezvous", "ours", "--dht-bootstrap", &server.address];
    let (open, early) = (Node::start(&flags), member(&keys(1, &[]), &flags));
    let late = member(&keys(2, &[]), &flags);
    change_keys(&early, &keys(1, &[2]));
    converse(&early, &late, "found");

    // The first 20 bytes of HMAC-SHA256(32 bytes of 2, "dazibao rendezvous:ours").
    let info_hash = "9c552000dccdb2c29b32588766b1d6ca866750f6";
    assert!(late.status().json.contains(info_hash));
    let listed = |hash| server.ask(&["peers", hash]).unwrap_or_default();
    wait_until("both announcements", || listed(info_hash).lines().count() == 2);
    assert!(open.peers().is_empty() && open.status().json.contains(r#""found":0}"#));
}

#[test]
#[ignore = "needs PyPI's noiseprotocol on PYTHONPATH, and python3-cryptography"]
fn a_client_written_from_the_specification_reads_the_wall() {
    let node = member_with_a_wall();
    let mut client = Command::new("/usr/bin/python3");
    client.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/private/client.py"));
    client.arg(node.launcher.key_file());
    client.args([node.address.ip().to_string(), node.address.port().to_string()]);
    let line = |it: &dazibao::relay::control::Entry| {
        format!("{} {}", it.id, dazibao::base::text::Hex(&it.data))
    };
    let mut expected = Vec::from_iter(node.wall().iter().map(line));
    expected.sort();
    assert_eq!(Vec::from_iter(stdout_of(client.output().unwrap()).lines()), expected);
}
