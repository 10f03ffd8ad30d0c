//! A controller's admin queue: connecting, enabling, identifying, opening I/O queues and keeping alive.

use std::time::{Duration, Instant};

use zerocopy::{FromBytes, IntoBytes};

use super::{Connection, Data, HostError, Response, Settings};
use crate::device::Segment;
use crate::wire::command::{admin, feature};
use crate::wire::fabrics::{self, ConnectData};
use crate::wire::identify::{self, IDENTIFY_BYTES, cns};
use crate::wire::{Command, Status, U32, log, padded, register, text};

const ADMIN_ENTRIES: u16 = 32;
const READY_RETRY: Duration = Duration::from_millis(2);
const NAMESPACES_MAX: usize = 1 << 16;
const DISCOVERY_ENTRIES_MAX: u64 = 1024;
/// What one command moves at most when the controller sets no limit.
const TRANSFER_MAX_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    pub id: u32,
    pub sector_bytes: u32,
    pub size_bytes: u64,
    /// Its reservation capabilities.
    pub rescap: u8,
}

impl Namespace {
    /// The error says why it cannot be used, and what to do.
    pub(crate) fn new(id: u32, identity: &identify::Namespace) -> Result<Self, String> {
        /// In `flbas`: the format is not among the first 16.
        const EXTENDED_FORMAT: u8 = 0x60;
        let format = identity.format();
        if identity.nsze == 0 {
            return Err(format!(
                "namespace {id} does not exist or is hidden from this host; check its ID and who may use it"
            ));
        }
        if format.ms != 0 || !(9..=12).contains(&format.lbads) || identity.flbas & EXTENDED_FORMAT != 0 {
            return Err(format!(
                "namespace {id} has metadata or an unusual sector size; give it plain sectors of 512 or 4096 \
                 bytes with `nvme format`, which erases it"
            ));
        }
        let sector_bytes = 1 << format.lbads;
        let size_bytes = identity.nsze.get().saturating_mul(sector_bytes.into());
        Ok(Self { id, sector_bytes, size_bytes, rescap: identity.rescap })
    }
}

/// An enabled controller. Its I/O queues end when it is dropped.
pub struct Controller {
    settings: Settings,
    /// Gone once it has failed.
    admin: Option<Connection>,
    id: u16,
    capabilities: u64,
    identity: Box<identify::Controller>,
    queues_opened: u16,
    queues_max: u16,
    /// When the next Keep Alive is due, or the answer to the one outstanding.
    keep_alive_at: Instant,
    responses: Vec<Response>,
}

impl Controller {
    /// Connects, and asks for room for `queues` I/O queues.
    pub fn connect(settings: &Settings, queues: u16) -> Result<Self, HostError> {
        if [&settings.subsystem, &settings.host_name].iter().any(|name| name.len() > fabrics::NQN_MAX_BYTES) {
            return Err(HostError::Unsupported(
                "a name has more than the 223 bytes of an NQN; shorten it".into(),
            ));
        }
        let (admin, result) = connect_queue(settings, 0, ADMIN_ENTRIES - 1, fabrics::CNTLID_DYNAMIC)?;
        let mut controller = Self {
            settings: settings.clone(),
            admin: Some(admin),
            id: result as u16,
            capabilities: 0,
            identity: Box::default(),
            queues_opened: 0,
            queues_max: 0,
            keep_alive_at: Instant::now(),
            responses: Vec::with_capacity(1),
        };
        controller.enable()?;
        *controller.identity = controller.read("Identify", Command::identify(cns::CONTROLLER, 0))?;
        if let Some(last) = queues.checked_sub(1) {
            let request = Command::set_features(feature::NUMBER_OF_QUEUES, u32::from(last) * 0x1_0001);
            let granted = controller.execute("Set Features", request, &mut [])?;
            controller.queues_max = (granted as u16).min((granted >> 16) as u16).saturating_add(1);
        }
        Ok(controller)
    }

    fn enable(&mut self) -> Result<(), HostError> {
        self.capabilities = self.execute("Property Get", Command::property_get(register::CAP), &mut [])?;
        let enable = Command::property_set(register::CC, register::CC_ENTRY_SIZES | register::CC_ENABLE);
        self.execute("Property Set", enable, &mut [])?;
        let deadline = Instant::now() + self.settings.timeout;
        while self.execute("Property Get", Command::property_get(register::CSTS), &mut [])? as u32
            & register::CSTS_READY
            == 0
        {
            if Instant::now() >= deadline {
                return Err(HostError::Timeout("the request to enable it"));
            }
            std::thread::sleep(READY_RETRY);
        }
        Ok(())
    }

    /// Runs an admin command that fills `into`, blocking, and gives its result.
    fn execute(&mut self, what: &'static str, command: Command, into: &mut [u8]) -> Result<u64, HostError> {
        let mut admin = self.admin.take().ok_or(HostError::Closed)?;
        if admin.pair().outstanding() > 0 {
            admin.finish("Keep Alive", self.settings.timeout)?;
            self.keep_alive_at = Instant::now();
        }
        let data = if into.is_empty() { Data::None } else { Data::In(Segment::of(into)) };
        // SAFETY: `into` outlives the call, and an error drops the connection.
        let response = unsafe { admin.execute(what, command, data, self.settings.timeout) }?;
        self.admin = Some(admin);
        succeeded(what, response)
    }

    fn read<T: FromBytes + IntoBytes>(
        &mut self,
        what: &'static str,
        command: Command,
    ) -> Result<T, HostError> {
        let mut value = T::new_zeroed();
        self.execute(what, command, value.as_mut_bytes())?;
        Ok(value)
    }

    /// The most that one command may move.
    pub fn transfer_max_bytes(&self) -> usize {
        self.identity.transfer_max_bytes(self.capabilities, TRANSFER_MAX_BYTES)
    }

    /// The most commands that an I/O queue may hold.
    pub fn depth_max(&self) -> u16 {
        ((self.capabilities & register::CAP_MQES_MASK) as u16).min(u16::MAX - 1)
    }

    /// How many I/O queues may be opened.
    pub fn queues_max(&self) -> u16 {
        self.queues_max
    }

    /// The limit on each blocking step.
    pub(super) fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub fn identity(&self) -> &identify::Controller {
        &self.identity
    }

    /// The list of a namespace's unique identifiers, which is all zeros if it has none. Blocks.
    pub fn namespace_descriptors(&mut self, id: u32) -> Result<[u8; IDENTIFY_BYTES], HostError> {
        match self.read("Identify", Command::identify(cns::NAMESPACE_DESCRIPTORS, id)) {
            Err(HostError::Refused { .. }) => Ok([0; IDENTIFY_BYTES]),
            other => other,
        }
    }

    /// Fills `into`, whose length is a multiple of four, from `offset` of a log page. Blocks.
    pub fn log_page(&mut self, lid: u8, nsid: u32, offset: u64, into: &mut [u8]) -> Result<(), HostError> {
        let command = Command::get_log_page(lid, nsid, offset, into.len() as u32);
        self.execute("Get Log Page", command, into).map(drop)
    }

    /// The active namespaces, in order. Blocks.
    pub fn namespace_ids(&mut self) -> Result<Vec<u32>, HostError> {
        let mut ids: Vec<u32> = Vec::new();
        loop {
            let request = Command::identify(cns::ACTIVE_NAMESPACES, ids.last().copied().unwrap_or(0));
            let page: [U32; IDENTIFY_BYTES / 4] = self.read("Identify", request)?;
            ids.extend(page.iter().map(|id| id.get()).take_while(|&id| id != 0));
            if page.contains(&U32::ZERO) || ids.len() >= NAMESPACES_MAX {
                return Ok(ids);
            }
        }
    }

    /// Describes a namespace. Blocks.
    pub fn namespace(&mut self, id: u32) -> Result<Namespace, HostError> {
        let identity: identify::Namespace = match self.read("Identify", Command::identify(cns::NAMESPACE, id))
        {
            Err(HostError::Refused { status: Status::INVALID_NAMESPACE, .. }) => {
                identify::Namespace::default()
            }
            other => other?,
        };
        Namespace::new(id, &identity).map_err(HostError::Unsupported)
    }

    /// Opens the next I/O queue, for `depth` commands at once. Blocks.
    pub fn open_queue(&mut self, depth: u16) -> Result<Connection, HostError> {
        let depth_max = self.depth_max();
        if !(1..=depth_max).contains(&depth) {
            let problem =
                format!("the target's queues hold 1 to {depth_max} commands, not {depth}; use more queues");
            return Err(HostError::Unsupported(problem));
        }
        if self.queues_opened == self.queues_max {
            return Err(HostError::Unsupported(format!(
                "the target allows {} I/O queues; use fewer",
                self.queues_max
            )));
        }
        self.queues_opened += 1;
        let (mut connection, _) = connect_queue(&self.settings, self.queues_opened, depth, self.id)?;
        let capsule_bytes =
            if self.identity.icdoff == 0 { self.identity.ioccsz.get() as usize * 16 } else { 0 };
        connection.pair().set_in_capsule_max_bytes(capsule_bytes.saturating_sub(size_of::<Command>()));
        Ok(connection)
    }

    /// When `poll` must next run.
    pub fn deadline(&self) -> Instant {
        self.keep_alive_at
    }

    /// Sends Keep Alive when it is due, and fails if the one before is still unanswered. Never blocks.
    pub fn poll(&mut self, now: Instant) -> Result<(), HostError> {
        if now < self.keep_alive_at {
            return Ok(());
        }
        let mut admin = self.admin.take().ok_or(HostError::Closed)?;
        admin.receive(&mut self.responses)?;
        self.responses.pop().map(|response| succeeded("Keep Alive", response)).transpose()?;
        if admin.pair().outstanding() > 0 {
            return Err(HostError::Timeout("Keep Alive"));
        }
        // SAFETY: there is no data.
        unsafe { admin.pair().submit(Command::new(admin::KEEP_ALIVE, 0), Data::None, 0) };
        admin.send()?;
        self.keep_alive_at = now + self.settings.keep_alive / 2;
        self.admin = Some(admin);
        Ok(())
    }
}

pub(super) fn succeeded(
    what: &'static str,
    Response { status, result, .. }: Response,
) -> Result<u64, HostError> {
    if status.is_success() { Ok(result) } else { Err(HostError::Refused { what, status }) }
}

fn connect_queue(
    settings: &Settings,
    qid: u16,
    depth: u16,
    cntlid: u16,
) -> Result<(Connection, u64), HostError> {
    let mut connect_data = ConnectData {
        hostid: settings.host_id,
        cntlid: cntlid.into(),
        subnqn: padded(&settings.subsystem, 0),
        hostnqn: padded(&settings.host_name, 0),
        ..ConnectData::default()
    };
    let keep_alive_ms =
        if qid == 0 { settings.keep_alive.as_millis().try_into().unwrap_or(u32::MAX) } else { 0 };
    let command = Command::connect(qid, depth + 1, fabrics::CATTR_DISABLE_SQ_FLOW_CONTROL, keep_alive_ms);
    let data = [Segment::of(connect_data.as_mut_bytes())];
    let mut connection = Connection::open(settings, depth)?;
    // SAFETY: `connect_data` outlives the call, and an error drops the connection.
    let response = unsafe { connection.execute("Connect", command, Data::Out(&data), settings.timeout) }?;
    let result = succeeded("Connect", response)?;
    if result & fabrics::CONNECT_AUTHENTICATION_REQUIRED != 0 {
        return Err(HostError::Refused { what: "Connect", status: Status::AUTHENTICATION_REQUIRED });
    }
    Ok((connection, result))
}

/// The names of the subsystems that the target at the address offers this host. Blocks.
pub fn discover(settings: &Settings) -> Result<Vec<String>, HostError> {
    let mut controller =
        Controller::connect(&Settings { subsystem: fabrics::DISCOVERY_NQN.into(), ..settings.clone() }, 0)?;
    let record_bytes = size_of::<log::DiscoveryEntry>() as u32;
    let record = |index: u64| {
        Command::get_log_page(log::lid::DISCOVERY, 0, index * u64::from(record_bytes), record_bytes)
    };
    let header: log::DiscoveryHeader = controller.read("Get Log Page", record(0))?;
    let mut names = Vec::new();
    for index in 1..=header.numrec.get().min(DISCOVERY_ENTRIES_MAX) {
        let entry: log::DiscoveryEntry = controller.read("Get Log Page", record(index))?;
        names.extend(
            text(&entry.subnqn)
                .filter(|_| entry.subtype == log::DiscoveryEntry::SUBTYPE_NVM)
                .map(String::from),
        );
    }
    names.sort();
    names.dedup();
    Ok(names)
}
