//! What an open does about data that another left undrained: adopt it, send it home, wait for
//! its owner to, or refuse. It never goes on with old bytes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::claim::Claim;
use super::entry::{self, Entry, StoredPath};
use super::manifest::{Content, Manifest, Undrained};
use super::marker::{Amendment, Marker};
use super::pledge::Pledge;
use super::pulse::GRACE;
use super::tier::{Lease, Tier};
use crate::comm::{Arena, Host};
use crate::error::{Context, Error, Kind, Result, optional};
use crate::logging;
use crate::settings::{Settings, Size, units};
use crate::store::{Access, Stamp, Store};

/// What to do with undrained data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// Send it home, unless the home file has changed since.
    Drain,
    /// Send it home over whatever is there.
    Force,
    Discard,
}

/// An open's standing with its file's entry.
pub enum Standing {
    Owner(Box<Lease>),
    /// Held while the file is open, so that the owner leaves nothing undrained.
    Guest(Claim),
    Without,
}

/// Called with the bytes sent home so far, and the bytes in all.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

fn stamp_of(home: &Path) -> Result<Option<Stamp>> {
    Ok(optional(home.metadata().context("examine", home))?.as_ref().map(Stamp::of))
}

/// The usable areas, with one warning if some are not.
pub fn areas(settings: &Settings) -> Vec<StoredPath> {
    let (mut areas, mut problems) = (Vec::new(), Vec::new());
    for directory in settings.flash_dirs() {
        match entry::area(directory) {
            Ok(area) if areas.contains(&area) => {}
            Ok(area) => areas.push(area),
            Err(error) => problems.push(error.message),
        }
    }
    if !problems.is_empty() {
        let without = if areas.is_empty() { "the SSD tier" } else { "that part of the SSD tier" };
        logging::warn_once(format!("{}; going on without {without}", problems.join("; ")));
    }
    areas
}

/// Whether what `manifest` has undrained still belongs on top of the file, which is at `home`.
pub(super) fn fits(entry: &Entry, manifest: &Manifest, home: &Path, now: Option<Stamp>) -> bool {
    let (Some(undrained), Some(now)) = (manifest.undrained(), now) else { return false };
    let stamp = &undrained.stamp;
    if now.has_same_content(stamp) {
        return true;
    }
    // Any change must be the work of an owner that died while writing this very file.
    now.is_same_file(stamp)
        && match Marker::beside(home, entry, undrained) {
            Some((_, marker)) => {
                let earliest = stamp.modified.min(stamp.changed).saturating_sub(GRACE);
                (!undrained.settled || marker.amendment.is_some())
                    && (earliest..=marker.touched.saturating_add(GRACE)).contains(&now.modified)
            }
            // A failing home took no marker, so there is nothing to date the change by.
            None => {
                !undrained.settled
                    && undrained.marked.iter().all(|directory| directory.0 == entry.first_area())
                    && (manifest.home.0 == home || now.born.is_some())
            }
        }
}

/// The manifest as its marker amends it. An `owner` also clears a withdrawn pledge away, if the
/// flash now lets it.
fn read_manifest(entry: &Entry, home: Option<&Path>, owner: bool) -> Result<Option<Manifest>> {
    let Some(manifest) = Manifest::read(entry)? else { return Ok(None) };
    let home = home.unwrap_or(&manifest.home.0);
    match manifest.undrained().and_then(|undrained| Marker::beside(home, entry, undrained)) {
        Some((path, marker)) if marker.amendment == Some(Amendment::Withdrawn) => {
            let cleared = owner && marker.clear(&path, &manifest.entry(entry)).is_ok();
            Ok((!cleared).then_some(Manifest { content: Content::Empty, ..manifest }))
        }
        _ => Ok(Some(manifest)),
    }
}

fn conflict(home: &Path, undrained: &Undrained) -> Error {
    // The advice comes first: MPI cuts long messages short.
    let message = format!(
        "home file changed behind {} of undrained data; keep that with `slacache drain --force FILE` \
         or drop it with `slacache drain --discard FILE`, where FILE is {}",
        units::approximate_size(undrained.bytes),
        home.display(),
    );
    Error::new(Kind::Io, message)
}

/// Waits until the entry has nothing undrained or `claim` owns it. Returns its manifest.
fn wait_for_owner(
    entry: &Entry,
    home: Option<&Path>,
    claim: &mut Claim,
) -> Result<Option<Manifest>> {
    let (start, mut pause, mut warned) = (Instant::now(), Duration::from_millis(1), false);
    loop {
        let owner = claim.try_to_own()?;
        let manifest = read_manifest(entry, home, owner)?;
        match manifest.as_ref().and_then(|manifest| Some((&manifest.home.0, manifest.undrained()?)))
        {
            Some((home, Undrained { failure: Some(failure), .. })) if !owner => {
                return Err(Error::about(
                    home,
                    format!("the job that has it open cannot drain it: {failure}"),
                ));
            }
            Some((home, _)) if !owner => {
                if start.elapsed() > Duration::from_secs(10)
                    && !std::mem::replace(&mut warned, true)
                {
                    tracing::warn!(
                        "waiting for the job that has {} open to drain it",
                        home.display()
                    );
                }
            }
            _ => return Ok(manifest),
        }
        std::thread::sleep(pause);
        pause = (2 * pause).min(Duration::from_millis(50));
    }
}

/// Leaves `entry` with nothing undrained. `home` is where its file is now, if not where it was.
/// Returns the bytes that this call sent home or dropped.
pub(super) fn resolve(
    entry: &Entry,
    home: Option<&Path>,
    choice: Choice,
    progress: Progress<'_>,
) -> Result<u64> {
    let mut claim = Claim::enter(entry)?;
    if choice == Choice::Discard && claim.is_owner() && Manifest::is_damaged(entry) {
        home.map_or(Ok(()), |home| Marker::remove_leftovers(home, entry))?;
        return entry.sweep(|_| false).map(|()| 0);
    }
    let Some(manifest) = wait_for_owner(entry, home, &mut claim)? else { return Ok(0) };
    let Some(undrained) = manifest.undrained() else { return Ok(0) };
    let (entry, home) = (manifest.entry(entry), home.unwrap_or(&manifest.home.0));
    let directory = home.parent().unwrap_or(Path::new("/"));
    if choice == Choice::Discard {
        // A deletion that a loss of power undid would bring the file back without its data.
        let _ = entry::sync_directory(directory);
        Pledge::new(entry.clone(), home.into(), Some(undrained.clone())).withdraw()?;
        // The data is void by now, even if the flash will not let go of it.
        let _ = Marker::remove_leftovers(home, &entry)
            .and_then(|()| read_manifest(&entry, Some(home), true))
            .and_then(|_| entry.sweep(|_| false));
        return Ok(undrained.bytes);
    }
    if choice == Choice::Drain && !fits(&entry, &manifest, home, stamp_of(home)?) {
        return Err(conflict(home, undrained));
    }
    entry.check().map_err(|error| {
        Error::about(home, format!("its undrained data is out of reach: {error}"))
    })?;

    if choice == Choice::Force && stamp_of(home)?.is_none() {
        // Its old mode is unknown, and the data has been private so far.
        entry::private_file().create(true).open(home).context("create", home)?;
        entry::sync_directory(directory)?;
    }
    let mut access = Access::new(home, false, true);
    access.open(rustix::fs::OFlags::empty()).map_err(|error| {
        Error::new(error.kind, format!("{error}; it must be writable to take its undrained data"))
    })?;
    access.find_parts()?;
    let settings = Settings { ssd_capacity: Some(Size(0)), ..Settings::default() };
    let store = Arc::new(Store::new(&mut Arena::create()?, access, &settings)?);
    let lease = Lease { claim, entry, home: home.into(), content: manifest.content.clone() };
    let mut tier = Tier::new(store, lease, &settings, 16 << 20, 0)?;
    let outcome = tier.drain(&[], |sent| {
        progress(sent, undrained.bytes);
        true
    });
    if outcome.is_err() {
        // Records how far the drain got, and settles the stamp again.
        let _ = tier.rescue();
    }
    tier.close();
    outcome.map(|()| undrained.bytes)
}

/// Follows the markers of `home`, but for those that lead to `own`.
pub(super) fn follow_markers(
    home: &Path,
    areas: &[StoredPath],
    own: Option<&Entry>,
    choice: Choice,
    progress: Progress<'_>,
) -> Result<u64> {
    match home.metadata().context("examine", home) {
        Ok(file) => follow_markers_of(home, &file, areas, own, choice, progress),
        // An open file's name may have gone out of reach, and no marker can be found by it.
        Err(error) if matches!(error.kind, Kind::NoSuchFile | Kind::BadFile | Kind::Access) => {
            Ok(0)
        }
        Err(error) => Err(error),
    }
}

fn follow_markers_of(
    home: &Path,
    file: &Metadata,
    areas: &[StoredPath],
    own: Option<&Entry>,
    choice: Choice,
    progress: Progress<'_>,
) -> Result<u64> {
    let (now, mut bytes) = (Stamp::of(file), 0);
    let beside = home.parent().unwrap_or(Path::new("/"));
    for directory in areas.first().map(|area| area.0.as_path()).into_iter().chain([beside]) {
        let path = Marker::path(directory, now.inode);
        let marker = match Marker::read(&path) {
            Ok(None) => continue,
            _ if Marker::is_planted(&path, file) => continue,
            Ok(Some(marker)) if now.is_same_file(&marker.file) => marker,
            // Its file is gone, and this one has its inode.
            Ok(Some(_)) if directory == beside => {
                let _ = entry::remove(&path);
                continue;
            }
            Ok(_) => continue,
            // A failing SSD tier is no reason to fail: the marker beside the file decides.
            Err(_) if directory != beside => continue,
            // A directory too deep to hold a marker has none.
            Err(error) if error.kind == Kind::BadFile => continue,
            Err(_) if choice == Choice::Discard => {
                entry::remove(&path)?;
                continue;
            }
            Err(error) => {
                let advice =
                    "run `slacache drain` where the file was written, then remove this marker";
                return Err(Error::new(Kind::Io, format!("{error}; {advice}")));
            }
        };
        let entry = &marker.entry;
        let manifest = entry.check().and_then(|()| read_manifest(entry, Some(home), false));
        // Another host's flash may have an entry of the same name, and so may a forger's marker.
        let is_its_own = |manifest: &Manifest| match manifest.undrained() {
            Some(undrained) => now.is_same_file(&undrained.stamp),
            None => marker.leads_to(entry),
        };
        let manifest = match manifest {
            Ok(Some(manifest)) if is_its_own(&manifest) => manifest,
            _ if marker.amendment == Some(Amendment::Withdrawn) => {
                if matches!(manifest, Ok(None))
                    && marker.leads_to(entry)
                    && let Ok(Some(_claim)) = Claim::if_idle(entry)
                    && matches!(Manifest::read(entry), Ok(None))
                {
                    let _ = marker.clear(&path, entry);
                }
                continue;
            }
            // The marker beside the file decides, unless the file has left that behind.
            Ok(_) if directory != beside && !now.has_same_content(&marker.file) => continue,
            // Its owner may have finished since we read the marker.
            _ if !path.exists() => continue,
            _ if choice == Choice::Discard => {
                entry::remove(&path)?;
                continue;
            }
            outcome => return Err(out_of_reach(home, &marker, outcome.err())),
        };
        let Some(undrained) = manifest.undrained() else {
            // A leftover is no obstacle, even where it cannot be removed.
            if let Ok(Some(_claim)) = Claim::if_idle(entry)
                && let Ok(Some(manifest)) = read_manifest(entry, Some(home), true)
                && manifest.undrained().is_none()
                && let Ok(Some(marker)) = Marker::read(&path)
                && marker.leads_to(entry)
            {
                let _ = marker.clear(&path, &manifest.entry(entry));
            }
            continue;
        };
        let is_own = own.is_some_and(|own| own.file("") == entry.file(""));
        // The same number can be another file's: on another file system, or after reuse.
        let is_linked = || {
            let old = manifest.home.0.metadata();
            old.is_ok_and(|old| (old.dev(), old.ino()) == (file.dev(), file.ino()))
        };
        let is_ours = directory == beside
            || now.has_same_content(&undrained.stamp)
            || now.born.is_some()
            || is_linked();
        if is_ours && !is_own {
            bytes += resolve(entry, Some(home), choice, progress)?;
        }
    }
    Ok(bytes)
}

fn out_of_reach(home: &Path, marker: &Marker, cause: Option<Error>) -> Error {
    let (host, here) = (&marker.host, marker.host == Host::name());
    let advice = if here {
        "restore that, or give it up with `slacache drain --discard`"
    } else {
        "run `slacache drain` there"
    };
    let cause = cause.map_or_else(
        || format!("{} is missing", marker.entry.file(Manifest::SUFFIX).display()),
        |error| error.message,
    );
    Error::about(home, format!("undrained data is on the flash of host {host}; {advice} ({cause})"))
}

/// Sends home what any other open has left undrained of `home`.
pub fn catch_up(home: &Path) -> Result<()> {
    follow_markers(home, &[], None, Choice::Drain, &mut |_, _| {}).map(drop)
}

/// The name under which `home` is known to the SSD tier.
pub fn canonical(home: &Path) -> PathBuf {
    entry::canonical(home).unwrap_or_else(|_| home.into())
}

/// Prepares an open of `home`, a canonical path. Undrained data is left for the new owner only
/// if it may `adopt` it; otherwise the home file is complete on return.
pub fn enter(home: &Path, settings: &Settings, adopt: bool, seat: u32) -> Result<Standing> {
    let areas = areas(settings);
    let entry = (!areas.is_empty()).then(|| Entry::in_seat(home, areas.clone(), seat));
    follow_markers(home, &areas, entry.as_ref(), Choice::Drain, &mut |_, _| {})?;
    let Some(entry) = entry else { return Ok(Standing::Without) };
    loop {
        let entered = Claim::enter(&entry)
            .and_then(|mut claim| Ok((wait_for_owner(&entry, Some(home), &mut claim)?, claim)));
        let (manifest, claim) = match entered {
            Ok(entered) => entered,
            Err(error) => {
                // This fails in turn if the entry holds something that the file needs.
                catch_up(home)?;
                tracing::warn!("{error}; going on without the SSD tier");
                return Ok(Standing::Without);
            }
        };
        if !claim.is_owner() {
            return Ok(Standing::Guest(claim));
        }
        let content = match manifest {
            None => Content::Empty,
            Some(manifest) => match manifest.undrained() {
                Some(undrained) if !fits(&entry, &manifest, home, stamp_of(home)?) => {
                    return Err(conflict(home, undrained));
                }
                Some(_) if !adopt || manifest.areas != entry.areas => {
                    drop(claim);
                    resolve(&entry, Some(home), Choice::Drain, &mut |_, _| {})?;
                    continue;
                }
                None if manifest.areas != entry.areas => {
                    let _ = manifest.entry(&entry).sweep(|_| false);
                    Content::Empty
                }
                _ => manifest.content,
            },
        };
        return Ok(Standing::Owner(Box::new(Lease { claim, entry, home: home.into(), content })));
    }
}

/// A file that is about to be deleted. Its undrained data may go only once the file has.
pub struct Doomed {
    home: PathBuf,
    metadata: Option<Metadata>,
}

impl Doomed {
    pub fn note(path: &Path) -> Doomed {
        Doomed { home: canonical(path), metadata: path.symlink_metadata().ok() }
    }

    /// Drops whatever the SSD tier holds of the file, unless another name still leads to it.
    pub fn forget(self, settings: &Settings) -> Result<()> {
        if self
            .metadata
            .as_ref()
            .is_some_and(|metadata| metadata.is_symlink() || metadata.nlink() > 1)
        {
            return Ok(());
        }
        let areas: Vec<_> = settings
            .flash_dirs()
            .iter()
            .filter_map(|directory| entry::area(directory).ok())
            .collect();
        if let Some(metadata) = &self.metadata {
            follow_markers_of(&self.home, metadata, &areas, None, Choice::Discard, &mut |_, _| {})?;
        }
        let first = Entry::of(&self.home, areas);
        let names = first.areas.first().map_or(Ok(Vec::new()), |area| entry::names_in(&area.0))?;
        let manifests = names.iter().filter_map(|name| name.strip_suffix(".json"));
        for key in manifests.filter(|key| first.is_sibling(key)) {
            let entry = Entry { key: key.into(), ..first.clone() };
            resolve(&entry, None, Choice::Discard, &mut |_, _| {})?;
            super::admin::evict_entry(&entry)?;
        }
        Ok(())
    }
}
