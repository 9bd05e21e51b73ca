//! The tests of one directory between hosts. They observe, and [`super::sharing`] judges.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use slacache::error::Result;
use slacache::settings::HomeType;
use slacache::store::file_system;

use super::ring::{Member, Ring};
use crate::doctor::relay::Relay;

/// The smallest page of any host, so that neighbours within it share a page on all.
const PAGE: usize = 4096;
const OLD: [u8; PAGE] = [b'o'; PAGE];
const NEW: [u8; PAGE] = [b'n'; PAGE];
/// What two hosts write side by side.
const NEIGHBOURS: [&[u8]; 2] = [b"AAAAAAAA", b"BBBBBBBB"];

/// What came of locking bytes that another host had locked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Locks {
    Refused,
    Granted,
    Unsupported(String),
}

/// Whether a host saw what another had done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seen {
    Plainly,
    /// Only with the calls of `home_type=nfs`.
    AsNfs,
    Never,
}

/// What a host found in a directory that all share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coherence {
    pub locks: Locks,
    pub name: Seen,
    pub bytes: Seen,
    pub size: Seen,
    pub neighbours: Seen,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Observation {
    pub node: usize,
    /// Whether it made a name that all hosts tried to make. One does for each distinct directory.
    pub is_creator: bool,
    /// Whether it found that name once the first host had made it.
    pub sees_first: bool,
    pub coherence: Option<Coherence>,
    /// The other hosts' observations mean nothing then, since they depend on this host's steps.
    pub failure: Option<String>,
}

fn exists(path: &Path) -> io::Result<bool> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// Returns whether all hosts have the same directory.
fn identity(ring: &mut Ring<'_>, first: usize, own: &mut Observation) -> Result<bool> {
    let create = |it: &mut Member| it.create(it.common("identity"), b"");
    let was_first = ring.step(move |it| Ok(it.node == first && create(it)?))?;
    own.sees_first = ring.step(|it| exists(&it.common("identity")))? == Some(true);
    let was_later = ring.step(move |it| Ok(it.node != first && create(it)?))?;
    own.is_creator = was_first == Some(true) || was_later == Some(true);
    Ok(ring.relay.all_gather(own.is_creator.then_some(()))?.len() == 1)
}

/// Gives each host a page-long file, and opens it there and on the next host.
fn prepare(ring: &mut Ring<'_>, test: &str, home_type: HomeType) -> Result<String> {
    let name = format!("{test}-{home_type:?}");
    let [to_create, to_open] = [name.clone(), name.clone()];
    ring.step(move |it| it.create(it.own_path(&to_create), &OLD))?;
    ring.step(move |it| it.open(&to_open, home_type))?;
    Ok(name)
}

fn locks(ring: &mut Ring<'_>) -> Result<Option<Locks>> {
    prepare(ring, "locks", HomeType::Posix)?;
    let first = ring.step(|it| Ok(it.own().try_lock()))?;
    let second = ring.step(|it| Ok(it.others().try_lock()))?;
    Ok(first.zip(second).map(|pair| match pair {
        (Err(error), _) | (_, Err(error)) => Locks::Unsupported(error.to_string()),
        (Ok(false), _) => Locks::Unsupported("a lock on a new file was refused".into()),
        (_, Ok(true)) => Locks::Granted,
        (_, Ok(false)) => Locks::Refused,
    }))
}

/// A name that was looked up before the other host made it.
fn name(ring: &mut Ring<'_>) -> Result<Option<Seen>> {
    ring.step(|it| exists(&it.others_path("name")))?;
    ring.step(|it| it.create(it.own_path("name"), b""))?;
    ring.step(|it| {
        let path = it.others_path("name");
        if exists(&path)? {
            return Ok(Seen::Plainly);
        }
        file_system::of(HomeType::Nfs).revalidate_name(&path);
        Ok(if exists(&path)? { Seen::AsNfs } else { Seen::Never })
    })
}

/// Bytes that were read before the other host changed them, after MPI's sync, barrier and sync.
fn bytes(ring: &mut Ring<'_>, home_type: HomeType) -> Result<Option<bool>> {
    prepare(ring, "bytes", home_type)?;
    ring.step(|it| it.others().read(PAGE))?;
    ring.step(|it| it.own().write(&NEW, 0).and_then(|()| it.own().sync()))?;
    ring.step(|it| Ok(it.others().sync().and_then(|()| it.others().read(PAGE))? == NEW))
}

/// The same for the size.
fn size(ring: &mut Ring<'_>, home_type: HomeType) -> Result<Option<bool>> {
    prepare(ring, "size", home_type)?;
    ring.step(|it| it.others().size())?;
    ring.step(|it| it.own().write(&NEW, PAGE as u64).and_then(|()| it.own().sync()))?;
    ring.step(|it| Ok(it.others().sync().and_then(|()| it.others().size())? == 2 * PAGE as u64))
}

/// A client that writes back a whole cached page undoes another's write to that page.
fn neighbours(ring: &mut Ring<'_>, home_type: HomeType) -> Result<Option<bool>> {
    let name = prepare(ring, "neighbours", home_type)?;
    let [left, right] = NEIGHBOURS;
    ring.step(|it| it.own().read(PAGE).and_then(|_| it.others().read(PAGE)))?;
    ring.step(|it| it.own().write(left, 0))?;
    ring.step(|it| it.others().write(right, left.len() as u64))?;
    ring.step(|it| it.own().sync())?;
    ring.step(|it| it.others().sync())?;
    ring.step(move |it| it.open(&name, home_type))?;
    // The host that wrote last has the page that the server has, even if it trusts its cache.
    ring.step(|it| {
        it.others().drop_cache();
        Ok(it.others().read(PAGE)?.starts_with(&NEIGHBOURS.concat()))
    })
}

/// Runs `test` plainly, and again under locks.
fn both_ways(
    ring: &mut Ring<'_>,
    test: fn(&mut Ring<'_>, HomeType) -> Result<Option<bool>>,
) -> Result<Option<Seen>> {
    let (plainly, locked) = (test(ring, HomeType::Posix)?, test(ring, HomeType::Nfs)?);
    Ok(plainly.zip(locked).map(|pair| match pair {
        (true, _) => Seen::Plainly,
        (false, true) => Seen::AsNfs,
        (false, false) => Seen::Never,
    }))
}

fn coherence(ring: &mut Ring<'_>) -> Result<Option<Coherence>> {
    let locks = locks(ring)?;
    let name = name(ring)?;
    let bytes = both_ways(ring, bytes)?;
    let size = both_ways(ring, size)?;
    let neighbours = both_ways(ring, neighbours)?;
    Ok(locks.zip(name).zip(bytes).zip(size).zip(neighbours).map(
        |((((locks, name), bytes), size), neighbours)| Coherence {
            locks,
            name,
            bytes,
            size,
            neighbours,
        },
    ))
}

/// Collective. A rank that tests passes its node and the directory. Rank 0 gets the observations
/// of those ranks, or none if there are not two of them.
pub fn observe(
    relay: &mut Relay,
    own: Option<(usize, &Path)>,
    token: u64,
) -> Result<Vec<Observation>> {
    let (mut ring, nodes) = Ring::form(relay, own, token)?;
    let [first, _, ..] = nodes[..] else { return Ok(Vec::new()) };
    let mut seen = Observation::default();
    let outcome = identity(&mut ring, first, &mut seen).and_then(|is_shared| {
        seen.coherence = if is_shared { coherence(&mut ring)? } else { None };
        Ok(())
    });
    let failure = ring.dissolve(outcome)?.map(|error| error.message);
    relay.gather(own.map(|(node, _)| Observation { node, failure, ..seen }))
}
