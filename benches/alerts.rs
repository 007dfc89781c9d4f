//! What `dazibao alert` tells, and how soon, on simulated members that report every 30 s:
//! `cargo bench --bench alerts`.

use std::process::ExitCode;

use alert::fleet::Fleet;
use testkit::bench::{self, Table, median};

/// The program's own decision. Its text and its command are of no use here.
#[allow(dead_code)]
#[path = "../src/bin/dazibao/alert"]
mod alert {
    #[path = "tests/fleet.rs"]
    pub mod fleet;
    pub mod watcher;
}
#[allow(dead_code)]
#[path = "../src/bin/dazibao/contact.rs"]
mod contact;

fn main() -> ExitCode {
    bench::main(&[("death", death), ("hour", hour)])
}

fn death(table: &mut Table) {
    let delays = Vec::from_iter((0..50).map(|seed| {
        let mut fleet = Fleet::new(seed, 12, 30, 0.0, &[0]);
        fleet.run(200 + seed);
        fleet.world.host_mut(7).up = false;
        (1..1000).find(|_| fleet.run(1) == [["m7 is down"]]).expect("an alert")
    }));
    let typical = median(delays.iter().copied().map(f64::from));
    table.note("from a death among 12 members to its alert, median", format!("{typical} s"));
    let longest = delays.into_iter().fold(0, i32::max);
    table.at_most("the same, at worst of 50", longest.into(), 120.0, "s");
}

fn hour(table: &mut Table) {
    let mut fleet = Fleet::new(1, 100, 30, 0.05, &[0, 1, 50, 99]);
    let told = fleet.run(3600).concat();
    assert_eq!(fleet.world.len(99), 100, "the members have not all joined");
    let figure = "alerts of four watchers in an hour of 100 members at 5% loss";
    table.check(figure, told.len(), "0", told.is_empty());
    told.iter().for_each(|alert| table.detail(alert));
}
