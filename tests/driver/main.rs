//! The driver below the C boundary, with threads as ranks and real files and LMDB.

mod atomic;
mod cache;
mod collective;
mod doctor;
mod flash;
mod gaps;
mod identity;
mod lazy;
mod lazy_nodes;
mod lift;
mod memory_budget;
mod nodes;
mod outboxes;
mod outside;
mod placed;
mod read_back;
mod released;
mod restraint;
mod site;
mod tool;
