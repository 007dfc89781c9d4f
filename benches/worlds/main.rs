//! 10,000 random worlds, on all cores: `cargo bench --bench worlds -- [--worlds=N] [--from=SEED]`.
//! `tests/worlds/main.rs` says how to look into one that fails.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use testkit::bench::{self, Table};
use testkit::random_worlds::Survey;

#[global_allocator]
static ALLOCATOR: testkit::heap::Counting = testkit::heap::Counting;

fn main() -> ExitCode {
    bench::main(&[("worlds", worlds)])
}

fn option(prefix: &str) -> Option<u64> {
    std::env::args().find_map(|word| Some(word.strip_prefix(prefix)?.parse().expect("a number")))
}

fn worlds(table: &mut Table) {
    let (first, count) = (option("--from=").unwrap_or(0), option("--worlds=").unwrap_or(10_000));
    let mut survey = Survey::new(first..first + count, Duration::MAX);
    survey.keeps_going = true;
    let began_at = Instant::now();
    let tally = survey.run();
    let figure = format!("random worlds that fail, of {}", tally.worlds);
    table.check(&figure, tally.failed, "0", tally.failed == 0);
    tally.to_string().lines().skip(1).for_each(|line| table.detail(line));
    table.note("time to run them", format!("{} s", began_at.elapsed().as_secs()));
}
