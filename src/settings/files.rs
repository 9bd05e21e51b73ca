//! The setting `files`: globs that choose which files are served.

use std::path::{Path, PathBuf};

use globset::{Glob, GlobSet};

use super::Value;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Files(Vec<Glob>);

/// Splits at the commas that are not within braces or brackets.
fn split(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0u32;
    text.split(move |character| {
        match character {
            '{' | '[' => depth += 1,
            '}' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        character == ',' && depth == 0
    })
}

/// The spellings of a file's path that a user may have had in mind. It need not exist yet.
fn spellings(name: &Path) -> Vec<PathBuf> {
    let absolute = std::path::absolute(name).unwrap_or_else(|_| name.into());
    let resolved = || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
    let full: Vec<_> = resolved().into_iter().chain([absolute.clone()]).collect();
    let here = std::env::current_dir().unwrap_or_default();
    let relative = full.iter().filter_map(|path| Some(path.strip_prefix(&here).ok()?.to_owned()));
    let short = [name.into(), name.file_name().unwrap_or_default().into()];
    relative.chain(short).chain(full.iter().cloned()).collect()
}

impl Files {
    pub fn includes(&self, name: &Path) -> bool {
        let globs = GlobSet::new(&self.0).expect("the globs were compiled when they were parsed");
        spellings(name).iter().any(|spelling| globs.is_match(spelling))
    }
}

impl Value for Files {
    const UNSET: &'static str = "all";

    fn expected() -> String {
        "globs with commas between them, such as *.h5,/scratch/*".into()
    }

    fn parse(text: &str) -> Option<Self> {
        let glob = |part: &str| {
            // A job script's quotes reach the value where no shell reads it.
            let part = PathBuf::parse(part.trim_matches(['"', '\'']).trim_start_matches("./"))?;
            let part = part.to_str()?;
            Glob::new(&if part.ends_with('/') { format!("{part}*") } else { part.into() }).ok()
        };
        let parts = split(text).map(str::trim).filter(|part| !part.is_empty());
        let globs: Vec<_> = parts.map(glob).collect::<Option<_>>()?;
        (!globs.is_empty() && GlobSet::new(&globs).is_ok()).then_some(Files(globs))
    }

    fn show(&self) -> String {
        self.0.iter().map(Glob::glob).collect::<Vec<_>>().join(",")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn includes(globs: &str, name: impl AsRef<Path>) -> bool {
        Files::parse(globs).unwrap().includes(name.as_ref())
    }

    #[test]
    fn glob_matches_the_last_component_or_the_whole_path() {
        for globs in ["*.h5", "out.*", " *.nc , '*.h5' ,", "*.{nc,h5}", "/scratch/*", "/scratch/"] {
            assert!(includes(globs, "/scratch/run/out.h5"), "{globs}");
            assert!(!includes(globs, "/home/run/mesh.dat"), "{globs}");
        }
    }

    #[test]
    fn every_spelling_of_a_path_is_chosen_alike() {
        let here = std::env::current_dir().unwrap();
        for globs in ["src/*.h5", "./src/*.h5", &format!("{}/src/*.h5", here.display())] {
            for name in ["src/a.h5", "./src/a.h5", "docs/../src/a.h5"] {
                assert!(
                    includes(globs, name) && includes(globs, here.join(name)),
                    "{globs} {name}"
                );
            }
            assert!(!includes(globs, "docs/a.h5"), "{globs}");
        }
        let links = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(here.join("src"), links.path().join("link")).unwrap();
        assert!(includes("src/*.h5", links.path().join("link/a.h5")));
    }

    #[test]
    fn broken_glob_is_refused() {
        assert_eq!(["*.{h5", "[a", ",", "[z-a]"].map(Files::parse), [const { None }; 4]);
    }
}
