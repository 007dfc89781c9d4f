//! The board of members.

use testkit::{Node, id, wait_until};

use crate::browser::{Browser, ENTER, ESCAPE};
use crate::fake_node::{FakeNode, at_least, exactly};
use crate::server::Server;

/// Each card's name and state.
const CARDS: &str = ".card a, .card strong";

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn a_member_that_is_killed_goes_to_the_top_and_is_up_again_when_it_reports() {
    let hub = Node::start(&[]);
    let [attic, zoo] = [(); 2].map(|()| Node::start(&["--peer", &hub.address.to_string()]));
    let web = Server::web(&hub, &[]);
    let page = Browser::open(&web);
    let report_until = |nodes: &[(&Node, &str)], cards: &str| {
        wait_until(cards, || {
            nodes.iter().for_each(|(node, name)| _ = node.post(format!("host={name} every=2s")));
            std::thread::sleep(std::time::Duration::from_millis(500));
            page.texts(CARDS) == cards
        });
    };
    report_until(&[(&attic, "attic"), (&zoo, "zoo")], "attic|up|zoo|up");
    let launcher = zoo.kill();
    report_until(&[(&attic, "attic")], "zoo|down|attic|up");
    report_until(&[(&attic, "attic"), (&launcher.start(), "zoo")], "attic|up|zoo|up");

    hub.kill();
    page.wait_for(
        "h1, #down",
        "0 up, 0 down, 2 unknown|The node is down. This is the wall as it last was.",
    );
    page.assert_console_is_clean();
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn a_wall_of_mostly_members_opens_as_a_board_that_changes_as_time_passes() {
    let node = FakeNode::start();
    node.put(id(1), "host=pi10 mem=41% every=1h zfs=ok back at noon", exactly(0));
    node.put(id(2), "host=pi9 every=1h", exactly(0));
    node.put(id(3), "host=pi9 every=30s", at_least(7200));
    node.put(id(4), "host=vps every=1h", at_least(0));
    node.put(id(5), "a notice", exactly(0));
    let web = node.web();
    let page = Browser::open(&web);
    page.wait_for(CARDS, "pi9|down|vps|unknown|pi9|up|pi10|up");
    assert_eq!(page.texts("h1, #count"), "2 up, 1 down, 1 unknown|4 members, and 1 other poster");
    assert_eq!(page.eval("document.title"), "2 up, 1 down, 1 unknown · Dazibao");
    assert_eq!(page.texts(".is-down time"), "silent for ≥ 2 h");
    assert_eq!(page.texts(".report :is(dt, dd, p)"), "mem|41%|zfs|ok|back at noon");

    page.eval("$$('.card a')[3].focus()");
    node.put(id(2), "host=pi9 every=1h", exactly(3 * 3600 - 4));
    page.wait_for(CARDS, "pi9|down|pi9|down|vps|unknown|pi10|up");
    page.press(ENTER);
    page.wait_for("#authors code", &id(1).to_string());
    page.press(ESCAPE);
    wait_until("the poster to close", || page.eval("location.search").is_empty());
    page.press("/vps");
    page.wait_for("h1, .card a", "1 up, 2 down, 1 unknown|vps");

    page.visit(&web, "?view=posters&q=notice");
    page.wait_for(".poster > p, .card", "a notice");
    (6..9).for_each(|n| node.put(id(n), "a notice", exactly(0)));
    page.visit(&web, "");
    page.wait_for("h1, #count, .card, #to-board", "Dazibao|5 posters from 8 nodes|Board");
    page.eval("$('#to-board').click()");
    page.wait_for(".poster, .card a", "pi9|pi9|vps|pi10");
    page.assert_console_is_clean();
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn a_watcher_that_is_cut_off_calls_nobody_else_up_and_nobody_newly_dead() {
    let page = Browser::start();
    let node = FakeNode::start();
    node.put(node.id, "host=watcher every=1h", exactly(0));
    node.put(id(1), "host=dead every=5s", exactly(9000));
    node.put(id(2), "host=quick every=5s", exactly(32));
    node.put(id(3), "host=slow every=1h", exactly(32));
    node.set_silence(30);
    let web = node.web();
    page.visit(&web, "");
    page.wait_for(CARDS, "dead|down|quick|unknown|slow|up|watcher|up");

    node.set_silence(80);
    (2..=3).for_each(|n| node.correct(id(n), exactly(82)));
    let web = node.web();
    page.visit(&web, "");
    page.wait_for("#down", "This node is alone, so it cannot tell who else is up.");
    assert_eq!(page.texts(CARDS), "dead|down|quick|unknown|slow|unknown|watcher|up");

    // News shows that it is in touch, although it still has no neighbour.
    node.put(id(3), "host=slow every=1h", exactly(0));
    page.wait_for(CARDS, "dead|down|quick|down|slow|up|watcher|up");
    assert_eq!(page.texts("#down"), "");

    drop(web);
    page.wait_for(CARDS, "dead|down|quick|down|slow|unknown|watcher|unknown");
    assert_eq!(page.eval("document.title"), "0 up, 2 down, 2 unknown · Dazibao");
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn a_tab_in_the_background_keeps_its_title_true() {
    let node = FakeNode::start();
    node.put(id(1), "host=attic every=1h", exactly(0));
    let web = node.web();
    let page = Browser::open(&web);
    page.eval("Object.defineProperty(document, 'hidden', { value: true })");
    page.eval("document.dispatchEvent(new Event('visibilitychange'))");
    for (age, title) in [(86_400, "0 up, 1 down · Dazibao"), (0, "1 up, 0 down · Dazibao")] {
        node.put(id(1), "host=attic every=1h", exactly(age));
        wait_until(title, || page.eval("document.title") == title);
    }
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn any_name_stays_text_and_any_number_of_members_fits_a_phone() {
    let node = FakeNode::start();
    let hostile = "host=\"<img src=x>\u{202e}\" every=1s __proto__=\x1b[2J level=9;color:red% <b>";
    node.put(id(1), hostile, exactly(60));
    node.put(id(2), &format!("host={} every=1s k={}", "W".repeat(90), "W".repeat(80)), exactly(60));
    let web = node.web();
    let page = Browser::open(&web);
    page.emulate_phone();
    let texts = "<img src=x>U+202E|__proto__|ESC[2J|level|9;color:red%|<b>";
    page.wait_for(".card:first-child :is(a, dt, dd, p)", texts);
    assert_eq!(page.eval("$$('#cards :is(img, b, [style])').length"), "0");
    assert_eq!(page.eval("document.documentElement.scrollWidth"), "360");

    (3..=1003).for_each(|n| node.put(id(n), &format!("host=pi{n} every=1h"), exactly(0)));
    page.wait_for("h1, #more", "1,001 up, 2 down|Search to find the other 3 members.");
    assert_eq!(page.eval("document.documentElement.scrollWidth"), "360");
    page.press("/pi1003");
    page.wait_for(".card a, #more", "pi1003");
    page.assert_console_is_clean();
}
