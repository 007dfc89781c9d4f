use super::*;

const START: Instant = Instant::ZERO;
const SECOND: Duration = Duration::from_secs(1);

/// The time of news, or of a neighbour's comparison, that is long over.
const LONG_AGO: Instant = Instant::MIN;

const WHOLE: RangeProgress = RangeProgress { whole: true, failed: false, bytes: 100 };
const FAILED: RangeProgress = RangeProgress { whole: false, failed: true, bytes: 100 };

fn hear(reconciler: &mut Reconciler, hash: u8, verdict: Verdict, calm_at: Instant, now: Instant) {
    reconciler.hear(NetworkHash([hash; 16]), 1, now, &mut Random::for_tests(1));
    reconciler.check(verdict, calm_at, now);
}

/// A neighbour whose first hash, number 1, has differed.
fn differing() -> Reconciler {
    let mut reconciler = Reconciler::new();
    hear(&mut reconciler, 1, Verdict::Different, LONG_AGO, START);
    reconciler
}

fn end(reconciler: &mut Reconciler, now: Instant) {
    let ending = Ending { gave_up: false, calm_at: LONG_AGO, timeout: Duration::ZERO };
    reconciler.end(&ending, now, &mut Random::for_tests(1));
}

/// A comparison that brings nothing. Returns whether it was by ranges, which then got this far.
fn compare(reconciler: &mut Reconciler, progress: RangeProgress, now: Instant) -> bool {
    let by_ranges = reconciler.begin(true, now);
    if by_ranges {
        reconciler.comparison_mut().unwrap().method = Method::Ranges(progress);
    }
    end(reconciler, now);
    by_ranges
}

/// The seconds at which five lists may be asked for, if each brings an entry whose id is `new` or
/// not.
fn times_of_lists(new: bool) -> [u64; 5] {
    let mut reconciler = differing();
    [(); 5].map(|()| {
        let now = reconciler.begins_at(LONG_AGO).unwrap();
        reconciler.begin(false, now);
        reconciler.comparison_mut().unwrap().gain(new, now);
        end(&mut reconciler, now);
        (now + SECOND / 2).since(START).as_secs()
    })
}

#[test]
fn a_hash_that_differs_calls_for_a_comparison_until_one_matches() {
    let mut reconciler = differing();
    assert_eq!(reconciler.begins_at(LONG_AGO), Some(START));
    hear(&mut reconciler, 2, Verdict::Same, LONG_AGO, START);
    assert_eq!(reconciler.begins_at(LONG_AGO), None);
    assert_eq!(reconciler.agreement(), Agreement::InSync);
}

#[test]
fn a_wall_that_we_know_calls_for_no_comparison() {
    let mut reconciler = Reconciler::new();
    hear(&mut reconciler, 1, Verdict::NothingNew, LONG_AGO, START);
    assert_eq!(reconciler.begins_at(LONG_AGO), None);
}

#[test]
fn news_explains_a_differing_hash_only_until_patience_ends() {
    let (mut reconciler, calm_at) = (Reconciler::new(), Instant::MAX);
    hear(&mut reconciler, 1, Verdict::Same, LONG_AGO, START);
    hear(&mut reconciler, 2, Verdict::Different, calm_at, START);
    assert_eq!(reconciler.begins_at(LONG_AGO), None);
    hear(&mut reconciler, 3, Verdict::Different, calm_at, START + I_MIN);
    assert_eq!(reconciler.begins_at(LONG_AGO), Some(START + I_MIN));
}

#[test]
fn the_rest_from_a_wall_that_brings_nothing_triples_up_to_five_minutes() {
    let (mut reconciler, mut now) = (differing(), START);
    for rest in [1, 3, 9, 27, 81, 243, 300, 300].map(Duration::from_secs) {
        compare(&mut reconciler, WHOLE, now);
        hear(&mut reconciler, 1, Verdict::Different, LONG_AGO, now + rest * 8 / 10);
        assert_eq!(reconciler.begins_at(LONG_AGO), None, "within a rest of {rest:?}");
        now += rest * 12 / 10;
        hear(&mut reconciler, 1, Verdict::Different, LONG_AGO, now);
        assert_eq!(reconciler.begins_at(LONG_AGO), Some(now), "after a rest of {rest:?}");
    }
    assert_eq!(reconciler.agreement(), Agreement::Disagreeing);
}

#[test]
fn another_hash_ends_the_rest_from_a_wall() {
    let mut reconciler = differing();
    compare(&mut reconciler, WHOLE, START);
    hear(&mut reconciler, 2, Verdict::Different, LONG_AGO, START);
    assert_eq!(reconciler.begins_at(LONG_AGO), Some(START));
}

#[test]
fn after_three_lists_the_next_waits_20_seconds_unless_they_bring_new_ids() {
    assert_eq!(times_of_lists(false), [0, 0, 0, 20, 40]);
    assert_eq!(times_of_lists(true), [0; 5]);
}

#[test]
fn ranges_that_fail_twice_give_way_to_the_list_once() {
    let mut reconciler = differing();
    let by_ranges = [(); 4].map(|()| compare(&mut reconciler, FAILED, START));
    assert_eq!(by_ranges, [true, true, false, true]);
}

#[test]
fn the_neighbours_comparison_defers_ours_by_five_seconds_unless_it_is_fetching() {
    let mut reconciler = differing();
    assert_eq!(reconciler.begins_at(START + SECOND), Some(START + SECOND));
    assert_eq!(reconciler.begins_at(Instant::MAX), Some(START + 5 * SECOND));
    reconciler.hear_entries_request(START + 4 * SECOND);
    assert_eq!(reconciler.begins_at(LONG_AGO), Some(START + 9 * SECOND));
}
