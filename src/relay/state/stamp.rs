//! What the machine's clocks said at one moment, and how much time lies between two such moments.

use std::time::Duration;

use super::format::Records;
use crate::os::{clock, sys};
use crate::wall::Age;

pub const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// The start of 2025. An earlier date is that of a machine that has not been told the time.
const EARLIEST_DATE: Duration = Duration::from_secs(1_735_689_600);

/// If two dates are further apart than this, one of them is taken to be wrong.
const LONGEST_STOP: Duration = YEAR.saturating_mul(5);

pub type BootId = [u8; 6];

/// One reading of the clocks. The default says nothing about the time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// The time since 1970.
    pub date: Duration,
    pub is_synchronised: bool,
    pub boot: Option<BootId>,
    pub since_boot: Duration,
}

impl Stamp {
    pub fn now(boot: Option<BootId>) -> Self {
        let (is_synchronised, since_boot) = (clock::is_date_synchronised(), sys::time_since_boot());
        Self { date: clock::date(), is_synchronised, boot, since_boot }
    }

    /// The time that has passed since `earlier`. Within one boot that takes no date. Between two it
    /// is a lower bound unless a time server set both dates, since a machine without a clock boots
    /// with the date of its shutdown.
    pub fn since(&self, earlier: &Self) -> Age {
        if let Some(elapsed) = self.since_in_same_boot(earlier) {
            return Age::Exactly(elapsed);
        }
        match self.date.checked_sub(earlier.date) {
            Some(elapsed) if earlier.date >= EARLIEST_DATE && elapsed <= LONGEST_STOP => {
                Age::new(elapsed, self.is_synchronised && earlier.is_synchronised)
            }
            _ => Age::AtLeast(Duration::ZERO),
        }
    }

    /// Whether no later setting of the date could tell more about the time since `earlier`.
    pub fn settles(&self, earlier: &Self) -> bool {
        self.is_synchronised || self.since_in_same_boot(earlier).is_some()
    }

    fn since_in_same_boot(&self, earlier: &Self) -> Option<Duration> {
        let is_same_boot = self.boot.is_some() && self.boot == earlier.boot;
        if is_same_boot { self.since_boot.checked_sub(earlier.since_boot) } else { None }
    }

    /// Writes two records, which are shorter than any entry's.
    pub fn write(&self, records: &mut Records) {
        let [_, _, millis @ ..] = (self.since_boot.as_millis() as u64).to_be_bytes();
        records.push(&[&self.date.as_secs().to_be_bytes()]);
        records.push(&[&[self.is_synchronised.into()], &self.boot.unwrap_or_default(), &millis]);
    }

    /// Takes in `record` if it is one of those two, and returns whether it is. Format 1 has only
    /// the first.
    pub fn read(&mut self, record: &[u8]) -> bool {
        if let Ok(date) = record.try_into() {
            self.date = Duration::from_secs(u64::from_be_bytes(date));
        } else if let Ok([flag, a, b, c, d, e, f, millis @ ..]) = <[u8; 13]>::try_from(record) {
            let millis = millis.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
            self.is_synchronised = flag == 1;
            self.boot = Some([a, b, c, d, e, f]).filter(|boot| *boot != BootId::default());
            self.since_boot = Duration::from_millis(millis);
        } else {
            return false;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const SAVED: Stamp = Stamp {
        date: YEAR.saturating_mul(57),
        is_synchronised: true,
        boot: Some([1; 6]),
        since_boot: DAY,
    };

    #[test]
    fn within_one_boot_the_date_plays_no_part() {
        for date in [Duration::ZERO, SAVED.date, SAVED.date + YEAR] {
            let now = Stamp { date, is_synchronised: false, since_boot: 3 * DAY, ..SAVED };
            assert_eq!((now.since(&SAVED), now.settles(&SAVED)), (Age::Exactly(2 * DAY), true));
        }
    }

    #[test]
    fn between_boots_the_time_is_exact_only_if_both_dates_were_synchronised() {
        let later = Stamp { date: SAVED.date + DAY, boot: Some([2; 6]), ..SAVED };
        let unsure = |stamp| Stamp { is_synchronised: false, ..stamp };
        assert_eq!(later.since(&SAVED), Age::Exactly(DAY));
        assert_eq!(unsure(later).since(&SAVED), Age::AtLeast(DAY));
        assert_eq!(later.since(&unsure(SAVED)), Age::AtLeast(DAY));
    }

    #[test]
    fn an_absurd_date_on_either_side_is_not_believed() {
        let (right, far) = (SAVED.date, SAVED.date + 20 * YEAR);
        for (then, now) in [(DAY, right), (right, DAY), (DAY, 2 * DAY), (right, far), (far, right)]
        {
            let [then, now] = [then, now].map(|date| Stamp { date, boot: None, ..SAVED });
            assert_eq!(now.since(&then), Age::AtLeast(Duration::ZERO), "{then:?} {now:?}");
        }
    }
}
