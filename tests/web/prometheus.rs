//! The members' metrics, the example rules, and Prometheus itself.

use std::process::Command;

use tempfile::TempDir;
use testkit::{Node, id, loopback, stdout_of, wait_until};

use crate::fake_node::{FakeNode, at_least, exactly};
use crate::routes::{assert_promtool_accepts, metric};
use crate::server::{Server, between};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The samples of the metric `dazibao_NAME`, less that name.
fn samples(web: &Server, name: &str) -> Vec<String> {
    let (text, start) = (web.get("/metrics").body, format!("dazibao_{name}{{"));
    text.lines().filter_map(|line| Some(line.strip_prefix(&start)?.replace('}', ""))).collect()
}

#[test]
fn each_member_has_its_state_its_age_and_its_numbers() {
    let node = FakeNode::start();
    node.put(id(1), "host=7 load=0.42 mem=41% temp=-5C up=12d every=1h zfs=ok mem=1", exactly(0));
    node.put(id(2), "host=a\"b\\\x1b every=30s", at_least(7200));
    node.put(id(3), "host=7 every=1h", at_least(0));
    node.put(id(4), "host=notice load=1", exactly(0));
    let web = node.web();
    let [first, second, third] = [("7", 1), (r#"a\"b\\\\\\x1b"#, 2), ("7", 3)]
        .map(|(name, n)| format!(r#"name="{name}",id="{}""#, id(n)));

    assert_eq!(samples(&web, "member_up"), [format!("{first} 1"), format!("{second} 0")]);
    let age = metric(&web, &format!("member_age_seconds{{{second}}}")).unwrap();
    assert!((7200..7300).contains(&age), "{age}");
    assert_eq!(samples(&web, "member_age_seconds").len(), 3);
    let values = [
        (&first, "load", "0.42"),
        (&first, "mem", "41"),
        (&first, "temp", "-5"),
        (&first, "up", "1036800"),
        (&first, "every", "3600"),
        (&second, "every", "30"),
        (&third, "every", "3600"),
    ];
    let values = values.map(|(member, key, value)| format!(r#"{member},key="{key}" {value}"#));
    assert_eq!(samples(&web, "member_value"), values);
    let counts = [r#"state="up" 1"#, r#"state="down" 1"#, r#"state="unknown" 1"#];
    assert_eq!(samples(&web, "members"), counts);
    assert_eq!(metric(&web, "omitted_members"), Some(0));
}

#[test]
fn members_have_at_most_18_000_series_and_the_omitted_are_counted() {
    let node = FakeNode::start();
    let keys = |count| String::from_iter((0..count).map(|key| format!(" k{key}=1")));
    for n in 1..=1005 {
        let extra = if n <= 2 { 20 } else { 15 };
        node.put(id(n), &format!("host=pi every=1h{}", keys(extra)), exactly(0));
    }
    let web = node.web();
    assert_eq!(web.get("/metrics").body.matches("\ndazibao_member_").count(), 18_000);
    assert_eq!(metric(&web, r#"members{state="up"}"#), Some(1005));
    assert_eq!(metric(&web, "omitted_members"), Some(5 + 2));
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn the_example_rules_pass_their_tests() {
    let tests = format!("{ROOT}/tests/web/fixtures/rules-test.yml");
    let output = Command::new("promtool").args(["test", "rules", &tests]).output().unwrap();
    assert!(stdout_of(output).contains("SUCCESS"));
}

/// A Prometheus that scrapes `web` every second, with the example rules.
fn start_prometheus(web: &Server, folder: &TempDir) -> Server {
    let config = format!(
        "global: {{ scrape_interval: 1s, evaluation_interval: 1s }}\n\
        rule_files: ['{ROOT}/dist/prometheus-rules.yml']\n\
        scrape_configs: [{{ job_name: dazibao, static_configs: [{{ targets: ['{}'] }}] }}]\n",
        web.address
    );
    std::fs::write(folder.path().join("prometheus.yml"), config).unwrap();
    let mut command = Command::new("prometheus");
    command.current_dir(folder).args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={}:0", loopback()));
    Server::spawn(&mut command, |log| {
        between(log, r#""Listening on" address="#, "\n")?.parse().ok()
    })
}

#[test]
#[ignore = "needs prometheus and promtool, from Debian's prometheus"]
fn prometheus_sees_a_whole_fleet_and_a_death_in_it_by_scraping_one_node() {
    let hub = Node::start(&[]);
    let [attic, victim] = [(); 2].map(|()| Node::start(&["--peer", &hub.address.to_string()]));
    let (web, folder) = (Server::web(&hub, &[]), TempDir::new().unwrap());
    let prometheus = start_prometheus(&web, &folder);
    let finds = |query: &str| {
        let form = ["Content-Type: application/x-www-form-urlencoded"];
        let body = format!("query={query}");
        prometheus
            .request("POST /api/v1/query", &form, body.as_bytes())
            .body
            .contains(r#""value":"#)
    };

    wait_until("both to be up", || {
        attic.post("host=é\"\\ mem=41% up=12d every=1h");
        victim.post("host=victim every=2s");
        std::thread::sleep(std::time::Duration::from_millis(500));
        finds("sum(dazibao_member_up) == 2")
    });
    let labels = format!(r#"name=`é"\\`,id="{}""#, attic.id);
    assert!(finds(&format!(r#"dazibao_member_value{{{labels},key="mem"}} == 41"#)));
    assert!(finds(&format!(r#"dazibao_member_value{{{labels},key="up"}} == 12 * 86400"#)));
    assert_promtool_accepts(&web.get("/metrics").body);

    victim.kill();
    wait_until("the rule to match", || {
        finds(r#"ALERTS{alertname="DazibaoMemberDown",name="victim"}"#)
            && finds(r#"dazibao_member_age_seconds{name="victim"} >= 6"#)
    });
    assert!(finds("count(ALERTS) == 1"));
}
