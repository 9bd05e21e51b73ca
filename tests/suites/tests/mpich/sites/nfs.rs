//! Clients that cache pages, attributes and missing names.

use std::fs;

use slacache_suites::installation::driver;
use slacache_suites::{Clients, Job, Program};
use slacache_testbed::Quirks;

use super::{On, assert_unharmed, assert_written, lazy, scripted};
use crate::model;

/// FUSE cannot show NFS's number to `statfs`.
fn told(job: Job<'_>) -> Job<'_> {
    job.setting("home_type", "nfs")
}

/// The ways in which a write can reach the home file.
const WAYS: [(&str, &str); 4] =
    [("service", "on"), ("service", "off"), ("page_cache", "on"), ("memory", "0")];

fn in_every_way(steps: &str, check: impl Fn(&Clients)) {
    for (name, value) in WAYS {
        let Some(clients) = Clients::start(Quirks::NFS) else { return };
        fs::write(clients.path("data"), [0; 8192]).unwrap();
        assert_unharmed(&told(scripted(&clients, On::Both, steps)).setting(name, value).run());
        check(&clients);
    }
}

#[test]
fn new_file_is_found_by_a_host_that_had_found_it_missing() {
    let Some(clients) = Clients::start(Quirks::NFS) else { return };
    let steps = "run test ! -e shared/data; barrier; open; 1 write 0 100 1; close";
    assert_unharmed(&told(scripted(&clients, On::Both, steps)).record_stats().run());
    assert_written(&clients, 0, 100, 1);
    assert_eq!(clients.scratch.stats()[0].home_type, "nfs");
}

#[test]
fn file_from_another_host_is_found_by_an_open_that_creates_nothing() {
    let Some(clients) = Clients::start(Quirks::NFS) else { return };
    let steps = "alone; 1 run test ! -e shared/data; barrier; 0 open; 0 write 0 100 1; 0 close; \
                 barrier; 1 open-to-read; 1 read 0 100 1; 1 close";
    assert_unharmed(&told(scripted(&clients, On::Both, steps)).run());
}

#[test]
fn read_after_sync_barrier_sync_gets_the_new_bytes_and_size() {
    for opens in ["open", "alone; open"] {
        let turn = |version| {
            format!(
                "0 write 0 {0} {version}; sync; barrier; sync; read 0 {0} {version}; barrier",
                9000 * version
            )
        };
        in_every_way(&format!("{opens}; {}; {}; close", turn(1), turn(2)), |_| {});
    }
}

#[test]
fn hosts_that_write_neighbouring_bytes_of_a_page_lose_none() {
    for opens in ["open", "alone; open"] {
        let writes = (0..200).map(|at| format!("{} write {} 8 1;", at % 2, 8 * at));
        let steps = format!("{opens}; barrier; {} barrier; close", String::from_iter(writes));
        in_every_way(&steps, |clients| assert_written(clients, 0, 1600, 1));
    }
}

#[test]
fn marker_is_found_by_a_host_that_had_found_it_missing() {
    let Some(clients) = Clients::start(Quirks::NFS) else { return };
    fs::write(clients.path("data"), [0; 8192]).unwrap();
    let job = |host, steps| told(scripted(&clients, On::Host(host), steps));
    assert_unharmed(&job(1, "open; close").run());
    assert_unharmed(&lazy(job(0, "open; write 0 8192 1; close")).run());
    let refused = job(1, "open-to-read; read 0 8192 1; close").run();
    refused.assert_no_errors().assert_message(1, &["undrained data is on the flash of host"]);
}

#[test]
fn hosts_keep_their_parts_in_one_job_marker_and_adopt_them() {
    for drain in ["lazy", "background"] {
        let Some(clients) = Clients::start(Quirks::NFS) else { return };
        let job =
            |steps| told(scripted(&clients, On::Both, steps)).every_stage().setting("drain", drain);
        assert_unharmed(&job("open; share 0 3000000 1; sync; share 0 1500000 2; close").run());
        let read = "open; read 0 1500000 2; read 1500000 1500000 1; close";
        assert_unharmed(&job(read).setting("drain", "sync").run());
        assert_written(&clients, 0, 1_500_000, 2);
    }
}

#[test]
fn shared_flash_behind_the_same_clients_passes_data_from_host_to_host() {
    let Some(clients) = Clients::start(Quirks::NFS) else { return };
    for version in 1..=4 {
        let read =
            if version > 1 { format!("read 0 300000 {};", version - 1) } else { String::new() };
        let steps = format!("open; {read} write 0 300000 {version}; close");
        let job = lazy(told(scripted(&clients, On::Host(version % 2), &steps)));
        let outcome = job.setting("ssd_dirs", clients.shared_flash()).run();
        assert_eq!(assert_unharmed(&outcome).stderr, "");
        assert!(fs::read(clients.path("data")).unwrap().is_empty(), "the data stays on flash");
    }
}

fn model<'a>(clients: &'a Clients, driver: &str, seed: usize) -> Job<'a> {
    let job = told(clients.job(&Program::c("model"), 3)).args(["--steps", "80"]);
    model::with_arguments(job, driver, &clients.path("data"), seed)
}

#[test]
fn random_calls_match_the_model() {
    let configurations: [fn(Job) -> Job; 3] =
        [|job| job, |job| job.tiny_limits(), |job| job.setting("service", "off")];
    for (index, configure) in configurations.into_iter().enumerate() {
        let Some(clients) = Clients::start(Quirks::NFS) else { return };
        configure(model(&clients, &driver(), 1700 + index)).run().assert_no_errors();
    }
}

/// A test of the imitation: it tells the two drivers of ROMIO apart.
#[test]
fn romio_needs_its_nfs_driver_behind_these_clients() {
    for (driver, is_right) in [("nfs", true), ("ufs", false)] {
        let Some(clients) = Clients::start(Quirks::NFS) else { return };
        let name = format!("{driver}:{}", clients.path("data"));
        let turn =
            |it| format!("0 write 0 100 {it}; sync; barrier; sync; read 0 100 {it}; barrier");
        let steps = format!("name {name}; open; {}; {}; close", turn(1), turn(2));
        let outcome = scripted(&clients, On::Both, &steps).run();
        assert_eq!(outcome.status.success(), is_right, "{outcome}");
    }
}
