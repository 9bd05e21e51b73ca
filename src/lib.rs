//! slacache: an MPI-IO driver for ROMIO.
