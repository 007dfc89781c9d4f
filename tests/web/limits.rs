//! Clients that are broken, slow or many.

use std::io::{Read, Write};

use dazibao::base::text::Hex;
use testkit::{Node, Peer, id, uninterrupted};

use crate::server::{Response, Server};

/// More than the server has places for.
const CROWD: usize = 140;

#[test]
fn bad_requests_are_refused_and_do_no_harm() {
    let node = Node::start(&["--message", "kept"]);
    let web = Server::web(&node, &["--allow-post"]);
    let post = |rest: &str| format!("POST /post HTTP/1.1\r\nHost: localhost\r\n{rest}\r\n\r\nx");
    for (request, status) in [
        ("\x16\x03\x01\x02\0\x01".into(), 400),
        (post("Content-Length: x"), 400),
        (post("Content-Length: -1"), 400),
        (post("Content-Length: 99999999999999999999999"), 400),
        (post("Content-Length: 1\r\nContent-Length: 0"), 400),
        (post("Content-Length: 1\r\nHost: localhost"), 400),
        (post("Content-Length: +1"), 400),
        (post("Content-Length: 1\r\nTransfer-Encoding: chunked"), 400),
        ("POST /post HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(), 400),
        (post("Accept: */*"), 411),
        (post(&format!("Content-Length: {}", u32::MAX)), 413),
        (post(&format!("Cookie: {}", "c".repeat(20_000))), 431),
        (format!("GET /{} HTTP/1.1\r\n", "a".repeat(20_000)), 414),
        ("GET healthz HTTP/1.0\r\n\r\n".into(), 400),
        (post("Content-Length : 1"), 400),
        (post("Content-Length:\r\n 1"), 400),
        (post("Content-Length: 1\r\nA: bare\rreturn"), 400),
        (post(&["A: b"; 70].join("\r\n")), 431),
    ] {
        assert_eq!(Response::read(web.open(&request)).status, status, "{request:.80?}");
    }
    assert_eq!(node.wall()[0].data, b"kept");
}

#[test]
fn a_request_may_come_in_pieces_but_must_end() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    let mut silent = web.open("GET / HT");

    let mut slow = web.open("");
    slow.get_ref().set_nodelay(true).unwrap();
    for byte in b"POST /post HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\nhi" {
        slow.get_mut().write_all(&[*byte]).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(Response::read(slow).status, 200);
    assert_eq!(node.wall()[0].data, b"hi");
    assert_eq!(uninterrupted(|| silent.read(&mut [0])).unwrap(), 0, "closed for being idle");
}

#[test]
fn stuck_requests_lock_out_neither_health_checks_nor_viewers() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &[]);
    let mut viewer = web.events("");
    viewer.find("event: wall");
    let _stuck = Vec::from_iter((0..CROWD).map(|_| web.open("GET /")));
    assert_eq!(web.get("/healthz").status, 200);
    node.post("still here");
    viewer.find(&Hex(b"still here").to_string());
}

#[test]
fn viewers_share_one_follower_and_the_oldest_make_room() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &[]);
    let mut viewers = Vec::new();
    for _ in 0..CROWD {
        let mut viewer = web.events("");
        viewer.0.read_exact(&mut [0]).unwrap();
        viewers.push(viewer);
    }
    assert_eq!(web.get("/healthz").status, 200);
    node.post("to all");
    // The node takes only 16 followers.
    viewers.iter_mut().rev().take(96).for_each(|v| drop(v.find(&Hex(b"to all").to_string())));
    assert!((&mut viewers[0].0).take(1 << 14).read_to_end(&mut Vec::new()).unwrap() < 1 << 14);
}

#[test]
fn a_client_that_does_not_read_holds_up_nobody() {
    let node = Node::start(&[]);
    // Over 6 MB of JSON: more than the kernel will buffer.
    Peer::new().fill(node.address, (0..4_000).map(|n| (id(n), vec![1; 192])));
    let web = Server::web(&node, &[]);
    let _stuck = (web.open("GET /wall.json HTTP/1.0\r\n\r\n"), web.events(""));
    assert_eq!(web.get("/wall.json").body.matches("seqno").count(), 4_001);
    assert_eq!(web.get("/healthz").status, 200);
}
