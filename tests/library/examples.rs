//! The programs in examples/. `cargo test` builds them, but `cargo test --test library` does not.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use testkit::{Guard, Node, loopback, program, stdout_of, wait_until};

fn example(name: &str) -> Command {
    let path = Path::new(&program("dazibao")).with_file_name("examples").join(name);
    assert!(path.exists(), "build the examples first: cargo build --examples");
    Command::new(path)
}

#[test]
fn one_embedded_relay_hears_the_other() {
    let printed = stdout_of(example("relay").output().unwrap());
    assert!(printed.ends_with(" 1 \"hello from the left\"\nthe right relay holds 2 entries\n"));
}

#[test]
fn a_bare_node_exchanges_entries_with_the_program() {
    let relay = Node::start(&["--message", "from the relay"]);
    let log = relay.launcher.scratch().join("example");
    let mut command = example("node");
    command.args([&format!("{}:0", loopback()), "from the example", &relay.address.to_string()]);
    let _example = Guard(command.stdout(File::create(&log).unwrap()).spawn().unwrap());

    let line = format!("{} 1 \"from the relay\"", relay.id);
    wait_until("the relay's entry", || fs::read_to_string(&log).unwrap().contains(&line));
    let has_it = || relay.wall().iter().any(|entry| entry.data == b"from the example");
    wait_until("the example's entry", has_it);
}
