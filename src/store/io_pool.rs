//! The process's one pool of I/O threads, for requests that go to several servers at once.
//!
//! Starting a thread for each would take as long as a flash server does to answer. So threads
//! stay for as long as any file is open. A caller runs by itself whatever no thread has begun,
//! so a task may start others, and a process that can have no more threads still gets through.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;

use crate::limits::address_space;
use crate::{helper, signals};

/// Enough for a request to every server of both tiers, from a few callers at once.
const MOST_THREADS: usize = 128;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Job {
    /// Whoever holds the lock is running the work, so nobody takes it just to look.
    work: Mutex<Option<Box<dyn FnOnce() + Send>>>,
    has_ended: AtomicBool,
}

impl Job {
    fn new(work: Box<dyn FnOnce() + Send>) -> Arc<Job> {
        Arc::new(Job { work: Mutex::new(Some(work)), has_ended: AtomicBool::new(false) })
    }

    fn run(&self, work: &mut Option<Box<dyn FnOnce() + Send>>) {
        if let Some(work) = work.take() {
            work();
            self.has_ended.store(true, Ordering::Release);
        }
    }

    /// Returns once the work has run, here or elsewhere.
    fn complete(&self) {
        self.run(&mut lock(&self.work));
    }
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Arc<Job>>,
    threads: usize,
    idle: usize,
    closed: bool,
}

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Queue {
    fn serve(&self) {
        let mut state = lock(&self.state);
        while !state.closed {
            if let Some(job) = state.jobs.pop_front() {
                drop(state);
                if let Ok(mut work) = job.work.try_lock() {
                    job.run(&mut work);
                }
                state = lock(&self.state);
            } else {
                state.idle += 1;
                state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.idle -= 1;
            }
        }
    }
}

pub struct IoPool(Arc<Queue>);

impl IoPool {
    /// Its threads leave it with its last holder.
    pub fn shared() -> Arc<IoPool> {
        static CURRENT: Mutex<Weak<IoPool>> = Mutex::new(Weak::new());
        // The mover needs this lock too.
        let (_signals, mut current) = (signals::defer(), lock(&CURRENT));
        current.upgrade().unwrap_or_else(|| {
            let pool = Arc::new(IoPool(Arc::default()));
            *current = Arc::downgrade(&pool);
            pool
        })
    }

    /// Runs `work` beside the caller or, if the process can have no thread, at once.
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        // Other nodes wait on such work, so a job must end rather than lose it.
        let work =
            || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
        let job = Job::new(Box::new(work));
        if !self.offer(job.clone()) {
            job.complete();
        }
    }

    /// Returns whether a thread will come to `job`.
    fn offer(&self, job: Arc<Job>) -> bool {
        let (_signals, mut state) = (signals::defer(), lock(&self.0.state));
        let may_grow = |threads| threads == 0 || address_space::spare() != Some(0);
        if state.jobs.len() >= state.idle && state.threads < MOST_THREADS && may_grow(state.threads)
        {
            let queue = self.0.clone();
            state.threads += usize::from(helper::spawn("io", move || queue.serve()).is_ok());
        }
        if state.threads > 0 {
            state.jobs.push_back(job);
            self.0.changed.notify_one();
        }
        state.threads > 0
    }
}

impl Drop for IoPool {
    fn drop(&mut self) {
        lock(&self.0.state).closed = true;
        self.0.changed.notify_all();
    }
}

/// Tasks that may borrow for `'env`. All have ended once it is dropped.
pub struct Scope<'env> {
    pool: Arc<IoPool>,
    jobs: RefCell<Vec<Arc<Job>>>,
    invariant: PhantomData<&'env mut &'env ()>,
}

pub struct Task<T> {
    job: Arc<Job>,
    outcome: Arc<Mutex<Option<thread::Result<T>>>>,
}

pub fn scope<'env, T>(body: impl FnOnce(&Scope<'env>) -> T) -> T {
    body(&Scope { pool: IoPool::shared(), jobs: RefCell::default(), invariant: PhantomData })
}

impl<'env> Scope<'env> {
    pub fn start<T: Send + 'env>(&self, work: impl FnOnce() -> T + Send + 'env) -> Task<T> {
        let outcome = Arc::new(Mutex::new(None));
        let slot = outcome.clone();
        let work: Box<dyn FnOnce() + Send + 'env> =
            Box::new(move || *lock(&slot) = Some(catch_unwind(AssertUnwindSafe(work))));
        // SAFETY: only `scope` owns a `Scope`, and drops it within `'env`. That completes the work.
        let work: Box<dyn FnOnce() + Send> = unsafe { std::mem::transmute(work) };
        let job = Job::new(work);
        let mut jobs = self.jobs.borrow_mut();
        jobs.retain(|job| !job.has_ended.load(Ordering::Acquire));
        jobs.push(job.clone());
        self.pool.offer(job.clone());
        Task { job, outcome }
    }
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        self.jobs.get_mut().iter().for_each(|job| job.complete());
    }
}

impl<T> Task<T> {
    pub fn finish(self) -> T {
        self.job.complete();
        let outcome = lock(&self.outcome).take().expect("the work has run");
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

/// Does `work` on all `jobs` at once, and returns the first error.
pub fn each<J: Send, E: Send>(
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let (mut jobs, work) = (jobs.into_iter().peekable(), &work);
    let Some(first) = jobs.next() else { return Ok(()) };
    if jobs.peek().is_none() {
        return work(first);
    }
    scope(|scope| {
        let others: Vec<_> = jobs.map(|job| scope.start(move || work(job))).collect();
        others.into_iter().fold(work(first), |outcome, other| outcome.and(other.finish()))
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::time::Duration;

    use super::*;

    #[test]
    fn jobs_run_at_the_same_time_and_the_first_error_is_returned() {
        const JOBS: usize = 8;
        let _pool = IoPool::shared();
        for _ in 0..5000 {
            let (begun, changed) = (Mutex::new(0), Condvar::new());
            let outcome = each(0..JOBS, |job| {
                let mut begun = lock(&begun);
                *begun += 1;
                changed.notify_all();
                let patience = Duration::from_secs(20);
                let waited = changed.wait_timeout_while(begun, patience, |begun| *begun < JOBS);
                assert!(!waited.unwrap().1.timed_out(), "no thread began one of the jobs");
                if job >= 3 { Err(job) } else { Ok(()) }
            });
            assert_eq!(outcome, Err(3));
        }
    }

    #[test]
    fn nested_jobs_that_outnumber_the_threads_all_run() {
        let count = AtomicUsize::new(0);
        let inner = |_| Ok::<_, ()>(_ = count.fetch_add(1, SeqCst));
        each(0..2 * MOST_THREADS, |_| each(0..4, inner)).unwrap();
        assert_eq!(count.into_inner(), 8 * MOST_THREADS);
    }
}
