//! Ages are the time since an entry was posted, and a lower bound is shown as one.

use testkit::{id, wait_until};

use crate::browser::Browser;
use crate::fake_node::{FakeNode, at_least, exactly};
use crate::server::between;

const DAY: u64 = 86_400;

#[test]
fn an_age_that_the_node_corrects_reaches_the_routes_and_open_streams() {
    let node = FakeNode::start();
    node.put(id(1), "host=attic every=1h", at_least(72));
    let web = node.web();
    let mut events = web.events("");
    events.find(r#""state":"unknown""#);
    assert!(web.get("/wall.json").body.contains(r#""age_exact":false"#));

    node.correct(id(1), exactly(3 * DAY));
    wait_until("the correction", || web.get("/wall.json").body.contains(r#""age_exact":true"#));
    let wall = web.get("/wall.json").body;
    let millis: u64 = between(&wall, r#""age_ms":"#, ",").unwrap().parse().unwrap();
    assert_eq!(millis / 1000 / DAY, 3);
    events.find(r#""state":"down""#);
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn posters_and_rows_go_by_true_ages_whatever_the_browsers_clock_says() {
    let page = Browser::start();
    let node = FakeNode::start();
    node.put(id(1), "fresh", exactly(0));
    node.put(id(2), "last week", exactly(7 * DAY));
    node.put(id(3), "restored", at_least(9000));
    let web = node.web();
    page.visit(&web, "");
    let posters = ".poster > p, .poster time";
    page.wait_for(posters, "fresh|just now|restored|≥ 2 h ago|last week|7 d ago");
    page.eval("$$('.poster')[1].click()");
    page.wait_for("#authors li", &format!("{}seqno 1, ≥ 2 h ago", id(3)));

    page.visit(&web, "?view=list");
    let rows = ".row:not(:first-child) :is(time, .text)";
    page.wait_for(rows, "≥ 2 h|restored|7 d|last week");
    let opacities = page.eval("$$('.row .text').map((cell) => getComputedStyle(cell).opacity)");
    assert_eq!(opacities, "1,0.56,0.42", "old rows fade");

    page.eval("Date.now = ((now) => () => now() + 100 * 86400e3)(Date.now)");
    node.correct(id(3), exactly(9 * DAY));
    page.wait_for(rows, "7 d|last week|9 d|restored");
    page.assert_console_is_clean();
}
