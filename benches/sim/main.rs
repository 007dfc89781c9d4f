//! Large networks in the simulator, each beside the base protocol's timers. Time is virtual, so
//! the figures are the same on every machine.

mod membership;
mod ordinary;

use std::process::ExitCode;
use std::time::Duration;

use testkit::bench::{Table, rounded};
use testkit::private;
use testkit::sim;
use testkit::world::scenarios::{self, Kind};
use testkit::world::{busy, links};

#[global_allocator]
static ALLOCATOR: testkit::heap::Counting = testkit::heap::Counting;

const SEEDS: u64 = 10;
const BASE: &str = "  with the base protocol";

fn main() -> ExitCode {
    testkit::bench::main(&[
        ("spread", spread),
        ("join", join),
        ("idle", idle),
        ("bottleneck", bottleneck),
        ("chaos", |table| {
            chaos(table, "mixes of faults after which all walls are equal", scenarios::chaos)
        }),
        ("key-chaos", |table| {
            chaos(table, "the same with a key, replay, tampering and a rotation", private::chaos)
        }),
        ("reconcile", reconcile),
        ("fleet", fleet),
        ("busy", busy),
        ("ordinary-dozen", |table| ordinary::board(table, 12, 20)),
        ("ordinary-hundred", |table| ordinary::board(table, 100, 4)),
        ("ordinary-thousand", |table| ordinary::board(table, 1000, 1)),
        ("blanks", ordinary::blanks),
        ("slow", slow),
        ("narrow", narrow),
        ("peers", peers),
        ("crowd", membership::crowd),
        ("partitions", membership::partitions),
        ("forgers", membership::forgers),
        ("spares", membership::spares),
    ])
}

fn worst(figure: impl FnMut(u64) -> f64) -> f64 {
    (0..SEEDS).map(figure).fold(0.0, f64::max)
}

fn spread(table: &mut Table) {
    let longest = |times: &[Duration]| times.iter().max().map_or(0.0, Duration::as_secs_f64);
    let ours = scenarios::spread(1, Kind::Ours, 1000, &[0.0, 0.2], 20);
    let base = scenarios::spread(1, Kind::Base, 1000, &[0.0, 0.2], 1);
    let rows = [("one post to 1,000 nodes, worst of 20", 0.5), ("the same at 20% loss", 10.0)];
    for (row, (figure, limit)) in rows.into_iter().enumerate() {
        table.at_most(figure, longest(&ours[row]), limit, " s");
        table.note(&format!("{BASE}, one post"), rounded(longest(&base[row]), " s"));
    }
}

fn join(table: &mut Table) {
    let cost =
        |joiner, neighbours| worst(|seed| scenarios::join_cost(seed, joiner, neighbours, 1500));
    table.at_most(
        "bytes to join 1,500 entries, over the least",
        cost(Kind::Ours, Kind::Ours),
        1.5,
        "",
    );
    table.at_most("the same from five base peers", cost(Kind::Ours, Kind::Base), 1.5, "");
    table.note(BASE, rounded(cost(Kind::Base, Kind::Base), ""));

    let time = |kind| worst(|seed| scenarios::lossy_join(seed, kind, 4096, 0.1).as_secs_f64());
    table.at_most("join 4,096 entries from a base peer at 10% loss", time(Kind::Ours), 30.0, " s");
    table.note(BASE, rounded(time(Kind::Base), " s"));
}

fn idle(table: &mut Table) {
    let rate = |kind| {
        worst(|seed| scenarios::idle_rate(seed, kind, [2, 3, 5, 20, 100][seed as usize % 5]))
    };
    table.at_most(
        "idle datagrams per neighbour per minute, busiest node",
        rate(Kind::Ours),
        4.0,
        "",
    );
    table.note(BASE, rounded(rate(Kind::Base), ""));
}

fn bottleneck(table: &mut Table) {
    let dropped = |kind| {
        100.0 * worst(|seed| scenarios::bottleneck_drops(seed, kind, 4000, 1 + seed as usize % 5))
    };
    table.at_most("dropped by a 1 Mbit/s link with a 64 KB queue", dropped(Kind::Ours), 1.0, "%");
    table.note(BASE, rounded(dropped(Kind::Base), "%"));
}

fn chaos(table: &mut Table, figure: &str, run: fn(u64, usize) -> Option<Duration>) {
    const RUNS: u64 = 1000;
    let runs = (0..RUNS).map(|seed| (seed, run(seed, 3 + seed as usize % 18)));
    let (healed, failed): (Vec<_>, Vec<_>) = runs.partition(|(_, took)| took.is_some());
    table.check(figure, format!("{} of {RUNS}", healed.len()), "all", failed.is_empty());
    failed.iter().for_each(|(seed, _)| table.note("  not with seed", seed));
    let times =
        Vec::from_iter(healed.iter().flat_map(|(_, took)| took.map(|took| took.as_secs_f64())));
    table.note(
        "  median time to that",
        rounded(testkit::bench::median(times.iter().copied()), " s"),
    );
    table.note("  longest", rounded(times.into_iter().fold(0.0, f64::max), " s"));
}

fn reconcile(table: &mut Table) {
    for (entries, differing, limit) in [(15_000, 10, 8.0), (60_000, 10, 10.0), (60_000, 100, 70.0)]
    {
        let runs = Vec::from_iter((0..3).map(|seed| busy::reconcile(seed, entries, differing)));
        let bytes = runs.iter().map(|run| run.1).max().unwrap_or_default();
        let figure =
            format!("{entries} entries, {differing} differ: bytes with headers, worst of 3");
        table.at_most(&figure, bytes as f64 / 1000.0, limit, " kB");
        let seconds = runs.iter().map(|run| run.0.as_secs_f64()).fold(0.0, f64::max);
        match differing {
            10 => table.at_most("  time", seconds, 2.0, " s"),
            _ => table.note("  time", rounded(seconds, " s")),
        }
    }
}

fn fleet(table: &mut Table) {
    for (meshed, tables) in [(false, "5 to 9"), (true, "up to 15")] {
        let runs =
            Vec::from_iter((0..SEEDS).map(|seed| busy::fleet(seed, 20, 5000, 20, 0.05, meshed)));
        let figure = format!("20 nodes post each second, {tables} neighbours: bytes a second each");
        table.at_most(&figure, worst(|seed| runs[seed as usize].on_the_wire), 5000.0, "");
        let late = worst(|seed| 100.0 * (1.0 - runs[seed as usize].seen_in_time));
        table.at_most("  posts not at every node within 1 s", late, 1.0, "%");
    }
    let payload = worst(|seed| busy::fleet(seed, 6, 2000, 4, 0.01, true).payload);
    table.at_most("6 meshed nodes, 4 posts a second: payload a second each", payload, 2400.0, "");
}

fn busy(table: &mut Table) {
    let lost = |still_busy| worst(|seed| busy::lost_post(seed, 5000, still_busy).as_secs_f64());
    table.at_most(
        "a post whose push and one answer are lost, after 70 s busy",
        lost(false),
        5.0,
        " s",
    );
    table.at_most("  while the wall stays busy", lost(true), 5.0, " s");
    let join = |kind| busy::join_a_busy_relay(1, kind, 6500).as_secs_f64();
    table.at_most(
        "join 6,500 entries from a relay of 120 long posts a second",
        join(Kind::Ours),
        20.0,
        " s",
    );
    table.at_most("  as a base peer", join(Kind::Base), 20.0, " s");
}

fn slow(table: &mut Table) {
    for kbits in [128, 32, 10] {
        let join = |seed, kind| {
            links::slow_join(seed, kind, 1000, 1000 * kbits).map(|it| it.as_secs_f64())
        };
        let runs = Vec::from_iter((0..SEEDS).map(|seed| join(seed, Kind::Ours)));
        let figure = format!("join 1,000 entries at {kbits} kbit/s: time less 5 s, over the ideal");
        let ratio = worst(|seed| (runs[seed as usize][0] - 5.0) / runs[seed as usize][1]);
        table.at_most(&figure, ratio, 1.5, "");
        table.note("  time", rounded(worst(|seed| runs[seed as usize][0]), " s"));
        table.note("  as a base peer", rounded(worst(|seed| join(seed, Kind::Base)[0]), " s"));
    }
    for percent in [0, 5, 20] {
        let link = sim::Link::perfect(20).lossy(f64::from(percent) / 100.0);
        let took = worst(|seed| links::join_over(seed, Kind::Ours, 10_000, link).as_secs_f64());
        table.note(&format!("join 10,000 entries at {percent}% random loss"), rounded(took, " s"));
    }
}

fn narrow(table: &mut Table) {
    for mtu in [1000, 576] {
        let join = |kind| {
            worst(|seed| links::join_over(seed, kind, 500, links::black_hole(mtu)).as_secs_f64())
        };
        let figure = format!("join 500 entries where packets above {mtu} bytes vanish");
        table.at_most(&figure, join(Kind::Ours), 30.0, " s");
        table.note("  as a base peer", rounded(join(Kind::Base), " s"));
    }
}

fn peers(table: &mut Table) {
    let took = worst(|seed| links::fetch_from_a_slow_reader(seed, 1500).as_secs_f64());
    table.at_most("fetch 1,500 entries from a peer that reads once a second", took, 32.0, " s");
    let lists = worst(|seed| links::lists_drawn_by_a_restless_peer(seed, 1500));
    table.at_most("lists a minute to a peer that never agrees and keeps posting", lists, 3.0, "");
}
