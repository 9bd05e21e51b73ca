//! The power fails at every sync of a small workload, and no synced byte is lost.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use slacache::comm::threads::ThreadComm;
use slacache::settings::Sources;
use slacache::store::flash::admin::Admin;
use slacache::store::flash::recovery::Choice;

use crate::calls::with_storage;
use crate::history::{History, put};
use crate::recording::{Progress, Recorder};
use crate::site::*;

const SIZE: usize = 300 * K;

#[derive(Clone, Copy)]
enum Step {
    /// So many scattered writes.
    Write(usize),
    Sync,
    Resize(usize),
    /// Atomic mode, which sends everything home.
    Settle,
}

use Step::*;

/// One open: its settings, and what it does.
type Open = (&'static [(&'static str, &'static str)], &'static [Step]);

const LAZY: (&str, &str) = ("drain", "lazy");
const BACKGROUND: (&str, &str) = ("drain", "background");
/// No setting: the open has two ranks on two hosts.
const TWO_HOSTS: (&str, &str) = ("hosts", "2");
const OVERWRITES: &[Step] = &[Write(8), Sync, Write(8), Sync, Write(4)];

struct Workload {
    site: Site,
    history: Mutex<History>,
    recorder: Arc<Recorder>,
}

impl Workload {
    fn job(site: &Site, hosts: usize) -> Job {
        site.job("f", hosts).hosts(hosts).set("admit", "all").set("ssd_capacity", "1M")
    }

    fn begin(&self, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut history = self.history.lock().unwrap();
        let step = history.change(change);
        self.recorder.advance(|progress| progress.begun = step);
        history.content().to_vec()
    }

    fn all_is_synced(&self) {
        self.recorder.advance(|progress| progress.synced = progress.begun);
    }

    /// Collective. The ranks take turns at the writes.
    fn take(&self, step: Step, rank: &Rank, ranks: usize, random: &mut Rng) {
        let turn = |of: usize, work: &dyn Fn()| {
            rank.barrier();
            (rank.number == of % ranks).then(work);
            rank.barrier();
        };
        match step {
            Write(count) => (0..count).for_each(|index| {
                let (offset, len) = (random.usize(..SIZE), random.usize(1..40 * K));
                let bytes = noise(random.u64(..), len);
                let change = || self.begin(|content| put(content, offset, &bytes));
                turn(index, &|| rank.write(at(offset, len), &change()));
            }),
            Sync => {
                rank.file.sync().unwrap();
                turn(0, &|| self.all_is_synced());
            }
            Resize(size) => {
                turn(0, &|| _ = self.begin(|content| content.resize(size, 0)));
                rank.file.resize(size as u64).unwrap();
            }
            Settle => rank.file.set_atomic(true).and(rank.file.set_atomic(false)).unwrap(),
        }
    }

    fn run(&self, (settings, steps): Open, seed: u64) {
        let ranks = if settings.contains(&TWO_HOSTS) { 2 } else { 1 };
        let hints = settings.iter().filter(|&&setting| setting != TWO_HOSTS);
        let job = hints.fold(Self::job(&self.site, ranks), |job, set| job.set(set.0, set.1));
        job.run(|rank| {
            let mut random = Rng::with_seed(seed);
            steps.iter().for_each(|&step| self.take(step, rank, ranks, &mut random));
        });
        if settings.contains(&LAZY) || settings.contains(&BACKGROUND) {
            self.all_is_synced();
        }
    }
}

/// The file as an open finds it. Each `way` has other settings.
fn recover(site: &Site, way: usize) -> Result<Vec<u8>, String> {
    let job = match way % 3 {
        0 => site.job("f", 1),
        1 => site.job("f", 1).set("drain", "lazy").set("admit", "none"),
        _ => site.job("f", 1).set("ssd_dirs", "none"),
    };
    let hints = vec![("slacache_ssd_dirs".into(), site.ssd_dirs().into())];
    let (settings, _) = Sources { hints, variables: Vec::new() }.resolve().unwrap();
    let (admin, open) = (Admin::new(&settings).unwrap(), || job.open(&ThreadComm::world(1)[0]));
    let rank = open().or_else(|error| match error.message.contains("incomplete: its job ended") {
        // What was closed but not synced is lost, and the user accepts that.
        true => {
            admin.drain_file(&site.path("f"), Choice::Force, &mut |_, _| {}).and_then(|_| open())
        }
        false => Err(error),
    });
    let rank = rank.map_err(|error| error.message)?;
    let content = rank.try_read(at(0, 2 * SIZE));
    let content = rank.file.close().and(content).map_err(|error| error.message)?;
    // Nor may the file have lost the use of the SSD tier.
    let items = admin.items(None).unwrap();
    items.into_iter().find_map(|item| item.status.problem).map_or(Ok(content), Err)
}

/// Cuts the power `cuts` times at each moment. Syncs of files that end in `ignored` do nothing.
fn survive(
    site: Site,
    opens: &[Open],
    cuts: usize,
    ignored: Option<&'static str>,
) -> Result<(), String> {
    let content = noise(0, SIZE / 2);
    Workload::job(&site, 1).run(|rank| rank.write(at(0, content.len()), &content));
    let recorder = Recorder::new(site.root.path(), ignored);
    let workload = Workload { site, history: Mutex::new(History::new(content)), recorder };
    let (site, root) = (&workload.site, workload.site.root.path());
    with_storage(root, workload.recorder.clone(), || {
        opens.iter().zip(1..).for_each(|(&open, seed)| workload.run(open, seed));
    });
    let (recording, history) = (workload.recorder.finish(), workload.history.lock().unwrap());
    let moments = recording.moments();
    assert!(moments.len() > 3, "the syncs were not seen");
    println!("{} moments, {} losses of power", moments.len(), moments.len() * cuts);
    for (moment, cut) in moments.iter().flat_map(|&moment| (0..cuts).map(move |cut| (moment, cut)))
    {
        let mut random = Rng::with_seed((moment * 1000 + cut) as u64);
        let Progress { synced, begun } = recording.cut_power(root, moment, &mut random);
        // What one recovery has let go of, the next must not need.
        for way in [cut, cut + 1] {
            recover(site, way)
                .and_then(|found| history.allows(&found, synced, begun))
                .map_err(|problem| format!("moment {moment}, cut {cut}, way {way}: {problem}"))?;
        }
    }
    Ok(())
}

pub fn placed_site() -> Site {
    let site = Site::new(2);
    let plan = site.root.path().join("plan");
    let regions = "[{ start = 0, disk_stripe = '8K', flash_stripe = '20K' }]";
    std::fs::write(&plan, format!("version = 1\ndisks = 1\nflash = 2\nregions = {regions}"))
        .unwrap();
    site.job("f", 1).set("layout", plan.to_str().unwrap()).run(|_| {});
    site
}

macro_rules! power_fails {
    ($($name:ident: $site:expr, $opens:expr;)*) => {
        $(#[test]
        fn $name() {
            survive($site, $opens, 6, None).unwrap();
        })*

        #[test]
        #[ignore = "slow"]
        fn in_a_hundred_ways_at_each_moment() {
            $(survive($site, $opens, 100, None).unwrap();)*
        }
    };
}

power_fails! {
    under_the_default_drain: Site::new(2),
        &[(&[], OVERWRITES), (&[], &[Resize(100_001), Write(3), Sync])];
    under_a_lazy_drain_and_the_recovery_after_it: Site::new(2),
        &[(&[LAZY], OVERWRITES), (&[], &[])];
    while_lazy_jobs_take_over_from_each_other: Site::new(1),
        &[(&[LAZY], &[Write(6)]), (&[LAZY], OVERWRITES), (&[("ssd_dirs", "none")], &[Write(2), Sync])];
    while_the_home_is_written_behind_undrained_data: Site::new(1),
        &[(&[LAZY], &[Write(8)]), (&[LAZY, ("admit", "none")], OVERWRITES)];
    while_full_flash_is_drained_and_reused: Site::new(2),
        &[(&[LAZY, ("ssd_capacity", "200K"), ("memory", "64K")], &[Write(6), Sync, Write(12), Sync, Write(12)])];
    while_undrained_data_is_cut_and_sent_home: Site::new(1),
        &[(&[LAZY], &[Write(8), Sync, Resize(100_001), Write(3), Sync, Settle, Write(3), Sync, Resize(0), Write(2)])];
    under_a_drain_in_the_background: Site::new(2),
        &[(&[BACKGROUND], OVERWRITES), (&[BACKGROUND], &[Write(3), Sync, Resize(100_001), Write(3)])];
    while_lazy_jobs_on_two_hosts_take_over_from_each_other: Site::new(1),
        &[(&[LAZY, TWO_HOSTS], &[Write(6), Sync, Write(3)]), (&[LAZY, TWO_HOSTS], &[Write(4)]), (&[], &[])];
    under_a_placed_file: placed_site(),
        &[(&[], OVERWRITES), (&[], &[Write(1), Sync, Resize(100_001), Write(3), Sync])];
}

#[test]
fn the_simulation_notices_each_sync_that_is_left_out() {
    for ignored in ["/f", ".log", ".journal", ".json.new", "/home"] {
        let outcome =
            survive(Site::new(1), &[(&[LAZY], OVERWRITES), (&[], &[])], 12, Some(ignored));
        assert!(outcome.is_err(), "nothing was lost without the syncs of {ignored}");
    }
}
