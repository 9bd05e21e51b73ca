//! Round-robin striping. A disk stores its stripes of a file end to end, so any range of the
//! file is one range on each disk.

pub struct Striping {
    pub stripe: u64,
    pub disks: u64,
}

impl Striping {
    /// How many of the file's first `end` bytes lie on `disk`.
    pub fn held_below(&self, disk: u64, end: u64) -> u64 {
        let round = self.stripe * self.disks;
        let in_last_round = (end % round).saturating_sub(disk * self.stripe);
        end / round * self.stripe + in_last_round.min(self.stripe)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_agree_with_a_byte_by_byte_count() {
        let (stripe, disks) = (5, 3);
        for disk in 0..disks {
            for end in 0..50 {
                let counted = (0..end).filter(|byte| byte / stripe % disks == disk).count();
                let computed = Striping { stripe, disks }.held_below(disk, end);
                assert_eq!(computed, counted as u64, "disk {disk}, end {end}");
            }
        }
    }
}
