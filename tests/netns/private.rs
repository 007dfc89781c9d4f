//! Private walls on real links.

use testkit::lab::{Switch, wait_until};
use testkit::private::keys;

use crate::relay::Relay;

#[test]
#[ignore = "needs root and nftables"]
fn multicast_finds_only_those_who_share_a_key() {
    let link = Switch::new();
    let hosts = [(); 4].map(|()| link.host(""));
    // An answer to either outsider would be unicast.
    hosts[2..].iter().for_each(|host| host.filter("ip6 daddr fe80::/10 udp dport 1212 counter"));
    let launcher = |at: usize| Relay::launcher(&hosts[at], "--multicast eth0");
    let outsiders = [launcher(2).start(), launcher(3).keys(&keys(3, &[])).start()];
    let [one, other] = [(0, keys(1, &[2])), (1, keys(2, &[1]))]
        .map(|(at, keys)| Relay(launcher(at).keys(&keys).start()));

    one.converse(&other, "on the link");
    wait_until("the outsiders have greeted", || {
        one.field("private.unauthenticated").parse::<u32>().unwrap() >= 4
    });
    assert_eq!((one.peers().len(), other.peers().len()), (1, 1));
    assert!(outsiders.iter().all(|node| node.wall().len() == 1 && node.peers().is_empty()));
    assert_eq!((hosts[2].counted(), hosts[3].counted()), (0, 0));
}

#[test]
#[ignore = "needs root"]
fn a_member_may_be_named_by_two_addresses_and_may_change_its_own() {
    let link = Switch::new();
    let (hub_host, host) = (link.host("192.0.2.1/24 192.0.2.11/24"), link.host("192.0.2.2/24"));
    let start = |host, flags| Relay(Relay::launcher(host, flags).keys(&keys(1, &[])).start());
    let (hub, member) = (start(&hub_host, ""), start(&host, "--peer 192.0.2.1 --peer 192.0.2.11"));
    member.converse(&hub, "at both");
    hub.wait_for_field("private.sessions", "2");

    host.sh("ip address del 192.0.2.2/24 dev eth0; ip address add 192.0.2.3/24 dev eth0");
    member.converse(&hub, "from elsewhere");
}
