//! Records every state that a directory tree passes through, and rebuilds what a loss of power
//! could leave of it.
//!
//! Only a sync makes anything durable: a file's for its bytes, size and time, and a directory's for
//! its names. Each name, size, time and 512-byte sector otherwise comes back, by itself, as it was
//! at any moment since. So writes are dropped, torn and reordered, also between files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use fastrand::Rng;

use crate::calls::{Call, Perform, Storage, unobserved};

const SECTOR: usize = 512;

type Inode = u64;

#[derive(PartialEq)]
struct Version {
    bytes: Vec<u8>,
    modified: SystemTime,
}

/// How far the workload has come, in steps of its history.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub synced: usize,
    pub begun: usize,
}

#[derive(Default)]
struct State {
    names: BTreeMap<PathBuf, Inode>,
    files: BTreeMap<Inode, Arc<Version>>,
    /// The file or directory that is being synced. That has taken effect by the next state.
    syncing: Option<Inode>,
    progress: Progress,
}

#[derive(Default)]
pub struct Recording {
    states: Vec<State>,
    /// Every file that was seen is kept open, so that no other gets its inode.
    files: BTreeMap<Inode, File>,
    progress: Progress,
}

pub struct Recorder {
    root: PathBuf,
    /// Syncs of files whose names end in this do nothing.
    ignored: Option<&'static str>,
    recording: Mutex<Recording>,
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

impl Recorder {
    /// What is under `root` now counts as durable.
    pub fn new(root: &Path, ignored: Option<&'static str>) -> Arc<Recorder> {
        let mut recording = Recording::default();
        let root = root.canonicalize().unwrap();
        recording.note(&root, None);
        Arc::new(Recorder { root, ignored, recording: Mutex::new(recording) })
    }

    pub fn advance(&self, change: impl FnOnce(&mut Progress)) {
        let mut recording = self.recording.lock().unwrap();
        change(&mut recording.progress);
        unobserved(|_| recording.note(&self.root, None));
    }

    pub fn finish(&self) -> Recording {
        self.advance(|_| {});
        std::mem::take(&mut self.recording.lock().unwrap())
    }
}

impl Storage for Recorder {
    fn serve(&self, call: Call, path: &Path, perform: Perform<'_>) -> isize {
        if call == Call::Read {
            return perform(usize::MAX);
        }
        let mut recording = self.recording.lock().unwrap();
        let heeded = self.ignored.is_none_or(|suffix| !path.to_str().unwrap().ends_with(suffix));
        let syncing = path.metadata().ok().filter(|_| call == Call::Sync && heeded);
        recording.note(&self.root, syncing.map(|metadata| metadata.ino()));
        perform(usize::MAX)
    }
}

/// Mostly the oldest or the newest, as the faults worth finding mix those two.
fn choose<'a, T>(random: &mut Rng, choices: &'a [T]) -> &'a T {
    let index = [0, 0, usize::MAX, usize::MAX, random.usize(..choices.len())][random.usize(..5)];
    &choices[index.min(choices.len() - 1)]
}

impl Recording {
    fn note(&mut self, root: &Path, syncing: Option<Inode>) {
        let mut state = State { syncing, progress: self.progress, ..State::default() };
        for path in files_under(root) {
            let inode = path.metadata().unwrap().ino();
            let file = self.files.entry(inode).or_insert_with(|| File::open(&path).unwrap());
            let metadata = file.metadata().unwrap();
            let mut bytes = vec![0; metadata.len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            let version = Version { bytes, modified: metadata.modified().unwrap() };
            let before = self.states.last().and_then(|state| state.files.get(&inode));
            let unchanged = before.filter(|before| ***before == version).cloned();
            state.files.insert(inode, unchanged.unwrap_or_else(|| Arc::new(version)));
            state.names.insert(path, inode);
        }
        self.states.push(state);
    }

    /// The moments during each sync, after each of the program's, and at the end.
    pub fn moments(&self) -> Vec<usize> {
        let counts = |&moment: &usize| {
            let [before, state] = [&self.states[moment - 1], &self.states[moment]];
            state.syncing.is_some()
                || state.progress.synced > before.progress.synced
                || moment + 1 == self.states.len()
        };
        (1..self.states.len()).filter(counts).collect()
    }

    /// The states that `inode` may come back in, and whether it was ever synced.
    fn since_sync(&self, inode: Inode, moment: usize) -> (&[State], bool) {
        let synced = self.states[..moment].iter().rposition(|state| state.syncing == Some(inode));
        let was_there = self.states[0].files.contains_key(&inode);
        (&self.states[synced.unwrap_or(0)..=moment], synced.is_some() || was_there)
    }

    fn remains_of(&self, inode: Inode, moment: usize, random: &mut Rng) -> Version {
        let (states, was_synced) = self.since_sync(inode, moment);
        let mut versions: Vec<&Version> =
            states.iter().filter_map(|state| state.files.get(&inode)).map(|file| &**file).collect();
        versions.dedup_by(|a, b| std::ptr::eq(*a, *b));
        let empty = Version { bytes: Vec::new(), modified: versions[0].modified };
        versions.splice(..0, (!was_synced).then_some(&empty));
        let mut bytes = choose(random, &versions).bytes.clone();
        if random.bool() {
            for (start, sector) in (0..).step_by(SECTOR).zip(bytes.chunks_mut(SECTOR)) {
                let source = choose(random, &versions).bytes.get(start..).unwrap_or_default();
                let len = source.len().min(sector.len());
                sector[..len].copy_from_slice(&source[..len]);
                sector[len..].fill(0);
            }
        }
        Version { bytes, modified: choose(random, &versions).modified }
    }

    /// Leaves `root` as a loss of power at `moment` might. A file that was there at the start
    /// keeps its inode.
    pub fn cut_power(&self, root: &Path, moment: usize, random: &mut Rng) -> Progress {
        let lasting = &self.states[0].names;
        for path in files_under(&root.canonicalize().unwrap()) {
            if !lasting.contains_key(&path) {
                fs::remove_file(path).unwrap();
            }
        }
        let states = self.states[..=moment].iter();
        for path in states.flat_map(|state| state.names.keys()).collect::<BTreeSet<_>>() {
            let directory = path.parent().unwrap().metadata().unwrap().ino();
            let state = choose(random, self.since_sync(directory, moment).0);
            if let Some(&inode) = state.names.get(path) {
                let Version { bytes, modified } = self.remains_of(inode, moment, random);
                let file = File::create(path).unwrap();
                file.write_all_at(&bytes, 0).and_then(|()| file.set_modified(modified)).unwrap();
            }
        }
        self.states[moment].progress
    }
}
