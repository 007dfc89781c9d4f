//! Hosts and cables. No host has a way out to this machine's own network.
//!
//! A namespace here has no name, and lives only as long as its processes. Those die with the test
//! that started them, so nothing is left behind even after a SIGKILL.

use std::cell::Cell;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub use crate::Daemon;
use crate::Guard;

/// Longer than the 70 s expiry, with room for a loaded machine.
const PATIENCE: Duration = Duration::from_secs(150);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(100));
    }
}

/// A network namespace, with resolver files of its own.
pub struct Host {
    _holder: Guard,
    pid: String,
    folder: TempDir,
    counter: Cell<u32>,
}

impl Host {
    pub fn new() -> Self {
        let setup = "
            echo 'hosts: files dns' > nsswitch.conf
            echo '127.0.0.1 localhost' > hosts
            printf 'nameserver 127.0.0.1\noptions timeout:2 attempts:1\n' > resolv.conf
            for file in nsswitch.conf hosts resolv.conf; do mount -n --bind $file /etc/$file; done
            ip link set lo up
            echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
            echo ready
            exec cat";
        let folder = TempDir::new().unwrap();
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount", "sh", "-ec", setup]).current_dir(&folder);
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        // Until it speaks, its namespace may still be this machine's.
        let line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(line.is_some_and(|line| line.unwrap() == "ready"), "cannot make a namespace");
        Self { pid: holder.id().to_string(), _holder: Guard(holder), folder, counter: Cell::new(0) }
    }

    /// A name that this host has not given before.
    fn fresh(&self, stem: &str) -> String {
        format!("{stem}{}", self.counter.replace(self.counter.get() + 1))
    }

    /// A new path in a folder that goes with the host.
    pub fn path(&self, stem: &str) -> PathBuf {
        self.folder.path().join(self.fresh(stem))
    }

    /// The words that run a program on this host, until the calling thread ends.
    pub fn wrapper(&self) -> [&str; 8] {
        ["nsenter", "--net", "--mount", "--target", &self.pid, "setpriv", "--pdeathsig", "KILL"]
    }

    pub fn command(&self, program: &str) -> Command {
        let [wrapper, arguments @ ..] = self.wrapper();
        let mut command = Command::new(wrapper);
        command.args(arguments).arg(program).stdin(Stdio::null());
        command
    }

    /// Runs a shell script, which must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.command("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn spawn(&self, command: &mut Command) -> Daemon {
        let log = self.path("log");
        File::create(&log).unwrap();
        Daemon::with_output_in_log(command, &log)
    }

    /// The host's network namespace, for [`enter`].
    pub fn namespace(&self) -> File {
        File::open(format!("/proc/{}/ns/net", self.pid)).unwrap()
    }

    /// A socket on this host, whose reads give up after a while.
    pub fn udp(&self, address: &str) -> UdpSocket {
        let namespace = self.namespace();
        let bind = || {
            enter(&namespace);
            UdpSocket::bind(address).unwrap()
        };
        let socket = thread::scope(|scope| scope.spawn(bind).join().unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        socket
    }

    /// Replaces the rules that incoming packets go through.
    pub fn filter(&self, rules: &str) {
        self.sh(&format!(
            "nft 'table inet test; delete table inet test; table inet test {{
                chain input {{
                    type filter hook input priority 0
                    {rules}
                }}
            }}'"
        ));
    }

    /// The packets that the first `counter` in the filter has seen.
    pub fn counted(&self) -> u64 {
        self.counter()[0]
    }

    /// The same, and their bytes from the IP header on.
    pub fn counter(&self) -> [u64; 2] {
        let rules = self.sh("nft list table inet test");
        let mut words = rules.split_whitespace().skip_while(|&word| word != "packets");
        [(); 2].map(|()| words.nth(1).unwrap().parse().unwrap())
    }
}

/// Moves the calling thread onto a host's network, for good.
pub fn enter(namespace: &File) {
    #[cfg(target_os = "linux")]
    rustix::thread::move_into_link_name_space(std::os::fd::AsFd::as_fd(namespace), None).unwrap();
    #[cfg(not(target_os = "linux"))]
    panic!("only Linux has namespaces such as {namespace:?}");
}

/// One link, that any number of hosts share.
pub struct Switch(Host);

impl Switch {
    pub fn new() -> Self {
        let host = Host::new();
        host.sh("ip link add name switch up type bridge mcast_snooping 0");
        Self(host)
    }

    /// Gives `host` an interface on this link, with the addresses in a spaced list.
    pub fn plug(&self, host: &Host, interface: &str, addresses: &str) {
        let (port, pid) = (self.0.fresh("port"), &host.pid);
        self.0.sh(&format!(
            "ip link add name {port} type veth peer name {interface} netns {pid}
            ip link set dev {port} master switch up"
        ));
        host.sh(&format!(
            "for address in {addresses}; do ip address add $address dev {interface}; done
            ip link set dev {interface} up"
        ));
    }

    /// A new host, whose eth0 is on this link.
    pub fn host(&self, addresses: &str) -> Host {
        let host = Host::new();
        self.plug(&host, "eth0", addresses);
        host
    }
}
