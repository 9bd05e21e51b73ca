//! The collective open. Whatever fails on one rank fails on all.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::OFlags;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::at_exit::ExitFlush;
use super::background::Background;
use super::node_slots::Slot;
use super::{File, close, connect, node_slots, place};
use crate::cache::Cache;
use crate::cluster::{Cluster, Connection};
use crate::comm::{Census, Comm, Host, Team};
use crate::error::{Error, Kind, Result};
use crate::extent::Rank;
use crate::logging;
use crate::pattern::{Observer, Tap, trace};
use crate::service::{Served, Service};
use crate::settings::{Admit, Drain, Settings, Sources, Visibility};
use crate::shm::{Arena, largest_file};
use crate::stage::{Attachment, Budget, Mover, Pipeline, Vacancy, Worker};
use crate::store::flash::glance;
use crate::store::flash::recovery::{self, Standing};
use crate::store::{Access, Facts, Grain, HomeFile, Store};
use crate::twophase::Rounds;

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
    /// False under `romio_ds_write=disable`.
    pub fill_gaps: bool,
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
    /// `None` if this process cannot send messages from several threads.
    pub service: Option<Arc<Service>>,
}

/// The settings, if they are valid and the same on every rank. Collective.
fn agree_on_settings(
    comm: &(dyn Comm + 'static),
    sources: &Sources,
    host: Host,
    [address, number, inode]: [u64; 3],
) -> Result<(Settings, Census)> {
    const INVALID: u64 = 0;
    let resolved = sources.resolve();
    let shown = resolved.as_ref().map(|(settings, _)| settings.shown()).unwrap_or_default();
    let digest = shown
        .iter()
        .fold(INVALID, |seed, (_, value)| xxh3_64_with_seed(value.as_bytes(), seed) | 1);
    let census = Census::take(comm, host, [digest, largest_file(), address, number, inode]);
    let valid = census.notes().all(|[other, ..]| other != INVALID);
    let (settings, warnings) = if valid { resolved? } else { comm.agree(resolved)? };
    if census.notes().any(|[other, ..]| other != digest) {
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

/// What every rank of a node carves from its arena.
struct Stages {
    cache: Arc<Cache>,
    background: Arc<Background>,
    exit_flush: ExitFlush,
}

/// What those are made for.
struct Blueprint<'a> {
    team: &'a Arc<Team>,
    settings: &'a Settings,
    budget: Budget,
    grains: &'a [Grain],
}

impl Stages {
    fn new(
        arena: &mut Arena,
        access: Access,
        connection: Option<Connection>,
        plan: Blueprint<'_>,
    ) -> Result<Stages> {
        let Blueprint { team, settings, budget, grains } = plan;
        let store = Arc::new(Store::new(arena, access, settings)?);
        let pipeline = Arc::new(Pipeline::new(arena, store, settings, team, budget)?);
        let cluster =
            Arc::new(Cluster::new(arena, team, pipeline, grains, connection, settings.visibility)?);
        let cache = Arc::new(Cache::new(arena, cluster.clone(), settings)?);
        let observer = Arc::new(Observer::new(arena, &team.node, cache.clone(), cluster.clone())?);
        let background = Arc::new(Background {
            team: team.clone(),
            cluster,
            observer,
            service: Mutex::default(),
        });
        Ok(Stages { cache, exit_flush: ExitFlush::new(arena, background.clone())?, background })
    }

    /// What a leader does about the SSD tier. Unless `findings` or the settings call for it now, it
    /// leaves the entry until data has to go there.
    fn attachment(&self, settings: &Settings, findings: Findings) -> Result<Attachment> {
        let (cluster, node_slot) = (&self.background.cluster, findings.slot.map_or(0, |it| it.0));
        let (pipeline, use_it) = (&cluster.pipeline, cluster.buffers_writes());
        let (home, has_flash) = (&pipeline.store.home, glance::has_areas(settings));
        let is_eager = settings.drain == Drain::Lazy || settings.admit == Admit::All;
        if findings.is_marked || has_flash && is_eager {
            return pipeline.enter_tier(settings, node_slot, use_it);
        }
        if !(has_flash && use_it) {
            return Ok(Attachment::Without(Standing::Without));
        }
        let stamp = home.is_readable().then(|| home.stamp()).transpose()?;
        if let Some(stamp) = &stamp
            && glance::has_entry(&home.identify()?, stamp, settings, node_slot)
        {
            return pipeline.enter_tier(settings, node_slot, use_it);
        }
        Ok(Attachment::Later(Vacancy::new(settings, node_slot, stamp)))
    }

    /// A leader's part of the open: recovery, the SSD tier, the service and the mover.
    fn lead(
        &self,
        settings: &Settings,
        service: Option<&Arc<Service>>,
        findings: Findings,
    ) -> Result<(Option<Worker>, Standing)> {
        let (cluster, pipeline) = (&self.background.cluster, &self.background.cluster.pipeline);
        let (mut idle_mover, standing) = match self.attachment(settings, findings)? {
            Attachment::Without(standing) if !pipeline.has_mover() => (None, standing),
            attachment => (Some(Mover::new(pipeline.clone(), attachment)?), Standing::Without),
        };
        if let Some(mover) = idle_mover.as_mut().filter(|_| !cluster.is_coherent()) {
            mover.begin_writing()?;
        }
        self.cache.note_size(findings.size.map_or_else(|| pipeline.size(), Ok)?);
        let served = service.zip(Served::new(cluster.clone(), self.cache.clone()));
        *self.background.service() =
            served.map(|(service, it)| service.register(it)).transpose()?;
        Ok((idle_mover.map(Worker::start).transpose()?, standing))
    }
}

/// What the nodes have found out together about the file and the SSD tier.
#[derive(Clone, Copy)]
struct Findings {
    /// Whether there may be undrained data anywhere.
    is_marked: bool,
    /// `None` if rank 0 could not tell.
    size: Option<u64>,
    /// Only where several nodes use the SSD tier.
    slot: Option<Slot>,
}

impl Findings {
    /// Collective. If the nodes need slots, `slot` is what all remember, and `hosts` stands for
    /// those of all ranks.
    fn gather(
        team: &Team,
        access: &Access,
        settings: &Settings,
        slot: Option<(Option<Slot>, u64)>,
    ) -> Findings {
        let Facts { is_marked, size, .. } = access.facts.expect("rank 0 has sent them");
        if is_marked && !team.shares_memory() {
            // Only the node that holds undrained data may reach it, so each tries before any gives up.
            if team.node.is_leader() {
                let _ = recovery::catch_up_with(&HomeFile::named(access.path()), settings);
            }
            team.barrier();
        }
        let slot = slot
            .map(|(known, hosts)| known.unwrap_or_else(|| node_slots::find(team, settings, hosts)));
        let is_plain = !is_marked && access.placed().is_none() && settings.drain == Drain::Sync;
        Findings { is_marked, size: is_plain.then_some(size), slot }
    }
}

impl File {
    /// Collective.
    pub fn open(comm: Box<dyn Comm>, options: Options) -> Result<File> {
        let Options { path, mode, sources, hints, host, service } = options;
        let (rank, [address, number]) = (comm.rank(), connect::note(service.as_deref()));
        let mut approach = place::Approach::begin(rank, &path, mode, !hints.deferred_open);
        let note = [address, number, approach.inode.unwrap_or(0)];
        let (mut settings, census) = agree_on_settings(&*comm, &sources, host, note)?;
        let largest_file = census.notes().map(|[_, limit, ..]| limit).fold(u64::MAX, u64::min);
        let notes: Vec<connect::Note> =
            census.notes().map(|[.., address, number, _]| [address, number]).collect();
        let inode = census.notes().next().map(|[.., inode]| inode).filter(|&inode| inode != 0);

        let (leads, hosts) = (census.is_first_on_host(rank), census.hosts(rank));
        if rank == 0 {
            approach.examine(mode, &settings);
        } else if inode.is_none() {
            approach.start_again(mode);
        } else if leads || !hints.deferred_open {
            approach.open_early();
        }
        let inode = inode.or(approach.new_inode());
        let is_marked = leads && inode.is_some_and(|it| glance::is_marked_on_flash(&settings, it));
        let slot = node_slots::remembered(&settings, hosts);
        let [a, b, c, d] = approach.news(is_marked);
        let mut news = [slot.is_none().into(), a, b, c, d];
        let grouped = census.group(&*comm, &hints.aggregators, &mut news);
        let [lacks_slot, news @ ..] = news;
        let access = approach.end(&*comm, news)?;
        if access.placed().is_some() {
            // Flash is part of such a file, and no cache in front of it.
            (settings.ssd_dirs, settings.drain) = (None, Drain::Sync);
        }
        let (node, mut arena) = grouped?;
        let team = Arc::new(Team { comm, node });
        let connection = connect::connect(&team, &settings, service.as_deref(), &notes);
        let has_threads = connect::all_have_threads(&notes);
        drop(notes);
        if !team.shares_memory() {
            // No one node's flash could speak for the file.
            settings.drain = Drain::Sync;
        }
        let writes_through =
            mode.write && connection.is_none() && settings.visibility == Visibility::Immediate;
        let needs_slots = !team.shares_memory() && settings.ssd_dirs.is_some() && !writes_through;
        let slot = needs_slots.then_some((slot.filter(|_| lacks_slot == 0), hosts));
        let findings = Findings::gather(&team, &access, &settings, slot);
        // The node's memory is one file, and the SSD tier's tables map twice as much.
        settings.memory.0 = settings.memory.0.min(largest_file / 4 / team.node.size as u64);
        let budget = Budget::new(&settings, team.node.size, hints.collective_buffer);
        let rounds = Rounds { grains: access.grains(&settings), block: budget.block.bytes() };
        let crowded = arena.is_short_of_descriptors();

        let prepare = || {
            let absolute = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
            let access = if hints.deferred_open && !team.node.is_leader() {
                access.deferred(&path)?
            } else {
                access.open(OFlags::empty())?;
                access
            };
            let plan =
                Blueprint { team: &team, settings: &settings, budget, grains: &rounds.grains };
            let stages = Stages::new(&mut arena, access, connection, plan)?;
            let (worker, standing) = if team.node.is_leader() {
                // The SSD tier takes about ten descriptors, which the program may need.
                let ssd_dirs = settings.ssd_dirs.clone().filter(|_| !crowded);
                stages.lead(
                    &Settings { ssd_dirs, ..settings.clone() },
                    service.as_ref(),
                    findings,
                )?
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
        let (path, Stages { cache, background, exit_flush }, worker, standing) = prepared?;
        if let Some(directory) = &settings.trace {
            start_trace(&team, &background.observer, directory, &path, &settings, budget);
        }
        let (tap, atomic) = (Tap::new(background.observer.clone()), AtomicBool::new(false));
        Ok(File {
            stats_destination: close::stats_destination(&settings),
            settings,
            hints,
            path,
            team,
            rounds,
            tap,
            cache,
            cluster: background.cluster.clone(),
            pipeline: background.cluster.pipeline.clone(),
            background,
            worker,
            _standing: standing,
            _exit_flush: exit_flush.register(),
            membership: None,
            sibling_link: None,
            _arena: (!crowded).then_some(arena),
            flash_shape: findings.slot.map(|(_, shape)| shape),
            has_threads,
            has_left: false,
            atomic,
            lock_turn: Mutex::default(),
            collective_calls: AtomicU64::new(0),
        })
    }
}
