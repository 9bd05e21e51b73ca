//! Gives up on calls to a file system whose server does not answer.

use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use slacache::error::{Context, Error, Kind, Result};

/// A loaded file server may take seconds for a sync. Three such limits fit in the relay's.
pub const TIME_LIMIT: Duration = Duration::from_secs(30);

/// Runs `work` on a thread, which is left behind if it takes longer than `limit`. `what` it tests
/// is named in the error.
pub fn within<T: Send + 'static>(
    limit: Duration,
    what: &Path,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = channel();
    std::thread::Builder::new()
        .spawn(move || drop(sender.send(work())))
        .context("start a thread to test", what)?;
    receiver.recv_timeout(limit).map_err(|error| match error {
        RecvTimeoutError::Timeout => {
            let seconds = limit.as_secs();
            Error::about(
                what,
                format!("no answer within {seconds} s; check the mount and its server"),
            )
        }
        RecvTimeoutError::Disconnected => {
            Error::new(Kind::Internal, format!("the test of {} panicked", what.display()))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn call_that_never_returns_is_an_error_that_names_the_directory() {
        let stuck = || std::thread::sleep(Duration::from_secs(600));
        let error = within(Duration::from_millis(10), Path::new("/dead"), stuck).unwrap_err();
        assert!(error.message.starts_with("/dead: no answer"), "{error}");
    }
}
