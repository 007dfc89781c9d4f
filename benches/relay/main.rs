//! The relay's speed, packing, pacing and size, measured on the release binary over loopback.
//!
//! `cargo bench --bench relay [NAME...]`. It needs Linux.

mod cores;
mod flow;
mod latency;
mod private;
mod release;
mod rivals;
mod size;
mod speed;

use std::process::ExitCode;

fn main() -> ExitCode {
    rivals::be_the_echo_if_asked();
    testkit::bench::main(&[
        ("speed", speed::speed),
        ("one-core", speed::one_core),
        ("one-packed", speed::one_packed),
        ("latency", latency::one_in_flight),
        ("packing", flow::packing),
        ("pacing", flow::pacing),
        ("fairness", flow::fairness),
        ("memory", size::memory),
        ("binary", size::binary),
        ("static", release::static_program),
        ("join", size::join),
        ("idle", size::idle),
        ("key-rate", private::speed),
        ("key-size", private::memory),
        ("key-flood", private::floods),
    ])
}
