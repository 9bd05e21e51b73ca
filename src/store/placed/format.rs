//! The two texts that hold a stripe table: a plan, and a placed file's description. Both are TOML.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};

use super::table::{Region, Servers, StripeTable, Stripes};
use crate::error::{Error, Result};
use crate::store::area::StoredPath;
use crate::text;
use crate::units::{parse_size, show_size};

const VERSION: i64 = 1;
/// Of either text.
pub(super) const LONGEST: u64 = 1 << 20;
/// A file is placed if it starts with this.
pub(super) const MAGIC: &str = "# slacache placed file";

const EXPLANATION: &str = "\
#
# This text stands for a file whose bytes are spread over the directories below.
# MPI programs read and write it as usual, under the prefix slacache:. For any other use, run
#
#     slacache export THIS-FILE [COPY]
#
# to make an ordinary file of it. You may rename it. A copy of this text holds none of the data,
# and rm leaves the data behind: delete it with MPI_File_delete or `slacache delete THIS-FILE`.
";

fn size<'de, D: Deserializer<'de>>(source: D) -> Result<u64, D::Error> {
    match toml::Value::deserialize(source)? {
        toml::Value::Integer(bytes) => bytes.try_into().ok(),
        toml::Value::String(text) => parse_size(&text),
        _ => None,
    }
    .ok_or_else(|| serde::de::Error::custom("expected a size such as \"64K\" or 65536"))
}

fn spelt(bytes: u64) -> String {
    let text = show_size(bytes);
    let has_unit = text.ends_with(char::is_alphabetic);
    if has_unit && parse_size(&text) == Some(bytes) {
        format!("{text:?}")
    } else {
        bytes.to_string()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RegionFields {
    #[serde(deserialize_with = "size")]
    start: u64,
    #[serde(deserialize_with = "size")]
    disk_stripe: u64,
    #[serde(deserialize_with = "size")]
    flash_stripe: u64,
}

#[derive(Deserialize)]
struct TableFields {
    disks: usize,
    flash: usize,
    regions: Vec<RegionFields>,
}

impl StripeTable {
    /// Reads a plan.
    pub fn read(path: &Path) -> Result<StripeTable> {
        StripeTable::parse(&text::read(path, LONGEST)?).map_err(|problem| {
            Error::about(path, format!("{problem}; `slacache plan` writes a valid plan"))
        })
    }

    pub fn parse(text: &str) -> Result<StripeTable, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: i64,
        }
        let Versioned { version } = text::parse_toml(text)?;
        if version != VERSION {
            return Err(format!(
                "it has format version {version}, and this slacache reads {VERSION}"
            ));
        }
        let TableFields { disks, flash, regions } = text::parse_toml(text)?;
        let region = |fields: RegionFields| Region {
            start: fields.start,
            stripes: Stripes { disk: fields.disk_stripe, flash: fields.flash_stripe },
        };
        StripeTable::new(Servers { disks, flash }, regions.into_iter().map(region).collect())
    }

    /// The text that `parse` reads back.
    pub fn to_text(&self) -> String {
        let Servers { disks, flash } = self.servers();
        let mut text = format!("version = {VERSION}\ndisks = {disks}\nflash = {flash}\n");
        text += "regions = [\n";
        for Region { start, stripes } in self.regions() {
            let [start, disk, flash] = [*start, stripes.disk, stripes.flash].map(spelt);
            let _ = writeln!(
                text,
                "  {{ start = {start}, disk_stripe = {disk}, flash_stripe = {flash} }},"
            );
        }
        text + "]\n"
    }
}

/// What the home path of a placed file holds. It never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// 32 random hexadecimal digits.
    pub(super) id: String,
    pub(super) table: StripeTable,
    /// One for each part.
    pub(super) directories: Vec<PathBuf>,
}

impl Description {
    pub fn parse(text: &str) -> Result<Description, String> {
        #[derive(Deserialize)]
        struct Fields {
            id: String,
            directories: Vec<StoredPath>,
        }
        let table = StripeTable::parse(text)?;
        let Fields { id, directories } = text::parse_toml(text)?;
        let directories: Vec<PathBuf> = directories.into_iter().map(|path| path.0).collect();
        // The id becomes part of file names.
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("its id is not 32 hexadecimal digits".into());
        }
        let count = table.servers().count();
        if directories.len() != count || !directories.iter().all(|path| path.is_absolute()) {
            return Err(format!("expected {count} directories, each an absolute path"));
        }
        Ok(Description { id, table, directories })
    }

    pub fn to_text(&self) -> String {
        let mut text = format!("{MAGIC}\n{EXPLANATION}\n{}", self.table.to_text());
        let _ = writeln!(text, "id = \"{}\"\ndirectories = [", self.id);
        for directory in &self.directories {
            let value = toml::Value::try_from(StoredPath(directory.clone())).expect("plain data");
            let _ = writeln!(text, "  {value},");
        }
        text + "]\n"
    }

    /// The parts' names. Nothing but the directory is the text's to choose.
    pub fn parts(&self) -> impl Iterator<Item = PathBuf> {
        let name = |(index, directory): (usize, &PathBuf)| {
            directory.join(format!("slacache-{}.{index}.part", self.id))
        };
        self.directories.iter().enumerate().map(name)
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    const PLAN: &str = "version = 1\ndisks = 2\nflash = 1\nregions = [\n\
        { start = 0, disk_stripe = '64k', flash_stripe = 0 },\n\
        { start = 9007199254740993, disk_stripe = 513, flash_stripe = '1 MiB' },\n]\n";

    #[test]
    fn description_reads_back_whatever_its_directories_are_called() {
        let names = [&b"/a b:\"c\"\\"[..], b"/line\nbreak'''", b"/caf\xe9"];
        let description = Description {
            id: "0123456789abcdef".repeat(2),
            table: StripeTable::parse(PLAN).unwrap(),
            directories: names.map(|name| OsStr::from_bytes(name).into()).into(),
        };
        assert_eq!(Description::parse(&description.to_text()), Ok(description));
    }

    #[test]
    fn each_mistake_in_a_plan_is_named() {
        for (right, wrong, message) in [
            ("version = 1", "version = 2", "format version 2"),
            ("version = 1", "", "missing field `version`"),
            ("disks = 2", "disks = 0", "1 to 255 disks"),
            ("disks = 2", "disks = -2", "line 2"),
            ("disks = 2", "disks = '2'", "expected a whole number, in `disks = '2'`"),
            ("disks = 2", "disks =\u{200b}2", "in `disks =\\u{200b}2`"),
            ("start = 0", "start = 1", "region 1 must start at 0"),
            ("9007199254740993", "0", "region 2 must start after"),
            ("'64k'", "0", "region 1 has no stripe"),
            ("513", "3", "region 2 has a stripe that is neither"),
            ("513", "'lots'", "line 6: expected a size such as \"64K\""),
            ("disk_stripe = 513", "disk_strip = 513", "line 6: unknown field `disk_strip`"),
        ] {
            let problem = StripeTable::parse(&PLAN.replace(right, wrong)).unwrap_err();
            assert!(problem.contains(message), "{problem}");
        }
    }
}
