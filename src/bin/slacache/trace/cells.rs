//! Single values: as programs print them, and as spreadsheets and people spell them. Pure.

use std::str::FromStr;

use slacache::extent::Operation;
use slacache::units::parse_size;

/// `text` in quotes, cut to a length that suits a message.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(40).collect();
    format!("\"{shown}{}\"", if shown.len() < text.len() { "..." } else { "" })
}

/// The next of `fields`, which is the line's `name`.
pub fn field<'a>(
    fields: &mut impl Iterator<Item = &'a str>,
    name: &str,
) -> Result<&'a str, String> {
    fields.next().ok_or_else(|| format!("the {name} is missing"))
}

/// The next of `fields`, as an integer in plain digits.
pub fn integer<'a, T: FromStr>(
    fields: &mut impl Iterator<Item = &'a str>,
    name: &str,
) -> Result<T, String> {
    let text = field(fields, name)?;
    text.parse().map_err(|_| format!("the {name} {} is not a whole number in range", quoted(text)))
}

pub fn operation(text: &str) -> Result<Operation, String> {
    if text.eq_ignore_ascii_case("r") || text.eq_ignore_ascii_case("read") {
        return Ok(Operation::Read);
    }
    let name = text.to_ascii_lowercase();
    let name = name.strip_prefix("mpi_file_").unwrap_or(&name);
    match name.trim_end_matches("_all").trim_end_matches("_at") {
        "read" | "iread" | "pread" | "rd" => Ok(Operation::Read),
        "write" | "iwrite" | "pwrite" | "wr" | "w" => Ok(Operation::Write),
        _ => Err(format!("the operation {} is neither read nor write", quoted(text))),
    }
}

/// The digits of `1,048,576`, or of the same with another mark between the thousands.
fn ungrouped(text: &str) -> Option<String> {
    let mark = text.chars().find(|c| ",.' \u{a0}\u{202f}\u{2019}".contains(*c))?;
    let groups: Vec<&str> = text.split(mark).collect();
    let leads = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    (leads && groups[1..].iter().all(|group| group.len() == 3)).then(|| groups.concat())
}

/// A rank, offset or length. Where commas part the cells, none is a decimal mark.
pub fn amount(text: &str, name: &str, decimal_comma: bool) -> Result<u64, String> {
    if let Ok(plain) = text.parse() {
        return Ok(plain);
    }
    let refuse = |why: &str| format!("the {name} {} {why}", quoted(text));
    let grouped = ungrouped(text).and_then(|digits| digits.parse::<u64>().ok());
    let without_zeros = text
        .rsplit_once(|c| c == '.' || c == ',' && decimal_comma)
        .filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'))
        .and_then(|(whole, _)| {
            let mark = &text[whole.len()..][..1];
            let digits = ungrouped(whole).filter(|_| !whole.contains(mark));
            digits.as_deref().unwrap_or(whole).parse::<u64>().ok()
        });
    match (grouped, without_zeros) {
        (Some(one), Some(other)) => {
            Err(refuse(&format!("could be {one} or {other}; save it in plain digits")))
        }
        (Some(value), None) | (None, Some(value)) => Ok(value),
        _ if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() => {
            Err(refuse("may have been rounded; save it in plain digits"))
        }
        _ => text
            .strip_prefix("0x")
            .map_or_else(|| parse_size(text), |digits| u64::from_str_radix(digits, 16).ok())
            .ok_or_else(|| refuse("is not a whole number from 0 to 2^63")),
    }
}

/// A time in nanoseconds, from a number of units of `unit` nanoseconds each.
pub fn time(text: &str, unit: f64, decimal_comma: bool) -> Result<u64, String> {
    let respelt = || {
        let (whole, fraction) =
            text.rsplit_once(|c| c == '.' || c == ',' && decimal_comma).unwrap_or((text, ""));
        format!("{}.{fraction}", ungrouped(whole).as_deref().unwrap_or(whole)).parse().ok()
    };
    let nanos = text.parse::<f64>().ok().or_else(respelt).map(|units| (units * unit).round());
    nanos
        .filter(|nanos| (0.0..9e18).contains(nanos))
        .map(|nanos| nanos as u64)
        .ok_or_else(|| format!("the time {} is not a number from 0 to 9e9 seconds", quoted(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amount_is_the_same_in_every_spelling() {
        let spellings =
            ["1048576", "1,048,576", "1.048.576", "1 048 576", "1048576.0", "1.048.576,00", "1M"];
        for text in spellings.into_iter().chain(["0x100000", "1,048,576.00"]) {
            assert_eq!(amount(text, "offset", true), Ok(1 << 20), "{text}");
        }
        assert_eq!(amount("1.000.000", "offset", true), Ok(1_000_000));
        assert_eq!(amount("4,000", "offset", false), Ok(4000));
    }

    #[test]
    fn amount_that_is_ambiguous_rounded_or_no_amount_is_refused() {
        for (text, cause) in [
            ("4.000", "could be 4000 or 4"),
            ("1.05E+06", "rounded"),
            ("-1", "not a whole number"),
            ("1.5", "not a whole number"),
            ("", "not a whole number"),
            ("99999999999999999999", "not a whole number"),
        ] {
            assert!(amount(text, "offset", true).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn time_takes_either_decimal_mark_and_nothing_that_is_not_finite() {
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1.2345e3"] {
            assert_eq!(time(text, 1e3, true), Ok(1_234_500), "{text}");
        }
        for text in ["nan", "inf", "-1", "1e300", "12:30", ""] {
            assert!(time(text, 1e9, true).is_err(), "{text}");
        }
    }
}
