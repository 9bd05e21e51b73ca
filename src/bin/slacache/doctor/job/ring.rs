//! Takes the hosts through the steps of a test in one directory, with a barrier after each.
//!
//! The hosts form a ring. Each has files of its own, and is the second user of those of the host
//! before it. So a host's work does not grow with their number. Once a host has failed, all skip
//! the steps that are left, as a rank that does not test always does. They still join the barriers.

use std::io;
use std::path::{Path, PathBuf};

use slacache::error::{Context, Error, Result, optional};
use slacache::settings::HomeType;

use super::probe_file::ProbeFile;
use super::time_limit::{TIME_LIMIT, within};
use crate::doctor::relay::Relay;

/// A host's place in the ring, and the two files that it has open.
#[derive(Default)]
pub struct Member {
    directory: PathBuf,
    /// How the names of all the test's files start.
    stem: String,
    pub node: usize,
    node_before: usize,
    open: Option<[ProbeFile; 2]>,
    /// Each name that may have to be removed.
    created: Vec<PathBuf>,
}

impl Member {
    /// A name that is the same on all hosts.
    pub fn common(&self, name: &str) -> PathBuf {
        self.directory.join(format!("{}.{name}", self.stem))
    }

    pub fn own_path(&self, name: &str) -> PathBuf {
        self.common(&format!("{name}.{}", self.node))
    }

    pub fn others_path(&self, name: &str) -> PathBuf {
        self.common(&format!("{name}.{}", self.node_before))
    }

    /// Returns false if the server has the name already.
    pub fn create(&mut self, path: PathBuf, content: &[u8]) -> io::Result<bool> {
        match ProbeFile::create(&path, content) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            outcome => {
                self.created.push(path);
                outcome.map(|()| true)
            }
        }
    }

    /// Closes the files that were open.
    pub fn open(&mut self, name: &str, home_type: HomeType) -> io::Result<()> {
        self.open = None;
        let own = ProbeFile::open(&self.own_path(name), home_type)?;
        self.open = Some([own, ProbeFile::open(&self.others_path(name), home_type)?]);
        Ok(())
    }

    pub fn own(&self) -> &ProbeFile {
        &self.open.as_ref().expect("an earlier step opens them")[0]
    }

    pub fn others(&self) -> &ProbeFile {
        &self.open.as_ref().expect("an earlier step opens them")[1]
    }
}

pub struct Ring<'a> {
    pub relay: &'a mut Relay,
    /// `None` on a rank that does not test, and after a step that never returned.
    member: Option<Member>,
    failure: Option<Error>,
    has_any_failed: bool,
}

impl<'a> Ring<'a> {
    /// Collective. A rank that tests passes its node and the directory, and `token` is new for
    /// each ring. Also returns the nodes in the ring.
    pub fn form(
        relay: &'a mut Relay,
        own: Option<(usize, &Path)>,
        token: u64,
    ) -> Result<(Ring<'a>, Vec<usize>)> {
        let nodes = relay.all_gather(own.map(|(node, _)| node))?;
        let member = own.map(|(node, directory)| Member {
            directory: directory.into(),
            // With a hyphen, it would start as the SSD tier's markers do.
            stem: format!(".slacache_doctor.{token:016x}"),
            node,
            node_before: *nodes.iter().rfind(|&&it| it < node).or(nodes.last()).unwrap_or(&node),
            ..Member::default()
        });
        Ok((Ring { relay, member, failure: None, has_any_failed: false }, nodes))
    }

    fn attempt<T: Send + 'static>(
        &mut self,
        act: impl FnOnce(&mut Member) -> Result<T> + Send + 'static,
    ) -> Option<T> {
        let mut member = self.member.take()?;
        let directory = member.directory.clone();
        let outcome = within(TIME_LIMIT, &directory, move || (act(&mut member), member));
        let outcome = outcome.and_then(|(outcome, member)| {
            self.member = Some(member);
            outcome
        });
        outcome.map_err(|error| _ = self.failure.get_or_insert(error)).ok()
    }

    /// Collective. `None` if this rank has skipped `act`, or has failed in it.
    pub fn step<T: Send + 'static>(
        &mut self,
        act: impl FnOnce(&mut Member) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let act =
            |member: &mut Member| act(member).context("use a test file in", &member.directory);
        let outcome = if self.has_any_failed { None } else { self.attempt(act) };
        self.has_any_failed = !self.relay.all_gather(self.failure.as_ref().map(drop))?.is_empty();
        Ok(outcome)
    }

    /// Collective. Removes this host's files, even if the other ranks are lost, and returns its
    /// first failure.
    pub fn dissolve(mut self, outcome: Result<()>) -> Result<Option<Error>> {
        self.attempt(|member| {
            member.open = None;
            Ok(())
        });
        // NFS would keep a file that is still open under another name.
        let outcome = outcome.and_then(|()| self.relay.barrier());
        self.attempt(|member| {
            let remove =
                |path: &PathBuf| optional(std::fs::remove_file(path).context("remove", path));
            let outcomes: Vec<_> = member.created.iter().map(remove).collect();
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
        });
        outcome.and_then(|()| self.relay.barrier()).map(|()| self.failure)
    }
}
