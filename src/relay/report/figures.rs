//! The machine's load, memory, disk and temperature. Reading them allocates nothing, but may block.

use std::fmt::{self, Write};

use rustix::fs::{Mode, OFlags};

/// How many thermal zones, and how many hardware monitors, are looked at.
const SENSORS: usize = 16;

/// What a machine lacks is `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    /// The load average over a minute, in hundredths.
    pub load: Option<u32>,
    /// The percentage of memory that is not available to programs.
    pub memory: Option<u8>,
    /// The percentage of the root file system that is used, as `df` gives it.
    pub disk: Option<u8>,
    /// Degrees Celsius.
    pub temperature: Option<i16>,
}

impl Figures {
    /// The longest that they display as.
    pub const MAX_LEN: usize = " load=99.99 mem=100% disk=100% temp=150C".len();

    pub fn read() -> Self {
        let mut buffer = [0; 256];
        Self {
            load: text_of(format_args!("/proc/loadavg"), &mut buffer).and_then(load),
            memory: text_of(format_args!("/proc/meminfo"), &mut buffer).and_then(memory),
            disk: disk(),
            temperature: temperature("/sys/class"),
        }
    }
}

/// Each figure comes after a space.
impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.load {
            Some(load @ ..10_000) => write!(f, " load={}.{:02}", load / 100, load % 100)?,
            Some(load) => write!(f, " load={}", (load / 100).min(99_999))?,
            None => {}
        }
        self.memory.map_or(Ok(()), |percent| write!(f, " mem={percent}%"))?;
        self.disk.map_or(Ok(()), |percent| write!(f, " disk={percent}%"))?;
        self.temperature.map_or(Ok(()), |degrees| write!(f, " temp={degrees}C"))
    }
}

/// As much of a file's start as fits in `buffer`.
fn text_of<'a>(path: fmt::Arguments<'_>, buffer: &'a mut [u8]) -> Option<&'a str> {
    let mut name = heapless::String::<128>::new();
    name.write_fmt(path).ok()?;
    let file = rustix::fs::open(name.as_str(), OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let len = rustix::io::read(file.ok()?, &mut *buffer).ok()?;
    str::from_utf8(&buffer[..len]).ok().map(str::trim_end)
}

fn load(loadavg: &str) -> Option<u32> {
    crate::base::units::Decimal::split(loadavg)?.0.times(100)?.try_into().ok()
}

fn memory(meminfo: &str) -> Option<u8> {
    let field = |name| -> Option<u64> {
        let rest = meminfo.lines().find_map(|line| line.strip_prefix(name))?;
        rest.strip_suffix("kB")?.trim().parse().ok()
    };
    let available = field("MemAvailable:")?;
    percentage(field("MemTotal:")?.checked_sub(available)?, available)
}

fn disk() -> Option<u8> {
    let root = rustix::fs::statvfs(c"/").ok()?;
    percentage(root.f_blocks.checked_sub(root.f_bfree)?, root.f_bavail)
}

/// It is rounded up, so that 99% means that something is left.
fn percentage(used: u64, free: u64) -> Option<u8> {
    let total = u128::from(used) + u128::from(free);
    (total > 0).then(|| (100 * u128::from(used)).div_ceil(total) as u8)
}

/// That of the hottest thermal zone or processor. Other monitors are left alone, since asking a
/// disk for its temperature may wake it.
fn temperature(class: &str) -> Option<i16> {
    let degrees = |path: fmt::Arguments<'_>| {
        let thousandths: i32 = text_of(path, &mut [0; 16])?.parse().ok()?;
        // A sensor that is not connected reads zero, or something absurd.
        let is_real = thousandths != 0 && (-60_000..=150_000).contains(&thousandths);
        is_real.then(|| (thousandths + 500).div_euclid(1000) as i16)
    };
    let is_processor = |number: &usize| {
        let mut buffer = [0; 16];
        let name = text_of(format_args!("{class}/hwmon/hwmon{number}/name"), &mut buffer);
        matches!(name, Some("coretemp" | "k10temp"))
    };
    let zone = |number| degrees(format_args!("{class}/thermal/thermal_zone{number}/temp"));
    let monitor = |number| degrees(format_args!("{class}/hwmon/hwmon{number}/temp1_input"));
    let processors = (0..SENSORS).filter(is_processor).filter_map(monitor);
    (0..SENSORS).filter_map(zone).chain(processors).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_and_memory_are_read_as_linux_writes_them() {
        assert_eq!(load("0.42 0.30 0.25 1/123 4567"), Some(42));
        let meminfo = "MemTotal:   1000000 kB\nMemFree:  1 kB\nMemAvailable:    590000 kB\nBuf";
        assert_eq!((memory(meminfo), memory(&meminfo[..58])), (Some(41), None));
    }

    #[test]
    fn the_temperature_is_that_of_the_hottest_zone_or_processor() {
        let class = tempfile::tempdir().unwrap();
        let after_writing = |name: &str, text: &str| {
            let path = class.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
            temperature(class.path().to_str().unwrap())
        };
        assert_eq!(after_writing("thermal/thermal_zone0/temp", "-273200\n"), None);
        assert_eq!(after_writing("thermal/thermal_zone1/temp", "50634\n"), Some(51));
        assert_eq!(after_writing("hwmon/hwmon2/temp1_input", "70000\n"), Some(51));
        assert_eq!(after_writing("hwmon/hwmon2/name", "k10temp\n"), Some(70));
    }

    #[test]
    fn no_figures_take_more_than_their_room() {
        for (load, temperature) in [(9_999, 150), (10_000, -60), (u32::MAX, 0)] {
            let (load, temperature) = (Some(load), Some(temperature));
            let text =
                Figures { load, memory: Some(100), disk: Some(100), temperature }.to_string();
            assert!(text.len() <= Figures::MAX_LEN, "{text}");
        }
    }
}
