//! The forms that RFC 9110 and RFC 9112 let a request take.

use std::io::{Read, Write};
use std::time::SystemTime;

use testkit::Node;

use crate::server::{Response, Server};

const POST: &str = "POST /post HTTP/1.1\r\nHost: localhost\r\n";

#[test]
fn a_client_that_expects_100_continue_is_told_once_to_go_on() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    let mut client = web.open(format!("{POST}Expect: 100-Continue\r\nContent-Length: 2\r\n\r\n"));
    let mut interim = [0; 25];
    client.read_exact(&mut interim).unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
    client.get_mut().write_all(b"h").unwrap();
    assert_eq!(web.get("/healthz").status, 200);
    client.get_mut().write_all(b"i").unwrap();
    assert_eq!(Response::read(client).status, 200);
    assert_eq!(node.wall()[0].data, b"hi");

    let too_long = format!("{POST}Expect: 100-continue\r\nContent-Length: 99999\r\n\r\n");
    assert_eq!(Response::read(web.open(too_long)).status, 413);
}

#[test]
fn a_post_may_be_chunked_and_a_bad_one_changes_nothing() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    let status = |chunks: &str| {
        Response::read(web.open(format!("{POST}Transfer-Encoding: chunked\r\n\r\n{chunks}"))).status
    };
    assert_eq!(status("3\r\nin \r\n6\r\npieces\r\n0\r\n\r\n"), 200);
    for bad in ["\r\n\r\n", "+1\r\nx\r\n0\r\n\r\n", "1\r\nxy\r\n0\r\n\r\n", "0\r\nno colon\r\n\r\n"]
    {
        assert_eq!(status(bad), 400, "{bad:?}");
    }
    assert_eq!(status(&format!("c1\r\n{}\r\n0\r\n\r\n", "x".repeat(193))), 413);
    assert_eq!(status(&format!("ffffffffffffffff\r\n{}", "x".repeat(17_000))), 413);
    assert_eq!(node.wall()[0].data, b"in pieces");
}

#[test]
fn chunked_must_be_the_last_coding_and_is_the_only_one_understood() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    for (codings, status) in [
        (", Chunked ,", 200),
        ("gzip, chunked", 501),
        ("gzip", 400),
        ("identity", 400),
        ("chunked, gzip", 400),
        ("chunked, chunked", 400),
        ("chunked\r\nTransfer-Encoding: gzip", 400),
        ("", 400),
    ] {
        let request = format!("{POST}Transfer-Encoding: {codings}\r\n\r\n1\r\nx\r\n0\r\n\r\n");
        assert_eq!(Response::read(web.open(request)).status, status, "{codings:?}");
    }
}

#[test]
fn version_1_1_needs_one_valid_host_even_beside_a_whole_url() {
    let web = Server::web(&Node::start(&[]), &[]);
    for (headers, status) in [
        ("", 400),
        ("Host: a\r\nHost: a\r\n", 400),
        ("Host: a b\r\n", 400),
        ("Host: a/b\r\n", 400),
        ("Host: user@a\r\n", 400),
        ("Host: a:port\r\n", 400),
        ("Host: ::1\r\n", 400),
        ("Host: [::1\r\n", 400),
        ("Host:\r\n", 200),
        ("Host: [::1]:80\r\n", 200),
        ("Host: my_pi.local.:\r\n", 200),
    ] {
        for target in ["/", "http://localhost/"] {
            let request = format!("GET {target} HTTP/1.1\r\n{headers}\r\n");
            assert_eq!(Response::read(web.open(&request)).status, status, "{request:?}");
        }
    }
}

#[test]
fn no_answer_to_head_has_a_body_even_after_empty_lines() {
    let web = Server::web(&Node::start(&[]), &[]);
    for start in ["", "\r\n", "\n\r\n"] {
        for (rest, status) in
            [("/ HTTP/1.0", 200), ("/missing HTTP/1.0", 404), ("/ HTTP/1.1", 400), ("/", 400)]
        {
            let request = format!("{start}HEAD {rest}\r\n\r\n");
            let response = Response::read(web.open(&request));
            assert_eq!((response.status, response.body.as_str()), (status, ""), "{request:?}");
        }
    }
}

#[test]
fn a_whole_url_as_the_target_overrides_the_host_header() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    for (url, host, status) in [
        ("http://localhost/healthz", "Host: other.example", 200),
        ("http://localhost:1?view=list", "Host: localhost", 200),
        ("http://other.example/healthz", "Host: localhost", 403),
        ("http://localhost@other.example/", "Host: localhost", 400),
        ("http:///healthz", "Host: localhost", 400),
    ] {
        assert_eq!(web.request(&format!("GET {url}"), &[host], b"").status, status, "{url}");
    }
}

#[test]
fn a_health_check_needs_no_host_but_a_foreign_page_still_cannot_post() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &["--allow-post"]);
    assert_eq!(Response::read(web.open("GET /healthz HTTP/1.0\r\n\r\n")).body, "ok\n");
    for origin in ["http://other.example", "http://"] {
        let post = format!("POST /post HTTP/1.0\r\nOrigin: {origin}\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(Response::read(web.open(post)).status, 403);
    }
}

#[test]
fn responses_and_refusals_are_dated() {
    let web = Server::web(&Node::start(&[]), &[]);
    for path in ["/", "/missing"] {
        let before = httpdate::HttpDate::from(SystemTime::now());
        let date = web.get(path).header("Date").unwrap().parse().unwrap();
        assert!((before..=SystemTime::now().into()).contains(&date), "{date}");
    }
}
