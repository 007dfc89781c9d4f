//! What configuration tools do to the files of a running node. None may cost it a setting.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use rustix::process::Signal;
use testkit::private::{keys, write_keys};
use testkit::{Launcher, Node, error_of, wait_until};

const SETTINGS: &str = "key-file = 'keys'\nrate = 5000\n";

/// A private node with one key, and the path of its configuration.
fn start() -> (Node, PathBuf) {
    let launcher = Launcher::new(&[]);
    let path = launcher.scratch().join("dazibao.toml");
    fs::write(&path, SETTINGS).unwrap();
    write_keys(&launcher.key_file(), &keys(1, &[]));
    (launcher.args(&["--config", path.to_str().unwrap()]).start(), path)
}

/// Sends SIGHUP, and returns the node's rate and its number of keys once it has reloaded.
fn reload(node: &Node) -> (u64, u64) {
    let before = node.log().matches("reloaded").count();
    node.signal(Signal::HUP);
    wait_until("the reload", || node.log().matches("reloaded").count() > before);
    let status = node.status();
    (status.rate.unwrap(), status.private.iter().find(|(name, _)| name == "keys").unwrap().1)
}

#[test]
fn a_configuration_caught_empty_or_missing_costs_nothing_and_keys_still_change() {
    let (node, path) = start();
    let mut rewritten = File::create(&path).unwrap();
    write_keys(&node.launcher.key_file(), &keys(1, &[2]));
    assert_eq!(reload(&node), (5000, 2));
    assert!(node.log().contains("dazibao.toml: it is empty"));

    rewritten.write_all(SETTINGS.replace("5000", "6000").as_bytes()).unwrap();
    assert_eq!(reload(&node), (6000, 2));
    fs::write(&path, "\u{feff} \r\n").unwrap();
    assert_eq!(reload(&node), (6000, 2));
    fs::remove_file(path).unwrap();
    assert_eq!(reload(&node), (6000, 2));
}

#[test]
fn a_key_file_that_was_taken_away_or_is_a_pipe_does_not_hold_up_the_configuration() {
    let (node, path) = start();
    fs::remove_file(node.launcher.key_file()).unwrap();
    fs::write(&path, SETTINGS.replace("5000", "6000")).unwrap();
    assert_eq!(reload(&node), (6000, 1));

    rustix::fs::mkfifoat(rustix::fs::CWD, node.launcher.key_file(), 0o600.into()).unwrap();
    fs::write(&path, SETTINGS.replace("5000", "7000")).unwrap();
    assert_eq!(reload(&node), (7000, 1));
    assert!(node.log().contains("keys: it is not a regular file"));
}

#[test]
fn files_that_are_swapped_by_renaming_or_through_links_are_followed() {
    let (node, path) = start();
    let [draft, link, other] = ["draft", "link", "other"].map(|name| path.with_file_name(name));
    fs::write(&draft, SETTINGS.replace("5000", "6000")).unwrap();
    fs::rename(draft, &path).unwrap();
    write_keys(&other, &keys(1, &[2]));
    symlink(other, &link).unwrap();
    fs::rename(link, node.launcher.key_file()).unwrap();
    assert_eq!(reload(&node), (6000, 2));
}

#[test]
fn a_private_folder_that_lost_its_mark_is_marked_again_before_anything_is_saved() {
    let (node, _) = start();
    fs::remove_file(node.state_dir().join("private")).unwrap();
    node.post("secret");
    let without_key = node.kill().args(&[]).command().output().unwrap();
    assert!(error_of(without_key).contains("holds a private wall"));
}
