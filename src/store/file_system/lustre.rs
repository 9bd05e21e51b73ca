//! Lustre. A file's striping is set once, before it has objects on the servers, and each server
//! widens a node's lock over as much of its object as it can.
//!
//! The names in capitals are those of Lustre's `lustre_user.h`. The calls go through the C library,
//! where a site's tools can stand in between.

mod answer;
mod request;

use std::ffi::c_long;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::OFlags;
use rustix::ioctl::{Opcode, opcode};

use super::{Create, FileSystem, HomeLayout, StripeHints, mount};
use crate::error::Result;
use crate::logging;
use crate::store::descriptor;
use request::Request;

const LL_IOC_LOV_SETSTRIPE: Opcode = opcode::write::<c_long>(b'f', 154);
const LL_IOC_LOV_GETSTRIPE: Opcode = opcode::write::<c_long>(b'f', 155);
const LL_IOC_GETOBDCOUNT: Opcode = opcode::read::<c_long>(b'f', 168);
const O_LOV_DELAY_CREATE: OFlags = OFlags::NOCTTY.union(OFlags::ASYNC);

const LOV_USER_MAGIC_V1: u32 = 0x0bd1_0bd0;
const LOV_USER_MAGIC_V3: u32 = 0x0bd3_0bd0;
const LOV_USER_MAGIC_COMP_V1: u32 = 0x0bd6_0bd0;
const LOV_MIN_STRIPE_SIZE: u32 = 64 << 10;
const LOV_MAX_STRIPE_COUNT: u16 = 2000;
/// As a stripe count: one stripe on every server.
const LOV_ALL_STRIPES: u16 = 0xffff;
/// The counts from here up to that one ask for 32 down to 2 stripes on every server.
const LOV_ALL_STRIPES_WIDE: u16 = 0xffe0;

/// Linux's limit on an extended attribute that is read.
const LONGEST_ATTRIBUTE: usize = 64 << 10;
/// The ioctls are not told their buffer's size. A layout is stored as one extended attribute, and
/// no server has allowed those more than this.
const LONGEST_LAYOUT: usize = 1 << 20;

/// Makes one of the three calls with a buffer that starts with `argument`, and returns the buffer.
fn control(file: &File, call: Opcode, argument: &[u8], room: usize) -> io::Result<Vec<u8>> {
    loop {
        let mut buffer = vec![0; room];
        buffer[..argument.len()].copy_from_slice(argument);
        // SAFETY: each caller gives room for the longest answer to its call.
        if unsafe { libc::ioctl(file.as_raw_fd(), call as _, buffer.as_mut_ptr()) } >= 0 {
            return Ok(buffer);
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

fn set_stripe(file: &File, request: Request) -> io::Result<()> {
    // The client writes the new layout back.
    control(file, LL_IOC_LOV_SETSTRIPE, &request.to_bytes(), LONGEST_ATTRIBUTE).map(drop)
}

/// Asked with `LOV_USER_MAGIC_COMP_V1`, a client since 2.10 gives the layout as it is, and an older
/// one refuses. Asked with `LOV_USER_MAGIC_V3`, all answer, but with only one component.
fn get_stripe(file: &File, magic: u32) -> Option<Vec<u8>> {
    control(file, LL_IOC_LOV_GETSTRIPE, &request::question(magic), LONGEST_LAYOUT).ok()
}

fn layout_attribute(file: &File) -> Option<Vec<u8>> {
    let (mut value, name) = (vec![0u8; LONGEST_ATTRIBUTE], c"lustre.lov");
    // SAFETY: the call reads the name, and writes no more than the given length.
    let len = unsafe {
        libc::fgetxattr(file.as_raw_fd(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
    };
    value.truncate(len.try_into().ok()?);
    Some(value)
}

/// How many servers the whole file system has. Only a directory tells.
fn all_servers(file: &File) -> Option<u32> {
    let name = descriptor::alias(file).read_link().ok()?;
    let directory = descriptor::open(name.parent()?, OFlags::RDONLY | OFlags::DIRECTORY).ok()?;
    // Any number but zero would ask for the metadata servers.
    let answer = control(&directory, LL_IOC_GETOBDCOUNT, &[], size_of::<c_long>()).ok()?;
    answer.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Returns the warning, if Lustre does not do all that is asked.
fn apply(file: &File, request: Request) -> Option<String> {
    let error = set_stripe(file, request).err()?;
    // A starting server that does not exist need not cost the rest.
    Some(match request.on_any_server().is_some_and(|rest| set_stripe(file, rest).is_ok()) {
        true => format!(
            "Lustre refused the starting server in the hints ({error}), and chooses one itself; \
             `lfs osts` lists the servers"
        ),
        false => format!(
            "Lustre refused the striping in the hints ({error}), so new files get their \
             directory's; `lfs setstripe` sets that"
        ),
    })
}

pub struct Lustre;

impl FileSystem for Lustre {
    fn magic(&self) -> Option<u32> {
        Some(0x0bd0_0bd0)
    }

    fn has_global_locks(&self, file: &File) -> bool {
        mount::options(file).is_some_and(|options| options.iter().any(|option| option == "flock"))
    }

    /// After a refusal the file has no layout. The next open for writing, which does not delay,
    /// gives it its directory's. So the caller must close this descriptor and write through another.
    fn create(&self, hints: StripeHints, create: Create<'_>) -> Result<File> {
        let Some(request) = Request::of(hints) else { return create(OFlags::empty()) };
        let file = create(O_LOV_DELAY_CREATE)?;
        apply(&file, request).into_iter().for_each(logging::warn_once);
        Ok(file)
    }

    fn layout(&self, file: &File, metadata: &Metadata) -> Option<HomeLayout> {
        let decode = |bytes: Option<Vec<u8>>| {
            let components = answer::components(&bytes?, &|| all_servers(file))?;
            HomeLayout::new(components, metadata.len(), true)
        };
        decode(layout_attribute(file))
            .or_else(|| decode(get_stripe(file, LOV_USER_MAGIC_COMP_V1)))
            .or_else(|| decode(get_stripe(file, LOV_USER_MAGIC_V3)))
    }
}
