//! Commands without `--state-dir`, on a machine that has a user's node and the system service.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use testkit::{Guard, Launcher, Node, dazibao_through, stdout_of};

struct Machine {
    user: Launcher,
    system: Node,
}

impl Machine {
    fn new(is_private: bool) -> Self {
        let mut user = Launcher::new(&[]);
        user.state_dir = user.scratch().join("dazibao");
        if is_private {
            let key = user.scratch().join("key");
            fs::write(&key, "7f".repeat(32)).unwrap();
            user = user.args(&["--key-file", key.to_str().unwrap()]);
        }
        Self { user, system: Node::start(&["--message", "public"]) }
    }

    /// A command that sees `system`, and no other node, in the service's folder.
    fn command(&self, args: &[&str]) -> Command {
        let script = r#"mount -t tmpfs none /var/lib && ln -s "$0" /var/lib/dazibao && exec "$@""#;
        let folder = self.system.state_dir().to_str().unwrap();
        let wrapper = ["unshare", "--mount", "sh", "-c", script, folder];
        let mut command = dazibao_through(&wrapper.map(String::from));
        command.args(args).env("XDG_STATE_HOME", self.user.scratch());
        command
    }

    fn stream(&self) -> Guard {
        Guard(self.command(&["post", "--lines"]).stdin(Stdio::piped()).spawn().unwrap())
    }

    fn warnings_of(&self, args: &[&str]) -> String {
        let output = self.command(args).output().unwrap();
        stdout_of(output.clone());
        String::from_utf8(output.stderr).unwrap()
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn no_change_falls_back_from_a_private_wall() {
    let machine = Machine::new(true);
    machine.user.clone().start().stop();
    let (id, peer) = (machine.system.id.to_string(), machine.system.address.to_string());
    for args in [
        &["post", "secret"][..],
        &["stop"],
        &["block", "::1"],
        &["erase", &id],
        &["peers", "add", &peer],
    ] {
        let output = machine.command(args).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{log}");
        assert!(log.contains("holds a private wall"), "{log}");
    }
    assert!(machine.warnings_of(&["status"]).contains("using the system service"));

    let mut stream = machine.stream();
    writeln!(stream.stdin.as_mut().unwrap(), "secret").unwrap();
    let user = machine.user.clone().start();
    user.wait_for_entry(user.id, "secret");
    assert_eq!(machine.system.status().seqno.0, 1);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_change_says_so_when_it_falls_back_from_a_folder_with_state() {
    let machine = Machine::new(false);
    assert_eq!(machine.warnings_of(&["post", "one"]), "");
    machine.user.clone().start().stop();
    assert_eq!(machine.warnings_of(&["status"]), "");
    assert!(machine.warnings_of(&["post", "two"]).contains("using the system service"));
    assert_eq!(machine.system.status().seqno.0, 3);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_stream_keeps_to_the_node_that_it_began_with() {
    let machine = Machine::new(false);
    let (user, mut stream) = (machine.user.clone().start(), machine.stream());
    writeln!(stream.stdin.as_mut().unwrap(), "one").unwrap();
    user.wait_for_entry(user.id, "one");
    let user = user.stop();
    writeln!(stream.stdin.as_mut().unwrap(), "two").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(300));
    let user = user.start();
    user.wait_for_entry(user.id, "two");
    assert_eq!(machine.system.status().seqno.0, 1);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_stream_that_began_with_the_service_stays_there_when_the_users_node_starts() {
    let machine = Machine::new(true);
    let (system, mut stream) = (&machine.system, machine.stream());
    writeln!(stream.stdin.as_mut().unwrap(), "one").unwrap();
    system.wait_for_entry(system.id, "one");
    let _user = machine.user.clone().start();
    writeln!(stream.stdin.as_mut().unwrap(), "two").unwrap();
    system.wait_for_entry(system.id, "two");
}
