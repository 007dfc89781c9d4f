//! `dazibao decode`, and the same view in a node's log.

use std::io::Write;
use std::process::{Output, Stdio};

use dazibao::wire::Tlv;
use testkit::{Node, Peer, dazibao, error_of, id, stdout_of};

fn decode(args: &[&str]) -> Output {
    dazibao().arg("decode").args(args).output().unwrap()
}

fn decode_stdin(input: &[u8]) -> Output {
    let mut command = dazibao();
    command.arg("decode").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

#[test]
fn every_tlv_is_shown() {
    let output = decode(&[
        "5f01009f 00 01020000 0201ff 031200000000000000000000ffffc000020104bc",
        "0410a36019887d8027921ac1df5d137bca67 0500",
        "061a00000000000000ff000149514b04888bc33f3238a6d67e247cd0",
        "061a0909090909090909000009090909090909090909090909090909 07080100000000000000",
        "081c8000000000000001ffff970299d30c2704465247f5bf8e3d9065ff00 09071b5b324a0a6869 2a04deadbeef",
        "0000",
    ]);
    let expected = r#"   0  Packet  body 159 of 161
   4  Pad1
   5  PadN  length 2
   9  Neighbour Request  and 1 more, ignored
  12  Neighbour  192.0.2.1:1212
  32  Network Hash  a36019887d8027921ac1df5d137bca67
  50  Network State Request
  52  Node Hash  id 00000000000000ff  seqno 1  hash 49514b04888bc33f3238a6d67e247cd0
  80  Node Hash  id 0909090909090909  reachability challenge
 108  Node State Request  id 0100000000000000
 118  Node State  id 8000000000000001  seqno 65535  hash 970299d30c2704465247f5bf8e3d9065  data "\xff\x00"
 148  Warning  "\x1b[2J\nhi"
 157  Unknown type 42  deadbeef
 163  After the body  length 2  ignored
"#;
    assert_eq!(stdout_of(output), expected);
}

#[test]
fn the_extension_is_shown_with_a_line_for_each_record() {
    let output = decode(&[
        "5f0100a9 07085f5801020201585f e014 01000000000000000102 8000000000000001ffff",
        "e11a00070000000000000000ffffffffffffffff0001020304050607",
        "e2110007001102010000000001ffff00000002",
        "e30e0007010000000000000001020009 e41200070000000000000000ffffffffffffffff",
        "e50c00070100000000000000abcd e800",
        "e61a010000000000000000000000000000000000ffffc000020104bc e7080100000000000000",
    ]);
    let expected = "   0  Packet  body 169 of 169
   4  Node State Request  id 5f5801020201585f  announces the sync extension
  14  News  names 2
  16    id 0100000000000000  seqno 258
  26    id 8000000000000001  seqno 65535
  36  Range Request  tag 7  ids 0000000000000000 to ffffffffffffffff  salt 0001020304050607
  64  Range Split  tag 7  entries 17  parts 2
  71    up to 0100ffffffffffff  fingerprint 00000001
  77    up to ffffffffffffffff  fingerprint 00000002
  83  Range List  tag 7  entries 1
  87    id 0100000000000000  seqno 258  check 0009
  99  Entries Request  tag 7  ids 0000000000000000 to ffffffffffffffff
 119  Entries  tag 7  up to 0100000000000000  and 2 more, ignored
 133  Ages
 135  Alias  id 0100000000000000  192.0.2.1:1212
 163  Leave  id 0100000000000000
";
    assert_eq!(stdout_of(output), expected);
}

#[test]
fn the_bad_byte_is_marked_and_the_rest_is_read() {
    let output = decode(&["5f010006030223310200"]);
    let expected = "   0  Packet  body 6 of 6
   4  Neighbour  length 2  MALFORMED at byte 5: a TLV is too short for its type
         0: 5f 01 00 06 03 02 23 31 02 00
                           ^^
   8  Neighbour Request
";
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn stdin_may_hold_several_packets() {
    let shown = stdout_of(decode_stdin(b"5f:01:00:02:02:00\r\n5f01 0002\n0500\n"));
    let header = "   0  Packet  body 2 of 2";
    assert_eq!(
        shown,
        format!("{header}\n   4  Neighbour Request\n\n{header}\n   4  Network State Request\n")
    );
}

#[test]
fn stdin_may_be_utf_16() {
    let input = Vec::from_iter("\u{feff}5f010000".encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(stdout_of(decode_stdin(&input)), "   0  Packet  body 0 of 0\n");
}

#[test]
fn what_is_not_hex_gets_one_line() {
    assert!(error_of(decode(&["5f01zz"])).contains("\"z\" is not a hex digit"));
    assert!(error_of(decode(&[])).contains("no packet given"));
    assert!(error_of(decode_stdin(b"\x5f\x01\0\0")).contains("raw packet"));
}

#[test]
fn a_verbose_node_logs_the_same_view() {
    let (node, peer) = (Node::start(&["-v", "-v", "--id", "0000000000000007"]), Peer::new());
    peer.fetch(node.address, id(7));
    peer.send_raw(node.address, &[95, 1, 0, 2, 3, 18]);
    for line in stdout_of(decode(&["5f01000a07080000000000000007"])).lines() {
        node.wait_for_log(&format!("trace: from {} {line}\n", peer.address));
    }
    node.wait_for_log(&format!("trace: to {}    4  Node State  id {}", peer.address, node.id));
    node.wait_for_log("   4  Neighbour  length 18  MALFORMED at byte 5");
    peer.send(node.address, &[Tlv::Unknown(224, &[0, 0, 0, 0, 0, 0, 0, 9, 0, 3])]);
    node.wait_for_log(&format!("trace: from {}    6    id {}  seqno 3\n", peer.address, id(9)));
}
