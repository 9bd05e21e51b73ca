//! Pretend hosts, which unlike a [`crate::Cluster`] need no privileges and share every file system.
//! The driver tells nodes apart by host name, so each rank gets a UTS namespace and a name there.
//! The names are loopback addresses, so whatever resolves one stays on this machine.

use crate::outcome::note_skipped;
use crate::{command, run};

/// The words to put before a rank's command. Ranks go to the hosts in turn, so that those of one
/// host are not neighbours. If they are `uneven`, the last host gets all after the first turn.
pub(crate) fn wrapper(hosts: usize, uneven: bool) -> Vec<String> {
    let is_root = rustix::process::geteuid().is_root();
    let namespaces = if is_root { "-u" } else { "-ru" };
    let host = match uneven {
        true => format!("(PMI_RANK < {hosts} ? PMI_RANK : {hosts} - 1)"),
        false => format!("PMI_RANK % {hosts}"),
    };
    let script = format!(r#"hostname "127.0.0.$((2 + {host}))" && exec "$@""#);
    ["unshare", namespaces, "sh", "-c", &script, "rank"].map(String::from).into()
}

/// Whether [`crate::Job::hosts`] can work here. If not, prints why the calling test is skipped.
pub fn can_pretend_hosts() -> bool {
    let mut probe = command("env");
    let outcome = run(probe.arg("PMI_RANK=0").args(wrapper(1, false)).arg("true"));
    if !outcome.status.success() {
        note_skipped(&format!("cannot give ranks their own host names: {}", outcome.stderr));
    }
    outcome.status.success()
}
