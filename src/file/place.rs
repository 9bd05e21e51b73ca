//! The start of an open: rank 0 creates the file or finds it, and tells the others if it is placed.

use std::path::Path;

use super::Mode;
use crate::comm::{Comm, Host};
use crate::error::{Error, Kind, Result};
use crate::logging;
use crate::settings::Settings;
use crate::store::placed::{self, Description, Doomed, Found, Placed};
use crate::store::{Access, Facts};

/// Rank 0's part. Sets `created` if it has made a placed file.
fn open_first(
    access: &mut Access,
    mode: Mode,
    settings: &Settings,
    created: &mut bool,
) -> Result<Option<Found>> {
    let layout = settings.layout.as_ref().filter(|_| mode.create);
    if let Some(layout) = layout {
        *created = placed::create(access.path(), layout, settings)?;
    }
    if mode.create && !*created {
        access.create(mode.exclusive)?;
    }
    let found = access.find_parts()?;
    if layout.is_some() && found.is_none() {
        let name = access.path().display();
        logging::warn_once(format!("{name} stays an ordinary file: layout places only new ones"));
    }
    Ok(found)
}

fn join(rank: usize, path: &Path, text: &str, write: bool, owner: u32) -> Result<Placed> {
    let description = Description::parse(text).expect("rank 0 has parsed it");
    Placed::join(&description, write, owner).map_err(|error| {
        let (host, path) = (Host::name(), path.display());
        let message = format!(
            "rank {rank} on {host} does not reach every directory of the placed file {path}: {error}"
        );
        Error::new(Kind::Io, message)
    })
}

pub(super) type News = [u64; 6];

/// What a rank knows of the file before it has heard from the others.
pub(super) struct Approach {
    access: Access,
    first: Result<Option<Found>>,
    created: bool,
}

impl Approach {
    pub fn begin(rank: usize, path: &Path, mode: Mode, settings: &Settings) -> Approach {
        let (mut access, mut created) = (Access::new(path, mode.read, mode.write), false);
        let first = match rank {
            0 => open_first(&mut access, mode, settings, &mut created),
            _ => Ok(None),
        };
        Approach { access, first, created }
    }

    /// What this rank has found. The first word says whether that is anything but an ordinary file.
    pub fn news(&self) -> News {
        let [a, b, c, d, e] = self.access.facts.map_or([0; 5], Facts::to_words);
        [(!matches!(self.first, Ok(None))).into(), a, b, c, d, e]
    }

    /// Collective, unless the file is an ordinary one. `news` is rank 0's. Only that rank has the
    /// home file open afterwards; the parts, all ranks.
    pub fn end(self, comm: &(dyn Comm + 'static), news: News) -> Result<Access> {
        let (Approach { mut access, first, created }, [is_special, facts @ ..]) = (self, news);
        access.facts = Some(Facts::from_words(facts));
        if is_special == 0 {
            return Ok(access);
        }
        let (path, write) = (access.path(), access.is_writable());
        let news =
            first.map(|found| found.map(|found| (found.description.to_text(), found.owner())));
        let joined = comm.share(0, Some(&news)).and_then(|news| {
            let (text, owner) = news.expect("the file is placed");
            let others = (comm.rank() != 0).then(|| join(comm.rank(), path, &text, write, owner));
            comm.agree(others.transpose())
        });
        match joined {
            Ok(Some(parts)) => Ok(access.with_parts(parts)),
            Ok(None) => Ok(access),
            Err(error) => {
                // Or the next attempt would find it, and fail whatever its settings.
                if created {
                    let doomed = Doomed::note(path);
                    let _ = std::fs::remove_file(path).map(|()| doomed.remove_parts());
                }
                Err(error)
            }
        }
    }
}
