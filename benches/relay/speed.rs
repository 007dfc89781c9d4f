//! Requests answered per CPU-second, beside an echo that only makes the system calls.

use std::time::{Duration, Instant};
use std::{fs, process};

use dazibao::load::{Generator, Load};
use dazibao::noise::Keys;
use dazibao::wire::NodeId;
use testkit::bench::{Table, cpu_time, median, rounded};

use crate::rivals::{Rivals, Server, with_rivals};

/// The three loads take short turns, so that a change in the machine's speed meets them all.
pub const ROUNDS: usize = 15;
const WARM_UP: Duration = Duration::from_millis(20);
const SPAN: Duration = Duration::from_millis(200);

pub struct Sample {
    pub per_cpu_second: f64,
    datagrams_in: f64,
    datagrams_out: f64,
    /// The generator's processor time, over the server's.
    generator: f64,
}

pub fn sample(server: Server, ids: &[NodeId], per_datagram: usize, keys: Option<&Keys>) -> Sample {
    run(server.pid, generator(server, ids, per_datagram, keys))
}

fn generator(to: Server, ids: &[NodeId], per_datagram: usize, keys: Option<&Keys>) -> Generator {
    let load = Load { neighbours: 8, per_datagram, segment: true };
    Generator::with_keys(to.address, ids, load, keys).unwrap()
}

fn run(pid: u32, mut generator: Generator) -> Sample {
    generator.run(WARM_UP);
    let before = [pid, process::id()].map(cpu_time);
    let report = generator.run(SPAN);
    let (server, ours) = (cpu_time(pid) - before[0], cpu_time(process::id()) - before[1]);
    assert!(report.served == 8 && report.lost < report.answered / 100, "{report:?}");
    let seconds = report.elapsed.as_secs_f64();
    Sample {
        per_cpu_second: report.answered as f64 / server.as_secs_f64(),
        datagrams_in: report.datagrams_in as f64 / seconds,
        datagrams_out: report.datagrams_out as f64 / seconds,
        generator: ours.div_duration_f64(server),
    }
}

/// How long this machine's cores have waited for real ones.
fn stolen() -> Duration {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    Duration::from_millis(10 * stat.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap())
}

/// The server has a core to itself, and pays for being woken, as it does for real neighbours.
pub fn speed(table: &mut Table) {
    measure(table, false);
}

/// Left alone, the scheduler moves between this and a core each, and the figures jump with it.
pub fn one_core(table: &mut Table) {
    table.note("with the server and the generator on one core:", "");
    measure(table, true);
}

/// A neighbour that waits for its answers before it asks again leaves the node less to batch.
pub fn one_packed(table: &mut Table) {
    let rounds = with_rivals(false, |Rivals { echo, node, ids }| {
        let lone = |server: Server, per_datagram| {
            let mut generator = generator(server, ids, per_datagram, None);
            generator.send_one_at_a_time();
            run(server.pid, generator)
        };
        let round = |()| [lone(*node, 64), lone(*echo, 1), sample(*echo, ids, 1, None)];
        [(); ROUNDS].map(round).map(|samples| samples.map(|sample| sample.per_cpu_second))
    });
    let over = |echo: usize| rounded(median(rounds.map(|it| it[0] / it[echo])), " x the echo");
    table.note("one datagram of 64 requests in flight per neighbour", over(1));
    table.note("  beside an echo that has eight in flight", over(2));
    table.note("  requests answered per CPU-second", rounded(median(rounds.map(|it| it[0])), ""));
}

fn measure(table: &mut Table, share_a_core: bool) {
    let (start, stolen_before) = (Instant::now(), stolen());
    let rounds = with_rivals(share_a_core, |Rivals { echo, node, ids }| {
        let loads = [(*echo, 1), (*node, 1), (*node, 64)];
        [(); ROUNDS]
            .map(|()| loads.map(|(server, per_datagram)| sample(server, ids, per_datagram, None)))
    });
    report(table, &rounds);
    // On a busy host, waking the other core costs more than the work, and most of all to the echo.
    let share = 100.0 * (stolen() - stolen_before).div_duration_f64(start.elapsed());
    table.note("time that the hypervisor took, which spoils a run", rounded(share, "% of a core"));
}

fn report(table: &mut Table, rounds: &[[Sample; 3]]) {
    let rows = [
        ("the echo", None),
        ("one request per datagram", Some(2.0)),
        ("64 requests per datagram", Some(30.0)),
    ];
    for (load, (name, target)) in rows.into_iter().enumerate() {
        let of = |field: fn(&Sample) -> f64| median(rounds.iter().map(|round| field(&round[load])));
        let ratios =
            rounds.iter().map(|round| round[load].per_cpu_second / round[0].per_cpu_second);
        match target {
            Some(target) => table.at_least(name, median(ratios), target, " x the echo"),
            None => table.note(name, ""),
        }
        table.note("  requests answered per CPU-second", rounded(of(|s| s.per_cpu_second), ""));
        table.note("  datagrams in, per second", rounded(of(|s| s.datagrams_in), ""));
        table.note("  datagrams out, per second", rounded(of(|s| s.datagrams_out), ""));
        let generator = rounded(of(|s| s.generator), "");
        table.note("  the generator's CPU time, over the server's", generator);
    }
}
