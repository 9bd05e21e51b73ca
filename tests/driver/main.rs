//! The driver below the C boundary, with threads as ranks and real files and LMDB.

mod cache;
mod collective;
mod doctor;
mod flash;
mod identity;
mod lazy;
mod lift;
mod memory_budget;
mod nodes;
mod outboxes;
mod outside;
mod placed;
mod released;
mod site;
mod tool;
