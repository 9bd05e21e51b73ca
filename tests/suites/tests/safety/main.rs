//! Crashes, failing devices, limits and other users, through the real MPICH.

mod background;
mod batch;
mod containers;
mod damage;
mod endings;
mod faults;
#[path = "../../../history/mod.rs"]
mod history;
mod identity;
mod kills;
mod leaks;
mod limits;
mod names;
mod own_flash;
mod privacy;
mod script;
