//! PnetCDF reads a file's first bytes with plain `read()` before it opens the file through MPI.
//! So those go home even if all else stays.

use super::mover::Mover;
use crate::span::Piece;
use crate::store::{Home, Unstored};

const NETCDF: &[u8] = b"CDF";
const LEN: usize = 8;

impl Mover {
    /// Does nothing unless this node holds the start of a netCDF file.
    pub(super) fn send_signature(&mut self) -> Result<(), Unstored> {
        let (pipeline, mut bytes) = (self.pipeline().clone(), [0; LEN]);
        let piece = Piece::new(0, &mut bytes);
        let mut missing = pipeline.stage.read(&[piece]);
        let is_on_flash = self.tier.as_ref().is_some_and(|it| it.has_undrained_in(piece.extent()));
        if is_on_flash && !missing.is_empty() {
            // The drain reports what is wrong with flash.
            missing = pipeline.store.flash.read(&missing).unwrap_or(missing);
        }
        if !(missing.is_empty() && bytes.starts_with(NETCDF)) {
            return Ok(());
        }
        self.write_home_by(&[Piece::new(0, &mut bytes)], Home::write_back)
    }
}
