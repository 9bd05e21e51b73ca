//! Ranks that each have a container of their own, made of namespaces.

use slacache_suites::{Scratch, can_pretend_hosts};

use crate::batch::Work;
use crate::limits::works;

const TWO_FILES: Work = Work { files: 2, ..Work::SMALL };

fn nodes(scratch: &Scratch) -> Vec<usize> {
    scratch.stats().iter().map(|stats| stats.nodes).collect()
}

#[test]
fn ranks_in_user_and_pid_namespaces_of_their_own_form_one_node() {
    let containers: [&[&str]; 4] = [
        &["unshare", "-r"],
        &["unshare", "-rpf"],
        &["unshare", "-rpfi", "--mount-proc"],
        &["unshare", "-rpf", "prlimit", "--fsize=8000000"],
    ];
    for container in containers.into_iter().filter(|container| works(container, &["true"])) {
        let scratch = Scratch::default();
        // With so little memory, ranks read through the leader's tables of the SSD tier.
        let outcome = TWO_FILES.run(&scratch, |job| {
            job.every_stage().setting("memory", "64K").record_stats().under(container)
        });
        assert_eq!((nodes(&scratch), &*outcome.stderr), (vec![1, 1], ""), "{container:?}");
    }
}

#[test]
fn a_rank_that_cannot_share_is_the_only_one_apart_and_the_log_says_so_once() {
    if can_pretend_hosts() && works(&["unshare", "-rn"], &["true"]) {
        let scratch = Scratch::default();
        let outcome = Work { option: "isolate", ..TWO_FILES }
            .run(&scratch, |job| job.hosts(2).record_stats().under(&["unshare", "-r"]));
        outcome.assert_one_warning(&["warning", "1 of the ranks cannot share memory", "rank 2"]);
        assert_eq!(nodes(&scratch), [3, 3]);
    }
}

#[test]
fn ranks_with_a_dev_shm_of_their_own_are_apart_and_the_log_says_so_once() {
    let container =
        ["unshare", "-rm", "sh", "-c", r#"mount -t tmpfs none /dev/shm && exec "$@""#, "sh"];
    if works(&container, &["true"]) {
        let outcome = TWO_FILES.run(&Scratch::default(), |job| job.under(&container));
        outcome.assert_one_warning(&["warning", "/dev/shm"]);
    }
}
