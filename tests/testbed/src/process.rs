//! Running other programs in a way that leaves time to unmount when this one is interrupted.

use std::{
    io,
    process::{Child, ExitStatus},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const POLL: Duration = Duration::from_millis(20);
/// How long a child has to end after being asked to.
const GRACE: Duration = Duration::from_secs(5);

/// Why a wait ended. In every case the child is gone.
#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(ExitStatus),
    TimedOut,
    Interrupted { signal: i32 },
}

/// Notes SIGINT, SIGTERM and SIGHUP, which from its creation on no longer end the process.
pub struct Interrupts(Arc<AtomicUsize>);

impl Interrupts {
    pub fn catch() -> io::Result<Self> {
        let received = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register_usize(signal, Arc::clone(&received), signal as usize)?;
        }
        Ok(Self(received))
    }

    fn received(&self) -> Option<i32> {
        Some(self.0.load(Ordering::Relaxed) as i32).filter(|&signal| signal != 0)
    }

    /// Waits for one of the signals, or until `done`.
    pub fn wait_until(&self, done: impl Fn() -> bool) {
        while self.received().is_none() && !done() {
            sleep(10 * POLL);
        }
    }

    /// Waits for `child`, and ends it on a signal or after `timeout`.
    pub fn supervise(&self, mut child: Child, timeout: Option<Duration>) -> io::Result<Ending> {
        let start = Instant::now();
        loop {
            if let Some(signal) = self.received() {
                stop(child)?;
                return Ok(Ending::Interrupted { signal });
            }
            if let Some(status) = child.try_wait()? {
                return Ok(Ending::Exited(status));
            }
            if timeout.is_some_and(|timeout| start.elapsed() > timeout) {
                stop(child)?;
                return Ok(Ending::TimedOut);
            }
            sleep(POLL);
        }
    }
}

/// Asks first, because that is what lets `mpiexec` end its ranks.
fn stop(mut child: Child) -> io::Result<()> {
    kill_process(Pid::from_child(&child), Signal::TERM)?;
    let asked = Instant::now();
    while child.try_wait()?.is_none() {
        if asked.elapsed() > GRACE {
            child.kill()?;
        }
        sleep(POLL);
    }
    Ok(())
}
