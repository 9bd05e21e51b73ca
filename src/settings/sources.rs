//! Where settings come from. A hint beats a variable, and a variable beats the config file.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Settings, Value};
use crate::error::{Error, Kind, Result};
use crate::text;

const CONFIG_LIMIT: u64 = 1 << 20;

/// Names and values as the user gave them.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub hints: Vec<(String, OsString)>,
    pub variables: Vec<(String, OsString)>,
}

/// One name and value, and how the user would recognise it.
struct Given {
    name: String,
    value: OsString,
    origin: String,
}

fn normal(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

fn trimmed(value: &OsStr) -> &OsStr {
    OsStr::from_bytes(value.as_bytes().trim_ascii())
}

fn prefixed(pairs: &[(String, OsString)], kind: &str) -> Vec<Given> {
    let given = |(key, value): &(String, OsString)| {
        let name = normal(key).strip_prefix("slacache_")?.to_owned();
        Some(Given { name, value: trimmed(value).into(), origin: format!("the {kind} {key}") })
    };
    pairs.iter().filter_map(given).collect()
}

fn config_value(value: &toml::Value) -> String {
    match value {
        toml::Value::String(text) => text.trim().to_owned(),
        toml::Value::Array(items) => items.iter().map(config_value).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

fn read_config(path: &Path) -> Result<Vec<Given>> {
    let bad = |problem: String| Error::new(Kind::BadSetting, format!("SLACACHE_CONFIG: {problem}"));
    let content = text::read(path, CONFIG_LIMIT).map_err(|error| bad(error.message))?;
    let mut table: toml::Table = text::parse_toml(&content).map_err(|problem| {
        bad(format!("{}, {problem}; write each setting as name = \"value\"", path.display()))
    })?;
    if let Some(toml::Value::Table(section)) = table.remove("slacache") {
        table.extend(section);
    }
    let given = |(key, value): (&String, &toml::Value)| Given {
        name: normal(key).trim_start_matches("slacache_").to_owned(),
        value: config_value(value).into(),
        origin: path.display().to_string(),
    };
    Ok(table.iter().map(given).collect())
}

fn unknown(Given { name, origin, .. }: &Given) -> String {
    let nearest = Settings::NAMES
        .iter()
        .max_by(|a, b| strsim::jaro_winkler(name, a).total_cmp(&strsim::jaro_winkler(name, b)))
        .expect("there are settings");
    format!("unknown setting {name} in {origin}; the nearest is {nearest}")
}

impl Sources {
    /// This process's variables, with the given MPI hints.
    pub fn from_environment(hints: Vec<(String, OsString)>) -> Sources {
        let ours = |(name, value): (OsString, OsString)| {
            let prefix = name.as_bytes().get(..9)?;
            prefix.eq_ignore_ascii_case(b"slacache_").then(|| (name.display().to_string(), value))
        };
        Sources { hints, variables: std::env::vars_os().filter_map(ours).collect() }
    }

    /// The settings in force, and a warning for each unknown name.
    pub fn resolve(&self) -> Result<(Settings, Vec<String>)> {
        let mut given = prefixed(&self.hints, "hint");
        given.extend(prefixed(&self.variables, "variable"));
        given.retain(|given| !given.value.is_empty());
        if let Some(config) = given.iter().find(|given| given.name == "config") {
            let path = PathBuf::parse_bytes(&config.value).unwrap_or_default();
            given.extend(read_config(&path)?);
        }
        given.retain(|given| given.name != "config" && !given.value.is_empty());

        let mut settings = Settings::default();
        for (hint, name) in [("striping_factor", "hdd_servers"), ("striping_unit", "hdd_stripe")] {
            if let Some((_, value)) = self.hints.iter().find(|(key, _)| key == hint) {
                // These hints are the file system's, where -1 and 0 have meanings of their own.
                let _ = settings.set(name, trimmed(value));
            }
        }
        let mut warnings = Vec::new();
        for (index, one) in given.iter().enumerate() {
            let Given { name, value, origin } = one;
            if given[..index].iter().any(|earlier| earlier.name == *name) {
                continue;
            }
            if !Settings::NAMES.contains(&name.as_str()) {
                warnings.push(unknown(one));
            }
            settings.set(name, value).map_err(|expected| {
                let message = format!("{name} = {value:?}: expected {expected} (set in {origin})");
                Error::new(Kind::BadSetting, message)
            })?;
            settings.given.insert(name.clone());
        }
        Ok((settings, warnings))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::{Admit, Policy, Size};

    fn pairs(list: &[(&str, &str)]) -> Vec<(String, OsString)> {
        list.iter().map(|&(name, value)| (name.into(), value.into())).collect()
    }

    fn with_config(bytes: &[u8], hints: &[(&str, &str)]) -> Result<(Settings, Vec<String>)> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let variables = pairs(&[
            ("SLACACHE_CONFIG", file.path().to_str().unwrap()),
            ("SLACACHE_POLICY", "LFU"),
            ("SLACACHE_ADMIT", "all"),
        ]);
        Sources { hints: pairs(hints), variables }.resolve()
    }

    #[test]
    fn hint_beats_variable_and_variable_beats_file() {
        let config = b"policy = 'fifo'\nadmit = 'none'\nmemory = 4096\nssd_dirs = ['/a', '/b c']";
        let (settings, warnings) = with_config(config, &[("slacache_policy", "lru   ")]).unwrap();
        assert_eq!((settings.policy, settings.admit), (Policy::Lru, Admit::All));
        assert_eq!(settings.memory, Size(4096));
        assert_eq!(settings.flash_dirs(), [Path::new("/a"), Path::new("/b c")]);
        assert!(warnings.is_empty());
    }

    #[test]
    fn config_reads_the_same_however_it_was_saved() {
        let clean = "ssd_dirs = \"/tmp/caf\u{e9}\"\nmemory = \"2M\"\n";
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1: Vec<u8> = clean.chars().map(|c| c as u8).collect();
        let expected = with_config(clean.as_bytes(), &[]).unwrap();
        let pasted = "ssd_dirs\u{a0}= \u{201c}/tmp/caf\u{e9}\u{201d}\nmemory = \u{2018}2M\u{2019}";
        for saved in [windows.as_bytes(), &utf16, &latin1, pasted.as_bytes()] {
            assert_eq!(with_config(saved, &[]).unwrap(), expected);
        }
    }

    #[test]
    fn bad_value_names_the_setting_the_value_and_what_is_allowed() {
        let error = with_config(b"", &[("slacache_ssd_capacity", "10 gigs")]).unwrap_err();
        assert!(
            error.message.starts_with("ssd_capacity = \"10 gigs\": expected a size such as 512M"),
            "{error}"
        );
        let error = with_config(b"\nmemory = 64M", &[]).unwrap_err();
        assert!(
            error.message.contains("line 2") && error.message.contains("memory = 64M"),
            "{error}"
        );
    }

    #[test]
    fn unknown_name_gets_one_warning_with_the_nearest() {
        let (_, warnings) = with_config(b"ssd_dir = '/a'", &[("slacache_ssd_dir", "/a")]).unwrap();
        assert_eq!(warnings.len(), 1);
        assert!(warnings[0].ends_with("the nearest is ssd_dirs"), "{warnings:?}");
    }

    #[test]
    fn striping_hints_give_the_default_shape() {
        let hints = [("striping_factor", "8"), ("striping_unit", "65536")];
        let (settings, _) = with_config(b"hdd_stripe = '1M'", &hints).unwrap();
        assert_eq!((settings.hdd_servers.0, settings.hdd_stripe.0), (8, 1 << 20));
    }

    #[test]
    fn shown_values_read_back() {
        let (settings, _) =
            with_config(b"hdd_startup = '1.5ms'\nssd_layout = '1-DV'", &[]).unwrap();
        let shown = settings.shown().into_iter();
        let hints = shown.map(|(name, value)| (format!("slacache_{name}"), value.into())).collect();
        let (again, warnings) = Sources { hints, variables: vec![] }.resolve().unwrap();
        assert_eq!(
            (Settings { given: settings.given.clone(), ..again }, warnings),
            (settings, vec![])
        );
    }
}
