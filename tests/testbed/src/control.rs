//! The file `control`, through which a shell reads the counters and sets faults.

use std::collections::BTreeMap;

use crate::{Tier, servers::Servers};

pub const NAME: &str = "control";

/// The counters of both tiers and of each directory, as one line of JSON.
pub fn report(servers: &Servers) -> String {
    let mut counters: BTreeMap<_, _> =
        servers.areas().map(|(area, counters)| (area.to_string(), counters)).collect();
    counters.insert("disks".to_owned(), servers.counters(Tier::Disks));
    counters.insert("flash".to_owned(), servers.counters(Tier::Flash));
    format!("{}\n", serde_json::json!(counters))
}

/// Carries out one command a line.
pub fn obey(servers: &mut Servers, commands: &str) -> Result<(), String> {
    for line in commands.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["reset"] => servers.reset_counters(),
            ["fault", name, kind] => {
                let tier: Tier = name.parse()?;
                if !servers.areas().any(|(area, _)| tier.contains(area)) {
                    return Err(format!("this testbed has no {name}"));
                }
                let fault = (kind != "none").then(|| kind.parse()).transpose()?;
                servers.set_fault(tier, fault);
            }
            _ => return Err(format!("{line:?}: expected `reset` or `fault TIER KIND`")),
        }
    }
    Ok(())
}
