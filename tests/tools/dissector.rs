//! dist/dazibao.lua, in tshark, on a capture of our own nodes.

use std::path::Path;
use std::process::Command;

use dazibao::base::text::{Hex, from_hex};
use dazibao::wire::extension::{Extension, IdRange, Name, Part};
use dazibao::wire::{self, Tlv};
use testkit::lab::{Host, wait_until};
use testkit::{Launcher, dazibao_through, stdout_of};

const SCRIPT: &str = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/dist/dazibao.lua");

/// The `fields` of each packet that `filter` selects. The capture may end in half a packet.
fn tshark(capture: &Path, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-X", SCRIPT, "-T", "fields", "-Y", filter, "-r"]).arg(capture);
    let output = command.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(!errors.contains("Lua") && !errors.contains("aren't valid"), "{errors}");
    let lines = String::from_utf8(output.stdout).unwrap();
    lines.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

/// The dissector's fields that [`Parsed`] is compared with.
const FIELDS: [&str; 14] = [
    "dazibao.id",
    "dazibao.seqno",
    "dazibao.node_hash",
    "dazibao.data",
    "dazibao.network_hash",
    "dazibao.tag",
    "dazibao.range.first",
    "dazibao.range.last",
    "dazibao.range.count",
    "dazibao.range.bound",
    "dazibao.salt",
    "dazibao.fingerprint",
    "dazibao.check",
    "dazibao.age",
];

/// The announcement, and each TLV of the sync extension.
const EXTENDED: &str = "5f01008507085f5801020201585fe014010000000000000001028000000000000001ffff\
    e11a00070000000000000000ffffffffffffffff0001020304050607\
    e2110007001102010000000001ffff00000002e30e0007010000000000000001020009\
    e41200070000000000000000ffffffffffffffffe50a00070100000000000000e8040a81c60a";

/// What our own parser finds in a packet: the values of each of [`FIELDS`], as tshark prints them.
#[derive(Default)]
struct Parsed([Vec<String>; FIELDS.len()]);

impl Parsed {
    fn of(payload: &str) -> Vec<String> {
        let (mut buffer, mut parsed) = ([0; wire::MAX_DATAGRAM], Self::default());
        let tlvs = wire::parse(from_hex(payload, &mut buffer).unwrap()).unwrap();
        tlvs.flatten().for_each(|tlv| parsed.add_tlv(tlv));
        parsed.0.map(|values| values.join(",")).into()
    }

    fn add(&mut self, field: &str, value: impl ToString) {
        let index = FIELDS.iter().position(|name| name.strip_prefix("dazibao.") == Some(field));
        self.0[index.unwrap()].push(value.to_string());
    }

    fn add_name(&mut self, Name { id, seqno }: Name) {
        self.add("id", id);
        self.add("seqno", seqno);
    }

    fn add_tlv(&mut self, tlv: Tlv<'_>) {
        if let Tlv::NodeHash(summary) | Tlv::NodeState(summary, _) = tlv {
            self.add_name(Name { id: summary.id, seqno: summary.seqno });
            self.add("node_hash", summary.hash);
        }
        match tlv {
            Tlv::NodeStateRequest(id) => self.add("id", id),
            Tlv::NodeState(_, data) if !data.is_empty() => self.add("data", Hex(data)),
            Tlv::NetworkHash(hash) => self.add("network_hash", hash),
            Tlv::Unknown(kind, body) => {
                Extension::parse(kind, body)
                    .into_iter()
                    .for_each(|it| self.add_extension(it.unwrap()));
            }
            _ => {}
        }
    }

    fn add_request(&mut self, tag: u16, range: IdRange) {
        self.add("tag", tag);
        self.add("range.first", range.first);
        self.add("range.last", range.last);
    }

    fn add_extension(&mut self, tlv: Extension) {
        match tlv {
            Extension::News(names) => names.into_iter().for_each(|name| self.add_name(name)),
            Extension::RangeRequest { tag, range, salt } => {
                self.add_request(tag, range);
                self.add("salt", Hex(&salt.0));
            }
            Extension::RangeSplit { tag, count, parts } => {
                self.add("tag", tag);
                self.add("range.count", count);
                for part in &parts {
                    self.add("range.bound", Hex(&part.last.0[..Part::width(&parts)]));
                    self.add("fingerprint", format!("{:#010x}", part.fingerprint));
                }
            }
            Extension::RangeList { tag, items } => {
                self.add("tag", tag);
                for item in items {
                    self.add_name(item.name);
                    self.add("check", format!("{:#06x}", item.check));
                }
            }
            Extension::EntriesRequest { tag, range } => self.add_request(tag, range),
            Extension::Entries { tag, last } => {
                self.add("tag", tag);
                self.add("range.last", last);
            }
            Extension::Alias { id, .. } | Extension::Leave(id) => self.add("id", id),
            Extension::Ages(ages) => {
                ages.iter().for_each(|age| self.add("age", age.duration().as_secs()))
            }
        }
    }
}

#[test]
#[ignore = "needs root and tshark"]
fn the_dissector_reads_what_our_parser_reads() {
    let host = Host::new();
    host.sh("ip address add 192.0.2.1/24 dev lo");
    let capture = host.path("capture");
    let mut command = host.command("dumpcap");
    let mut dumpcap = host.spawn(command.args(["-i", "lo", "-f", "udp", "-w"]).arg(&capture));
    dumpcap.wait_until_ready(|| capture.metadata().is_ok_and(|file| file.len() > 0));

    // The second node's traffic with the third is on no usual port, so it must be recognised.
    let start = |listen, args: &[&str]| {
        Launcher::new(&[args, &["--no-gso"]].concat())
            .listen(listen)
            .wrapper(&host.wrapper())
            .start()
    };
    let first = start("192.0.2.1:1212", &["--message", "héllo", "--send-warnings"]);
    let _second = start("192.0.2.2:40002", &["--peer", "192.0.2.1", "--message", "\x1b[2J"]);
    let third = start("192.0.2.3:40003", &["--peer", "192.0.2.2:40002"]);
    third.wait_for_entry(first.id, "héllo");

    // From an address that is not loopback, dump must answer the challenge.
    let mut dump = dazibao_through(&host.wrapper().map(String::from));
    assert!(stdout_of(dump.args(["dump", "192.0.2.3:40003"]).output().unwrap()).contains("héllo"));
    assert!(third.peers().iter().any(|peer| peer.address.ends_with(":61212") && peer.proven));

    let socket = host.udp("127.0.0.1:0");
    let too_long = format!("5f0100dd08db{}", "00".repeat(219));
    let bad = [
        "5f01000403022331",
        "5f0100020312",
        "5f01000108",
        "5f0100ff",
        "5e010000",
        "5f",
        "5f010005e003010203",
        "5f010002e500",
        "5f010007e2050007001109",
        "5f010008e806ffffffff8000",
        &too_long,
    ];
    let odd = "5f010020000101002a01ff0200031200000000000000000000ffffc00002010009090100ff";
    let aliases = "5f010026e61a010000000000000000000000000000000000ffffc000020704bc\
        e7080100000000000000";
    for hex in bad.iter().chain([&EXTENDED, &aliases, &odd]) {
        socket.send_to(from_hex(hex, &mut [0; 256]).unwrap(), first.address).unwrap();
    }
    let count = |filter| tshark(&capture, filter, &["frame.number"]).len();
    wait_until("the capture is written", || {
        count("dazibao.type == 42") > 0 && count("dazibao.warning contains \"TLV\"") > 0
    });
    drop(dumpcap);

    assert_eq!(count("!dazibao || _ws.lua.error"), 0);
    assert_eq!(count("dazibao.malformed"), bad.len());
    for filter in [
        "dazibao.text == \"héllo\" && !(udp.port == 1212)",
        "dazibao.challenge",
        "dazibao.type == 230 && dazibao.neighbour.ipv4 == 192.0.2.7",
        "dazibao.announcement && dazibao.id == 5f:58:01:02:02:01:58:5f",
        "dazibao.neighbour.ipv4 == 192.0.2.1 && dazibao.neighbour.port == 9",
    ] {
        assert!(count(filter) > 0, "{filter}");
    }
    let fields = [&["udp.payload"], &FIELDS[..]].concat();
    let packets = tshark(&capture, "!dazibao.malformed", &fields);
    assert!(packets.len() > 10);
    for packet in packets {
        assert_eq!(packet[1..], Parsed::of(&packet[0]), "{}", packet[0]);
    }
}
