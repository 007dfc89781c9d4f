use nanorand::{Rng, WyRand};

use super::*;

fn pairs(data: &[u8]) -> Vec<(&str, &str)> {
    Member::parse(data).unwrap().pairs().collect()
}

#[test]
fn a_member_needs_a_name_and_a_period_among_its_leading_pairs() {
    let member = Member::parse(b" every=5m\tload=1 host=attic\r\n\0").unwrap();
    assert_eq!(member.name(), "attic");
    assert_eq!(member.period(), Duration::from_secs(300));
    assert_eq!(member.note(), b"");
    for text in [
        "",
        "host=attic",
        "every=30s",
        "host= every=30s",
        "host=attic every=0s",
        "host=attic every=often",
        "host=attic every=often every=30s",
        "try host=attic every=30s",
        "host=attic reports every=30s",
    ] {
        assert_eq!(Member::parse(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn the_first_of_two_equal_keys_wins() {
    assert_eq!(
        pairs(b"host=a every=1s zfs=ok host=b zfs=bad z=1"),
        [("host", "a"), ("every", "1s"), ("zfs", "ok"), ("z", "1")]
    );
}

#[test]
fn a_value_may_be_quoted_or_empty_or_hold_an_equals_sign() {
    assert_eq!(
        pairs(br#"host="my pi" every=9 a= b=x=y c="open d="x"y"#)[..],
        [
            ("host", "my pi"),
            ("every", "9"),
            ("a", ""),
            ("b", "x=y"),
            ("c", "\"open"),
            ("d", "\"x\"y")
        ]
    );
}

#[test]
fn the_note_starts_at_the_first_word_that_is_no_pair() {
    for note in [&b"disk swapped, zfs=ok"[..], b"1+1=2", b"=x", b"raw=\xff\xfe more=1"] {
        let data = [b"host=a every=1s  ", note, b"\n"].concat();
        assert_eq!(Member::parse(&data).unwrap().note(), note);
        assert_eq!(pairs(&data).len(), 2);
    }
}

#[test]
fn a_member_is_down_at_three_periods_and_up_only_on_an_exact_age() {
    let member = Member::parse(b"host=a every=30s").unwrap();
    let ms = Duration::from_millis;
    for (age, state, down_in) in [
        (Age::Exactly(ms(0)), State::Up, Some(ms(90_000))),
        (Age::Exactly(ms(89_999)), State::Up, Some(ms(1))),
        (Age::AtLeast(ms(89_999)), State::Unknown, Some(ms(1))),
        (Age::Exactly(ms(90_000)), State::Down, None),
        (Age::AtLeast(ms(90_000)), State::Down, None),
    ] {
        assert_eq!((member.state(age), member.down_in(age)), (state, down_in), "{age:?}");
    }
}

#[test]
fn the_longest_period_does_not_overflow() {
    let member = Member::parse(b"host=a every=18446744073709551615").unwrap();
    assert_eq!(member.state(Age::Exactly(Duration::from_secs(1 << 40))), State::Up);
}

#[test]
fn values_become_numbers_in_base_units() {
    for (value, expected) in [
        ("0.42", 0.42),
        ("-3.5°C", -3.5),
        ("+7", 7.0),
        ("41%", 41.0),
        ("51C", 51.0),
        ("12d", 1_036_800.0),
        ("5m", 300.0),
        ("0.5s", 0.5),
        ("1h30m", 5400.0),
        ("250ms", 0.25),
        ("1.5G", 1.5e9),
        ("2KiB", 2048.0),
        ("3MB/s", 3e6),
        ("900rpm", 900.0),
        ("20g", 20.0),
    ] {
        assert_eq!(number(value), Some(expected), "{value}");
    }
    for value in ["", "-", ".", "ok", "NaN", "inf", "--1", "10.0.0.1", "2026-01-02", "6f600d2"] {
        assert_eq!(number(value), None, "{value}");
    }
}

#[test]
fn any_tail_leaves_a_member_its_name_and_period() {
    let mut random = WyRand::new_seed(1);
    let pieces: [&[u8]; 12] =
        [b" ", b"=", b"\"", b"host", b"every", b"9", b".", b"-", b"d", b"\xff", b"\xc2\xb0", b"\0"];
    for _ in 0..20_000 {
        let mut data = b"host=a every=2s ".to_vec();
        for _ in 0..random.generate_range(0..16) {
            data.extend(pieces[random.generate_range(0..pieces.len())]);
        }
        let member = Member::parse(&data).unwrap();
        assert_eq!((member.name(), member.period().as_secs()), ("a", 2));
        for (key, value) in member.pairs() {
            assert_eq!(member.get(key), Some(value));
            assert!(number(value).is_none_or(f64::is_finite), "{value}");
        }
    }
}
