//! The ages of entries across restarts, reboots and wrong dates.

use std::fs;
use std::time::{Duration, SystemTime};

use dazibao::wall::Age;
use smol::block_on;
use testkit::{Launcher, Node, id, stdout_of, wait_until};

use crate::state::{from_fixture, write_wall};

const DAY: u64 = 86_400;

fn date() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn age_of(node: &Node, number: u64) -> Age {
    node.entry(id(number)).unwrap().age.unwrap()
}

#[track_caller]
fn assert_at_least_about(age: Age, seconds: u64) {
    assert!(!age.is_exact(), "{age:?}");
    assert!((seconds - 1..seconds + 60).contains(&age.duration().as_secs()), "{age:?}");
}

/// A folder whose wall was saved at `date` in another boot, with one entry of this age.
fn saved_at(date: u64, age: u64) -> Launcher {
    let launcher = Launcher::new(&[]);
    write_wall(&launcher, date, [(id(1), age)]);
    launcher
}

#[test]
fn a_restart_keeps_an_exact_age_and_adds_the_time_off() {
    let node = Node::start(&["--id", "0000000000000001", "--message", "mine"]);
    assert!(age_of(&node, 1).is_exact());
    let launcher = node.stop();
    std::thread::sleep(Duration::from_secs(2));
    let node = launcher.start();
    let age = age_of(&node, 1);
    assert!(age.is_exact() && (1..60).contains(&age.duration().as_secs()), "{age:?}");
    assert!(stdout_of(node.run(&["wall", "--json"])).contains(r#""age_exact":true"#));
}

#[test]
fn a_lower_bound_is_shown_as_one_and_stays_one() {
    let node = saved_at(date() - 2 * DAY, DAY + 60).start();
    node.post("forces a save");
    let node = node.stop().start();
    assert_at_least_about(age_of(&node, 1), 3 * DAY + 60);
    assert!(stdout_of(node.run(&["wall", "0000000000000001"])).contains("  >3d ago  old"));
    assert!(stdout_of(node.run(&["wall", "--json"])).contains(r#""age_exact":false"#));
}

#[test]
fn an_absurd_date_or_age_is_not_believed() {
    for saved in [3600, date() + 400 * DAY, u64::MAX] {
        assert_at_least_about(age_of(&saved_at(saved, 500).start(), 1), 500);
    }
    assert_at_least_about(age_of(&saved_at(date() - 500, 57 * 365 * DAY).start(), 1), 500);
}

#[test]
fn format_2_opens_whole() {
    let node = from_fixture("format-2", &["identity", "wall"]).start();
    let entries = Vec::from_iter(node.wall().into_iter().map(|it| (it.id, it.seqno.0, it.data)));
    let expected = [(id(1), 1, b"old".to_vec()), (id(7), 1, b"door=open".to_vec())];
    assert_eq!(entries, expected);
    let apart =
        age_of(&node, 1).duration().as_secs_f64() - age_of(&node, 7).duration().as_secs_f64();
    assert!((apart - (3 * DAY) as f64).abs() < 5.0, "{apart}");

    // Its identity says that the post may be stale.
    testkit::Peer::new().publish(node.address, node.id, 5, b"door=ajar");
    node.wait_for_entry(node.id, "door=ajar");
}

#[test]
#[ignore = "needs libfaketime"]
fn a_machine_without_a_clock_corrects_its_ages_when_the_date_is_set() {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|folder| folder.unwrap().path());
    let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    let library = libraries.find(|path| path.exists()).unwrap();
    for behind in [3 * DAY, date() - 60] {
        let launcher = saved_at(date() - 3 * DAY, 72);
        let setting = launcher.scratch().join("offset");
        fs::write(&setting, format!("-{behind}")).unwrap();
        let node = launcher
            .env("LD_PRELOAD", library.display())
            .env("FAKETIME_TIMESTAMP_FILE", setting.display())
            .env("FAKETIME_NO_CACHE", 1)
            .env("FAKETIME_DONT_FAKE_MONOTONIC", 1)
            .start();
        assert_at_least_about(age_of(&node, 1), 72);
        let mut follower = block_on(node.client().follow()).unwrap().1;

        fs::write(&setting, "+0").unwrap();
        wait_until("the correction", || age_of(&node, 1).duration().as_secs() > DAY);
        assert_at_least_about(block_on(follower.next()).unwrap().age.unwrap(), 3 * DAY + 72);
        assert!(node.entry(node.id).unwrap().age.unwrap().duration().as_secs() < 60);
        assert_at_least_about(age_of(&node.stop().start(), 1), 3 * DAY + 72);
    }
}
