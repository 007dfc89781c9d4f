//! A machine that wakes from hours of sleep.
//!
//! A test cannot suspend its machine. It does to the node what that would: a preloaded library
//! makes CLOCK_BOOTTIME jump, and leaves CLOCK_MONOTONIC alone.

use std::fs;
use std::time::Duration;

use testkit::lab::wait_until;

use crate::home::{Home, mapped};
use crate::relay::Relay;

/// Eight hours pass when the file `$SLEPT` appears.
const LIBRARY: &str = r#"
    #include <stdlib.h>
    #include <sys/syscall.h>
    #include <time.h>
    #include <unistd.h>

    int clock_gettime(clockid_t clock, struct timespec *time) {
        int result = syscall(SYS_clock_gettime, clock, time);
        if (clock == CLOCK_BOOTTIME && access(getenv("SLEPT"), F_OK) == 0)
            time->tv_sec += 8 * 3600;
        return result;
    }"#;

#[test]
#[ignore = "needs root, a C compiler, nftables and miniupnpd"]
fn time_asleep_counts_for_ages_neighbours_and_mappings() {
    let home = Home::new();
    let [source, library, slept] = ["source", "library", "slept"].map(|stem| home.pi.path(stem));
    fs::write(&source, LIBRARY).unwrap();
    home.pi.sh(&format!("cc -shared -fPIC -x c {} -o {}", source.display(), library.display()));
    let _gateway = home.miniupnpd("");
    let launcher = Relay::launcher(&home.pi, "--port-map").env("SLEPT", slept.display());
    let inside = Relay(launcher.env("LD_PRELOAD", library.display()).start());
    inside.wait_for_field("port_map.address", &mapped());
    let outside = Relay::start(&home.server, &format!("--peer {}", mapped()));
    outside.converse(&inside, "good night");
    let author = outside.id;
    drop(outside);

    // Only a timer on CLOCK_BOOTTIME, whose number is 7, fires as soon as the machine wakes.
    let descriptors = home.pi.sh(&format!("cat /proc/{}/fdinfo/* || true", inside.pid()));
    assert!(descriptors.contains("clockid: 7"), "{descriptors}");

    home.router.filter("udp dport 5351 counter");
    fs::write(&slept, "").unwrap();
    assert!(inside.entry(author).unwrap().age.unwrap().duration() >= Duration::from_secs(8 * 3600));
    assert!(inside.peers().iter().all(|peer| peer.heard.is_none()), "{:?}", inside.peers());
    wait_until("the mapping is asked for again", || home.router.counted() > 0);
    inside.wait_for_field("port_map.address", &mapped());
}
