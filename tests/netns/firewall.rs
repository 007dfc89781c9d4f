//! `--port-map` over IPv6, and the nonce that keeps a mapping ours, against miniupnpd.

use std::fs;
use std::path::Path;

use testkit::lab::wait_until;

use crate::home::{Home, PI6, mapped};
use crate::relay::Relay;

#[track_caller]
fn wait_until_open(home: &Home, inside: &Relay, address: &str) {
    inside.wait_for_field("ipv6_firewall.address", &format!("[{address}]:1212"));
    wait_until("a stranger gets in", || home.is_reachable_at(address));
}

#[test]
#[ignore = "needs root, nftables and miniupnpd"]
fn pcp_opens_the_firewall_beside_the_nat_and_closes_it_at_exit() {
    let home = Home::with_ipv6();
    let inside = Relay::start(&home.pi, "--port-map");
    inside.wait_for_field("ipv6_firewall.error", "the gateway does not answer PCP");
    assert!(!(0..3).any(|_| home.is_reachable_at(PI6)));

    let _gateway = home.miniupnpd("");
    wait_until_open(&home, &inside, PI6);
    inside.wait_for_field("port_map.address", &mapped());
    let expected = format!("ipv6 firewall  gateway fe80::1, protocol PCP, address [{PI6}]:1212");
    assert!(inside.summary().contains(&expected), "{}", inside.summary());
    Relay::start(&home.server, &format!("--peer {PI6}")).converse(&inside, "through the firewall");

    assert!(home.has_pinhole(PI6));
    inside.0.stop();
    wait_until("both are released", || !home.has_pinhole(PI6) && !home.has_mapping());
}

#[test]
#[ignore = "needs root, nftables and miniupnpd"]
fn a_restarted_firewall_is_opened_again_for_the_one_address_listened_on() {
    let (home, chosen) = (Home::with_ipv6(), "2001:db8:1::7");
    home.pi.sh(&format!("ip address add {chosen}/64 dev eth0 preferred_lft 0"));
    let gateway = home.miniupnpd("");
    let inside = Relay::start_on(&home.pi, &format!("[{chosen}]:1212"), "--port-map");
    wait_until_open(&home, &inside, chosen);
    assert!(!home.has_pinhole(PI6) && !home.has_mapping());

    drop(gateway);
    home.reset_router();
    assert!(!home.has_pinhole(chosen));
    // The next renewal is an hour away, so only the announcement can do this.
    let _gateway = home.miniupnpd("");
    wait_until("the pinhole is back", || home.has_pinhole(chosen));
}

#[test]
#[ignore = "needs root, nftables and miniupnpd"]
fn the_pinhole_is_still_ours_after_a_crash_and_after_a_change_of_address() {
    let (home, other) = (Home::with_ipv6(), "2001:db8:1::3");
    let gateway = home.miniupnpd("");
    let inside = Relay::start(&home.pi, "--port-map");
    wait_until_open(&home, &inside, PI6);
    let inside = Relay(inside.0.kill().start());
    wait_until_open(&home, &inside, PI6);

    for (old, new) in [(PI6, other), (other, PI6)] {
        home.pi.sh(&format!("ip address add {new}/64 dev eth0; ip address del {old}/64 dev eth0"));
        wait_until_open(&home, &inside, new);
    }

    // This miniupnpd renews a mapping for any nonce, but it logs each.
    let log = gateway.log();
    let grants = log.lines().filter_map(|line| line.split_once(&format!("->{PI6}:1212 ")));
    let nonces = Vec::from_iter(grants.map(|(_, nonce)| nonce));
    assert!(nonces.len() >= 3 && nonces.iter().all(|nonce| *nonce == nonces[0]), "{nonces:?}");
}

#[test]
#[ignore = "needs root, nftables and miniupnpd"]
fn the_pinhole_of_a_deprecated_address_is_closed() {
    let (home, new) = (Home::with_ipv6(), "2001:db8:1::3");
    let _gateway = home.miniupnpd("");
    let inside = Relay::start(&home.pi, "--port-map");
    wait_until_open(&home, &inside, PI6);
    home.pi.sh(&format!(
        "ip address add {new}/64 dev eth0; ip address change {PI6}/64 dev eth0 preferred_lft 0"
    ));
    wait_until_open(&home, &inside, new);
    wait_until("the old pinhole is closed", || !home.has_pinhole(PI6));
}

#[test]
#[ignore = "needs root, nftables and miniupnpd"]
fn a_default_route_for_our_prefix_alone_leads_to_the_firewall() {
    let home = Home::with_ipv6();
    home.pi.sh("ip -6 route del default
        ip -6 route add default from 2001:db8:1::/64 via fe80::1 dev eth0");
    let _gateway = home.miniupnpd("");
    wait_until_open(&home, &Relay::start(&home.pi, "--port-map"), PI6);
}

#[test]
#[ignore = "needs root and nftables"]
fn a_secret_of_format_1_gives_the_same_nonce() {
    let home = Home::with_ipv6();
    let launcher = Relay::launcher(&home.pi, "--port-map");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/netns/fixtures/format-1");
    fs::create_dir(&launcher.state_dir).unwrap();
    fs::copy(fixture.join("port-map"), launcher.state_dir.join("port-map")).unwrap();
    let (gateway, _inside) = (home.router.udp("192.168.1.1:5351"), launcher.start());
    let mut request = [0; 60];
    wait_until("a PCP request", || gateway.recv(&mut request).is_ok_and(|len| len == 60));
    assert_eq!(request[24..36], 0x2e56_bdc3_5c7b_e65f_936e_7d9c_u128.to_be_bytes()[4..]);
}
