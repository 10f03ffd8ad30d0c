//! The thread that does whatever can block on one path: connecting, keeping alive and reading records.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use spillway_nvme::direct::{self, Record, RecordError};
use spillway_nvme::host::{Connection, Controller, HostError, Settings};
use spillway_nvme::wire::text;

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

/// What tells one namespace from all others.
#[derive(Clone, PartialEq)]
pub struct Identity {
    descriptors: Vec<u8>,
    sector_bytes: u32,
}

impl Identity {
    pub fn of(controller: &mut Controller, namespace: u32) -> Result<Self, HostError> {
        let sector_bytes = controller.namespace(namespace)?.sector_bytes;
        let descriptors = controller.namespace_descriptors(namespace)?.to_vec();
        if descriptors.iter().all(|&byte| byte == 0) {
            return Err(HostError::Unsupported(format!(
                "namespace {namespace} has no identifier to show that two paths lead to it; use one path"
            )));
        }
        Ok(Self { descriptors, sector_bytes })
    }
}

pub enum Order {
    Refresh,
    /// The connection with this number is lost.
    Reconnect(u64),
}

pub enum News {
    /// Comes before `Up`, and whenever the record changes.
    Record(Result<Record, RecordError>),
    Up(u64, Box<Connection>),
    Down(HostError),
}

pub struct Keeper {
    pub settings: Settings,
    pub namespace: u32,
    pub identity: Identity,
    pub depth: u16,
    /// How often to read the location record, if at all.
    pub refresh: Option<Duration>,
}

impl Keeper {
    /// The thread ends soon after the two ends are dropped.
    pub fn spawn(self) -> (Sender<Order>, Receiver<News>) {
        let ((order, orders), (tell, news)) = (channel(), channel());
        thread::spawn(move || {
            let mut last_fault = String::new();
            for number in 1.. {
                if let Err(fault) = self.keep(number, &orders, &tell, &mut last_fault)
                    && std::mem::replace(&mut last_fault, fault.to_string()) != last_fault
                {
                    _ = tell.send(News::Down(fault));
                }
                thread::sleep(RECONNECT_PAUSE);
                if orders.recv_timeout(Duration::ZERO).err() == Some(RecvTimeoutError::Disconnected) {
                    return;
                }
            }
        });
        (order, news)
    }

    /// One controller, from its start to its loss.
    fn keep(
        &self,
        number: u64,
        orders: &Receiver<Order>,
        tell: &Sender<News>,
        last_fault: &mut String,
    ) -> Result<(), HostError> {
        let mut controller = Controller::connect(&self.settings, 1)?;
        if Identity::of(&mut controller, self.namespace)? != self.identity {
            return Err(HostError::Unsupported(format!(
                "namespace {} at {} is another LUN than on the first path; name only nodes of one cluster",
                self.namespace, self.settings.address
            )));
        }
        let mut connection = Some(controller.open_queue(self.depth)?);
        last_fault.clear();
        let (mut known, mut read_at) = (None, None::<Instant>);
        loop {
            let until_refresh = |at: Option<Instant>| {
                Some(self.refresh?.saturating_sub(at.map_or(Duration::MAX, |at| at.elapsed())))
            };
            if until_refresh(read_at) == Some(Duration::ZERO) {
                let record = self.read_record(&mut controller)?;
                read_at = Some(Instant::now());
                if known.as_ref() != Some(&record) {
                    _ = tell.send(News::Record(known.insert(record).clone()));
                }
            }
            if let Some(connection) = connection.take() {
                _ = tell.send(News::Up(number, Box::new(connection)));
            }
            controller.poll(Instant::now())?;
            let wait = controller.deadline().saturating_duration_since(Instant::now());
            match orders.recv_timeout(wait.min(until_refresh(read_at).unwrap_or(wait))) {
                Ok(Order::Refresh) => read_at = None,
                Ok(Order::Reconnect(lost)) if lost == number => return Ok(()),
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                _ => {}
            }
        }
    }

    /// The outer error is the connection's.
    fn read_record(&self, controller: &mut Controller) -> Result<Result<Record, RecordError>, HostError> {
        let model = text(&controller.identity().mn).unwrap_or_default();
        if model != direct::VENDOR {
            return Ok(Err(RecordError::Unreadable(format!("the target is another vendor's {model:?}"))));
        }
        let mut fault = None;
        let record = Record::fetch(|offset, into| {
            let read = controller.log_page(direct::LOG_PAGE, self.namespace, offset, into);
            read.map(|()| into.len())
                .map_err(|error| RecordError::Unreadable(fault.insert(error).to_string()))
        });
        let is_of_namespace =
            |record: &Record| self.identity.descriptors.windows(16).any(|id| id == record.lun);
        match fault {
            None | Some(HostError::Refused { .. }) => {
                Ok(record
                    .and_then(|record| Some(record).filter(is_of_namespace).ok_or(RecordError::OtherLun)))
            }
            Some(fault) => Err(fault),
        }
    }
}
