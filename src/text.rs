//! Text files as people save them: any byte-order mark, UTF-16, or a legacy code page.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::de::DeserializeOwned;

use crate::error::{Context, Error, Result};
use crate::units::show_size;

/// The encoding that the first bytes of a file mark or, for UTF-16, give away.
pub fn marked_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=127, 0, ..]) => Some(UTF_16LE),
        (None, [0, 1..=127, ..]) => Some(UTF_16BE),
        _ => None,
    }
}

/// Reads a text file of at most `limit` bytes. Every line of the result ends in a plain `\n`.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .context("read", path)?;
    if bytes.len() as u64 > limit {
        return Err(Error::about(path, format!("larger than the limit of {}", show_size(limit))));
    }
    let unmarked = if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let (text, encoding, malformed) = marked_encoding(&bytes).unwrap_or(unmarked).decode(&bytes);
    if malformed || text.contains('\0') {
        return Err(Error::about(path, format!("not {} text; save it as UTF-8", encoding.name())));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// `text` with whatever cannot be seen spelt out.
fn visible(text: &str) -> String {
    text.escape_debug().to_string().replace("\\\"", "\"").replace("\\'", "'")
}

/// Parses TOML, also as a word processor or a web page leaves it. The error quotes the line.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    let retyped = || {
        let text =
            text.replace(['\u{a0}', '\u{202f}'], " ").replace(['\u{201c}', '\u{201d}'], "\"");
        text.replace(['\u{2018}', '\u{2019}'], "'")
    };
    // Only as a second attempt: a path may really hold such characters.
    toml::from_str(text).or_else(|error| toml::from_str(&retyped()).or(Err(error))).map_err(
        |error| {
            let problem = visible(error.message().trim_end_matches('.'));
            let problem = ["i64", "usize"].iter().fold(problem, |problem, kind| {
                problem.replace(&format!("expected {kind}"), "expected a whole number")
            });
            let Some(span) = error.span().filter(|span| !span.is_empty() || span.start > 0) else {
                return problem;
            };
            let number = text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
            let line = text.lines().nth(number).unwrap_or_default().trim_ascii();
            let line = visible(&line.chars().take(80).collect::<String>());
            format!("line {}: {problem}, in `{line}`", number + 1)
        },
    )
}
