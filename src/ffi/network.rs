//! The service's messages, over MPI.

use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock};

use super::comm::{check, count};
use super::shim::{self, shim_arrival, shim_request};
use crate::comm::{Address, Buffer, Network, Tag, Transfer};
use crate::service::Service;
use crate::settings::{Sources, Switch};

/// This process's, if MPI lets several threads call it.
pub fn service() -> Option<Arc<Service>> {
    static SERVICE: LazyLock<Option<Arc<Service>>> = LazyLock::new(|| {
        let (mut identity, mut address) = (0, 0);
        // SAFETY: it only fills in the two numbers.
        let exists = unsafe { shim::shim_network(&raw mut identity, &raw mut address) };
        exists.then(|| Service::new(Box::new(MpiNetwork { identity, address })))
    });
    SERVICE.clone()
}

/// For `MPI_Init`. A bad setting is left for the first open to report.
#[unsafe(no_mangle)]
extern "C" fn slacache_wants_service() -> bool {
    let resolved = std::panic::catch_unwind(|| Sources::from_environment(Vec::new()).resolve());
    !matches!(resolved, Ok(Ok((settings, _))) if settings.service == Switch::Off)
}

struct MpiNetwork {
    identity: u32,
    address: Address,
}

struct MpiTransfer {
    /// `None` once it is done.
    request: Option<shim_request>,
    buffer: Buffer,
    receives: bool,
}

impl MpiTransfer {
    fn complete(&mut self, wait: bool) -> bool {
        let Some(request) = self.request else { return true };
        let (mut done, mut len) = (false, self.buffer.len() as c_int);
        let received = if self.receives { &raw mut len } else { null_mut() };
        // SAFETY: the request is under way, and only this transfer has it.
        check(unsafe { shim::shim_complete(request, wait, &raw mut done, received) });
        if done {
            self.request = None;
            self.buffer.truncate(len as usize);
        }
        done
    }
}

impl Transfer for MpiTransfer {
    fn is_done(&mut self) -> bool {
        self.complete(false)
    }

    fn finish(mut self: Box<Self>) -> Buffer {
        self.complete(true);
        std::mem::take(&mut self.buffer)
    }
}

impl Drop for MpiTransfer {
    fn drop(&mut self) {
        if self.request.is_some() {
            // Only a panic gets here, and MPI may still use the bytes.
            std::mem::forget(std::mem::take(&mut self.buffer));
        }
    }
}

impl Network for MpiNetwork {
    fn identity(&self) -> u32 {
        self.identity
    }

    fn address(&self) -> Address {
        self.address
    }

    fn start_send(&self, to: Address, tag: Tag, buffer: Buffer) -> Box<dyn Transfer> {
        let (bytes, mut request) = (buffer.as_ptr().cast(), 0);
        // SAFETY: the count is the buffer's, and the transfer keeps that until it is done.
        check(unsafe {
            shim::shim_start_send(to as c_int, tag.into(), bytes, count(&buffer), &raw mut request)
        });
        Box::new(MpiTransfer { request: Some(request), buffer, receives: false })
    }

    fn start_receive(&self, from: Address, tag: Tag, room: usize) -> Box<dyn Transfer> {
        let (mut buffer, mut request) = (Buffer::new(room), 0);
        let (room, bytes) = (count(&buffer), buffer.as_mut_ptr().cast());
        // SAFETY: as for a send.
        check(unsafe {
            shim::shim_start_receive(from as c_int, tag.into(), bytes, room, &raw mut request)
        });
        Box::new(MpiTransfer { request: Some(request), buffer, receives: true })
    }

    fn try_receive(&self, tag: Tag) -> Option<(Address, Buffer)> {
        let mut arrival = shim_arrival { found: false, from: 0, count: 0, message: 0 };
        // SAFETY: the message that the probe finds is received once, into a buffer of its size.
        unsafe {
            check(shim::shim_probe(tag.into(), &raw mut arrival));
            let mut buffer = arrival.found.then(|| Buffer::new(arrival.count as usize))?;
            check(shim::shim_receive(&raw const arrival, buffer.as_mut_ptr().cast()));
            Some((arrival.from as Address, buffer))
        }
    }
}
