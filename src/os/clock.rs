//! A clock and a timer that go on counting while the machine is suspended.
//!
//! Neighbours forget us and gateways drop our mappings whether we sleep or not. On Linux, std's
//! `Instant` and async-io's timers use CLOCK_MONOTONIC, which stops meanwhile.

use std::io;
use std::task::Context;
use std::time::Duration;

use crate::Instant;
use crate::os::sys;

/// Reads the time as an [`Instant`]. Setting the date does not move it.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Duration,
}

impl Clock {
    /// A clock that reads [`Instant::ZERO`] now.
    pub fn start() -> Self {
        Self { origin: sys::time_since_boot() }
    }

    /// The time since the start.
    pub fn now(&self) -> Instant {
        Instant::ZERO + sys::time_since_boot().saturating_sub(self.origin)
    }

    /// What one of async-io's timers must be set to in order to fire at `at`, if the machine stays
    /// awake until then.
    pub fn deadline(&self, at: Instant) -> std::time::Instant {
        let wait = at.since(self.now());
        std::time::Instant::now() + wait
    }
}

/// The time since 1970 by the system's date, which may be wrong and may jump.
pub fn date() -> Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Whether a time server is known to have set the date.
pub fn is_date_synchronised() -> bool {
    // A sandbox may keep us from asking the kernel. systemd-timesyncd leaves this file as well.
    sys::is_clock_synchronised() || rustix::fs::stat(c"/run/systemd/timesync/synchronized").is_ok()
}

/// Bytes that tell this boot of the machine from every other, if the system has them.
pub fn boot_id() -> Option<[u8; 6]> {
    let uuid = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    crate::base::text::from_hex_exact(uuid.trim_end().rsplit('-').next()?)
}

/// Wakes a task at a time on a [`Clock`], or on resuming if the machine slept through that time.
#[derive(Debug)]
pub struct Alarm {
    timer: system::Timer,
    set_for: Option<Instant>,
}

impl Alarm {
    /// An alarm that is not set.
    pub fn new() -> io::Result<Self> {
        Ok(Self { timer: system::Timer::new()?, set_for: None })
    }

    /// Has the task woken no later than `at`. It may be woken sooner, at a time that an earlier
    /// call gave: moving the timer costs system calls, and waking early costs one turn.
    pub fn wake_by(&mut self, cx: &mut Context<'_>, clock: Clock, at: Instant) {
        let now = clock.now();
        if at <= now {
            return cx.waker().wake_by_ref();
        }
        if self.set_for.is_none_or(|set_for| at < set_for || set_for <= now) {
            self.set_for = Some(at);
            self.timer.set(at.since(now).min(LONGEST_WAIT));
        }
        if self.timer.has_fired(cx) {
            self.set_for = None;
            cx.waker().wake_by_ref();
        }
    }
}

/// The most that a timer is set to, since some systems count its seconds in 32 bits.
const LONGEST_WAIT: Duration = Duration::from_secs(i32::MAX as u64);

#[cfg(target_os = "linux")]
mod system {
    use std::os::fd::OwnedFd;

    use async_io::Async;
    use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

    use super::*;

    /// A timerfd(2) on CLOCK_BOOTTIME.
    #[derive(Debug)]
    pub struct Timer(Async<OwnedFd>);

    impl Timer {
        pub fn new() -> io::Result<Self> {
            let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
            Async::new_nonblocking(time::timerfd_create(TimerfdClockId::Boottime, flags)?).map(Self)
        }

        /// Also forgets any earlier expiry, so the descriptor never needs to be read.
        pub fn set(&mut self, wait: Duration) {
            let once = wait
                .try_into()
                .map(|it_value| Itimerspec { it_value, it_interval: Default::default() });
            time::timerfd_settime(
                &self.0,
                TimerfdTimerFlags::empty(),
                &once.expect("a short wait"),
            )
            .expect("the descriptor is a timer, and the wait is in range");
        }

        pub fn has_fired(&mut self, cx: &mut Context<'_>) -> bool {
            // The first answer may be about an earlier wait, and does not begin a new one.
            (0..2).all(|_| self.0.poll_readable(cx).is_ready())
        }
    }
}

/// Elsewhere the clock counts a suspension, but a timer that was set before it fires late.
#[cfg(not(target_os = "linux"))]
mod system {
    use smol::future::FutureExt;

    use super::*;

    #[derive(Debug)]
    pub struct Timer(async_io::Timer);

    impl Timer {
        pub fn new() -> io::Result<Self> {
            Ok(Self(async_io::Timer::never()))
        }

        pub fn set(&mut self, wait: Duration) {
            self.0.set_after(wait);
        }

        pub fn has_fired(&mut self, cx: &mut Context<'_>) -> bool {
            self.0.poll(cx).is_ready()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::Poll;

    use super::*;

    #[test]
    fn an_alarm_can_be_brought_forward_and_set_again_without_spinning() {
        let (clock, mut alarm, mut turns) = (Clock::start(), Alarm::new().unwrap(), 0);
        for _ in 0..5 {
            let at = clock.now() + Duration::from_millis(20);
            smol::block_on(poll_fn(|cx| {
                turns += 1;
                if clock.now() >= at {
                    alarm.wake_by(cx, clock, Instant::MAX);
                    return Poll::Ready(());
                }
                alarm.wake_by(cx, clock, at);
                Poll::Pending
            }));
        }
        assert!(turns <= 30, "{turns}");
    }
}
