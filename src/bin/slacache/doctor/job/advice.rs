//! The settings to use, as lines for a shell: rank 0's own, changed as the tests call for.

use std::path::PathBuf;

use slacache::settings::{Directories, HomeType, Settings};

#[derive(Debug, Default, PartialEq)]
pub struct Advice {
    pub home_type: Option<HomeType>,
    /// Those of `ssd_dirs` to leave out.
    pub unfit_flash: Vec<PathBuf>,
    /// The home's locks do not keep other hosts out.
    pub no_sieving: bool,
    /// The home hides writes from other hosts, whatever the settings.
    pub is_incurable: bool,
}

/// One word for a shell, which expands nothing in it.
fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+.,/:=@".contains(c);
    match text.chars().all(is_plain) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

fn export(name: &str, value: &str) -> String {
    let variable = format!("SLACACHE_{}", name.to_uppercase());
    // What the report would print for such a value is not the value.
    match value.chars().any(|c| c.is_control() || c == char::REPLACEMENT_CHARACTER) {
        true => format!("# Set {variable} yourself: its value cannot be printed."),
        false => format!("export {variable}={}", quoted(value)),
    }
}

impl Advice {
    pub fn lines(&self, given: &Settings) -> Vec<String> {
        let mut fit = given.flash_dirs().to_vec();
        fit.retain(|directory| !self.unfit_flash.contains(directory));
        let advised = Settings {
            home_type: self.home_type.or(given.home_type),
            ssd_dirs: (!fit.is_empty()).then_some(Directories(fit)),
            ..given.clone()
        };
        let mut lines = Vec::new();
        if advised.ssd_dirs != given.ssd_dirs {
            lines.push("# Run `slacache drain` on each host before you change ssd_dirs.".into());
        }
        let before = given.shown().into_iter().zip(Settings::default().shown());
        for ((name, value), ((_, given), (_, default))) in advised.shown().into_iter().zip(before) {
            if value != default || value != given {
                lines.push(export(name, &value));
            }
        }
        if self.no_sieving {
            lines.push("# Use no atomic mode or shared pointers between hosts.".into());
            lines.push("# Give each open the hint romio_ds_write=disable,".into());
            lines
                .push("# or add to the file that ROMIO_HINTS names: romio_ds_write disable".into());
        }
        if self.is_incurable {
            lines.push(
                "# No setting makes the home directory safe for a file that several hosts write."
                    .into(),
            );
        }
        if lines.is_empty() {
            lines.push("# The defaults.".into());
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    fn with_flash(directories: &[&str]) -> Settings {
        let directories = Directories(directories.iter().map(PathBuf::from).collect());
        Settings { ssd_dirs: Some(directories), ..Settings::default() }
    }

    #[test]
    fn given_settings_stay_and_advised_ones_replace_them() {
        let given = with_flash(&["/0", "/1"]);
        assert_eq!(Advice::default().lines(&given), ["export SLACACHE_SSD_DIRS=/0,/1"]);
        let unfit_flash = vec!["/0".into()];
        let advice = Advice { home_type: Some(HomeType::Nfs), unfit_flash, ..Advice::default() };
        let expected = ["export SLACACHE_SSD_DIRS=/1", "export SLACACHE_HOME_TYPE=nfs"];
        assert_eq!(advice.lines(&given)[1..], expected);
        assert_eq!(advice.lines(&with_flash(&["/0"]))[1], "export SLACACHE_SSD_DIRS=none");
    }

    #[test]
    fn pasted_line_gives_a_shell_the_very_value() {
        let odd = "/it's $(echo a) `echo b` \\ \"c\"; * ~";
        let lines = Advice::default().lines(&with_flash(&[odd]));
        let script = format!("{}\nprintf %s \"$SLACACHE_SSD_DIRS\"", lines.join("\n"));
        let output = Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), odd);
        assert!(Advice::default().lines(&with_flash(&["/a\nb"]))[0].starts_with("# Set"));
    }
}
