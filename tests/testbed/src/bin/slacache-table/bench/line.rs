//! One line of the table: its figures, its verdict, and how it is printed.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use slacache_testbed::Figures;

use crate::{
    rows::{Row, Target},
    spread::Spread,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reached {
    Nothing,
    Floor,
    Aim,
}

/// What the driver is compared with, beside plain `ufs:`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rival {
    Hinted(&'static str),
    Ompio,
    BurstBuffer,
    /// The driver itself, with the same stripe on every server.
    Fixed,
}

impl fmt::Display for Rival {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Rival::Hinted(_) => "ufs: with its best hints",
            Rival::Ompio => "Open MPI's OMPIO",
            Rival::BurstBuffer => "PnetCDF's burst buffer",
            Rival::Fixed => "Fixed 64K stripes",
        })
    }
}

/// One run of each side, in MB/s.
pub struct Round {
    pub ufs: f64,
    pub driver: f64,
    pub driver_seconds: f64,
    pub flash_share: Option<f64>,
    pub rivals: Vec<(Rival, f64)>,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    hints: Option<String>,
    mb_per_second: Spread,
    /// To `ufs:`.
    pub ratio: Spread,
    /// The driver's ratio to this peer.
    pub driver_ahead: Spread,
}

#[derive(Serialize, Deserialize)]
pub struct Line {
    pub row: u8,
    pub title: String,
    arguments: String,
    settings: BTreeMap<String, String>,
    pub on: String,
    ranks: u32,
    ufs_mb_per_second: Spread,
    driver_mb_per_second: Spread,
    driver_seconds: Spread,
    pub ratio: Spread,
    /// What the emulated devices allow, where they are what bounds the row.
    limit_mb_per_second: Option<f64>,
    flash_share: Option<Spread>,
    pub peers: Vec<Peer>,
    floor: f64,
    aim: f64,
    pub reached: Reached,
}

fn peer(rival: Rival, rounds: &[Round]) -> Option<Peer> {
    let spread = |figure: fn(&Round, f64) -> f64| {
        let of_round = |round: &Round| {
            let (_, speed) = round.rivals.iter().find(|(other, _)| *other == rival)?;
            Some(figure(round, *speed))
        };
        Spread::of(rounds.iter().filter_map(of_round))
    };
    Some(Peer {
        name: rival.to_string(),
        hints: if let Rival::Hinted(hints) = rival { Some(hints.into()) } else { None },
        mb_per_second: spread(|_, speed| speed)?,
        ratio: spread(|round, speed| speed / round.ufs)?,
        driver_ahead: spread(|round, speed| round.driver / speed)?,
    })
}

/// `flash_share` and `over_fixed` count only where the row asks for them.
fn judge(row: &Row, target: &Target, ratio: f64, flash_share: f64, over_fixed: f64) -> Reached {
    let qualifies = row.flash_share_below.is_none_or(|limit| flash_share < limit)
        && row.over_fixed.is_none_or(|least| over_fixed >= least);
    if !qualifies || ratio < target.floor {
        Reached::Nothing
    } else if ratio < target.aim {
        Reached::Floor
    } else {
        Reached::Aim
    }
}

pub fn print_heading(driver: &str) {
    println!(
        "\n #  {:<33} {:<8} Ranks {:>7} {:>9} {:>7} {:<13} Limit Floor   Aim  Reached",
        "Workload",
        "On",
        "ufs:",
        format!("{driver}:"),
        "Ratio",
        "(range)"
    );
}

fn ratio_and_range(ratio: Spread) -> String {
    format!("{:>6.2}× {:<13}", ratio.median, format!("({:.2}-{:.2})", ratio.least, ratio.most))
}

impl Line {
    /// There is at least one round. Each run is compared with its neighbours in time, which met
    /// the same load on the machine.
    pub fn new(row: &Row, target: &Target, on: &str, figures: &Figures, rounds: &[Round]) -> Line {
        let spread =
            |figure: fn(&Round) -> f64| Spread::of(rounds.iter().map(figure)).expect("a round");
        let ratio = spread(|round| round.driver / round.ufs);
        let flash_share = Spread::of(rounds.iter().filter_map(|round| round.flash_share));
        let over_fixed = peer(Rival::Fixed, rounds).map_or(0.0, |fixed| fixed.driver_ahead.median);
        let share = flash_share.map_or(f64::INFINITY, |share| share.median);
        Line {
            row: row.number,
            title: target.title.into(),
            arguments: row.workload.arguments.into(),
            settings: row.workload.settings.iter().map(|&(a, b)| (a.into(), b.into())).collect(),
            on: on.into(),
            ranks: row.workload.ranks,
            ufs_mb_per_second: spread(|round| round.ufs),
            driver_mb_per_second: spread(|round| round.driver),
            driver_seconds: spread(|round| round.driver_seconds),
            ratio,
            limit_mb_per_second: target.limit.mb_per_second(figures),
            flash_share,
            peers: rounds[0].rivals.iter().filter_map(|&(rival, _)| peer(rival, rounds)).collect(),
            floor: target.floor,
            aim: target.aim,
            reached: judge(row, target, ratio.median, share, over_fixed),
        }
    }

    fn share_of_limit(&self, speed: Spread) -> String {
        let share = |limit| format!("{:.0}%", 100.0 * speed.median / limit);
        self.limit_mb_per_second.map_or_else(String::new, share)
    }

    pub fn print(&self, row: &Row) {
        let reached = match self.reached {
            Reached::Nothing => "NO",
            Reached::Floor => "floor",
            Reached::Aim => "aim",
        };
        println!(
            "{:>2}  {:<33} {:<8} {:>5} {:>7.1} {:>9.1} {} {:>5} {:>4}× {:>4}×  {reached}",
            self.row,
            self.title,
            self.on,
            self.ranks,
            self.ufs_mb_per_second.median,
            self.driver_mb_per_second.median,
            ratio_and_range(self.ratio),
            self.share_of_limit(self.driver_mb_per_second),
            self.floor,
            self.aim,
        );
        if let (Some(limit), Some(share)) = (row.flash_share_below, self.flash_share) {
            let (share, limit) = (100.0 * share.median, 100.0 * limit);
            println!(
                "      with {share:.1}% of the bytes on flash; the floor needs under {limit:.0}%"
            );
        }
        for peer in &self.peers {
            let mut remark = format!("the driver has {:.2}× that", peer.driver_ahead.median);
            if let Some(least) = row.over_fixed.filter(|_| peer.name == Rival::Fixed.to_string()) {
                remark += &format!("; the floor needs {least}×");
            }
            remark.extend(peer.hints.iter().map(|hints| format!("; {hints}")));
            println!(
                "      {:<54} {:>9.1} {} {:>5}  {remark}",
                peer.name,
                peer.mb_per_second.median,
                ratio_and_range(peer.ratio),
                self.share_of_limit(peer.mb_per_second),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::BENCH;

    fn reached(number: u8, ratio: f64, flash_share: f64, over_fixed: f64) -> Reached {
        let row = BENCH.iter().find(|row| row.number == number).unwrap();
        let round = Round {
            ufs: 1.0,
            driver: ratio,
            driver_seconds: 1.0,
            flash_share: Some(flash_share),
            rivals: vec![(Rival::Ompio, 100.0), (Rival::Fixed, ratio / over_fixed)],
        };
        Line::new(row, &row.targets[0], "emulated", &Figures::default(), &[round]).reached
    }

    #[test]
    fn a_row_is_judged_by_its_ratio_and_by_its_limit_on_flash() {
        assert_eq!(reached(9, 0.94, 0.0, 1.0), Reached::Nothing);
        assert_eq!(reached(9, 0.95, 0.04, 1.0), Reached::Floor);
        assert_eq!(reached(9, 1.15, 0.04, 1.0), Reached::Aim);
        assert_eq!(reached(9, 1.15, 0.05, 1.0), Reached::Nothing);
    }

    #[test]
    fn a_planned_layout_must_also_beat_the_fixed_one() {
        assert_eq!(reached(12, 3.0, 1.0, 1.4), Reached::Nothing);
        assert_eq!(reached(12, 3.0, 1.0, 1.6), Reached::Aim);
    }
}
