//! The interposer on Debian's Open MPI and Debian's MPICH. ROMIO's programs and the concurrent model
//! test run through it from their own modules.

/// Each row makes a module with a test for each MPI, which is passed to the row's function.
macro_rules! on_each_mpi {
    ($($(#[$slow:meta])? $module:ident: $check:expr;)*) => {$(
        mod $module {
            use super::*;

            const CHECK: fn(&Mpi) = $check;

            #[test]
            $(#[$slow])?
            fn on_open_mpi() {
                CHECK(&Mpi::debian("openmpi"));
            }

            #[test]
            $(#[$slow])?
            fn on_mpich() {
                CHECK(&Mpi::debian("mpich"));
            }
        }
    )*};
}

mod calls;
mod choice;
mod clients;
mod loading;
