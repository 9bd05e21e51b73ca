//! Passes descriptors to ranks that are in other user or PID namespaces.
//!
//! The socket is an abstract one, so it has no file and ends with the process. Anybody in the
//! network namespace can connect to it. Each side therefore checks that the other is of the same
//! user, and a request must also hold a secret that only the job has seen.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, send, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::{helper, signals};

/// A rank sends its request right after it connects. Only a stopped process takes this long.
const PATIENCE: Duration = Duration::from_secs(10);
/// Between tries to accept a connection while the process has no descriptor to spare.
const PAUSE: Duration = Duration::from_millis(10);

/// Where a process listens, and what it wants to hear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub(super) struct Address {
    pub socket: u64,
    pub secret: u64,
}

impl Address {
    pub fn own() -> Address {
        static OWN: LazyLock<Address> = LazyLock::new(|| {
            // SipHash under a key from the kernel: the public name tells nothing of the secret.
            let random = RandomState::new();
            Address { socket: random.hash_one(0), secret: random.hash_one(1) }
        });
        *OWN
    }

    fn name(self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(format!("slacache-{:016x}", self.socket))
    }
}

/// The kernel translates the peer's user into this process's namespace.
fn check_peer(stream: &UnixStream) -> io::Result<()> {
    // rustix's call is not for a peer in another PID namespace, whose number is zero.
    let (mut peer, mut len) =
        (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as _);
    let (socket, place) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the place has the stated length.
    if unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut len) } < 0
    {
        return Err(io::Error::last_os_error());
    }
    let is_same = peer.uid == rustix::process::geteuid().as_raw();
    if is_same { Ok(()) } else { Err(io::Error::other("its other end is another user's")) }
}

fn answer<R: Pod>(mut stream: UnixStream, find: fn(R) -> Option<File>) -> io::Result<()> {
    check_peer(&stream)?;
    let mut request = R::zeroed();
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.read_exact(bytemuck::bytes_of_mut(&mut request))?;
    let file = find(request).ok_or(ErrorKind::NotFound)?;
    let (files, mut room) =
        ([file.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = SendAncillaryBuffer::new(&mut room);
    control.push(SendAncillaryMessage::ScmRights(&files));
    sendmsg(&stream, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Starts the thread that answers each request with what `find` gives, unless it is running. It
/// stays until the process ends, so later opens need no second try.
pub(super) fn serve<R: Pod>(find: fn(R) -> Option<File>) -> io::Result<()> {
    static IS_RUNNING: Mutex<bool> = Mutex::new(false);
    let mut is_running = IS_RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
    if !*is_running {
        let listener = UnixListener::bind_addr(&Address::own().name()?)?;
        helper::spawn("passing", move || {
            for stream in listener.incoming() {
                match stream {
                    // The asker sees the connection close, and reports it.
                    Ok(stream) => drop(answer(stream, find)),
                    Err(_) => std::thread::sleep(PAUSE),
                }
            }
        })?;
        *is_running = true;
    }
    Ok(())
}

pub(super) fn ask<R: Pod>(address: Address, request: &R) -> io::Result<File> {
    // No call below is then interrupted.
    let _signals = signals::defer();
    let stream = UnixStream::connect_addr(&address.name()?)?;
    check_peer(&stream)?;
    send(&stream, bytemuck::bytes_of(request), SendFlags::NOSIGNAL)?;
    let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut room);
    recvmsg(&stream, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    file.map(File::from).ok_or_else(|| io::Error::other("no descriptor came"))
}
