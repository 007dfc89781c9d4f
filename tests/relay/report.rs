//! `dazibao run --report`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use dazibao::members::Member;
use dazibao::relay::{EventLoop, Options, Report};
use rustix::process::Signal;
use smol::{Timer, block_on};
use testkit::{Launcher, Node, error_of, loopback, stdout_of, wait_until};

fn line(node: &Node) -> String {
    String::from_utf8(node.entry(node.id).unwrap().data).unwrap()
}

fn wait_for_a_report(node: &Node) {
    let seqno = node.status().seqno;
    wait_until("a report", || node.status().seqno != seqno);
}

#[test]
fn a_node_is_a_member_from_its_start_and_warns_once_on_an_open_wall() {
    let node = Node::start(&["--report"]);
    let line = line(&node);
    let member = Member::parse(line.as_bytes()).unwrap();
    assert_eq!(member.name(), rustix::system::uname().nodename().to_str().unwrap());
    assert_eq!(member.period(), Duration::from_secs(30));
    if cfg!(target_os = "linux") {
        assert!(
            ["load", "mem", "disk", "up"].iter().all(|key| member.get(key).is_some()),
            "{line}"
        );
    }
    assert_eq!(node.log().matches("anyone can read").count(), 1);
}

#[test]
fn a_post_follows_the_figures_and_stays_there() {
    let node = Node::start(&["--report", "--name", "attic", "--report-every=1", "--message=hi"]);
    assert!(line(&node).ends_with(" every=1s hi"));
    node.post("zfs=ok");
    let node = node.kill().start();
    wait_for_a_report(&node);
    assert!(line(&node).starts_with("host=attic ") && line(&node).ends_with(" every=1s zfs=ok"));
    assert_eq!(line(&node).matches("host=").count(), 1);
    node.post("");
    assert!(line(&node).ends_with(" every=1s"));
    node.post("bare");
    assert_eq!(line(&node.stop().args(&[]).start()), "bare");
}

#[test]
fn a_post_that_does_not_fit_or_that_would_rename_the_member_is_refused() {
    let args = ["--report", "--name", "attic"];
    let (node, longest) = (Node::start(&args), "x".repeat(122));
    stdout_of(node.run(&["post", &longest]));
    for (text, expected) in [
        (&*"x".repeat(123), "123 bytes long, and the report leaves room for 122"),
        (&"x".repeat(1000), "1000 bytes long, and the report leaves room for 122"),
        ("a=1 host=other", "has host=, which only the report may set"),
        ("every=1y", "has every="),
    ] {
        for flags in [&["post"][..], &["post", "--no-save"]] {
            let error = error_of(node.run(&[flags, &[text]].concat()));
            assert!(error.contains(expected), "{error}");
        }
        let launcher = Launcher::new(&[&args[..], &["--message", text]].concat());
        assert!(error_of(launcher.command().output().unwrap()).contains("--message"));
    }
    assert!(line(&node).ends_with(&longest));

    // With a longer name the saved post no longer fits, and is kept for when it does.
    let node = node.stop().args(&["--report", "--name", "the-cellar"]).start();
    assert!(line(&node).ends_with(" every=30s") && node.log().contains("left out of the reports"));
    assert_eq!(line(&node.stop().args(&[]).start()), longest);
}

#[test]
fn bad_names_and_periods_are_refused() {
    for (flag, value, expected) in [
        ("--name", "two words", "no spaces"),
        ("--name", "", "1 to 64 bytes"),
        ("--report-every", "0s", "from 1s to 1d"),
        ("--report-every", "2d", "from 1s to 1d"),
    ] {
        let error = error_of(Launcher::new(&["--report", flag, value]).command().output().unwrap());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn the_first_report_after_a_crash_overtakes_the_networks_version() {
    let witness = Node::start(&[]);
    let peer = witness.address.to_string();
    let node = Node::start(&["--peer", &peer, "--report", "--report-every", "1s"]);
    wait_until("three reports", || witness.entry(node.id).is_some_and(|it| it.seqno.0 >= 3));
    let node = node.kill().args(&["--peer", &peer, "--report", "--report-every", "1h"]).start();
    witness.wait_for_entry(node.id, line(&node));
}

#[test]
fn a_reload_begins_changes_and_ends_the_reports() {
    let launcher = Launcher::new(&[]);
    let file = launcher.scratch().join("dazibao.toml");
    fs::write(&file, "").unwrap();
    let node = launcher.args(&["--config", file.to_str().unwrap(), "--message", "hi"]).start();
    for (keys, start, end) in [
        ("report = true\nname = 'a'", "host=a ", " every=30s hi"),
        ("report = true\nname = 'b'\nreport-every = '5m'", "host=b ", " every=5m hi"),
        ("report = false\nname = 'b'", "hi", "hi"),
    ] {
        fs::write(&file, keys).unwrap();
        node.signal(Signal::HUP);
        wait_until(keys, || line(&node).starts_with(start) && line(&node).ends_with(end));
    }
    assert!(!node.log().contains("restart is needed"));
    assert_eq!(node.log().matches("anyone can read").count(), 1);
}

#[test]
fn reports_give_a_checkpoint_nothing_to_write() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options {
        report: Some(Report::new(Some("attic"), Duration::from_secs(1)).unwrap()),
        save_interval: Duration::from_millis(20),
        ..Options::new((loopback(), 0).into(), folder.path().into())
    };
    let mut relay = EventLoop::open(&options, |_| {}).unwrap();
    let files = || {
        let files = fs::read_dir(folder.path()).unwrap().map(|it| it.unwrap().metadata().unwrap());
        Vec::from_iter(files.map(|file| (file.ino(), file.modified().unwrap())))
    };
    let before = files();
    while relay.node().own().seqno().0 < 3 {
        block_on(relay.run_until(Timer::after(Duration::from_millis(300))));
    }
    assert_eq!(files(), before);
}
