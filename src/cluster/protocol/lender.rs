//! An owner's record of the bytes that it has lent.

use std::collections::BTreeMap;

use rangemap::RangeMap;

use super::Effects;
use crate::cluster::message::{LoanId, Notice};
use crate::extent::Extent;

struct Loan {
    extents: Vec<Extent>,
    /// Whether it was already out at the last tick.
    is_old: bool,
    recalled: bool,
}

impl Loan {
    fn recall(&mut self, id: LoanId, effects: &mut impl Effects) {
        if !std::mem::replace(&mut self.recalled, true) {
            effects.notify(id.node, Notice::Recall(id));
        }
    }
}

#[derive(Default)]
pub struct Lender {
    loans: BTreeMap<LoanId, Loan>,
    lent: RangeMap<u64, LoanId>,
}

impl Lender {
    pub fn is_empty(&self) -> bool {
        self.loans.is_empty()
    }

    pub fn has_lent(&self, extent: Extent) -> bool {
        self.lent.overlaps(&extent.range())
    }

    /// Lends those of `extents` that nobody else has, and returns them. If none, there is no loan.
    pub fn lend(&mut self, id: LoanId, mut extents: Vec<Extent>) -> Vec<Extent> {
        extents.retain(|&extent| !self.has_lent(extent));
        if !extents.is_empty() {
            self.lent.extend(extents.iter().map(|extent| (extent.range(), id)));
            self.loans
                .insert(id, Loan { extents: extents.clone(), is_old: false, recalled: false });
        }
        extents
    }

    /// Recalls the loans that overlap `extents`, and returns whether there are any.
    pub fn recall(&mut self, extents: &[Extent], effects: &mut impl Effects) -> bool {
        let mut any = false;
        for (_, &id) in extents.iter().flat_map(|extent| self.lent.overlapping(extent.range())) {
            self.loans.get_mut(&id).expect("lent bytes have a loan").recall(id, effects);
            any = true;
        }
        any
    }

    pub fn tick(&mut self, effects: &mut impl Effects) {
        for (&id, loan) in &mut self.loans {
            if std::mem::replace(&mut loan.is_old, true) {
                loan.recall(id, effects);
            }
        }
    }

    /// Returns what was lent.
    pub fn end(&mut self, id: LoanId) -> Vec<Extent> {
        let loan = self.loans.remove(&id).expect("a loan is repaid once");
        loan.extents.iter().for_each(|extent| self.lent.remove(extent.range()));
        loan.extents
    }
}
