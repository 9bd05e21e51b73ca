//! A network whose processes are threads, so that the driver can be tested without MPI.

use std::sync::{Arc, Condvar, Mutex};

use super::{Address, Buffer, Network, Tag, Transfer};

#[derive(Default)]
struct Inbox {
    messages: Mutex<Vec<(Address, Tag, Buffer)>>,
    arrival: Condvar,
}

pub struct ThreadNetwork {
    inboxes: Arc<[Inbox]>,
    address: Address,
}

impl ThreadNetwork {
    /// One end for each of `size` processes.
    pub fn connect(size: usize) -> Vec<ThreadNetwork> {
        let inboxes: Arc<[Inbox]> = (0..size).map(|_| Inbox::default()).collect();
        let end = |address| ThreadNetwork { inboxes: inboxes.clone(), address };
        (0..size as Address).map(end).collect()
    }
}

struct Sent;

impl Transfer for Sent {
    fn is_done(&mut self) -> bool {
        true
    }

    fn finish(self: Box<Self>) -> Buffer {
        Buffer::default()
    }
}

struct Receiving {
    inboxes: Arc<[Inbox]>,
    own: usize,
    wanted: (Address, Tag),
    room: usize,
}

impl Receiving {
    fn find(&self, messages: &[(Address, Tag, Buffer)]) -> Option<usize> {
        messages.iter().position(|&(from, tag, _)| (from, tag) == self.wanted)
    }
}

impl Transfer for Receiving {
    fn is_done(&mut self) -> bool {
        self.find(&self.inboxes[self.own].messages.lock().unwrap()).is_some()
    }

    fn finish(self: Box<Self>) -> Buffer {
        let Inbox { messages, arrival } = &self.inboxes[self.own];
        let is_missing = |messages: &mut Vec<_>| self.find(messages).is_none();
        let mut messages = arrival.wait_while(messages.lock().unwrap(), is_missing).unwrap();
        let index = self.find(&messages).expect("it has arrived");
        let (.., message) = messages.remove(index);
        assert!(message.len() <= self.room, "a message is longer than its receiver expects");
        message
    }
}

impl Network for ThreadNetwork {
    fn identity(&self) -> u32 {
        1
    }

    fn address(&self) -> Address {
        self.address
    }

    fn start_send(&self, to: Address, tag: Tag, message: Buffer) -> Box<dyn Transfer> {
        let inbox = &self.inboxes[to as usize];
        inbox.messages.lock().unwrap().push((self.address, tag, message));
        inbox.arrival.notify_all();
        Box::new(Sent)
    }

    fn start_receive(&self, from: Address, tag: Tag, room: usize) -> Box<dyn Transfer> {
        let (inboxes, own) = (self.inboxes.clone(), self.address as usize);
        Box::new(Receiving { inboxes, own, wanted: (from, tag), room })
    }

    fn try_receive(&self, tag: Tag) -> Option<(Address, Buffer)> {
        let mut messages = self.inboxes[self.address as usize].messages.lock().unwrap();
        let index = messages.iter().position(|message| message.1 == tag)?;
        let (from, _, message) = messages.remove(index);
        Some((from, message))
    }
}
