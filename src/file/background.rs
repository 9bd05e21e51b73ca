//! Ends the work that an open does beside the program: read-ahead, loans and the service.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::cluster::Cluster;
use crate::comm::Team;
use crate::pattern::Observer;
use crate::service::Registration;

pub struct Background {
    pub team: Arc<Team>,
    pub cluster: Arc<Cluster>,
    pub observer: Arc<Observer>,
    /// Only in the leader of a node that has others to answer.
    pub service: Mutex<Option<Registration>>,
}

impl Background {
    pub fn service(&self) -> MutexGuard<'_, Option<Registration>> {
        self.service.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a rank whose last call has returned. Afterwards it makes no request of any node.
    pub fn leave(&self) {
        self.observer.stop_reading_ahead();
        self.cluster.hand_in();
    }

    /// For every rank, once all have left. Afterwards each node holds all the writes that it owns,
    /// and no thread reads. The service's last message is out once its registration is dropped.
    pub fn stop(&self) {
        self.observer.join_fetchers();
        self.service().iter_mut().for_each(Registration::withdraw);
    }
}
