//! Sizes and times, as people write and read them.

use std::fmt;

/// Reads `512M`, `512MiB`, `1.5g` or `4096` as bytes. Every suffix is a power of 1024.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let wrong = || format!("{text:?} is not a size; write it like 512M, 1.5G or 4096");
    let lower = text.trim().to_ascii_lowercase();
    let end = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let (number, suffix) = lower.split_at(end);
    let shift = match suffix.trim_start() {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        _ => return Err(wrong()),
    };
    let bytes = number.parse::<f64>().map_err(|_| wrong())? * (1u64 << shift) as f64;
    if shift == 0 && bytes.fract() != 0.0 {
        return Err(wrong());
    }
    if bytes > (1u64 << 52) as f64 {
        return Err(format!("{text:?} is more than an address space holds; use at most 4096T"));
    }
    Ok(bytes as usize)
}

/// Reads `0.05` or `5%` as a share from 0 to 1.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |rest| (rest, 100.0));
    let share = number.trim().parse().ok().map(|number: f64| number / whole);
    let share = share.filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| format!("{text:?} is not a share from 0 to 1; write it like 0.05 or 5%"))
}

/// Writes `value` in the largest of `units` that keeps it at 1 or more.
fn scaled(f: &mut fmt::Formatter<'_>, mut value: f64, step: f64, units: &[&str]) -> fmt::Result {
    let mut unit = 0;
    while value.abs() >= step && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let digits = match value.abs() {
        size if size.fract() == 0.0 || size >= 100.0 => 0,
        size if size >= 10.0 => 1,
        _ => 2,
    };
    f.pad(&format!("{value:.digits$} {}", units[unit]))
}

/// Shows a count of bytes as `1.50 GiB`.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0 as f64, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB", "PiB"])
    }
}

/// Shows nanoseconds as `56.1 µs`.
#[derive(Clone, Copy, Debug)]
pub struct Nanos(pub f64);

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, 1000.0, &["ns", "µs", "ms", "s"])
    }
}

/// Shows faults a reference as `0.0213`, or as `4.10e-6`.
#[cfg(feature = "cli")]
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub f64);

#[cfg(feature = "cli")]
impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0.0 || self.0 >= 0.01 {
            write!(f, "{:.4}", self.0)
        } else {
            write!(f, "{:.2e}", self.0)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_any_spelling() {
        for text in ["512M", "512MiB", "512mb", " 512 m ", "0.5g", "536870912"] {
            assert_eq!(parse_size(text), Ok(512 << 20), "{text}");
        }
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in ["", "M", "-1M", "1.5", "1e9", "12X", "1,5G", "1..2K", "99999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn figures_show_three_digits() {
        assert_eq!(Bytes(3 << 29).to_string(), "1.50 GiB");
        assert_eq!(Bytes(128 << 20).to_string(), "128 MiB");
        assert_eq!(Nanos(56_120.0).to_string(), "56.1 µs");
    }
}
