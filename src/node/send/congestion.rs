//! Finds the rate of the path to one neighbour, from the answers to probes.
//!
//! A transfer starts at the ceiling of the pace. A round trip that is longer than the idle one
//! shows how many of our datagrams are in the bottleneck, as in TCP Vegas. Loss counts as
//! congestion only when the bottleneck is busy, as in TCP Veno, so random loss leaves the rate
//! alone. On congestion the rate falls to what was delivered, and it climbs back while the
//! bottleneck is idle.

use core::time::Duration;

use crate::Instant;

/// The answers on which one decision rests. The least delayed of them is used, which filters
/// out jitter. It is also how many of our datagrams may queue without loss.
const SAMPLES: u16 = 4;

/// Delay that may come from the two hosts' schedulers, and so says nothing about the path.
const NOISE: Duration = Duration::from_millis(15);

/// About the size of a ping, and of the headers under a datagram, together.
const OVERHEAD: u32 = 96;

/// The least rate, in bytes a second.
const FLOOR: u32 = 256;

/// The probes that were sent since the last decision.
#[derive(Default)]
struct Epoch {
    first: u16,
    /// The bytes that came back after the first answer.
    bytes: u32,
    answers: u16,
    /// How many probes there are up to the latest that was answered.
    reached: u16,
    /// The rate at which the bottleneck would hold one datagram of ours, by the least delayed of
    /// them. It can carry about that much, or more.
    safe: u32,
    /// When the first and the latest answer came.
    answered: Option<(Instant, Instant)>,
}

#[derive(Default)]
pub(super) struct Congestion {
    /// Bytes a second, while that is under the ceiling.
    rate: Option<u32>,
    /// The round trip with empty queues.
    idle: Option<Duration>,
    /// A longer one that has yet to be confirmed.
    longer: Option<Duration>,
    next_number: u16,
    epoch: Epoch,
}

/// `bytes` in `time`, as bytes a second.
fn per_second(bytes: u32, time: Duration) -> u32 {
    let rate = u64::from(bytes) * 1000 / (time.as_millis() as u64).max(1);
    rate.try_into().unwrap_or(u32::MAX)
}

impl Congestion {
    #[inline]
    pub fn rate(&self) -> Option<u32> {
        self.rate
    }

    pub fn forget_rate(&mut self) {
        self.rate = None;
    }

    pub fn next_number(&self) -> u16 {
        self.next_number
    }

    /// The next probe has left.
    pub fn sent(&mut self) {
        self.next_number = self.next_number.wrapping_add(1);
    }

    /// A ping came back. Two in a row that were sent `alone` may raise the idle round trip, so that
    /// a change of route is followed; one may have met a queue. Returns whether a second is needed.
    pub fn measure_idle(&mut self, sample: Duration, alone: bool) -> bool {
        let idle = self.idle.unwrap_or(sample);
        let longer = (alone && sample > idle + NOISE).then_some(sample);
        let confirmed = self.longer.zip(longer).map(|(first, second)| first.min(second));
        self.idle = Some(confirmed.unwrap_or(idle.min(sample)));
        self.longer = longer.filter(|_| confirmed.is_none());
        self.longer.is_some()
    }

    /// Whether the neighbour has answered any probe.
    pub fn has_answers(&self) -> bool {
        self.idle.is_some()
    }

    /// Draws no conclusion from the probes that have been sent so far.
    pub fn restart(&mut self) {
        self.epoch = Epoch { first: self.next_number, ..Epoch::default() };
    }

    /// The probe of a datagram of `length` bytes came back after `sample`. Returns whether later
    /// ones are still in flight.
    pub fn answered(
        &mut self,
        number: u16,
        (length, sample): (usize, Duration),
        ceiling: Option<u32>,
        now: Instant,
    ) -> bool {
        let idle = *self.idle.insert(self.idle.map_or(sample, |idle| idle.min(sample)));
        let (position, sent) = (number.wrapping_sub(self.epoch.first), self.sent_in_epoch());
        let epoch = &mut self.epoch;
        if position < sent {
            (epoch.answers, epoch.reached) = (epoch.answers + 1, epoch.reached.max(position + 1));
            // The idle round trip includes the ping's own bytes, and a line also carries headers.
            let (length, delay) = (length as u32, sample - idle);
            let safe = if delay < NOISE {
                u32::MAX
            } else {
                per_second(length.saturating_sub(OVERHEAD), delay)
            };
            epoch.safe = epoch.safe.max(safe);
            epoch.bytes += length * u32::from(epoch.answered.is_some());
            epoch.answered = Some((epoch.answered.map_or(now, |(first, _)| first), now));
            if epoch.answers >= SAMPLES {
                self.decide(self.epoch.reached, ceiling);
            }
        }
        number.wrapping_add(1) != self.next_number
    }

    /// The probes in flight are lost. If none of the epoch came back, there is nothing to go by:
    /// some implementations do not answer them.
    pub fn time_out(&mut self, ceiling: Option<u32>) {
        if self.epoch.answers > 0 {
            self.decide(self.sent_in_epoch(), ceiling);
        }
    }

    fn sent_in_epoch(&self) -> u16 {
        self.next_number.wrapping_sub(self.epoch.first)
    }

    /// Sets the rate, given that `settled` probes have either come back or been lost.
    fn decide(&mut self, settled: u16, ceiling: Option<u32>) {
        let Epoch { bytes, answers, safe, answered, .. } = self.epoch;
        self.restart();
        let (Some(ceiling), Some((first, last))) = (ceiling, answered) else { return };
        let rate = self.rate.map_or(ceiling, |rate| rate.min(ceiling));
        let delivered = per_second(bytes, last.since(first));

        let tolerated = if answers < settled { 1 } else { u32::from(SAMPLES) };
        let rate = if rate > safe.saturating_mul(tolerated) {
            safe.max(delivered.min(rate) / 8 * 7)
        } else if settled > 3 * answers.max(SAMPLES / 2) {
            // A policer has no queue, and shows only by losing more than any usable link does.
            delivered.min(rate / 8 * 7).max(rate / 2)
        } else {
            safe.min(rate.saturating_mul(2)).max(rate.saturating_add(rate / 32))
        };
        self.rate = Some(rate.max(FLOOR)).filter(|&rate| rate < ceiling);
    }
}

#[cfg(test)]
mod tests;
