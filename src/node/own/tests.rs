use super::*;

fn at(seconds: u64) -> Instant {
    Instant::ZERO + Duration::from_secs(seconds)
}

/// Overtakes `count` versions, each of which comes as soon as the one before has been overtaken.
/// Returns the second of each step.
fn race(rival: &mut Rival, count: usize, mut now: Instant) -> Vec<u64> {
    let step = |_| {
        rival.hear(Seqno(5), now);
        now = rival.steps_at(now).unwrap();
        rival.step(now);
        rival.posted(rival.next_seqno(Seqno(1)));
        now.since(at(0)).as_secs()
    };
    (0..count).map(step).collect()
}

#[test]
fn one_post_overtakes_the_newest_version_that_was_heard() {
    let mut rival = Rival::default();
    [7, 9, 8].into_iter().for_each(|seqno| rival.hear(Seqno(seqno), at(0)));
    assert_eq!(rival.next_seqno(Seqno(1)), Seqno(10));
    rival.posted(Seqno(10));
    assert_eq!(rival.steps_at(at(0)), None);
}

#[test]
fn a_jump_of_half_the_circle_takes_two_steps_two_seconds_apart() {
    let mut rival = Rival::default();
    rival.hear(Seqno(0x7fff), at(0));
    assert_eq!(rival.next_seqno(Seqno(0)), Seqno(0x4000));
    rival.step(at(0));
    rival.posted(Seqno(0x4000));
    assert_eq!(rival.steps_at(at(0)), Some(at(2)));
    assert_eq!(rival.next_seqno(Seqno(0x4000)), Seqno(0x8000));
}

#[test]
fn six_steps_are_free_and_then_the_wait_doubles_up_to_64_seconds() {
    let seconds = race(&mut Rival::default(), 13, at(0));
    assert_eq!(seconds, [0, 0, 0, 0, 0, 0, 2, 6, 14, 30, 62, 126, 190]);
}

#[test]
fn the_seventh_version_in_a_race_shows_a_clone() {
    let mut rival = Rival::default();
    race(&mut rival, 6, at(0));
    assert!(!rival.is_clone(at(0)));
    rival.hear(Seqno(7), at(0));
    assert!(rival.is_clone(at(0)));
}

#[test]
fn a_race_is_forgotten_after_five_calm_minutes() {
    let mut rival = Rival::default();
    assert_eq!(race(&mut rival, 7, at(0)).last(), Some(&2));
    assert!(rival.is_clone(at(301)));
    assert!(!rival.is_clone(at(302)));
    assert_eq!(race(&mut rival, 6, at(302)), [302; 6]);
}

#[test]
fn recovery_lasts_until_three_minutes_after_the_first_contact() {
    let mut rival = Rival::default();
    rival.begin_recovery();
    rival.on_contact(at(1000));
    rival.on_contact(at(1100));
    assert!(rival.is_recovering(at(1179)));
    assert!(!rival.is_recovering(at(1180)));
}

#[test]
fn a_post_ends_recovery_and_a_contact_does_not_begin_it_again() {
    let mut rival = Rival::default();
    rival.begin_recovery();
    rival.posted(Seqno(1));
    rival.on_contact(at(0));
    assert!(!rival.is_recovering(at(0)));
}
