//! How long ago an entry was posted, which takes no wall clock to know.

use core::time::Duration;

use crate::wire::extension::AgeRecord;

/// The time since an entry's author posted it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum Age {
    /// It is known, to within a few seconds and the drift of the nodes' clocks.
    Exactly(Duration),
    /// The entry may be older. It has come through a node that does not tell ages, or from a disk
    /// after an unknown time.
    AtLeast(Duration),
}

impl Age {
    /// The age, or its lower bound.
    pub fn duration(self) -> Duration {
        let (Self::Exactly(duration) | Self::AtLeast(duration)) = self;
        duration
    }

    /// Whether it is more than a lower bound.
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Exactly(_))
    }

    /// The age as the wire carries it.
    pub(crate) fn record(self) -> AgeRecord {
        AgeRecord::new(self.duration(), self.is_exact())
    }

    pub(crate) fn new(duration: Duration, exact: bool) -> Self {
        if exact { Self::Exactly(duration) } else { Self::AtLeast(duration) }
    }
}

/// How old a version was when it was stored, in four bytes: the wire's units, and whether that is
/// exact in the lowest bit. It is negative if the age has been corrected downwards since.
#[derive(Clone, Copy)]
pub(super) struct HeadStart(i32);

impl HeadStart {
    /// The head start of a version that has this `age` after it has been `held` for so long. More
    /// than eight years are kept as at least that.
    pub fn new(age: Age, held: Duration) -> Self {
        const LIMIT: i128 = (i32::MAX / 2) as i128;
        const UNIT: i128 = AgeRecord::UNIT.as_millis() as i128;
        let millis = age.duration().as_millis() as i128 - held.as_millis() as i128;
        let units = (millis + UNIT / 2).div_euclid(UNIT);
        let is_exact = age.is_exact() && units <= LIMIT;
        Self(units.clamp(-LIMIT, LIMIT) as i32 * 2 + i32::from(is_exact))
    }

    pub fn age(self, held: Duration) -> Age {
        let span = AgeRecord::UNIT * (self.0 >> 1).unsigned_abs();
        let duration =
            if self.0 < 0 { held.saturating_sub(span) } else { held.saturating_add(span) };
        Age::new(duration, self.0 & 1 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn secs(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn an_age_grows_from_where_it_was_set() {
        for (set, later) in [
            (Age::Exactly(secs(100)), Age::Exactly(secs(105))),
            (Age::AtLeast(secs(100)), Age::AtLeast(secs(105))),
            (Age::Exactly(secs(3)), Age::Exactly(secs(8))),
            (Age::AtLeast(secs(3)), Age::AtLeast(secs(8))),
        ] {
            assert_eq!(HeadStart::new(set, secs(10)).age(secs(15)), later);
        }
    }

    #[test]
    fn an_age_beyond_eight_years_becomes_a_lower_bound() {
        let age = HeadStart::new(Age::Exactly(Duration::MAX), secs(0)).age(secs(0));
        assert_eq!(age, Age::AtLeast(secs(1 << 28) - AgeRecord::UNIT));
    }

    #[test]
    fn thirty_hops_take_less_than_four_seconds_off_an_age() {
        for held in (0..1000).step_by(10).map(Duration::from_millis) {
            let age = (0..30).fold(Age::Exactly(secs(0)), |age, _| {
                let record = HeadStart::new(age, secs(0)).age(held).record();
                Age::new(record.duration(), record.is_exact())
            });
            assert!(age.is_exact() && age.duration().abs_diff(30 * held) < secs(4), "{held:?}");
        }
    }
}
