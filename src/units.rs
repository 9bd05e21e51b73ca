//! Sizes, times and bandwidths as people write them.

use std::time::Duration;

const SIZE_UNITS: [&str; 6] = ["", "K", "M", "G", "T", "P"];

/// Splits `1.5 GiB` into 1.5 and `gib`.
fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim().to_lowercase()))
}

/// All units are binary.
pub fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = number_and_unit(text.trim())?;
    let letter = match unit.strip_suffix("ib") {
        Some("") => return None,
        Some(letter) => letter,
        None => unit.strip_suffix('b').unwrap_or(&unit),
    };
    let power = SIZE_UNITS.iter().position(|known| known.eq_ignore_ascii_case(letter))?;
    let bytes = number * (1u64 << (10 * power)) as f64;
    let whole_bytes = power > 0 || number.fract() == 0.0;
    (whole_bytes && bytes < (1u64 << 60) as f64).then_some(bytes as u64)
}

/// The shortest exact form, which `parse_size` reads back.
pub fn show_size(bytes: u64) -> String {
    let power = if bytes == 0 { 0 } else { (bytes.trailing_zeros() as usize / 10).min(5) };
    format!("{}{}", bytes >> (10 * power), SIZE_UNITS[power])
}

/// A rounded form for reports.
pub fn approximate_size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() as usize / 10).min(5) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}iB", bytes as f64 / (1u64 << (10 * power)) as f64, SIZE_UNITS[power])
        }
    }
}

/// A size, with or without `/s`.
pub fn parse_bandwidth(text: &str) -> Option<u64> {
    let text = text.trim().to_lowercase();
    let size = text.strip_suffix("/s").or_else(|| text.strip_suffix("/sec")).unwrap_or(&text);
    parse_size(size).filter(|&bytes| bytes > 0)
}

/// Any time but zero needs its unit.
pub fn parse_time(text: &str) -> Option<Duration> {
    let (number, unit) = number_and_unit(text.trim())?;
    let nanos = match unit.as_str() {
        "ns" => 1.0,
        "us" | "µs" | "μs" => 1e3,
        "ms" => 1e6,
        "s" => 1e9,
        "" if number == 0.0 => 0.0,
        _ => return None,
    };
    Some((number * nanos).round())
        .filter(|&nanos| nanos < 1e18)
        .map(|nanos| Duration::from_nanos(nanos as u64))
}

/// The shortest exact form, which `parse_time` reads back.
pub fn show_time(time: Duration) -> String {
    let nanos = time.as_nanos();
    let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")];
    let (scale, unit) =
        units.into_iter().find(|(scale, _)| nanos.is_multiple_of(*scale)).unwrap_or((1, "ns"));
    format!("{}{unit}", nanos / scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in ["64K", "64k", "64KB", "64 KiB", " 65536 ", "65536B", "0.0625m"] {
            assert_eq!(parse_size(text), Some(65536), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Some(3 << 29));
        assert_eq!(show_size(3 << 29), "1536M");
        assert_eq!(parse_bandwidth("50 MB/s"), Some(50 << 20));
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in ["", "K", "10 gigs", "-1", "1,5G", "1.5", "1e3", "1iB", "9999999P", "1.2.3M"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn times_need_a_unit() {
        assert_eq!(parse_time("0.1 MS"), Some(Duration::from_micros(100)));
        assert_eq!(parse_time("100µs").map(show_time).as_deref(), Some("100us"));
        assert_eq!(parse_time("2"), None);
        assert_eq!(parse_time("0"), Some(Duration::ZERO));
    }
}
