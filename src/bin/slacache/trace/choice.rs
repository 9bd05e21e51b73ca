//! Which of the files that a trace covers the user means.

use std::collections::BTreeSet;
use std::path::Path;

use slacache::error::Result;

use super::Source;
use crate::output::home_file;

/// How many names a message lists.
const LISTED: usize = 10;

pub fn listed(names: &[&str]) -> String {
    let shown = names[..names.len().min(LISTED)].join(", ");
    match names.len().saturating_sub(LISTED) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

impl Source {
    /// Whether `--file` leaves `name` in the running.
    pub(super) fn may_want(&self, name: &str) -> bool {
        let file = home_file(name.as_ref());
        self.file.as_ref().is_none_or(|wanted| file.ends_with(home_file(Path::new(wanted))))
    }

    pub(super) fn choose<'a>(&self, names: impl Iterator<Item = &'a str>) -> Result<&'a str> {
        let all: Vec<&str> = names.collect::<BTreeSet<_>>().into_iter().collect();
        if let Some(exact) = all.iter().find(|&&name| self.file.as_deref() == Some(name)) {
            return Ok(exact);
        }
        let wanted: Vec<&str> = all.iter().copied().filter(|name| self.may_want(name)).collect();
        match wanted[..] {
            [name] => Ok(name),
            [] if all.is_empty() => Err(self.error("the trace holds no requests")),
            [] => Err(self.error(format!("--file matches none of its files: {}", listed(&all)))),
            _ => Err(self.error(format!(
                "the trace covers {} files; choose one with --file: {}",
                wanted.len(),
                listed(&wanted)
            ))),
        }
    }
}
