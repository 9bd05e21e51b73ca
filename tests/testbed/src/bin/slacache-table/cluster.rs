//! The hosts that `tests/cluster/start` makes out of namespaces.

use std::{path::Path, process::Command};

use anyhow::{Context, Result, ensure};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../cluster");

/// Inside a cluster, a tmpfs that all its hosts see and that ends with it.
pub const MEMORY: &str = "/run";

/// Whether mpiexec is set up for hosts, be they such a cluster's or real ones.
pub fn is_set_up() -> bool {
    std::env::var_os("HYDRA_HOST_FILE").is_some()
}

/// Starts a cluster, with `shared` on GlusterFS. The caller appends what to run on the head node.
pub fn start(hosts: u32, shared: Option<&Path>, client_caches: bool) -> Command {
    let mut command = Command::new(Path::new(SCRIPTS).join("start"));
    command.args(["--hosts", &hosts.to_string()]);
    command.args(client_caches.then_some("--client-caches"));
    if let Some(shared) = shared {
        command.arg("--shared").arg(shared);
    }
    command.args(["env", &format!("TMPDIR={MEMORY}")]);
    command
}

/// Empties a directory on GlusterFS, which the head node has not mounted.
pub fn empty_shared(directory: &Path) -> Result<()> {
    let mut command = Command::new(Path::new(SCRIPTS).join("on"));
    attempt(command.args(["host0", "find"]).arg(directory).args(["-mindepth", "1", "-delete"]))
}

/// Has each of `hosts` drop its cached pages of the files in a directory on GlusterFS.
pub fn evict_shared(directory: &Path, hosts: u32) -> Result<()> {
    (0..hosts).try_for_each(|host| {
        let mut command = Command::new(Path::new(SCRIPTS).join("on"));
        command.args([&format!("host{host}"), "find"]).arg(directory).args(["-type", "f", "-exec"]);
        attempt(command.args(["dd", "if={}", "iflag=nocache", "count=0", ";"]))
    })
}

/// Fails unless a process may take a host name of its own.
pub fn check_host_names() -> Result<()> {
    attempt(Command::new("unshare").args(["-u", "true"])).context("host names take root")
}

/// Runs a short command. If it fails, the error is what it complained of.
pub fn attempt(command: &mut Command) -> Result<()> {
    let output = command.output();
    let output =
        output.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim_end());
    Ok(())
}
