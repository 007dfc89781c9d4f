//! `dazibao run` on a terminal.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;

use dazibao::relay::control::Client;
use rustix::process::Signal;
use rustix::termios::{LocalModes, tcgetattr};
use testkit::{Guard, Launcher, Peer, id, pty, stdout_of, wait_for, wait_until};

/// A node on a pseudo-terminal.
struct Screen {
    master: File,
    shown: Vec<u8>,
    child: Guard,
}

impl Screen {
    fn open(launcher: &Launcher) -> Self {
        let (master, slave) = pty();
        let slave = || slave.try_clone().unwrap();
        let mut command = launcher.command();
        let child =
            command.env("TERM", "xterm").stdin(slave()).stdout(slave()).stderr(slave()).spawn();
        Self { master: master.into(), shown: Vec::new(), child: Guard(child.unwrap()) }
    }

    fn wait_for(&mut self, text: &str) {
        wait_until(text, || {
            let _ = self.master.read_to_end(&mut self.shown);
            String::from_utf8_lossy(&self.shown).contains(text)
        });
    }
}

#[test]
fn typed_lines_are_posted_and_entries_appear() {
    let launcher = Launcher::new(&["--id", "00000000000000ff"]);
    let mut screen = Screen::open(&launcher);
    screen.wait_for("type a line");
    write!(screen.master, "one\n\n{}\ntwo\n", "x".repeat(193)).unwrap();
    screen.wait_for("* 00000000000000ff      1  one\r\n");
    screen.wait_for("error: the post is 193 bytes");
    screen.wait_for("* 00000000000000ff      2  two\r\n");

    let mut client = wait_for("the node", || Client::connect(Some(&launcher.state_dir)).ok());
    let address = smol::block_on(client.status()).unwrap().listen.parse().unwrap();
    let peer = Peer::new();
    peer.publish(address, id(1), 5, b"\x1b[2J");
    screen.wait_for("  0000000000000001      5  \\x1b[2J\r\n");

    // Nobody reads the terminal meanwhile, and the node does not wait for it.
    peer.fill(address, (2..=1000).map(|number| (id(number << 8), vec![0; 192])));
    screen.wait_for(&id(1000 << 8).to_string());
}

#[test]
fn arrows_edit_the_line_and_the_terminal_is_left_as_it_was() {
    let mut screen = Screen::open(&Launcher::new(&[]));
    screen.wait_for("> ");
    let echoes =
        |screen: &Screen| tcgetattr(&screen.master).unwrap().local_modes.contains(LocalModes::ECHO);
    assert!(!echoes(&screen));
    write!(screen.master, "helo\x1b[Dl\r\x1b[A, world\r").unwrap();
    screen.wait_for("1  hello\r\n");
    screen.wait_for("2  hello, world\r\n");
    screen.child.signal(Signal::TERM);
    assert!(screen.child.wait().unwrap().success() && echoes(&screen));
}

#[test]
#[cfg(target_os = "linux")]
fn sighup_reloads_but_a_closed_terminal_stops_the_node_cleanly() {
    // The tests themselves may be running under nohup, which the node would inherit.
    let launcher = Launcher::new(&[]).wrapper(&["env", "--default-signal=HUP", "setsid", "--ctty"]);
    let mut screen = Screen::open(&launcher);
    screen.wait_for("> ");
    screen.child.signal(Signal::HUP);
    screen.wait_for("reloaded");
    let mut client = Client::connect(Some(&launcher.state_dir)).unwrap();
    smol::block_on(client.publish(b"not saved yet")).unwrap();

    let Screen { master, mut child, .. } = screen;
    drop(master);
    assert!(wait_for("the node to end", || child.try_wait().unwrap()).success());
    let node = launcher.wrapper(&[]).start();
    assert_eq!(node.entry(node.id).unwrap().data, b"not saved yet");
}

#[test]
#[cfg(target_os = "linux")]
fn under_nohup_the_node_outlives_its_terminal() {
    let script = r#"exec nohup "$@" >"$LOG" 2>&1"#;
    let launcher = Launcher::new(&[]).wrapper(&["setsid", "--ctty", "sh", "-c", script, "sh"]);
    let log = launcher.scratch().join("log");
    let launcher = launcher.env("LOG", log.display());
    let Screen { master, mut child, .. } = Screen::open(&launcher);
    wait_until("the node", || launcher.log().contains("listening"));
    drop(master);
    wait_until("the terminal's SIGHUP", || launcher.log().contains("reloaded"));
    assert_eq!(child.try_wait().unwrap(), None);
}

/// An interactive shell on a real terminal emulator, 60 columns wide.
struct Tmux(Launcher);

impl Tmux {
    /// Starts the shell, in which `$NODE` runs a node.
    fn open() -> Self {
        let tmux = Self(Launcher::new(&["--id", "00000000000000ff"]));
        let node = tmux.0.command();
        let words = [node.get_program()].into_iter().chain(node.get_args());
        let node = Vec::from_iter(words.map(|word| word.to_str().unwrap())).join(" ");
        let shell = ["env", "PS1=$ ", "HISTFILE=", &format!("NODE={node}"), "bash", "--norc"];
        tmux.run(&[&["new-session", "-d", "-x", "60", "-y", "40"][..], &shell].concat());
        tmux.wait_for("$");
        tmux
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.scratch().join("tmux"));
        command
    }

    fn run(&self, args: &[&str]) -> String {
        stdout_of(self.command().args(args).output().unwrap())
    }

    fn press(&self, keys: &[&str]) {
        self.run(&[&["send-keys"], keys].concat());
    }

    fn screen(&self) -> String {
        self.run(&["capture-pane", "-p"]).trim_end().into()
    }

    #[track_caller]
    fn wait_for(&self, last_rows: &str) {
        wait_until(last_rows, || self.screen().ends_with(last_rows));
    }

    /// Has a neighbour give the node an entry.
    fn publish(&self, number: u64, text: &str) -> Peer {
        let mut client = wait_for("the node", || Client::connect(Some(&self.0.state_dir)).ok());
        let address = smol::block_on(client.status()).unwrap().listen.parse().unwrap();
        let peer = Peer::new();
        peer.fill(address, [(id(number), text.into())]);
        peer
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.screen());
        }
        let _ = self.command().arg("kill-server").output();
    }
}

#[test]
#[ignore = "needs tmux"]
fn rows_and_log_lines_do_not_break_the_line_being_typed() {
    let tmux = Tmux::open();
    tmux.press(&["$NODE", "Enter"]);
    tmux.wait_for("\n>");
    tmux.press(&["大字 is hre", "Left", "Left"]);
    tmux.wait_for("\n> 大字 is hre");
    let peer = tmux.publish(1, "news");
    let rows = format!("\ninfo: neighbour {} is up\n  {}      1  news", peer.address, id(1));
    tmux.wait_for(&format!("{rows}\n> 大字 is hre"));
    tmux.press(&["e", "Enter"]);
    tmux.wait_for(&format!("{rows}\n* 00000000000000ff      1  大字 is here\n>"));

    // A line that is wider than the screen stays on one row.
    tmux.press(&[&"x".repeat(100), "!"]);
    tmux.wait_for(&format!("here\n> {}!", "x".repeat(56)));

    let socket = tmux.0.state_dir.join("control.sock");
    drop(tmux.command().arg("kill-server").output());
    wait_until("a clean stop", || fs::symlink_metadata(&socket).is_err());
}

#[test]
#[ignore = "needs tmux"]
fn a_background_node_leaves_the_keyboard_to_the_shell() {
    let tmux = Tmux::open();
    tmux.press(&["$NODE &", "Enter"]);
    tmux.publish(1, "news");
    tmux.wait_for("news");
    tmux.press(&["echo shell$((1+1))", "Enter"]);
    tmux.wait_for("shell2\n$");
    assert!(!tmux.screen().contains("type a line"));

    tmux.press(&["fg", "Enter"]);
    tmux.wait_for("Ctrl-C stops the node\n>");
    tmux.press(&["half", "C-z"]);
    tmux.wait_for("$NODE\n$");
    tmux.press(&["fg", "Enter"]);
    tmux.wait_for("\n> half");
    tmux.press(&[" done", "Enter"]);
    tmux.wait_for("1  half done\n>");
    tmux.press(&["C-c"]);
    tmux.wait_for("info: stopping\n$");
}
