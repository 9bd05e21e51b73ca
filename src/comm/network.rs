//! Messages between any two processes of the job, from any thread.

use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use crossbeam::queue::ArrayQueue;

/// A process's number in the whole job, whichever communicator a file was opened on.
pub type Address = u32;
pub type Tag = u16;

/// From this size, the allocator would hand out fresh pages, which cost more than filling them.
const WORTH_KEEPING: usize = 64 << 10;
/// As many as one call has under way.
static SPARE: LazyLock<ArrayQueue<Vec<u8>>> = LazyLock::new(|| ArrayQueue::new(8));

/// One message's bytes. They start with any content.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Buffer {
        let mut bytes = (len >= WORTH_KEEPING).then(|| SPARE.pop()).flatten().unwrap_or_default();
        if bytes.len() < len {
            bytes = vec![0; len.next_multiple_of(len.next_power_of_two().div_ceil(4))];
        }
        Buffer { bytes, len }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() >= WORTH_KEEPING {
            let _ = SPARE.push(std::mem::take(&mut self.bytes));
        }
    }
}

/// A send or a receive that is under way. It must be finished.
pub trait Transfer: Send {
    fn is_done(&mut self) -> bool;
    /// Waits for it. A receive gives its message.
    fn finish(self: Box<Self>) -> Buffer;
}

/// A failure to send or receive ends the job.
pub trait Network: Send + Sync {
    /// The same for all processes that can reach each other, and never zero.
    fn identity(&self) -> u32;
    fn address(&self) -> Address;
    fn start_send(&self, to: Address, tag: Tag, message: Buffer) -> Box<dyn Transfer>;
    /// The message may be up to `room` bytes long.
    fn start_receive(&self, from: Address, tag: Tag, room: usize) -> Box<dyn Transfer>;
    /// A message that has arrived from anybody, and its sender.
    fn try_receive(&self, tag: Tag) -> Option<(Address, Buffer)>;
}
