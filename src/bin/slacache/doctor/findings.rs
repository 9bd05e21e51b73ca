//! What the checks find, and how the findings of many hosts fold into one list.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;

use serde::{Deserialize, Serialize};
use slacache::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Problem,
}

/// The free space that a finding states. Hosts seldom agree on it, and their findings still fold.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Room {
    place: String,
    bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub subject: String,
    pub text: String,
    /// Those that it is about. Empty if there is no job, or if it is about the job as a whole.
    pub hosts: Vec<String>,
    room: Option<Room>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add_for(&mut self, hosts: &[&str], verdict: Verdict, subject: &str, text: impl Display) {
        let hosts = hosts.iter().map(|&host| host.into()).collect();
        let (subject, text) = (subject.into(), text.to_string());
        self.0.push(Finding { verdict, subject, text, hosts, room: None });
    }

    pub fn add(&mut self, verdict: Verdict, subject: &str, text: impl Display) {
        self.add_for(&[], verdict, subject, text);
    }

    pub fn ok(&mut self, subject: &str, text: impl Display) {
        self.add(Verdict::Ok, subject, text);
    }

    pub fn warn(&mut self, subject: &str, text: impl Display) {
        self.add(Verdict::Warning, subject, text);
    }

    /// An error is a problem.
    pub fn note(&mut self, subject: &str, outcome: Result<String>) {
        match outcome {
            Ok(text) => self.ok(subject, text),
            Err(error) => self.add(Verdict::Problem, subject, error),
        }
    }

    /// `text` says that `place` has room for `bytes`.
    pub fn note_room(&mut self, subject: &str, text: String, place: &Path, bytes: u64) {
        self.ok(subject, text);
        let room = Room { place: place.display().to_string(), bytes };
        self.0.last_mut().expect("just added").room = Some(room);
    }

    pub fn problems(&self) -> usize {
        self.0.iter().filter(|finding| finding.verdict == Verdict::Problem).count()
    }

    /// Adds each host's findings. Equal ones become one, which lists their hosts.
    pub fn fold<'a>(&mut self, by_host: impl IntoIterator<Item = (&'a str, Findings)>) {
        let mut groups: Vec<Vec<(&str, Finding)>> = Vec::new();
        let mut numbers = HashMap::new();
        for (host, findings) in by_host {
            for finding in findings.0 {
                let what = finding.room.as_ref().map_or(&finding.text, |room| &room.place);
                let key = (finding.verdict, finding.subject.clone(), what.clone());
                let number = *numbers.entry(key).or_insert(groups.len());
                if number == groups.len() {
                    groups.push(Vec::new());
                }
                groups[number].push((host, finding));
            }
        }
        self.0.extend(groups.iter().map(|group| folded(group)));
    }

    /// Each as `Verdict subject text [hosts]`.
    #[cfg(test)]
    pub fn lines(&self) -> Vec<String> {
        let line = |Finding { verdict, subject, text, hosts, .. }: &Finding| {
            format!("{verdict:?} {subject} {text} [{}]", hosts.join(","))
        };
        self.0.iter().map(line).collect()
    }

    #[cfg(test)]
    #[track_caller]
    pub fn assert_has(&self, start: &str, parts: &[&str]) {
        let is_it = |it: &String| it.starts_with(start) && parts.iter().all(|p| it.contains(p));
        assert!(self.lines().iter().any(is_it), "{:#?}", self.lines());
    }
}

fn folded(group: &[(&str, Finding)]) -> Finding {
    let findings = || group.iter().map(|(_, finding)| finding);
    let least = findings().min_by_key(|it| it.room.as_ref().map(|room| room.bytes));
    let mut folded = least.expect("no group is empty").clone();
    if findings().any(|finding| finding.text != folded.text) {
        folded.text += ", on the host with the least room";
    }
    folded.hosts = group.iter().map(|&(host, _)| host.into()).collect();
    folded.hosts.dedup();
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_findings_fold_and_free_space_shows_its_least() {
        let of_host = |free: u64, limit: &str| {
            let mut findings = Findings::default();
            findings.note_room("home", format!("/a has {free} free"), Path::new("/a"), free);
            findings.note_room("home", "/b has 7 free".into(), Path::new("/b"), 7);
            findings.warn("host", limit);
            findings
        };
        let mut all = Findings::default();
        all.fold([("x", of_host(5, "low")), ("y", of_host(3, "high")), ("z", of_host(9, "low"))]);
        let expected = [
            "Ok home /a has 3 free, on the host with the least room [x,y,z]",
            "Ok home /b has 7 free [x,y,z]",
            "Warning host low [x,z]",
            "Warning host high [y]",
        ];
        assert_eq!(all.lines(), expected);
    }
}
