//! docs/board.md, followed on twelve hosts of which six are behind NATs. The commands are taken
//! from the guide itself. Only the period is shorter, and the alerts go to a file.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use testkit::lab::{Daemon, Host, Switch, wait_until};
use testkit::{program, stdout_of};

use crate::states;

const GUIDE: &str = include_str!("../../docs/board.md");

const PUBLIC: [&str; 6] = ["hub", "attic", "barn", "cellar", "dairy", "eyrie"];
const BEHIND_NATS: [&str; 6] = ["forge", "garage", "hut", "kiln", "loft", "shed"];

/// A home router lets in only the answers to what has gone out.
const NAT: &str = "table ip nat {
    chain input { type filter hook input priority 0; iifname wan drop; }
    chain postrouting { type nat hook postrouting priority 100; oifname wan masquerade; }
}";

/// The guide's first line that holds `words`.
fn line(words: &str) -> &'static str {
    GUIDE.lines().find(|line| line.contains(words) && !line.contains('`')).expect(words)
}

/// A host with a user who has the key in their home folder.
struct Machine {
    name: &'static str,
    /// Declared before the host, which must outlast them.
    daemons: BTreeMap<&'static str, Daemon>,
    host: Host,
    home: PathBuf,
    _router: Option<(Host, Switch)>,
}

impl Machine {
    /// `number` is the last byte of its public address, or of its router's.
    fn new(internet: &Switch, name: &'static str, number: usize) -> Self {
        let public = format!("192.0.2.{number}/24");
        let (host, router) = if PUBLIC.contains(&name) {
            (internet.host(&public), None)
        } else {
            let (router, lan) = (Host::new(), Switch::new());
            internet.plug(&router, "wan", &public);
            lan.plug(&router, "lan", "192.168.1.1/24");
            router.sh(&format!("echo 1 > /proc/sys/net/ipv4/ip_forward; nft '{NAT}'"));
            let host = lan.host("192.168.1.2/24");
            host.sh("ip route add default via 192.168.1.1");
            (host, Some((router, lan)))
        };
        // The host has its own mounts and /etc/hosts. No command may find this machine's service.
        host.sh("echo '192.0.2.1 hub' >> /etc/hosts
            [ ! -d /var/lib/dazibao ] || mount -n -t tmpfs none /var/lib/dazibao");
        let home = host.path("home");
        fs::create_dir(&home).unwrap();
        Self { name, daemons: BTreeMap::new(), host, home, _router: router }
    }

    fn shell(&self, script: &str) -> Command {
        let programs = Path::new(&program("dazibao")).parent().unwrap().to_owned();
        let path = format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", programs.display());
        let script = format!("cd; echo {} > /proc/sys/kernel/hostname; {script}", self.name);
        let mut command = self.host.command("unshare");
        command.args(["--uts", "sh", "-ec", &script]);
        command.env_clear().env("HOME", &self.home).env("PATH", path);
        command
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        stdout_of(self.shell(script).output().unwrap())
    }

    /// Runs a line that ends in `&`, as a process that the test can kill.
    fn start(&mut self, role: &'static str, line: &str) {
        let script = format!("exec {}", line.strip_suffix('&').unwrap());
        self.daemons.insert(role, self.host.spawn(&mut self.shell(&script)));
    }

    fn start_node(&mut self) {
        self.start("node", &line("dazibao run").replace("--report", "--report --report-every 3s"));
        let answers = || self.shell("dazibao status").output();
        wait_until("the node answers", || answers().unwrap().status.success());
    }

    fn start_watching(&mut self) {
        self.start("web", line("dazibao web"));
        let (before, webhook) = line("dazibao alert").split_once("curl -fsS --data-raw").unwrap();
        let to_file = webhook.replace("https://hooks.example.org/board", ">> told");
        self.start("alert", &format!("{before}echo{to_file}"));
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.home.join(file)).unwrap_or_default()
    }

    /// The alerts so far, sorted, since those of different members may come in any order.
    fn told(&self) -> Vec<String> {
        let mut told = Vec::from_iter(self.read("told").lines().map(String::from));
        told.sort();
        told
    }

    #[track_caller]
    fn wait_until_told(&self, alert: &str) {
        wait_until(&format!("{} says {alert}", self.name), || self.read("told").contains(alert));
    }

    /// The members' states, according to each way of asking this machine.
    fn views(&self) -> Vec<BTreeMap<String, String>> {
        let table = self.run("dazibao members");
        let (rows, _summary) = table.trim_end().rsplit_once('\n').unwrap();
        let from_table = rows.lines().skip(1).map(|row| {
            let cells = Vec::from_iter(row.split_whitespace());
            (cells[0].into(), cells[1].into())
        });
        let mut views = vec![from_table.collect(), states(&self.run("dazibao members --json"))];
        if self.daemons.contains_key("web") {
            views.extend([self.metrics(), self.page()]);
        }
        views
    }

    fn metrics(&self) -> BTreeMap<String, String> {
        let metrics = self.run("curl -s http://127.0.0.1:8080/metrics || true");
        let series = metrics.lines().filter_map(|it| it.strip_prefix("dazibao_member_up{name=\""));
        let state = |series: &str| if series.ends_with(" 1") { "up" } else { "down" };
        series.map(|it| (it.split('"').next().unwrap().into(), state(it).into())).collect()
    }

    /// What the page is sent when it opens. Of two reports of one member, the later counts.
    fn page(&self) -> BTreeMap<String, String> {
        let events = self.run("curl -sN --max-time 1 http://127.0.0.1:8080/events || true");
        let members = events.split(r#"{"name":""#).skip(1).filter_map(|member| {
            let (name, rest) = member.split_once('"')?;
            let state = rest.split_once(r#""state":""#)?.1.split_once('"')?.0;
            Some((name.into(), state.into()))
        });
        members.collect()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let members = self.shell("dazibao members; dazibao peers").output().unwrap().stdout;
            let logs = self.read("dazibao.log") + &self.read("alert.log");
            eprintln!("--- {}\n{logs}{}", self.name, String::from_utf8_lossy(&members));
        }
    }
}

struct Fleet {
    machines: BTreeMap<&'static str, Machine>,
    internet: Switch,
}

impl Fleet {
    fn add(&mut self, name: &'static str) {
        let mut machine = Machine::new(&self.internet, name, self.machines.len() + 1);
        match self.machines.get("hub") {
            Some(hub) => machine.run(&format!("cp -p {}/wall.key .", hub.home.display())),
            None => machine.run(line("dazibao keygen")),
        };
        machine.start_node();
        self.machines.insert(name, machine);
    }

    fn on(&mut self, name: &str) -> &mut Machine {
        self.machines.get_mut(name).unwrap()
    }

    /// Waits until every member that is up says, in every way, that just these are `down`.
    #[track_caller]
    fn agree(&self, down: &[&str], retired: &[&str]) {
        let members = self.machines.values().filter(|machine| !retired.contains(&machine.name));
        let state = |name| if down.contains(&name) { "down" } else { "up" };
        let expected =
            BTreeMap::from_iter(members.clone().map(|it| (it.name.into(), state(it.name).into())));
        for machine in members.filter(|machine| !down.contains(&machine.name)) {
            let what = format!("{} shows {expected:?}", machine.name);
            wait_until(&what, || machine.views().iter().all(|view| *view == expected));
        }
    }
}

#[test]
#[ignore = "needs root, nftables and curl"]
fn twelve_hosts_agree_on_who_is_down_and_each_alert_comes_once() {
    let mut fleet = Fleet { machines: BTreeMap::new(), internet: Switch::new() };
    PUBLIC.iter().chain(&BEHIND_NATS).for_each(|name| fleet.add(name));
    let watchers = ["hub", "loft"];
    watchers.iter().for_each(|name| fleet.on(name).start_watching());
    fleet.on("attic").run(line("dazibao post"));
    fleet.agree(&[], &[]);

    for name in ["barn", "shed"] {
        fleet.on(name).daemons.remove("node");
    }
    for name in watchers {
        fleet.on(name).wait_until_told("barn is down");
        fleet.on(name).wait_until_told("shed is down");
    }
    fleet.agree(&["barn", "shed"], &[]);

    // All the rest happens while one of the watchers is cut off.
    let cut = "table inet cut {
        chain input { type filter hook input priority 0; iifname eth0 drop; }
        chain output { type filter hook postrouting priority 0; oifname eth0 drop; }
    }";
    fleet.on("loft").host.sh(&format!("nft '{cut}'"));
    fleet.on("hub").wait_until_told("loft is down");

    fleet.on("hub").run("dazibao stop");
    fleet.on("hub").start_node();
    fleet.add("mill");
    fleet.agree(&["barn", "loft", "shed"], &[]);

    fleet.on("barn").start_node();
    fleet.on("kiln").run(line("dazibao erase"));
    fleet.agree(&["loft"], &["shed"]);

    fleet.on("loft").wait_until_told("loft is alone");
    fleet.on("loft").host.sh("nft delete table inet cut");
    fleet.agree(&[], &["shed"]);
    assert!(fleet.on("mill").run("dazibao members --json").contains(r#""zfs":"ok""#));

    // This leaves a false alarm the time to come.
    std::thread::sleep(Duration::from_secs(10));
    let told = |loft| ["barn is down", "barn is up", loft, "loft is up", "shed is down"];
    assert_eq!(fleet.on("hub").told(), told("loft is down"));
    assert_eq!(fleet.on("loft").told(), told("loft is alone"));
}
