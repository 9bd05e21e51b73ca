//! Counters, faults and clean-up, from the library and from a shell.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    os::unix::fs::FileExt,
    path::Path,
    process::{Command, Stdio},
};

use rustix::{
    io::Errno,
    process::{Pid, Signal, kill_process},
};
use slacache_testbed::{Counters, Fault, Figures, Testbed, Tier};

fn with_testbed(test: impl FnOnce(&Testbed)) {
    if let Some(testbed) = Testbed::mount_or_skip(&Figures::default()) {
        test(&testbed);
    }
}

fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&result.err()?)
}

fn run_script(script: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slacache-testbed"));
    command.args(["run", "--", "sh", "-c", script]);
    command
}

#[test]
fn a_long_call_is_one_request_and_seeks_once_on_each_disk() {
    with_testbed(|testbed| {
        let file = File::create_new(testbed.pfs().join("a")).unwrap();
        let mut data = vec![1; 4 << 20];
        file.write_all_at(&data, 0).unwrap();
        file.read_exact_at(&mut data, 0).unwrap();
        let expected = Counters {
            bytes_read: 4 << 20,
            bytes_written: 4 << 20,
            reads: 1,
            writes: 1,
            seeks: 16,
        };
        assert_eq!(testbed.counters(Tier::Disks), expected);
        assert_eq!(testbed.counters(Tier::Flash), Counters::default());
        testbed.reset_counters();
        assert_eq!(testbed.counters(Tier::Disks), Counters::default());
    });
}

#[test]
fn only_files_named_for_lmdb_are_cached() {
    with_testbed(|testbed| {
        let second_read = |name| {
            let path = testbed.ssd_dirs()[0].join(name);
            fs::write(&path, [1; 8192]).unwrap();
            fs::read(&path).unwrap();
            testbed.reset_counters();
            fs::read(&path).unwrap();
            testbed.counters(Tier::Ssd(0)).bytes_read
        };
        assert_eq!((second_read("log"), second_read("data.mdb")), (8192, 0));
    });
}

#[test]
fn each_fault_gives_its_error_on_its_own_tier_until_mended() {
    with_testbed(|testbed| {
        let flash = testbed.ssd_dirs();
        let file = File::create_new(flash[1].join("a")).unwrap();
        file.write_all_at(b"x", 0).unwrap();
        for (fault, on_write, on_read) in [
            (Some(Fault::Io), Some(Errno::IO), Some(Errno::IO)),
            (Some(Fault::ReadOnly), Some(Errno::ROFS), None),
            (Some(Fault::Full { after: 0 }), Some(Errno::NOSPC), None),
            (None, None, None),
        ] {
            testbed.set_fault(Tier::Ssd(1), fault);
            assert_eq!(errno(file.write_at(b"y", 1)), on_write);
            assert_eq!(errno(fs::create_dir(flash[1].join("new"))), on_write);
            assert_eq!(errno(file.read_at(&mut [0], 0)), on_read);
            assert_eq!(errno(fs::write(flash[0].join("a"), "z")), None);
        }
    });
}

#[test]
fn a_filling_tier_reports_the_space_that_it_has_left() {
    with_testbed(|testbed| {
        let directory = &testbed.ssd_dirs()[0];
        testbed.set_fault(Tier::Flash, Some(Fault::Full { after: 3 << 16 }));
        fs::write(directory.join("a"), [1; 1 << 16]).unwrap();
        let space = rustix::fs::statvfs(directory).unwrap();
        assert_eq!(space.f_bavail * space.f_frsize, 2 << 16);
    });
}

#[test]
fn the_control_file_rejects_what_it_cannot_do() {
    with_testbed(|testbed| {
        for command in ["reboot", "fault ssd9 eio", "fault flash fire", "fault pfs full:lots"] {
            let written = fs::write(testbed.root().join("control"), command);
            assert_eq!(errno(written), Some(Errno::INVAL), "{command}");
        }
    });
}

#[test]
fn a_shell_sets_faults_reads_counters_and_passes_on_its_status() {
    with_testbed(|_| {
        let script = "cd $TESTBED; echo forgotten > pfs/a; echo reset > control
            echo fault flash full > control; echo lost > ssd0/a
            echo fault flash none > control; echo kept > ssd0/a
            cat control; exit 7";
        let output = run_script(script).output().unwrap();
        let counters: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(counters["flash"]["bytes_written"], 5);
        assert_eq!(counters["disks"]["bytes_written"], 0);
        assert_eq!(output.status.code(), Some(7));
    });
}

#[test]
fn an_interrupt_ends_the_command_and_leaves_no_mount() {
    with_testbed(|_| {
        let mut command = run_script("exec 3> $TESTBED/pfs/a; echo $TESTBED; exec sleep 600");
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let root = lines.next().unwrap().unwrap();
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(130));
        assert!(!Path::new(&root).exists());
        assert!(!fs::read_to_string("/proc/mounts").unwrap().contains(&root));
    });
}
