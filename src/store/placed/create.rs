//! Makes a placed file. Its name appears only once all of its parts are there, and durable.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::format::LONGEST;
use super::part::{Header, Part};
use super::{Description, StripeTable, held_in};
use crate::error::{Context, Error, Kind, Result};
use crate::settings::Settings;
use crate::store::area::{self, StoredPath};
use crate::store::io_pool;
use crate::store::{Stamp, names};

fn areas(directories: &[PathBuf]) -> Result<Vec<StoredPath>> {
    // A missing directory must not pass for a missing file.
    let unusable = |error: Error| Error::new(Kind::Io, format!("cannot place a file: {error}"));
    let area = |directory: &PathBuf| {
        directory.metadata().context("use", directory).and_then(|_| area::of_user(directory))
    };
    directories.iter().map(|directory| area(directory).map_err(unusable)).collect()
}

/// What other placed files leave of `ssd_capacity`. Cached data gives way by itself.
pub fn flash_room(settings: &Settings) -> Result<u64> {
    let areas = areas(settings.flash_dirs())?;
    let held = areas.iter().map(|area| held_in(&area.0)).sum::<Result<u64>>()?;
    let capacity = match settings.ssd_capacity {
        Some(capacity) => capacity.0,
        None => area::default_capacity(&areas, held)?,
    };
    Ok(capacity.saturating_sub(held))
}

/// Fits `plan` to the directories and the room that `settings` give.
fn describe(plan: &StripeTable, beside: &Path, settings: &Settings) -> Result<Description> {
    let unfit = |problem: String| Error::new(Kind::BadSetting, format!("layout: {problem}"));
    let count = |name: &str, found: usize, wanted: usize| match found == wanted {
        true => Ok(()),
        false => Err(unfit(format!(
            "the plan needs {wanted} of {name}, which names {found}; set that, or plan again"
        ))),
    };
    let (table, disks) = match &settings.hdd_dirs {
        Some(disks) => {
            count("hdd_dirs", disks.0.len(), plan.servers().disks)?;
            (plan.clone(), areas(&disks.0)?)
        }
        None => (plan.with_one_disk().map_err(unfit)?, vec![StoredPath(beside.into())]),
    };
    let (table, flash) = match plan.servers().flash {
        0 => (table, Vec::new()),
        wanted => {
            count("ssd_dirs", settings.flash_dirs().len(), wanted)?;
            (table.limited_to(flash_room(settings)?), areas(settings.flash_dirs())?)
        }
    };
    let mut id = [0; 16];
    rustix::rand::getrandom(&mut id, rustix::rand::GetRandomFlags::empty())
        .context("choose an id in", beside)?;
    Ok(Description {
        id: format!("{:032x}", u128::from_le_bytes(id)),
        table,
        directories: disks.into_iter().chain(flash).map(|area| area.0).collect(),
    })
}

fn read_plan(layout: &Path) -> Result<StripeTable> {
    StripeTable::read(layout)
        .map_err(|error| Error::new(Kind::BadSetting, format!("layout: {error}")))
}

/// Whether a file could be placed by the plan in `layout`.
pub fn check_plan(layout: &Path, settings: &Settings) -> Result<()> {
    describe(&read_plan(layout)?, Path::new("/"), settings).map(drop)
}

/// Renames `draft` to `path`, unless that exists.
pub(super) fn publish(draft: &Path, path: &Path) -> Result<()> {
    match rustix::fs::renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE) {
        // NFS, for one, has no such rename.
        Err(Errno::INVAL | Errno::NOSYS) => {
            fs::hard_link(draft, path).context("create", path)?;
            area::remove(draft)
        }
        outcome => outcome.context("create", path),
    }
}

/// Makes an empty placed file at `path`. Returns `false` if there is a file already.
pub fn create(path: &Path, layout: &Path, settings: &Settings) -> Result<bool> {
    let plan = read_plan(layout)?;
    if path.symlink_metadata().is_ok() {
        return Ok(false);
    }
    let home = names::canonical(path);
    let beside = home.parent().unwrap_or(Path::new("/"));
    let description = describe(&plan, beside, settings)?;
    let text = description.to_text();
    if text.len() as u64 > LONGEST {
        return Err(Error::about(path, "its regions and directories take over 1M to describe"));
    }
    let draft = beside.join(format!(".slacache-{}.new", description.id));
    let mut file = File::create_new(&draft).context("create", path)?;
    let mut make = || {
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).context("write", path)?;
        let stamp = Stamp::of(&file.metadata().context("examine", path)?);
        let parts = description.parts().zip(Header::of_each(&description, stamp));
        io_pool::each(parts, |(part, header)| Part::create(&part, header, &home))?;
        publish(&draft, path)
    };
    let Err(error) = make() else { return area::sync_directory(beside).map(|()| true) };
    description.parts().chain([draft]).for_each(|path| drop(area::remove(&path)));
    if error.kind == Kind::FileExists { Ok(false) } else { Err(error) }
}
