//! The fuzz targets, on seeded input and on what fuzzing has found.

use dazibao::base::random::Random;
use testkit::fuzz;

#[test]
fn random_scripts_break_no_rule() {
    let mut random = Random::for_tests(1);
    for _ in 0..60 {
        fuzz::node(&random.bytes::<1500>());
    }
}

#[test]
fn random_packets_are_written_back_the_same() {
    let mut random = Random::for_tests(1);
    for _ in 0..500 {
        let body = random.bytes::<200>().map(|byte| byte % 32);
        fuzz::parser(&[&[95, 1, 0, 200], &body[..]].concat());
    }
}

#[test]
fn random_extension_tlvs_are_written_back_the_same() {
    let mut random = Random::for_tests(1);
    for kind in 224..=232 {
        for length in 0..=253 {
            let body = &random.bytes::<253>()[..length.into()];
            fuzz::parser(&[&[95, 1, 0, length + 2, kind, length], body].concat());
        }
    }
}

#[test]
fn two_nodes_agree_after_any_treatment_of_their_link() {
    let mut random = Random::for_tests(1);
    for _ in 0..10 {
        fuzz::pair(&random.bytes::<400>());
    }
}

#[test]
fn a_post_at_the_instant_of_the_last_change_renews_the_network_hash() {
    fuzz::node(b"\x01\x00\x02\x33\x03\x33\x0a\x33\x32\x1b");
}
