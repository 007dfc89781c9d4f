//! What sync costs between real nodes on far, slow, lossy and narrow links, and on busy walls.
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
mod repair;
mod scene;

use std::process::ExitCode;

fn main() -> ExitCode {
    // The groups of the first lane keep the processor busy, or measure it. The others mostly wait.
    testkit::bench::main_in_lanes(&[
        &[
            ("differences", repair::differences),
            ("crowd", joining::crowd),
            ("relay", joining::busy_relay),
            ("cpu-hash", cpu::differing_hash),
            ("cpu-join", cpu::join),
        ],
        &[("slow", joining::slow_links)],
        &[("narrow", joining::narrow_paths), ("lost", repair::lost_post)],
        &[("mesh", busy::mesh), ("fleet", busy::fleet)],
        &[("lan", meeting::lan), ("hub", meeting::hub)],
        &[("route", meeting::route), ("ordinary", ordinary::board)],
    ])
}
