//! The list view, and the addresses of views, searches and posters.

use testkit::{Node, Peer, id, wait_until};

use crate::browser::{Browser, END, ENTER, ESCAPE};
use crate::page::fill;
use crate::server::Server;

/// Each row's first cell of data.
const FIRST: &str = ".row > :nth-child(3)";

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn fields_line_up_as_columns_that_sort() {
    let node = Node::start(&["--message", "not a=field"]);
    fill(
        &node,
        &[
            b"host=pi10 temp=9.5C note=\"<b>fan off\"\n",
            b"host=pi9 temp=-3C",
            b"temp=41C host=attic __proto__=1",
            b"host=a host=b",
            b"host=\x1b[2J",
        ],
    );
    let web = Server::web(&node, &[]);
    let page = Browser::open_at(&web, "?view=list");
    page.wait_for("#headings button", "Node|Age|host|temp|__proto__|note|Text");
    page.wait_for(FIRST, "host=ESC[2J|host=a host=b|attic|pi9|pi10|not a=field");
    let lefts = "$$('#list .value:nth-child(4)').map((cell) => cell.getBoundingClientRect().left)";
    assert_eq!(page.eval(&format!("[{lefts}.length, new Set({lefts}).size]")), "4,1");

    let hosts = ".row > .value:nth-child(3)";
    for (column, sort, expected) in [
        ("key.temp", "key.temp", "pi9|pi10|attic"),
        ("key.temp", "-key.temp", "attic|pi10|pi9"),
        ("key.host", "key.host", "attic|pi9|pi10"),
        ("node", "node", "pi10|pi9|attic"),
    ] {
        page.eval(&format!("$('[data-column=\"{column}\"]').click()"));
        page.wait_for(hosts, expected);
        assert_eq!(page.eval("location.search"), format!("?view=list&sort={sort}"));
    }
    page.visit(&web, "?view=list&sort=-key.temp&q=pi");
    page.wait_for(".row > .value", "pi10|9.5C|<b>fan off||pi9|-3C||");
    page.assert_console_is_clean();
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn views_searches_and_posters_have_addresses() {
    let node = Node::start(&["--message", "ours"]);
    fill(&node, &["thé & café".as_bytes(), b"\xff\xfe", b"\0\x01"]);
    let web = Server::web(&node, &[]);
    let page = Browser::open(&web);
    let wait_for_address =
        |query: &str| wait_until(query, || page.eval("location.search") == query);
    page.wait_for("#binary", "Hide 2 binary");
    page.eval("$('#hide-binary').click()");
    page.wait_for(".poster > p", "thé & café|ours");
    page.eval("$('[data-view=list]').click()");
    page.press("/é &");
    page.eval("$('.row').click()");
    let address = format!("?view=list&q=%C3%A9+%26&binary=hide&poster={}", id(1));
    wait_for_address(&address);
    page.press(ESCAPE);
    wait_for_address("?view=list&q=%C3%A9+%26&binary=hide");
    page.eval("history.back()");
    page.wait_for(".poster > p, .row", "thé & café|ours");

    page.visit(&web, &address);
    page.wait_for(".row .text, #full", "thé & café|thé & café");
    assert_eq!(page.eval("[$('#search').value, $('#hide-binary').checked]"), "é &,true");
    page.visit(&web, &format!("?poster={}&view=x&sort=x", id(9)));
    page.wait_for("#missing, #full", "This wall has no entry with that id.");
    Peer::new().publish(node.address, id(9), 1, b"late");
    page.wait_for("#missing, #full", "late");
    page.press(ESCAPE);
    wait_for_address("?view=x&sort=x");
    page.assert_console_is_clean();
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn a_long_wide_list_fits_a_phone_and_stays_live() {
    let node = Node::start(&[]);
    let peer = Peer::new();
    let report = |n: u64| format!("n={n} host=machine-{n}.example.org kernel=6.1.0-rpi7 load=0.1");
    peer.fill(node.address, (1..1500).map(|n| (id(n), report(n).into_bytes())));
    let web = Server::web(&node, &[]);
    let page = Browser::open_at(&web, "?view=list&sort=-key.n");
    page.emulate_phone();
    page.wait_for("#count", "1,500 entries");
    assert_eq!(page.eval("document.documentElement.scrollWidth"), "360", "only the list is wider");
    assert_eq!(page.eval("$('#list').clientHeight > 20 * $('.row').clientHeight"), "true");
    page.eval("$('.row').focus()");
    page.press(END);
    page.wait_for(":focus > .text", "left blank");
    assert!(page.texts(FIRST).split('|').count() < 100);
    peer.publish(node.address, id(1), 2, b"n=0");
    wait_until("the new value", || page.texts(FIRST).ends_with("|2|0|left blank"));
    page.press(ENTER);
    page.wait_for("#authors code", &node.id.to_string());
    page.assert_console_is_clean();
}
