//! The thread in a node's leader that answers other nodes, for all the files that it has open.
//!
//! It runs each open's protocol and stores writes itself, one message at a time. So while the
//! stage is full it takes no more, and senders wait. Reads and syncs, which wait for devices, go to
//! the pool of I/O threads.
//!
//! A blocking receive spins in most MPIs. The thread therefore tests for messages, and sleeps for
//! a time that grows while none comes.

mod answers;
mod queues;

pub use answers::Served;

use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use hashbrown::HashMap;

use crate::clock::Moment;
use crate::cluster::message::{Header, Message, OpenId, SERVICE};
use crate::cluster::{Endpoint, Owners};
use crate::comm::{Network, Transfer};
use crate::error::{Context, Result};
use crate::helper;
use answers::Open;
use queues::Queues;

/// The pause is this share of the time since the last message. It bounds what a sleep adds to a
/// caller's own wait.
const PAUSE_SHARE: u32 = 8;
/// A shorter sleep is not to be had, and the longest keeps an idle thread below 1% of a core.
const PAUSES: (Duration, Duration) = (Duration::from_micros(20), Duration::from_millis(10));
/// A new thread pauses as if it had been idle for this long. A brief open may need no message, and
/// quick polls would only take its ranks' processors.
const IDLE_AT_FIRST: Duration = Duration::from_millis(4);
/// One test may move a message only one step, such as accepting its connection.
const TESTS: usize = 3;
/// A loan is recalled after one to two of these. It matches the time after which a mover counts
/// the program as quiet.
const TICK: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    opens: HashMap<OpenId, Open>,
    /// The open whose ranks can wake the thread. The others wait for the end of its pause.
    latest: Option<Arc<Served>>,
    is_running: bool,
}

/// One process's service. It has a thread only while the process leads a node of some open.
pub struct Service {
    pub endpoint: Arc<Endpoint>,
    state: Mutex<State>,
    /// Notified when an open that is closing has had its loans repaid, and when the thread ends.
    changed: Condvar,
}

/// An open's place in the service.
pub struct Registration {
    service: Arc<Service>,
    open: OpenId,
    pub served: Arc<Served>,
}

impl Service {
    pub fn new(network: Box<dyn Network>) -> Arc<Service> {
        let (state, changed) = Default::default();
        Arc::new(Service { endpoint: Arc::new(Endpoint::new(network)), state, changed })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic in the service ends the process")
    }

    /// Answers requests for `served` from now on.
    pub fn register(self: &Arc<Service>, served: Served) -> Result<Registration> {
        let mut state = self.state();
        let (open, served) = (served.peers().connection.open, Arc::new(served));
        if !state.is_running {
            let service = self.clone();
            helper::spawn("service", move || service.run())
                .context("start a thread for", served.path())?;
            state.is_running = true;
        }
        state.opens.insert(open, Open::new(served.clone()));
        state.latest.replace(served.clone()).inspect(|it| it.peers().tasks.wake_up().notify());
        Ok(Registration { service: self.clone(), open, served })
    }

    fn run(&self) {
        // The default would stretch the shortest pause threefold.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZero::new(1000));
        let (queues, mut sends) = (Queues::new(), Vec::<Box<dyn Transfer>>::new());
        let (mut last_work, mut last_tick) = (Moment::now().before(IDLE_AT_FIRST), Moment::now());
        loop {
            let mut state = self.state();
            if state.latest.is_none() && sends.is_empty() {
                state.is_running = false;
                return self.changed.notify_all();
            }
            let latest = state.latest.clone();
            let wake_up = latest.as_ref().map(|served| served.peers().tasks.wake_up());
            let ticket = wake_up.map(|event| event.ticket());
            let tick = last_tick.elapsed() >= TICK;
            let mut worked = self.serve(&mut state, &queues, &mut sends, tick);
            drop(state);
            sends.extract_if(.., |send| send.is_done()).for_each(|send| drop(send.finish()));
            let Some((wake_up, ticket)) = wake_up.zip(ticket) else {
                std::thread::sleep(PAUSES.0);
                continue;
            };
            if tick {
                last_tick = Moment::now();
            }
            if !worked {
                wake_up.wait(
                    ticket,
                    Some((last_work.elapsed() / PAUSE_SHARE).clamp(PAUSES.0, PAUSES.1)),
                );
                worked = wake_up.ticket() != ticket || !sends.is_empty();
            }
            if worked {
                last_work = Moment::now();
            }
        }
    }

    /// Takes one message, and what the node's ranks ask for. Returns whether there was anything.
    fn serve(
        &self,
        state: &mut State,
        queues: &Queues,
        sends: &mut Vec<Box<dyn Transfer>>,
        tick: bool,
    ) -> bool {
        let mut busy = None;
        if let Some((sender, buffer)) =
            (0..TESTS).find_map(|_| self.endpoint.network.try_receive(SERVICE))
        {
            let (header, message): (Header, _) = Message::open(buffer);
            // A recall can arrive after the close.
            if let Some(open) = state.opens.get_mut(&header.open) {
                open.receive(sender, header, message, queues, sends);
                busy = Some(open.served.clone());
                if open.is_closing {
                    self.changed.notify_all();
                }
            }
        }
        for open in state.opens.values_mut() {
            if open.attend(tick, queues, sends) {
                busy = Some(open.served.clone());
            }
        }
        busy.map(|served| state.latest = Some(served)).is_some()
    }
}

impl Registration {
    /// Gives domains their owners, before any rank makes a request.
    pub fn assign(&self, owners: &Owners) {
        self.service.state().opens.get_mut(&self.open).expect("it is registered").assign(owners);
    }

    /// Answers no more requests. No rank may still be making any, and each must have repaid its
    /// loan. If this was the last open, the thread ends meanwhile, and the drop waits for that.
    pub fn withdraw(&mut self) {
        let Registration { service, open, .. } = self;
        // A repayment that another node's service has sent may still be on its way.
        let has_loans = |state: &mut State| state.opens.get_mut(open).is_some_and(Open::close);
        let mut state =
            service.changed.wait_while(service.state(), has_loans).expect("as for the state");
        if state.opens.remove(open).is_some() {
            let next = state.opens.values().next().map(|open| open.served.clone());
            std::mem::replace(&mut state.latest, next)
                .inspect(|it| it.peers().tasks.wake_up().notify());
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.withdraw();
        let is_ending = |state: &mut State| state.opens.is_empty() && state.is_running;
        drop(self.service.changed.wait_while(self.service.state(), is_ending));
    }
}
