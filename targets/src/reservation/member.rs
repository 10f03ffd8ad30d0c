//! One connection's view of the reservations.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use spillway_engine::{LunKey, Table};

use super::{Action, Event, Fence, FenceWatch, HostId, Job, Mailbox, Refusal, Reservations, Rights};
use crate::net::Handle;

/// A change that has been asked for.
#[derive(Debug)]
pub struct Change {
    verdict: Arc<OnceLock<Result<(), Refusal>>>,
    watch: FenceWatch,
}

impl Change {
    /// `None` until the change is stored and the commands that it aborts have ended. The member's handle
    /// is woken then.
    pub fn poll(&self) -> Option<Result<(), Refusal>> {
        self.watch.is_clear().then(|| self.verdict.get().copied().unwrap_or(Err(Refusal::NotStored)))
    }
}

/// A host may have many members. Each gets every event for that host.
pub struct Member {
    reservations: Arc<Reservations>,
    host: HostId,
    mailbox: Arc<Mailbox<(LunKey, Event)>>,
    version: u64,
    /// The LUNs on which the host lacks full rights, in order.
    restrictions: Vec<(LunKey, Rights)>,
}

impl Member {
    pub(super) fn new(
        reservations: Arc<Reservations>,
        host: HostId,
        mailbox: Arc<Mailbox<(LunKey, Event)>>,
    ) -> Self {
        Self { reservations, host, mailbox, version: 0, restrictions: Vec::new() }
    }

    pub fn reservations(&self) -> &Arc<Reservations> {
        &self.reservations
    }

    /// What the host may do now. Takes a lock only on the first call after a reservation changed.
    #[inline]
    pub fn rights(&mut self, lun: LunKey) -> Rights {
        if self.reservations.version.load(Ordering::Acquire) != self.version {
            self.copy_restrictions();
        }
        let found = self.restrictions.binary_search_by_key(&lun, |&(lun, _)| lun);
        found.map_or(Rights::Full, |index| self.restrictions[index].1)
    }

    #[cold]
    fn copy_restrictions(&mut self) {
        let registry = self.reservations.lock();
        self.version = self.reservations.version.load(Ordering::Acquire);
        let rights = registry.units.iter().map(|(&lun, unit)| (lun, unit.state.rights(&self.host)));
        self.restrictions.clear();
        self.restrictions.extend(rights.filter(|&(_, rights)| rights != Rights::Full));
        drop(registry);
        self.restrictions.sort_unstable_by_key(|&(lun, _)| lun);
    }

    /// What other hosts' changes have brought. Call it at every wake; it is cheap when there is nothing.
    #[inline]
    pub fn take_events(&self) -> Vec<(LunKey, Event)> {
        self.mailbox.take()
    }

    /// Starts a change to a LUN of `table`. Unless it must be stored or aborts commands, it is done at once.
    pub fn change(&self, table: &Table, lun: LunKey, action: Action) -> Change {
        let fence = Fence::new(self.mailbox.owner().clone());
        let change = Change { verdict: Arc::default(), watch: fence.watch() };
        let job = Job { lun, host: self.host.clone(), action, verdict: change.verdict.clone(), fence };
        let mut registry = self.reservations.lock();
        registry.unit(table, lun);
        if let Err(refusal) = self.reservations.start(&mut registry, job) {
            let _ = change.verdict.set(Err(refusal));
        }
        change
    }

    /// Ends the host's SCSI-2 RESERVEs, and holds `fence` until they have ended.
    pub fn end_sole_use(&self, fence: &Fence) {
        self.reservations.end_sole_use(|_, user| *user == self.host, fence);
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.reservations.lock().members.retain(|member| !Arc::ptr_eq(&member.mailbox, &self.mailbox));
        self.end_sole_use(&Fence::new(Handle::default()));
    }
}
