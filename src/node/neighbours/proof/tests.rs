use super::*;

const START: Instant = Instant::ZERO;

/// The proof of a new address, whose first challenge has been sent.
fn unproven() -> Proof {
    Proof { is_due: false, ..Proof::new(false, false, START, &mut Random::for_tests(1)) }
}

fn proven() -> Proof {
    let mut proof = unproven();
    proof.answered(START);
    proof
}

fn renew(proof: &mut Proof, now: Instant) -> Option<Instant> {
    proof.renew(now, &mut Random::for_tests(2))
}

#[test]
fn an_unproven_address_may_be_sent_one_datagram_and_three_times_its_bytes() {
    let mut proof = unproven();
    assert_eq!(proof.limit(), size::MAX_SENT);
    proof.sent(size::MAX_SENT);
    assert_eq!(proof.limit(), 0);
    proof.received(100);
    assert_eq!(proof.limit(), 300);
}

#[test]
fn entries_leave_credit_for_the_challenge_to_be_repeated() {
    let mut proof = unproven();
    proof.sent(proof.bulk_limit());
    assert_eq!(proof.bulk_limit(), 0);
    assert_eq!(proof.limit(), RESERVE);
}

#[test]
fn an_answer_to_the_challenge_lifts_the_limit() {
    let mut proof = proven();
    proof.sent(1_000_000);
    assert_eq!(proof.bulk_limit(), size::MAX_SENT);
}

#[test]
fn every_address_but_loopback_is_challenged_even_if_it_is_proven() {
    assert!(Proof::new(true, false, START, &mut Random::for_tests(1)).is_due);
    assert!(!Proof::new(true, true, START, &mut Random::for_tests(1)).is_due);
}

#[test]
fn a_challenge_is_repeated_twice_a_second_at_most() {
    let mut proof = unproven();
    let repeats = (0..=1200).step_by(100).filter(|&millis| {
        proof.repeat(Duration::ZERO, START + Duration::from_millis(millis));
        core::mem::take(&mut proof.is_due)
    });
    assert_eq!(Vec::from_iter(repeats), [500, 1000]);
}

#[test]
fn a_proof_is_renewed_after_ten_minutes_with_a_new_secret() {
    let mut proof = proven();
    let (first_secret, renewal) = (proof.secret(), START + Duration::from_secs(600));
    assert_eq!(renew(&mut proof, START), Some(renewal));
    assert!(!proof.is_due);
    renew(&mut proof, renewal);
    assert!(proof.is_due);
    assert_ne!(proof.secret(), first_secret);
    proof.answered(renewal);
    assert_eq!(renew(&mut proof, renewal), Some(renewal + RENEWAL));
}

#[test]
fn a_proof_whose_renewal_is_not_answered_lapses_with_no_credit() {
    let mut proof = proven();
    assert_eq!(renew(&mut proof, START + RENEWAL), Some(START + LIFETIME));
    assert!(proof.is_proven());
    renew(&mut proof, START + LIFETIME);
    assert!(!proof.is_proven());
    assert_eq!(proof.limit(), 0);
}

#[test]
fn an_old_answer_again_does_not_make_a_proof_younger() {
    let (mut proof, later) = (proven(), START + RENEWAL / 2);
    assert_eq!(proof.answered(later), None);
    assert_eq!(renew(&mut proof, later), Some(START + RENEWAL));
}
