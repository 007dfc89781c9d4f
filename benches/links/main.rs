//! What the simulator cannot show: processor time, multicast, real NATs and routes. Two of its
//! scenarios, `slow` and `fleet`, also run here between real nodes, as a check on it.
//!
//! `cargo bench --bench links [NAME...]`. It needs Linux and root, and takes about three minutes.
//!
//! Most scenarios have a network namespace of their own, where the nodes run at their default pace
//! and reach each other only through [`emulator`]. A node that is named with `--peer` does not
//! name the other end, so one end of each link is a stranger who must pass the challenge.

mod busy;
mod cpu;
mod emulator;
mod joining;
mod meeting;
mod ordinary;
mod scene;

use std::process::ExitCode;

fn main() -> ExitCode {
    // The groups of the first lane keep the processor busy, or measure it. The others mostly wait.
    testkit::bench::main_in_lanes(&[
        &[("cpu-hash", cpu::differing_hash), ("cpu-join", cpu::join)],
        &[("slow", joining::slow_links)],
        &[("fleet", busy::fleet)],
        &[("lan", meeting::lan), ("hub", meeting::hub)],
        &[("route", meeting::route), ("ordinary", ordinary::board)],
    ])
}
