//! The collective open. Whatever fails on one rank fails on all.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::OFlags;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::at_exit::ExitFlush;
use super::{File, close, node_slots, place};
use crate::cache::Cache;
use crate::comm::{Census, Comm, Host, Node};
use crate::error::{Error, Kind, Result};
use crate::extent::Rank;
use crate::logging;
use crate::pattern::{Observer, Tap, trace};
use crate::settings::{Drain, Settings, Sources, Visibility};
use crate::shm::{Arena, Shared, largest_file};
use crate::stage::{Budget, Mover, Pipeline, Worker};
use crate::store::flash::Tier;
use crate::store::flash::recovery::{self, Standing};
use crate::store::{Access, HomeFile, Store};
use crate::twophase::Team;

/// `romio_cb_read` and `romio_cb_write`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregation {
    /// If the ranks' requests interleave.
    Automatic,
    Always,
    Never,
}

/// ROMIO's own hints.
#[derive(Clone, Debug)]
pub struct Hints {
    pub collective_buffer: u64,
    pub aggregators: Vec<Rank>,
    pub read: Aggregation,
    pub write: Aggregation,
    /// `romio_no_indep_rw`: ranks that do not lead a node open the file only if they must.
    pub deferred_open: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    pub read: bool,
    pub write: bool,
    pub create: bool,
    pub exclusive: bool,
}

pub struct Options {
    pub path: PathBuf,
    pub mode: Mode,
    pub sources: Sources,
    pub hints: Hints,
    pub host: Host,
}

/// The settings, if they are valid and the same on every rank. Collective.
fn agree_on_settings(
    comm: &(dyn Comm + 'static),
    sources: &Sources,
    host: Host,
) -> Result<(Settings, Census)> {
    const INVALID: u64 = 0;
    let resolved = sources.resolve();
    let shown = resolved.as_ref().map(|(settings, _)| settings.shown()).unwrap_or_default();
    let digest = shown
        .iter()
        .fold(INVALID, |seed, (_, value)| xxh3_64_with_seed(value.as_bytes(), seed) | 1);
    let census = Census::take(comm, host, [digest, largest_file()]);
    let valid = census.notes().all(|[other, _]| other != INVALID);
    let (settings, warnings) = if valid { resolved? } else { comm.agree(resolved)? };
    if census.notes().any(|[other, _]| other != digest) {
        let values: Vec<String> = shown.iter().map(|(_, value)| value.clone()).collect();
        let first: Vec<String> = comm.share(0, Some(&values));
        let difference = shown.iter().zip(&first).find(|((_, mine), first)| mine != *first);
        comm.agree(difference.map_or(Ok(()), |((name, mine), first)| {
            let message = format!(
                "{name} is {first} on rank 0 but {mine} on rank {}; give every rank the same",
                comm.rank()
            );
            Err(Error::new(Kind::NotSame, message))
        }))?;
    }
    logging::apply(&settings.log);
    if comm.rank() == 0 {
        warnings.into_iter().for_each(logging::warn_once);
    }
    Ok((settings, census))
}

/// Collective. A trace that cannot be written costs one warning, not the open.
fn start_trace(
    team: &Team,
    observer: &Observer,
    directory: &Path,
    file: &Path,
    settings: &Settings,
    budget: Budget,
) {
    let comm = &*team.comm;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let own = (now.as_nanos() as u64, Host::current().0 as u32 ^ std::process::id());
    let (started, creator): (u64, u32) = comm.share(0, Some(&own));
    let header = trace::Header {
        open: format!("{started}-{creator:08x}"),
        file: file.display().to_string(),
        rank: comm.rank(),
        ranks: comm.size(),
        node: team.node.number,
        started,
        collective_buffer: budget.collective_buffer,
        settings: settings.shown().into_iter().map(|(name, value)| (name.into(), value)).collect(),
    };
    match comm.agree(trace::Writer::create(directory, &header)) {
        Ok(writer) => observer.start_trace(writer),
        Err(error) if comm.rank() == 0 => tracing::warn!("{error}; going on without a trace"),
        Err(_) => {}
    }
}

/// Whether ranks count on seeing each other's writes, which rules out flash on several nodes.
fn must_be_seen(settings: &Settings, writable: bool) -> bool {
    writable && settings.visibility == Visibility::Immediate
}

/// What every rank of a node carves from its arena.
struct Stages {
    pipeline: Arc<Pipeline>,
    cache: Arc<Cache>,
    observer: Observer,
    known_size: Shared<AtomicU64>,
    exit_flush: ExitFlush,
}

impl Stages {
    fn new(
        arena: &mut Arena,
        access: Access,
        settings: &Settings,
        node: &Node,
        budget: Budget,
    ) -> Result<Stages> {
        let store = Arc::new(Store::new(arena, access, settings)?);
        let pipeline = Arc::new(Pipeline::new(arena, store, settings, node, budget)?);
        let cache = Arc::new(Cache::new(arena, pipeline.clone(), settings)?);
        Ok(Stages {
            observer: Observer::new(arena, node, cache.clone(), pipeline.store.stats.clone())?,
            known_size: arena.shared()?,
            exit_flush: ExitFlush::new(arena, pipeline.clone(), node)?,
            pipeline,
            cache,
        })
    }

    /// A leader's part of the open: recovery, the SSD tier, and the mover.
    fn lead(
        &self,
        settings: &Settings,
        spans_nodes: bool,
        node_slot: u32,
    ) -> Result<(Option<Worker>, Standing)> {
        let Pipeline { store, budget, .. } = &*self.pipeline;
        let (home, writable) = (store.home.identify()?, store.home.is_writable());
        let (tier, standing) =
            match recovery::enter(&home, settings, settings.drain == Drain::Lazy, node_slot)? {
                standing if spans_nodes && must_be_seen(settings, writable) => (None, standing),
                Standing::Owner(lease) => {
                    let holds_undrained = lease.holds_undrained();
                    let table_memory = (budget.memory / 4).max(16 << 20);
                    match Tier::new(
                        store.clone(),
                        *lease,
                        settings,
                        budget.collective_buffer / 2,
                        table_memory,
                    ) {
                        Ok(tier) => (Some(tier), Standing::Without),
                        Err(error) if holds_undrained => return Err(error),
                        Err(error) => {
                            tracing::warn!("{error}; going on without the SSD tier");
                            (None, Standing::Without)
                        }
                    }
                }
                standing => (None, standing),
            };
        let mut idle_mover = None;
        if self.pipeline.has_mover() {
            let mut mover = Mover::new(self.pipeline.clone(), tier)?;
            if spans_nodes && writable {
                mover.begin_writing()?;
            }
            idle_mover = Some(mover);
        }
        self.known_size.store(self.pipeline.size()?, SeqCst);
        Ok((idle_mover.map(Worker::start).transpose()?, standing))
    }
}

impl File {
    /// Collective.
    pub fn open(comm: Box<dyn Comm>, options: Options) -> Result<File> {
        let Options { path, mode, sources, hints, host } = options;
        let (mut settings, census) = agree_on_settings(&*comm, &sources, host)?;
        let largest_file = census.notes().map(|[_, limit]| limit).fold(u64::MAX, u64::min);

        let approach = place::Approach::begin(comm.rank(), &path, mode, &settings);
        let mut has_news = approach.has_news();
        let grouped = census.group(&*comm, &hints.aggregators, &mut has_news);
        let access = approach.end(&*comm, has_news)?;
        if access.placed().is_some() {
            // Flash is part of such a file, and no cache in front of it.
            (settings.ssd_dirs, settings.drain) = (None, Drain::Sync);
        }
        let (node, mut arena) = grouped?;
        let spans_nodes = node.count > 1;
        if spans_nodes {
            // No one node's flash could speak for the file.
            settings.drain = Drain::Sync;
            // Only the node that holds undrained data may reach it, so each tries before any gives up.
            if node.is_leader() {
                let _ = recovery::catch_up(&HomeFile::named(&path));
            }
        }
        // The node's memory is one file, and the SSD tier's tables map twice as much.
        settings.memory.0 = settings.memory.0.min(largest_file / 4 / node.size as u64);
        let budget = Budget::new(&settings, node.size, hints.collective_buffer);
        let team = Team::new(&mut arena, comm, node, budget, access.grains(&settings))?;

        let uses_flash = settings.ssd_dirs.is_some() && !must_be_seen(&settings, mode.write);
        let slots = (spans_nodes && uses_flash).then(|| node_slots::find(&team, &settings));
        let crowded = arena.is_short_of_descriptors();

        let prepare = || {
            let absolute = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
            let access = if hints.deferred_open && !team.node.is_leader() {
                access.deferred(&path)?
            } else {
                access.open(OFlags::empty())?;
                access
            };
            let stages = Stages::new(&mut arena, access, &settings, &team.node, budget)?;
            let (worker, standing) = if team.node.is_leader() {
                if mode.write && settings.ssd_dirs.is_some() {
                    stages.pipeline.store.home.announce_writer();
                }
                // The SSD tier takes about ten descriptors, which the program may need.
                let ssd_dirs = settings.ssd_dirs.clone().filter(|_| !crowded);
                let node_slot = slots.map_or(0, |(node_slot, _)| node_slot);
                stages.lead(&Settings { ssd_dirs, ..settings.clone() }, spans_nodes, node_slot)?
            } else {
                (None, Standing::Without)
            };
            Ok((absolute, stages, worker, standing))
        };
        let prepared: Result<_> = prepare();
        if let Err(error) = team.agree(prepared.as_ref().map(drop).map_err(Error::clone)) {
            if let Ok((_, _, Some(worker), _)) = prepared {
                let _ = worker.close();
            }
            return Err(error);
        }
        let (path, Stages { pipeline, cache, observer, known_size, exit_flush }, worker, standing) =
            prepared?;
        if let Some(directory) = &settings.trace {
            start_trace(&team, &observer, directory, &path, &settings, budget);
        }
        let (tap, atomic) = (Tap::new(observer), AtomicBool::new(false));
        Ok(File {
            stats_destination: close::stats_destination(&settings),
            settings,
            hints,
            path,
            team,
            tap,
            cache,
            pipeline,
            worker,
            _standing: standing,
            _exit_flush: exit_flush.register(),
            membership: None,
            sibling_link: None,
            _arena: (!crowded).then_some(arena),
            flash_shape: slots.map(|(_, shape)| shape),
            atomic,
            collective_calls: AtomicU64::new(0),
            known_size: Arc::new(known_size),
        })
    }
}
