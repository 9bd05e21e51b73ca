//! File times that are whole seconds.

use std::fs;
use std::os::unix::fs::FileExt;

use slacache_suites::Clients;
use slacache_testbed::Quirks;

use super::{On, assert_unharmed, assert_written, drain, lazy, library, scripted};

const WHOLE_SECONDS: Quirks = Quirks { whole_seconds: true, ..Quirks::NONE };
const SIZE: usize = 3_000_000;

/// The file exists, so that no later write changes its size.
fn start(quirks: Quirks) -> Option<Clients> {
    Clients::start(quirks).inspect(|it| fs::write(it.path("data"), vec![0; SIZE]).unwrap())
}

/// It runs at once after the close, and so nearly always within the second of the file's last change.
const OUTSIDER: &str = "0 run printf X | dd of=shared/data conv=notrunc status=none";

#[test]
fn no_sync_sleeps_for_a_tick_of_the_file_times() {
    for ignores_given_times in [false, true] {
        for on in [On::Host(0), On::Both] {
            let Some(clients) = start(Quirks { ignores_given_times, ..WHOLE_SECONDS }) else {
                return;
            };
            let steps = format!("open; share 0 {SIZE} 1; sync; share 0 {SIZE} 2; sync; close");
            let job = lazy(scripted(&clients, on, &steps));
            let outcome = job.env("LD_PRELOAD", library("long_sleeps")).run();
            assert!(!assert_unharmed(&outcome).stderr.contains("long sleep"), "{outcome}");
            (0..2).for_each(|host| drop(drain(&clients, host, &[])));
            assert_written(&clients, 0, SIZE, 2);
        }
    }
}

#[test]
fn change_in_the_same_second_as_a_lazy_close_is_a_conflict() {
    for on in [On::Host(0), On::Both] {
        let Some(clients) = start(WHOLE_SECONDS) else { return };
        let touch = "0 run touch shared/data; barrier";
        let steps = format!("{touch}; open; share 0 {SIZE} 1; close; barrier; {OUTSIDER}");
        assert_unharmed(&lazy(scripted(&clients, on, &steps)).run());
        drain(&clients, 0, &[]).assert_stderr(&["home file changed behind"]);
        assert_eq!(fs::read(clients.path("data")).unwrap()[..2], *b"X\0");
    }
}

#[test]
fn change_in_the_same_second_wins_where_times_cannot_be_set() {
    for on in [On::Host(0), On::Both] {
        let Some(clients) = start(Quirks { ignores_given_times: true, ..WHOLE_SECONDS }) else {
            return;
        };
        let steps = format!("open; share 0 {SIZE} 1; close; barrier; {OUTSIDER}");
        assert_unharmed(&lazy(scripted(&clients, on, &steps)).run());
        (0..2).for_each(|host| _ = drain(&clients, host, &[]).assert_success());
        assert_eq!(fs::read(clients.path("data")).unwrap()[0], b'X');
        assert_written(&clients, 1, SIZE - 1, 1);
    }
}

#[test]
fn copies_on_flash_do_not_outlive_a_change_in_the_same_second() {
    let Some(clients) = start(WHOLE_SECONDS) else { return };
    let job = |steps: &str| scripted(&clients, On::Host(0), steps).every_stage();
    assert_unharmed(&job("open; write 0 100000 1; close; open; read 0 100000 1; close").run());
    let newer = Vec::from_iter((0..100_000).map(|at| 1 + ((at + 2) % 251) as u8));
    let file = fs::File::options().write(true).open(clients.path("data")).unwrap();
    file.write_all_at(&newer, 0).unwrap();
    assert_unharmed(&job("open-to-read; read 0 100000 2; close").run());
}
