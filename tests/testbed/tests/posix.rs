//! The mount behaves as an ordinary POSIX file system.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt, symlink},
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

use rustix::fs::{FallocateFlags, FlockOperation, fallocate, fcntl_lock};
use slacache_testbed::{Figures, Testbed};

fn in_pfs(test: impl FnOnce(&Path)) {
    if let Some(testbed) = Testbed::mount_or_skip(&Figures::default()) {
        test(&testbed.pfs());
    }
}

#[test]
fn a_long_unaligned_write_reads_back_after_a_hole_of_zeros() {
    in_pfs(|pfs| {
        let data: Vec<_> = (0..3_000_001_u32).map(|i| (i % 251) as u8).collect();
        let file = File::create(pfs.join("a")).unwrap();
        file.write_all_at(&data, 777).unwrap();
        assert!(fs::read(pfs.join("a")).unwrap() == [&[0; 777], &data[..]].concat());
    });
}

#[test]
fn an_open_file_keeps_its_inode_and_bytes_through_rename_and_unlink() {
    in_pfs(|pfs| {
        let file = File::create_new(pfs.join("a")).unwrap();
        let inode = file.metadata().unwrap().ino();
        fs::write(pfs.join("b"), "replaced").unwrap();
        fs::rename(pfs.join("a"), pfs.join("b")).unwrap();
        let listed = fs::read_dir(pfs).unwrap().next().unwrap().unwrap();
        assert_eq!(listed.metadata().unwrap().ino(), inode);

        fs::remove_file(pfs.join("b")).unwrap();
        file.write_all_at(b"still here", 0).unwrap();
        file.set_len(5).unwrap();
        let mut bytes = [0; 16];
        assert_eq!(file.read_at(&mut bytes, 0).unwrap(), 5);
        assert_eq!(&bytes[..5], b"still");
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        let successor = File::create_new(pfs.join("b")).unwrap();
        assert_ne!(successor.metadata().unwrap().ino(), inode);
    });
}

#[test]
fn times_keep_nanoseconds_and_an_overwrite_changes_them_at_once() {
    in_pfs(|pfs| {
        for name in ["direct", "cached.mdb"] {
            let file = File::create(pfs.join(name)).unwrap();
            file.write_all_at(b"old", 0).unwrap();
            let modified = || fs::metadata(pfs.join(name)).unwrap().modified().unwrap();
            let long_ago = UNIX_EPOCH + Duration::new(1_000_000, 123_456_789);
            file.set_modified(long_ago).unwrap();
            assert_eq!(modified(), long_ago);
            file.write_all_at(b"new", 0).unwrap();
            assert!(modified() > long_ago, "{name}");
        }
    });
}

#[test]
fn modes_are_kept() {
    in_pfs(|pfs| {
        let path = pfs.join("private");
        let mode = || fs::metadata(&path).unwrap().mode() & 0o7777;
        DirBuilder::new().mode(0o700).create(&path).unwrap();
        assert_eq!(mode(), 0o700);
        fs::set_permissions(&path, Permissions::from_mode(0o1777)).unwrap();
        assert_eq!(mode(), 0o1777);
        File::open(&path).unwrap().sync_all().unwrap();
    });
}

#[test]
fn links_and_appends_reach_the_same_file() {
    in_pfs(|pfs| {
        fs::write(pfs.join("a"), "one").unwrap();
        symlink("a", pfs.join("soft")).unwrap();
        fs::hard_link(pfs.join("a"), pfs.join("hard")).unwrap();
        let mut appender = File::options().append(true).open(pfs.join("hard")).unwrap();
        appender.write_all(b" two").unwrap();
        assert_eq!(fs::read_link(pfs.join("soft")).unwrap(), Path::new("a"));
        assert_eq!(fs::read_to_string(pfs.join("soft")).unwrap(), "one two");
    });
}

#[test]
fn growing_a_file_is_sparse_and_allocating_is_not() {
    in_pfs(|pfs| {
        let file = File::create(pfs.join("a")).unwrap();
        let stored = || file.metadata().unwrap().blocks() * 512;
        file.set_len(1 << 33).unwrap();
        assert_eq!((file.metadata().unwrap().len(), stored()), (1 << 33, 0));
        fallocate(&file, FallocateFlags::empty(), 0, 1 << 20).unwrap();
        assert!(stored() >= 1 << 20);
    });
}

#[test]
fn removing_entries_while_listing_them_skips_none() {
    in_pfs(|pfs| {
        for index in 0..1500 {
            File::create(pfs.join(format!("{index:0100}"))).unwrap();
        }
        let removed = (fs::read_dir(pfs).unwrap())
            .filter(|entry| fs::remove_file(entry.as_ref().unwrap().path()).is_ok())
            .count();
        assert_eq!(removed, 1500);
    });
}

#[test]
fn a_lock_excludes_another_open() {
    in_pfs(|pfs| {
        let (first, second) = (File::create(pfs.join("a")), File::open(pfs.join("a")));
        let (first, second) = (first.unwrap(), second.unwrap());
        fcntl_lock(&first, FlockOperation::NonBlockingLockExclusive).unwrap();
        first.lock().unwrap();
        assert!(matches!(second.try_lock(), Err(TryLockError::WouldBlock)));
        first.unlock().unwrap();
        second.try_lock().unwrap();
    });
}

#[test]
fn files_cannot_be_renamed_between_servers_or_made_outside_them() {
    in_pfs(|pfs| {
        fs::write(pfs.join("a"), "").unwrap();
        let moved = fs::rename(pfs.join("a"), pfs.join("../ssd0/a"));
        assert_eq!(moved.unwrap_err().kind(), ErrorKind::CrossesDevices);
        let stray = fs::write(pfs.join("../a"), "");
        assert_eq!(stray.unwrap_err().kind(), ErrorKind::PermissionDenied);
    });
}
