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

    /// The age as the wire carries it, to the nearest second.
    pub(crate) fn record(self) -> AgeRecord {
        let rounded = self.duration().saturating_add(Duration::from_millis(500));
        AgeRecord::new(rounded.as_secs(), self.is_exact())
    }

    pub(crate) fn new(duration: Duration, exact: bool) -> Self {
        if exact { Self::Exactly(duration) } else { Self::AtLeast(duration) }
    }
}

/// How old a version was when it was stored, in four bytes: whole seconds, and whether that is
/// exact in the lowest bit. It is negative if the age has been corrected downwards since.
#[derive(Clone, Copy)]
pub(super) struct HeadStart(i32);

impl HeadStart {
    /// The head start of a version that has this `age` after it has been `held` for so long.
    pub fn new(age: Age, held: Duration) -> Self {
        const LIMIT: i128 = (i32::MAX / 2) as i128;
        let millis = age.duration().as_millis() as i128 - held.as_millis() as i128;
        let seconds = (millis + 500).div_euclid(1000).clamp(-LIMIT, LIMIT) as i32;
        Self(seconds * 2 + i32::from(age.is_exact()))
    }

    pub fn age(self, held: Duration) -> Age {
        let seconds = Duration::from_secs((self.0 >> 1).unsigned_abs().into());
        let duration =
            if self.0 < 0 { held.saturating_sub(seconds) } else { held.saturating_add(seconds) };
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
    fn an_absurd_age_is_cut_to_34_years() {
        let age = HeadStart::new(Age::AtLeast(Duration::MAX), secs(0)).age(secs(0));
        assert_eq!(age, Age::AtLeast(secs((1 << 30) - 1)));
    }
}
