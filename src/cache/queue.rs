//! Frames that wait to be loaded, in shared memory. First in, first out, except that a frame may
//! be put right behind its neighbour in the file, which saves the disks a seek.

use bytemuck::{Pod, Zeroable};

use crate::error::Result;
use crate::shm::{Arena, FrameId, Table};

/// A link is a frame plus one. Zero is none.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Ends {
    first: u32,
    last: u32,
    len: u32,
}

pub struct Queue {
    ends: Table<Ends>,
    /// Each queued frame's successor. The last one links to itself.
    next: Table<u32>,
}

impl Queue {
    pub fn new(arena: &mut Arena, frames: usize) -> Result<Queue> {
        Ok(Queue { ends: arena.table(1)?, next: arena.table(frames)? })
    }

    pub fn len(&self) -> usize {
        self.ends[0].len as usize
    }

    /// Adds `frame` behind `neighbour` if that is queued, and at the end if not.
    pub fn push(&mut self, frame: FrameId, neighbour: Option<FrameId>) {
        let (ends, link) = (&mut self.ends[0], frame as u32 + 1);
        let last = (ends.last as usize).checked_sub(1);
        match neighbour.filter(|&neighbour| self.next[neighbour] != 0).or(last) {
            None => (ends.first, ends.last, self.next[frame]) = (link, link, link),
            Some(before) if Some(before) == last => {
                (self.next[before], ends.last, self.next[frame]) = (link, link, link);
            }
            Some(before) => self.next[frame] = std::mem::replace(&mut self.next[before], link),
        }
        ends.len += 1;
    }

    pub fn pop_if(&mut self, wanted: impl FnOnce(FrameId) -> bool) -> Option<FrameId> {
        let ends = &mut self.ends[0];
        let frame = (ends.first as usize).checked_sub(1).filter(|&frame| wanted(frame))?;
        ends.first = std::mem::take(&mut self.next[frame]);
        ends.len -= 1;
        if ends.len == 0 {
            *ends = Ends::zeroed();
        }
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_follows_its_neighbour_only_while_that_is_queued() {
        let mut queue = Queue::new(&mut Arena::create().unwrap(), 8).unwrap();
        for (frame, neighbour) in [(0, None), (4, Some(3)), (1, Some(0)), (5, Some(4))] {
            queue.push(frame, neighbour);
        }
        assert_eq!((queue.pop_if(|_| false), queue.pop_if(|_| true)), (None, Some(0)));
        queue.push(7, Some(0));
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| queue.pop_if(|_| true))), [1, 4, 5, 7]);
        queue.push(2, Some(1));
        assert_eq!((queue.len(), queue.pop_if(|_| true)), (1, Some(2)));
    }
}
