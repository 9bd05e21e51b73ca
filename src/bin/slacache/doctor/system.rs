//! What a bug report needs to know about a host: versions and limits.

use rustix::process::{Resource, getrlimit};
use slacache::limits::memory_limit;
use slacache::units::approximate_size;

use super::findings::Findings;
use super::relay;
use crate::run::front_end;

fn limit(resource: Resource, show: fn(u64) -> String) -> String {
    getrlimit(resource).current.map_or("unlimited".into(), show)
}

fn allowed_cores() -> Option<String> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?.trim().into())
}

pub fn describe(findings: &mut Findings) {
    let system = rustix::system::uname();
    let [name, release, machine] =
        [system.sysname(), system.release(), system.machine()].map(|it| it.to_string_lossy());
    let version = env!("CARGO_PKG_VERSION");
    findings.ok("version", format!("slacache {version} on {name} {release} {machine}"));
    match front_end::own_relay().map(|relay| relay::mpi_version(&relay)) {
        Some(Ok(version)) => findings.ok("version", version),
        Some(Err(error)) => findings.warn("version", format!("{error}; load the MPI's module")),
        None => {}
    }
    let limits = format!(
        "ulimit -v {}, -f {}, -n {}; memory limit {}; allowed cores {}",
        limit(Resource::As, approximate_size),
        limit(Resource::Fsize, approximate_size),
        limit(Resource::Nofile, |count| count.to_string()),
        memory_limit().map_or("none".into(), |it| approximate_size(it.limit)),
        allowed_cores().as_deref().unwrap_or("unknown"),
    );
    findings.ok("limits", limits);
}
