//! The way to the leader for front ends' threads, which must not keep a stopped node alive.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::member::Member;
use super::switchboard::Office;
use crate::catalog::{Notes, Records};
use crate::control::{self, Command};
use crate::steward::order::Outcome;
use crate::{Error, HostSetting, LunKey};

/// How long a change to a note waits for the leader's commit. A leader that is busy makes it later.
const WITNESS_WAIT: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Commander {
    office: Weak<Office>,
    /// Absent for a node on its own.
    member: Option<Weak<Member>>,
}

impl Commander {
    pub fn new(office: &Arc<Office>, member: Option<&Arc<Member>>) -> Self {
        Self { office: Arc::downgrade(office), member: member.map(Arc::downgrade) }
    }

    pub fn command(&self, command: Command) -> Outcome {
        let outcome = match &self.member {
            Some(member) => member.upgrade().map(|member| member.command(&command)),
            None => self.office.upgrade().and_then(|office| control::execute(&office, command)),
        };
        outcome.unwrap_or_else(|| Err(Error::Unavailable("this node is stopping".into())))
    }

    /// Starts the thread that has the leader witness each change, however long that takes.
    pub fn notes(&self, records: Arc<dyn Records>) -> Result<Notes, Error> {
        let ((changed, changes), commander) = (mpsc::channel::<(LunKey, Sender<()>)>(), self.clone());
        let run = move || {
            let mut unwitnessed = BTreeSet::new();
            while commander.office.strong_count() > 0 {
                let first = changes.recv_timeout(RETRY_INTERVAL);
                if matches!(first, Err(RecvTimeoutError::Disconnected)) {
                    return;
                }
                // Dropping the senders ends the waits.
                let waiting = Vec::from_iter(first.into_iter().chain(changes.try_iter()));
                unwitnessed.extend(waiting.iter().map(|&(lun, _)| lun));
                unwitnessed.retain(|&lun| commander.command(Command::WitnessNotes(lun)).is_err());
            }
        };
        thread::Builder::new().name("notes".into()).spawn(run).map_err(Error::system("start a thread"))?;
        Ok(Notes::new(records, move |lun| {
            let (waiter, witnessed) = mpsc::channel();
            _ = changed.send((lun, waiter));
            _ = witnessed.recv_timeout(WITNESS_WAIT);
        }))
    }
}

/// Saves what hosts set. It blocks, so it is not for a reactor's thread.
#[derive(Clone)]
pub struct HostSettings(pub(super) Commander);

impl HostSettings {
    /// On return the setting is durable, and is in the table of every reactor that the leader can reach.
    pub fn save(&self, setting: HostSetting) -> Result<(), Error> {
        self.0.command(Command::SaveHostSetting(setting)).map(drop)
    }
}
