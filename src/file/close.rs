//! The end of a file's use: close, its report, and delete.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::File;
use crate::clock::Moment;
use crate::comm::Reduction;
use crate::error::{Context, Result};
use crate::settings::{Settings, Sources};
use crate::stats::Summary;
use crate::store::flash::Part;
use crate::store::{flash, placed};

impl File {
    /// For every rank that is about to close, or for none. They must then meet in a barrier.
    pub fn leave(&mut self) {
        self.sibling_link = None;
        self.timed(|| self.background.leave());
        self.has_left = true;
    }

    /// Collective.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    /// As `close`, and then deletes the file that was opened, whatever it is called by now.
    pub fn close_and_delete(mut self) -> Result<()> {
        let closed = self.finish();
        let path = (self.comm().rank() == 0).then(|| self.pipeline.store.home.present_path());
        let deleted = path.flatten().map_or(Ok(()), |path| delete_with(&path, &self.settings));
        closed.and(self.team.agree(deleted))
    }

    fn finish(&mut self) -> Result<()> {
        if !self.has_left {
            self.leave();
            self.team.barrier();
        }
        let start = Moment::now();
        // No helper may still be reading through the tier that the leader closes.
        self.background.stop();
        self.membership = None;
        if self.team.node.is_leader() {
            self.cache.unlist_all_segments();
        }
        if self.worker.is_none() {
            self.pipeline.frames.leave();
        }
        let failure = self.worker.take().and_then(|worker| worker.close().err());
        drop(self.background.service().take());
        let (kept, lost) = failure.as_ref().map_or((false, false), |it| (it.kept, it.lost));
        let (store, mut moved) = (&self.pipeline.store, failure.map_or(Ok(()), |it| Err(it.error)));
        if let Some(error) =
            moved.as_mut().err().filter(|_| kept && !lost && self.cluster.is_alone())
        {
            error.message += "; the rest is kept on flash for `slacache drain`";
        }
        let mut outcome =
            self.team.agree(moved.and(store.home.flush()).and(store.home.rejections.report()));
        if let Some(error) = outcome.as_mut().err().filter(|_| !self.cluster.is_alone()) {
            self.list_parts(Part::of_node(&store.flash, kept, lost), error);
        }
        if let Some(destination) = &self.stats_destination {
            self.stats().blocked_nanos.add(start.elapsed().as_nanos() as u64);
            let summary = self.summary();
            if self.comm().rank() == 0
                && let Err(error) = report(&summary, destination)
            {
                tracing::warn!("{error}");
            }
        }
        outcome
    }

    /// Collective.
    fn summary(&self) -> Summary {
        let totals = self.stats().totals(|values| self.comm().all_reduce(values, Reduction::Sum));
        let mut blocked = [self.stats().blocked_nanos.get()];
        self.comm().all_reduce(&mut blocked, Reduction::Max);
        Summary::new(
            &self.path,
            self.comm().size(),
            self.team.node.count,
            self.flash_shape,
            totals,
            blocked[0] as f64 / 1e9,
        )
    }
}

fn is_stderr(destination: &Path) -> bool {
    destination.as_os_str().eq_ignore_ascii_case("stderr")
}

/// What the setting `stats` means now, as the program may change its directory before the close.
pub(super) fn stats_destination(settings: &Settings) -> Option<PathBuf> {
    let given = settings.stats.as_deref()?;
    let absolute = std::path::absolute(given).ok().filter(|_| !is_stderr(given));
    Some(absolute.unwrap_or_else(|| given.into()))
}

/// One write for the whole report, so that those of several jobs do not mix.
fn report(summary: &Summary, destination: &Path) -> Result<()> {
    if is_stderr(destination) {
        return std::io::stderr()
            .write_all(summary.to_string().as_bytes())
            .context("write to", destination);
    }
    let line = serde_json::to_string(summary).expect("plain data") + "\n";
    std::fs::File::options()
        .append(true)
        .create(true)
        .open(destination)
        .and_then(|mut file| file.write_all(line.as_bytes()))
        .context("append statistics to", destination)
}

/// Deletes a file, its parts if it is placed, and whatever the SSD tier holds of it.
pub fn delete(path: &Path, sources: &Sources) -> Result<()> {
    let settings = sources.resolve().map(|(settings, _)| settings).unwrap_or_default();
    crate::logging::apply(&settings.log);
    delete_with(path, &settings)
}

fn delete_with(path: &Path, settings: &Settings) -> Result<()> {
    let (doomed, parts) = (flash::Doomed::note(path), placed::Doomed::note(path));
    std::fs::remove_file(path).context("delete", path)?;
    if let Err(error) = parts.remove_parts().and(doomed.forget(settings)) {
        tracing::warn!("{error}");
    }
    Ok(())
}
