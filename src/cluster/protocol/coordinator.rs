//! Has every node run a task. All who ask while one run is under way share the next, so a sync by
//! every rank costs each node a few messages, however large the job is.

use super::Effects;
use crate::cluster::message::{Notice, Report, Task};
use crate::comm::NodeId;

#[derive(Default)]
struct Runs {
    /// Who asked for the run that is under way, if one is.
    askers: Vec<NodeId>,
    missing: usize,
    report: Report,
    next_askers: Vec<NodeId>,
}

pub struct Coordinator {
    nodes: usize,
    runs: [Runs; Task::ALL.len()],
}

impl Coordinator {
    pub fn new(nodes: usize) -> Coordinator {
        Coordinator { nodes, runs: Default::default() }
    }

    pub fn ask(&mut self, task: Task, asker: NodeId, effects: &mut impl Effects) {
        self.runs[task as usize].next_askers.push(asker);
        self.start_next(task, effects);
    }

    pub fn ran(&mut self, task: Task, report: Report, effects: &mut impl Effects) {
        let runs = &mut self.runs[task as usize];
        runs.report = std::mem::take(&mut runs.report).and(report);
        runs.missing -= 1;
        if runs.missing == 0 {
            let report = std::mem::take(&mut runs.report);
            for asker in runs.askers.drain(..) {
                effects.notify(asker, Notice::Finished(task, report.clone()));
            }
            self.start_next(task, effects);
        }
    }

    fn start_next(&mut self, task: Task, effects: &mut impl Effects) {
        let runs = &mut self.runs[task as usize];
        if runs.askers.is_empty() && !runs.next_askers.is_empty() {
            (runs.askers, runs.missing) = (std::mem::take(&mut runs.next_askers), self.nodes);
            (0..self.nodes).for_each(|node| effects.notify(node, Notice::Run(task)));
        }
    }
}
