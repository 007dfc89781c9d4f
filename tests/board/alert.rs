//! `dazibao alert` as a process that runs others. Its decisions are tested on virtual time, beside
//! its source. Here it watches its own node's entry, which takes no neighbour.

use std::fs::{self, File};
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{Guard, Launcher, Node, dazibao, error_of, wait_for, wait_until};

/// A running `alert`, whose command works in a folder of its own.
struct Alert {
    child: Guard,
    folder: TempDir,
}

impl Alert {
    fn start(state_dir: &Path, words: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let file = |name| File::create(folder.path().join(name)).unwrap();
        let mut command = dazibao();
        command.args(["alert", "--state-dir"]).arg(state_dir).arg("--").args(words);
        command.current_dir(&folder).stdout(file("stdout")).stderr(file("log"));
        Self { child: Guard(command.spawn().unwrap()), folder }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap_or_default()
    }

    #[track_caller]
    fn wait_for(&self, name: &str, text: &str) {
        wait_until(&format!("\"{text}\" in {name}"), || self.read(name).contains(text));
    }
}

/// Whether a process has ended, although nobody may have waited for it.
fn has_ended(pid: &str) -> bool {
    fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty()
}

#[test]
fn the_command_gets_a_death_and_a_return_as_text_across_a_restart_of_the_node() {
    let launcher = Launcher::new(&[]);
    let words = ["printenv", "DAZIBAO_NAME", "DAZIBAO_STATE", "DAZIBAO_ID", "DAZIBAO_TEXT"];
    let mut alert = Alert::start(&launcher.state_dir, &words);
    alert.wait_for("log", "waiting for the node: no node is running");

    let node = launcher.start();
    let id = node.id;
    node.post(b"host=$(date) every=1s `date`; \x1b[2J\0\xff");
    let death = format!("$(date)\ndown\n{id}\nhost=$(date) every=1s `date`; \\x1b[2J\\x00\\xff\n");
    alert.wait_for("stdout", &death);

    let node = node.kill().start();
    node.post("host=attic every=1h");
    let back = format!("attic\nup\n{id}\nhost=attic every=1h\n");
    alert.wait_for("stdout", &back);

    alert.child.signal(Signal::TERM);
    assert!(wait_for("alert to end", || alert.child.try_wait().unwrap()).success());
    assert_eq!(alert.read("stdout"), death + &back);
}

#[test]
fn a_command_that_fails_is_logged_and_run_again() {
    let node = Node::start(&["--message", "host=attic every=1s"]);
    let script = "test -e tried || { touch tried; exit 3; }; echo $DAZIBAO_STATE";
    let alert = Alert::start(node.state_dir(), &["sh", "-c", script]);
    alert.wait_for("stdout", "down\n");
    let failure = r#"the command for "attic is down" failed (exit status: 3); trying again in 2s"#;
    assert!(alert.read("log").contains(failure), "{}", alert.read("log"));
}

#[test]
#[ignore = "takes 40 s, and needs /proc"]
fn a_command_that_hangs_is_killed_with_its_children_and_so_is_one_that_outlives_the_watch() {
    let node = Node::start(&["--message", "host=attic every=1s"]);
    let alert = Alert::start(node.state_dir(), &["sh", "-c", "sleep 100 & echo $!; wait"]);
    alert.wait_for("log", "was killed after 30s; trying again");
    wait_until("the second attempt", || alert.read("stdout").lines().count() == 2);
    let ended = || Vec::from_iter(alert.read("stdout").lines().map(has_ended));
    wait_until("only the second attempt to run", || ended() == [true, false]);
    alert.child.signal(Signal::INT);
    wait_until("the second attempt to be killed", || ended() == [true, true]);
}

#[test]
fn a_command_that_cannot_be_run_is_refused_at_once() {
    let refusal = |words: &[&str]| {
        let mut command = dazibao();
        command.args(["alert", "--state-dir", "/nonexistent", "--"]).args(words);
        error_of(command.output().unwrap())
    };
    assert!(refusal(&[]).contains("missing the command"));
    assert!(refusal(&["./absent"]).contains("\"./absent\" is no program to run"));
    assert!(refusal(&["/"]).contains("no program to run"));
    assert!(refusal(&["echo down"]).contains("after `sh -c`"));
}
