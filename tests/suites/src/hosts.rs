//! Pretend hosts, which unlike a [`crate::Cluster`] need no privileges and share every file system.
//! The driver tells nodes apart by host name, so each rank gets a UTS namespace and a name there.
//! The names are loopback addresses, so whatever resolves one stays on this machine.

use std::ffi::OsStr;
use std::process::Command;

use crate::clients::SHARED;
use crate::outcome::note_skipped;
use crate::{Scratch, command, run};

/// How a job's ranks are spread over pretend hosts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hosts {
    pub count: usize,
    /// Ranks go to the hosts in turn, so that those of one host are not neighbours. If they are
    /// uneven, the last host gets all after the first turn.
    pub uneven: bool,
    /// The number of the host that gets rank 0.
    pub first: usize,
    /// Whether each sees other directories at the paths of [`Scratch::ssd_dirs`], and the shared
    /// directory of [`crate::Clients`] through its own client.
    pub own_flash: bool,
}

impl Hosts {
    /// The words to put before a rank's command, which starts in the scratch directory.
    pub fn wrapper(self) -> Vec<String> {
        let Hosts { count, uneven, first, own_flash } = self;
        let user = if rustix::process::geteuid().is_root() { "" } else { "r" };
        let namespaces = format!("-{user}u{}", if own_flash { "m" } else { "" });
        let host = match uneven {
            true => format!("(r < {count} ? r : {count} - 1)"),
            false => format!("r % {count}"),
        };
        let rank = "r=${PMI_RANK:-$OMPI_COMM_WORLD_RANK}";
        let mount = format!(
            r#"mkdir -p $h/ssd0 $h/ssd1; for d in ssd0 ssd1 {SHARED}; do [ ! -d $h/$d ] || mount --bind $h/$d $d; done;"#
        );
        let mount = if own_flash { &mount } else { "" };
        let script = format!(
            r#"set -e; {rank}; h=127.0.0.$((2 + {first} + {host})); hostname $h; {mount} exec "$@""#
        );
        ["unshare", &namespaces, "sh", "-c", &script, "rank"].map(String::from).into()
    }
}

/// What pretend host number `host` calls itself.
pub fn host_name(host: usize) -> String {
    format!("127.0.0.{}", 2 + host)
}

impl Scratch {
    /// A command that runs on one of the hosts of [`crate::Job::hosts_with_own_flash`], with its
    /// `ssd_dirs`.
    pub fn command_on(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        let words = Hosts { count: 1, first: host, own_flash: true, uneven: false }.wrapper();
        let mut command = command(&words[0]);
        command.current_dir(self.root()).env("PMI_RANK", "0").args(&words[1..]).arg(program);
        command.env("SLACACHE_SSD_DIRS", self.ssd_dirs());
        command
    }
}

/// Whether [`crate::Job::hosts`] can work here. If not, prints why the calling test is skipped.
pub fn can_pretend_hosts() -> bool {
    let scratch = Scratch::default();
    let outcome = run(&mut scratch.command_on(0, "true"));
    if !outcome.status.success() {
        note_skipped(&format!("cannot give ranks their own host names: {}", outcome.stderr));
    }
    outcome.status.success()
}
