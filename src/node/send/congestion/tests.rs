use super::*;

const CEILING: Option<u32> = Some(100_000);
const IDLE: Duration = Duration::from_millis(40);

/// A datagram that is 1,000 bytes longer than a ping.
const LENGTH: usize = 1000 + OVERHEAD as usize;

/// A probe that does not come back.
const LOST: Option<u64> = None;

fn measured() -> Congestion {
    let mut congestion = Congestion::default();
    congestion.measure_idle(IDLE, true);
    congestion
}

/// Sends probes that each meet a queue of so many milliseconds, and returns the rate after them.
/// The answers come 100 ms apart, so the path delivers 10,960 bytes a second.
fn rate_after(congestion: &mut Congestion, delays: &[Option<u64>]) -> Option<u32> {
    let (first, mut now) = (congestion.next_number(), Instant::ZERO);
    delays.iter().for_each(|_| congestion.sent());
    for (number, delay) in (first..).zip(delays) {
        if let Some(delay) = delay.map(Duration::from_millis) {
            now += Duration::from_millis(100);
            congestion.answered(number, (LENGTH, IDLE + delay), CEILING, now);
        }
    }
    congestion.rate()
}

#[test]
fn a_standing_queue_cuts_the_rate_to_just_under_what_was_delivered() {
    assert_eq!(rate_after(&mut measured(), &[Some(400); 4]), Some(10_960 / 8 * 7));
}

#[test]
fn one_prompt_answer_shows_that_the_delay_of_the_others_is_jitter() {
    assert_eq!(rate_after(&mut measured(), &[Some(400), Some(0), Some(400), Some(400)]), None);
}

#[test]
fn loss_on_an_idle_path_leaves_the_rate_alone() {
    assert_eq!(rate_after(&mut measured(), &[LOST, Some(0)].repeat(4)), None);
}

#[test]
fn a_short_queue_cuts_the_rate_only_together_with_loss() {
    assert_eq!(rate_after(&mut measured(), &[Some(20); 4]), None);
    assert_eq!(rate_after(&mut measured(), &[LOST, Some(20)].repeat(4)), Some(50_000));
}

#[test]
fn a_policer_that_drops_three_probes_in_four_halves_the_rate() {
    assert_eq!(rate_after(&mut measured(), &[LOST, LOST, LOST, Some(0)].repeat(4)), Some(50_000));
}

#[test]
fn the_rate_doubles_back_to_the_ceiling_while_the_path_is_idle() {
    let mut congestion = measured();
    let cut = rate_after(&mut congestion, &[Some(400); 4]).unwrap();
    let rates = [(); 4].map(|()| rate_after(&mut congestion, &[Some(0); 4]));
    assert_eq!(rates, [Some(2 * cut), Some(4 * cut), Some(8 * cut), None]);
}

#[test]
fn a_peer_that_answers_no_probe_is_not_slowed() {
    let mut congestion = measured();
    rate_after(&mut congestion, &[LOST; 20]);
    congestion.time_out(CEILING);
    assert_eq!(congestion.rate(), None);
}

#[test]
fn a_longer_route_is_believed_only_after_two_pings_that_were_sent_alone() {
    for (pings, believed) in [(&[true][..], false), (&[false, false], false), (&[true, true], true)]
    {
        let mut congestion = measured();
        for &alone in pings {
            congestion.measure_idle(IDLE + Duration::from_millis(400), alone);
        }
        let rate = rate_after(&mut congestion, &[Some(400); 4]);
        assert_eq!(rate.is_none(), believed, "after the pings {pings:?}");
    }
}
