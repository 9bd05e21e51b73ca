//! Text files as people save them: any byte-order mark, UTF-16, or a legacy code page.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Context, Error, Result};
use crate::settings::units::show_size;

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
