//! What the hosts' observations of a directory mean for a job, and what to do about it.

use std::path::{Path, PathBuf};

use slacache::settings::HomeType;

use super::advice::Advice;
use super::probes::{Coherence, Locks, Observation, Seen};
use crate::doctor::findings::{Findings, Verdict};
use crate::doctor::storage::Home;

type Test = fn(&Coherence) -> Seen;

/// Each test of visibility, with the words for its failure.
const VISIBILITY: [(Test, &str); 4] = [
    (|it| it.name, "misses a new name that it had looked up before"),
    (|it| it.bytes, "reads old bytes after another's write and sync"),
    (|it| it.size, "keeps a file's old size after another's write and sync"),
    (|it| it.neighbours, "undoes another's write to the same page"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shape {
    Shared,
    Local,
    Mixed,
}

/// The observations of one directory.
pub struct Tested<'a> {
    pub path: &'a Path,
    /// What `statfs` says of it.
    pub kind: HomeType,
    pub observations: &'a [Observation],
    /// By node.
    pub names: &'a [String],
}

fn how_to_share_locks(kind: HomeType) -> &'static str {
    match kind {
        HomeType::Lustre => "have it mounted with the option flock",
        HomeType::Beegfs => "have tuneUseGlobalFileLocks = true set in beegfs-client.conf",
        HomeType::Nfs => "have it mounted without nolock and with local_lock=none",
        HomeType::Posix | HomeType::Gpfs => {
            "have it mounted with locks between hosts (Lustre's flock, BeeGFS's \
             tuneUseGlobalFileLocks)"
        }
    }
}

fn how_to_stop_caching(kind: HomeType) -> &'static str {
    match kind {
        HomeType::Nfs => "have it mounted with locks, noac and lookupcache=positive",
        HomeType::Beegfs => "have tuneFileCacheType = none set in beegfs-client.conf",
        _ => "have it mounted without client caches",
    }
}

impl Tested<'_> {
    fn hosts(&self, is_meant: impl Fn(&Observation) -> bool) -> Vec<&str> {
        self.observations.iter().filter(|it| is_meant(it)).map(|it| &*self.names[it.node]).collect()
    }

    fn hosts_that_found(&self, is_meant: impl Fn(&Coherence) -> bool) -> Vec<&str> {
        self.hosts(|it| it.coherence.as_ref().is_some_and(&is_meant))
    }

    /// `None` if the directory was not tested, or a host failed. That gets the verdict `if_failed`.
    fn shape(&self, findings: &mut Findings, subject: &str, if_failed: Verdict) -> Option<Shape> {
        let failures = self.observations.iter().filter_map(|it| {
            let mut own = Findings::default();
            own.add(
                if_failed,
                subject,
                format!("the tests between hosts stopped: {}", it.failure.as_ref()?),
            );
            Some((&*self.names[it.node], own))
        });
        let before = findings.0.len();
        findings.fold(failures);
        match self.hosts(|it| it.is_creator).len() {
            _ if self.observations.is_empty() || findings.0.len() > before => None,
            1 => Some(Shape::Shared),
            creators if creators == self.observations.len() => Some(Shape::Local),
            _ => Some(Shape::Mixed),
        }
    }

    fn first_host(&self) -> &str {
        &self.names[self.observations[0].node]
    }

    /// Says so if locks are good. Otherwise returns what is wrong, and on which hosts.
    fn judge_locks(&self, findings: &mut Findings) -> Option<(String, Vec<&str>)> {
        let hosts = self.hosts_that_found(|it| it.locks != Locks::Refused);
        let error = self.observations.iter().find_map(|it| match &it.coherence.as_ref()?.locks {
            Locks::Unsupported(error) => Some(error),
            _ => None,
        });
        let place = format!("fcntl locks in {}", self.path.display());
        match error {
            Some(error) => Some((format!("{place} fail with {error:?}"), hosts)),
            None if !hosts.is_empty() => {
                Some((format!("{place} are seen by one host only"), hosts))
            }
            None => {
                findings.ok("locks", format!("{place} are seen by other hosts"));
                None
            }
        }
    }

    /// Says so if all is seen plainly. Otherwise returns each fault, its worst form and its hosts.
    fn judge_visibility(&self, findings: &mut Findings) -> Vec<(String, Seen, Vec<&str>)> {
        let (shown, mut faults) = (self.path.display(), Vec::new());
        for (test, fault) in VISIBILITY {
            let hosts = self.hosts_that_found(|it| test(it) != Seen::Plainly);
            let is_cured = self.hosts_that_found(|it| test(it) == Seen::Never).is_empty();
            if !hosts.is_empty() {
                let worst = if is_cured { Seen::AsNfs } else { Seen::Never };
                faults.push((format!("in {shown}, a host {fault}"), worst, hosts));
            }
        }
        if faults.is_empty() {
            let text = format!(
                "in {shown}, hosts see each other's new names, bytes and sizes, and can write \
                 within one page"
            );
            findings.ok("visibility", text);
        }
        faults
    }
}

/// `home_type` is the one that a job would have.
pub fn judge_home(
    findings: &mut Findings,
    advice: &mut Advice,
    tested: &Tested<'_>,
    home: &Home,
    home_type: HomeType,
) {
    let Some(shape) = tested.shape(findings, "home", home.if_unusable()) else { return };
    let shown = tested.path.display();
    if shape != Shape::Shared {
        let text = format!(
            "{shown} is not the same directory as on {}; keep the job's files on a file system \
             that all hosts mount",
            tested.first_host()
        );
        return findings.add_for(
            &tested.hosts(|it| !it.sees_first),
            home.if_unusable(),
            "home",
            text,
        );
    }
    let text = format!("{shown} is the same directory on each host");
    findings.add_for(&tested.hosts(|_| true), Verdict::Ok, "home", text);
    if let Some((fault, hosts)) = tested.judge_locks(findings) {
        let text = format!(
            "{fault}, so atomic mode, shared pointers and data sieving are unsafe between hosts, \
             as with ufs:, and jobs on several hosts fall back to drain=sync; \
             {}, and until then give the hint romio_ds_write=disable",
            how_to_share_locks(tested.kind)
        );
        findings.add_for(&hosts, Verdict::Warning, "locks", text);
        advice.no_sieving = true;
    }
    for (fault, worst, hosts) in tested.judge_visibility(findings) {
        let (verdict, cure) = match (worst, home_type) {
            (Seen::Never, _) => {
                advice.is_incurable = true;
                let how = how_to_stop_caching(tested.kind);
                (Verdict::Problem, format!("no setting cures that, so {how}, or use one host"))
            }
            (_, HomeType::Nfs) => (Verdict::Ok, "home_type=nfs is in force, and cures that".into()),
            _ => {
                advice.home_type = Some(HomeType::Nfs);
                (Verdict::Problem, "set home_type=nfs, which cures that".into())
            }
        };
        findings.add_for(&hosts, verdict, "visibility", format!("{fault}; {cure}"));
    }
}

/// Returns its shape, if the SSD tier can use it.
fn judge_flash_directory(
    findings: &mut Findings,
    tested: &Tested<'_>,
    is_nfs_given: bool,
) -> Option<Shape> {
    let (shape, shown) =
        (tested.shape(findings, "flash", Verdict::Problem)?, tested.path.display());
    let all = tested.hosts(|_| true);
    match shape {
        Shape::Local => {
            findings.add_for(&all, Verdict::Ok, "flash", format!("{shown} is local to each host"));
            return Some(shape);
        }
        Shape::Mixed => {
            let text = format!(
                "{shown} is mixed: some hosts share it, but these do not see that of {}; mount it \
                 on all hosts, or give each its own",
                tested.first_host()
            );
            findings.add_for(&tested.hosts(|it| !it.sees_first), Verdict::Problem, "flash", text);
            return None;
        }
        Shape::Shared => findings.add_for(&all, Verdict::Ok, "flash", format!("{shown} is shared")),
    }
    if let Some((fault, hosts)) = tested.judge_locks(findings) {
        match tested.hosts_that_found(|it| matches!(it.locks, Locks::Unsupported(_))).is_empty() {
            true => {
                let text = format!("{fault}; the SSD tier is safe all the same");
                findings.add_for(&hosts, Verdict::Ok, "locks", text);
            }
            false => {
                let text = format!("{fault}; {}", how_to_share_locks(tested.kind));
                findings.add_for(&hosts, Verdict::Problem, "locks", text);
                return None;
            }
        }
    }
    let mut is_fit = true;
    for (fault, worst, hosts) in tested.judge_visibility(findings) {
        let (verdict, cure) =
            match worst == Seen::AsNfs && (is_nfs_given || tested.kind == HomeType::Nfs) {
                true => (Verdict::Ok, "it is treated as NFS, which cures that".into()),
                false => (
                    Verdict::Problem,
                    format!("{}, or use local flash", how_to_stop_caching(tested.kind)),
                ),
            };
        is_fit &= verdict == Verdict::Ok;
        findings.add_for(&hosts, verdict, "visibility", format!("{fault}; {cure}"));
    }
    is_fit.then_some(shape)
}

/// Judges all of `ssd_dirs`. A job that is given `home_type=nfs` treats them as NFS too.
pub fn judge_flash(
    findings: &mut Findings,
    advice: &mut Advice,
    directories: &[Tested<'_>],
    is_nfs_given: bool,
) {
    let (mut shared, mut local) = (Vec::<PathBuf>::new(), Vec::<PathBuf>::new());
    for tested in directories.iter().filter(|tested| !tested.observations.is_empty()) {
        match judge_flash_directory(findings, tested, is_nfs_given) {
            Some(Shape::Shared) => shared.push(tested.path.into()),
            Some(_) => local.push(tested.path.into()),
            None => advice.unfit_flash.push(tested.path.into()),
        }
    }
    if let ([one, ..], [other, ..]) = (&shared[..], &local[..]) {
        let text = format!(
            "ssd_dirs is mixed: {} is shared and {} is local; list directories of one kind",
            one.display(),
            other.display()
        );
        findings.add(Verdict::Problem, "flash", text);
        advice.unfit_flash.extend(shared);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use super::*;

    static NAMES: LazyLock<[String; 3]> = LazyLock::new(|| ["a", "b", "c"].map(String::from));
    const SOUND: Coherence = Coherence {
        locks: Locks::Refused,
        name: Seen::Plainly,
        bytes: Seen::Plainly,
        size: Seen::Plainly,
        neighbours: Seen::Plainly,
    };

    /// Hosts with the same number have the same directory.
    fn apart(directories: [u8; 3]) -> Vec<Observation> {
        let observation = |node: usize| Observation {
            node,
            is_creator: !directories[..node].contains(&directories[node]),
            sees_first: directories[node] == directories[0],
            ..Observation::default()
        };
        (0..3).map(observation).collect()
    }

    /// Host `b` finds `odd`, and the others no fault.
    fn shared(odd: Coherence) -> Vec<Observation> {
        let all = apart([0; 3]).into_iter().zip([SOUND, odd, SOUND]);
        all.map(|(it, found)| Observation { coherence: Some(found), ..it }).collect()
    }

    fn tested<'a>(path: &'a str, observations: &'a [Observation]) -> Tested<'a> {
        Tested { path: Path::new(path), kind: HomeType::Lustre, observations, names: &*NAMES }
    }

    fn of_home(observations: &[Observation], home_type: HomeType) -> (Findings, Advice) {
        let (mut findings, mut advice) = Default::default();
        let home = Home { path: "/h".into(), is_named: true };
        judge_home(&mut findings, &mut advice, &tested("/h", observations), &home, home_type);
        (findings, advice)
    }

    fn of_flash(first: &[Observation], second: &[Observation]) -> (Findings, Vec<PathBuf>) {
        let (mut findings, mut advice) = Default::default();
        judge_flash(
            &mut findings,
            &mut advice,
            &[tested("/0", first), tested("/1", second)],
            false,
        );
        (findings, advice.unfit_flash)
    }

    #[test]
    fn coherent_home_needs_no_advice() {
        let (findings, advice) = of_home(&shared(SOUND), HomeType::Posix);
        assert_eq!(findings.0.iter().map(|it| it.verdict).collect::<Vec<_>>(), [Verdict::Ok; 3]);
        assert_eq!(advice, Advice::default());
    }

    #[test]
    fn caches_that_locks_cure_are_a_problem_until_home_type_is_nfs() {
        let observations = shared(Coherence { bytes: Seen::AsNfs, ..SOUND });
        let (findings, advice) = of_home(&observations, HomeType::Posix);
        findings.assert_has("Problem visibility", &["old bytes", "set home_type=nfs", "[b]"]);
        assert_eq!(advice, Advice { home_type: Some(HomeType::Nfs), ..Advice::default() });
        assert_eq!(of_home(&observations, HomeType::Nfs).0.problems(), 0);
    }

    #[test]
    fn caches_that_nothing_cures_are_a_problem_even_as_nfs() {
        let observations = shared(Coherence { neighbours: Seen::Never, ..SOUND });
        let (findings, advice) = of_home(&observations, HomeType::Nfs);
        findings.assert_has("Problem visibility", &["same page", "no setting cures"]);
        assert_eq!(advice, Advice { is_incurable: true, ..Advice::default() });
    }

    #[test]
    fn local_locks_are_a_warning_at_home_and_harmless_on_flash() {
        let observations = shared(Coherence { locks: Locks::Granted, ..SOUND });
        let (findings, advice) = of_home(&observations, HomeType::Lustre);
        findings.assert_has("Warning locks", &["option flock", "romio_ds_write=disable", "[b]"]);
        assert!(advice.no_sieving);
        let (findings, unfit) = of_flash(&observations, &observations);
        findings.assert_has("Ok locks", &["one host only"]);
        assert_eq!((findings.problems(), unfit.len()), (0, 0));
    }

    #[test]
    fn home_that_a_host_does_not_share_is_a_problem_that_names_it() {
        let (findings, _) = of_home(&apart([0, 0, 1]), HomeType::Posix);
        findings.assert_has("Problem home /h is not the same directory as on a", &["[c]"]);
    }

    #[test]
    fn one_hosts_failure_voids_what_the_others_saw() {
        let mut observations = shared(Coherence { bytes: Seen::Never, ..SOUND });
        observations[0].failure = Some("disk full".into());
        let (findings, advice) = of_home(&observations, HomeType::Posix);
        let expected = "Problem home the tests between hosts stopped: disk full [a]";
        assert_eq!((findings.lines(), advice), (vec![expected.into()], Advice::default()));
    }

    #[test]
    fn flash_behind_caches_is_fit_only_if_it_is_treated_as_nfs() {
        let observations = shared(Coherence { bytes: Seen::AsNfs, ..SOUND });
        for (is_nfs_given, unfit) in [(false, 1), (true, 0)] {
            let (mut findings, mut advice): (Findings, Advice) = Default::default();
            judge_flash(&mut findings, &mut advice, &[tested("/0", &observations)], is_nfs_given);
            assert_eq!((findings.problems(), advice.unfit_flash.len()), (unfit, unfit));
        }
    }

    #[test]
    fn flash_must_be_all_shared_or_all_local() {
        let (local, sound) = (apart([0, 1, 2]), shared(SOUND));
        assert_eq!(
            of_flash(&local, &local).0.problems() + of_flash(&sound, &sound).0.problems(),
            0
        );
        let (findings, unfit) = of_flash(&local, &apart([0, 1, 1]));
        findings.assert_has("Problem flash /1 is mixed", &["[b,c]"]);
        assert_eq!(unfit, [Path::new("/1")]);
        let (findings, unfit) = of_flash(&sound, &local);
        findings.assert_has("Problem flash ssd_dirs is mixed: /0 is shared and /1 is local", &[]);
        assert_eq!(unfit, [Path::new("/0")]);
    }

    #[test]
    fn shared_flash_with_client_caches_or_no_locks_is_unfit() {
        let cached = shared(Coherence { name: Seen::AsNfs, ..SOUND });
        let no_locks = shared(Coherence { locks: Locks::Unsupported("ENOSYS".into()), ..SOUND });
        let (findings, unfit) = of_flash(&cached, &no_locks);
        findings.assert_has("Problem visibility in /0", &["new name", "local flash"]);
        findings.assert_has("Problem locks fcntl locks in /1", &["ENOSYS"]);
        assert_eq!(unfit.len(), 2);
    }
}
