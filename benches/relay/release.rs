//! The static program of the release files, beside the one that is linked with glibc.

use std::{env, thread};

use testkit::bench::{Table, entries, median, node_with, private_memory, resident_memory};
use testkit::{Launcher, Peer};

use crate::rivals::{DATA, ENTRIES, Server, on_cores};
use crate::size::{SETTLE, program_size};
use crate::speed::{ROUNDS, sample};

const UNLIMITED: [&str; 2] = ["--rate", "unlimited"];

pub fn static_program(table: &mut Table) {
    let Ok(program) = env::var("DAZIBAO_STATIC") else {
        return table.note("the static program: name it in DAZIBAO_STATIC", "not measured");
    };
    program_size(table, "the static program", &program);
    // The shell drops the name of the usual program.
    let in_its_place = ["sh", "-c", r#"shift && exec "$0" "$@""#, &program];
    let node = Launcher::new(&UNLIMITED).wrapper(&in_its_place).start();
    thread::sleep(SETTLE);
    table.at_most("  resident memory (VmRSS), empty", resident_memory(node.pid()), 2000.0, " KiB");
    table.at_most("  private memory (RssAnon), empty", private_memory(node.pid()), 400.0, " KiB");

    let entries = entries(ENTRIES, DATA..=DATA);
    let ids = Vec::from_iter(entries.iter().map(|(id, _)| *id));
    Peer::new().fill(node.address, entries.iter().cloned());
    let nodes = [node, node_with(&entries, &UNLIMITED)];
    let servers = nodes.each_ref().map(|node| Server { pid: node.pid(), address: node.address });
    for per_datagram in [1, 64] {
        let round = |()| {
            let [ours, glibc] = servers.map(|server| sample(server, &ids, per_datagram, None));
            ours.per_cpu_second / glibc.per_cpu_second
        };
        let ratios = on_cores(&servers.map(|server| server.pid), false, || [(); ROUNDS].map(round));
        let figure = format!("  requests per CPU-second over glibc's, {per_datagram} a datagram");
        table.at_least(&figure, median(ratios), 0.9, " x");
    }
}
