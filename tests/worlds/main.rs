//! Random worlds, as many as fit in a minute. `testkit::random_worlds` draws and judges them.
//!
//! For a long run, or to look into a failure, use the optimised profile and these variables:
//!
//! ```text
//! WORLDS=0..500 WORLDS_KEEP_GOING=1 cargo test -p dazibao-testkit --profile worlds --test worlds -- --nocapture
//! ```
//!
//! | variable | effect |
//! | --- | --- |
//! | `WORLDS=0..500`, `WORLDS=17` | these seeds, however long they take. One seed is printed even if it passes |
//! | `WORLDS_KEEP_GOING=1` | goes on after failures, with one line for each and a tally by property |
//! | `WORLDS_NO_SHRINK=1` | prints, and traces, a failing world as it was drawn |
//! | `WORLDS_ONLY=OneWall,Quiet` | counts only the properties whose names hold one of these |
//! | `WORLDS_MOST_HOSTS=12` | passes over larger worlds. The default is 40 in the timed run |
//! | `WORLDS_TRACE=all`, `WORLDS_TRACE=1,4` | prints the packets and log lines of these hosts, in the smallest world that fails |
//!
//! A host's number ends its id and its addresses: 198.18.0.h, 198.18.1.h on a second uplink, 10.0.0.h
//! behind a NAT, and in hexadecimal for IPv6. The NAT of the LAN that began with host h is 198.19.0.h.

use std::env;
use std::time::Duration;

use testkit::random_worlds::Survey;

#[global_allocator]
static ALLOCATOR: testkit::heap::Counting = testkit::heap::Counting;

/// Worlds of kinds that a minute's draw is unlikely to hold: ages along a long chain, a full hub on
/// slow paths, a proof that is renewed in the quiet minutes, and a lost greeting before a route moves.
const RARE: [u64; 4] = [3930, 3647, 5424, 8810];

#[test]
fn every_property_holds_in_random_worlds() {
    for seed in RARE.into_iter().filter(|_| env::var_os("WORLDS").is_none()) {
        assert_eq!(Survey::new(seed..seed + 1, Duration::MAX).run().failed, 0);
    }
    let tally = Survey::new(0..u64::MAX, Duration::from_secs(60)).run();
    println!("{tally}");
    assert!(tally.worlds > 0);
    assert_eq!(tally.failed, 0);
}
