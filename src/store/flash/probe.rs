//! Finds out whether the nodes of a job see the same flash under the same paths.

use std::path::PathBuf;

use crate::settings::Settings;
use crate::store::area;

/// One node's try at creating a name, the same for all, in each area. It lasts until dropped.
pub struct Probe {
    created: Vec<PathBuf>,
    /// Whether another node got there first.
    pub met_another: bool,
}

impl Probe {
    pub fn new(settings: &Settings, chance: u64) -> Probe {
        let mut probe = Probe { created: Vec::new(), met_another: false };
        for area in
            settings.flash_dirs().iter().filter_map(|directory| area::of_user(directory).ok())
        {
            let path = area.0.join(format!("probe-{chance:x}"));
            // The file server decides this, where a look-up might be answered from a cache.
            match area::private_file().create_new(true).open(&path) {
                Ok(_) => probe.created.push(path),
                Err(_) if probe.created.contains(&path) => {}
                // In doubt, a slot of its own does a node no harm.
                Err(_) => probe.met_another = true,
            }
        }
        probe
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.created.iter().for_each(|path| drop(area::remove(path)));
    }
}
