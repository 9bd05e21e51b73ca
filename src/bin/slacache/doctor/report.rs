//! Prints the findings and the settings to use, as text or as JSON.

use serde::Serialize;
use slacache::error::{Error, Kind, Result};

use super::findings::{Finding, Findings, Verdict};
use super::host_list;
use crate::output::{printable, say, say_json};

pub struct Report {
    pub findings: Findings,
    /// Lines for a shell.
    pub to_use: Vec<String>,
}

#[derive(Serialize)]
struct Entry<'a> {
    verdict: Verdict,
    subject: &'a str,
    text: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    hosts: &'a [String],
}

impl Report {
    fn print_json(&self) -> Result<()> {
        let found =
            self.findings.0.iter().map(|Finding { verdict, subject, text, hosts, .. }| Entry {
                verdict: *verdict,
                subject,
                text,
                hosts,
            });
        let to_use = self.to_use.iter();
        let to_use =
            to_use.map(|text| Entry { verdict: Verdict::Ok, subject: "use", text, hosts: &[] });
        say_json(&found.chain(to_use).collect::<Vec<_>>())
    }

    fn print_text(&self) -> Result<()> {
        let width = self.findings.0.iter().map(|it| it.subject.len() + 2).fold(10, usize::max);
        for Finding { verdict, subject, text, hosts, .. } in &self.findings.0 {
            let verdict = ["ok", "warning", "PROBLEM"][*verdict as usize];
            let mut line = format!("{verdict:<9}{subject:<width$}{text}");
            if !hosts.is_empty() {
                line += &format!(" ({})", host_list::show(hosts));
            }
            say(printable(&line))?;
        }
        if !self.to_use.is_empty() {
            say("\n# The settings to use")?;
            if self.findings.problems() > 0 {
                say("# They may not cure every problem above, so check again with them.")?;
            }
        }
        self.to_use.iter().try_for_each(|line| say(printable(line)))
    }

    /// Fails if there is a problem.
    pub fn print(&self, json: bool) -> Result<()> {
        if json { self.print_json() } else { self.print_text() }?;
        match self.findings.problems() {
            0 => Ok(()),
            count => Err(Error::new(Kind::Io, format!("found {count} problem(s)"))),
        }
    }
}
