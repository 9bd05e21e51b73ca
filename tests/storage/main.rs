//! The driver on storage that misbehaves. This executable replaces the C library's file calls, so
//! it is apart from the other tests.

mod background;
mod calls;
#[path = "../history/mod.rs"]
mod history;
mod parts;
mod power;
mod recording;
#[allow(dead_code, reason = "shared with the driver's other tests")]
#[path = "../driver/site.rs"]
mod site;
mod syscall_faults;
mod write_back;
