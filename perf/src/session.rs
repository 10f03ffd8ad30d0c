//! Finds what a workload names on its target, and connects a lane for each connection.

use std::time::{Duration, Instant};

use rustix::event::{PollFd, Timespec};
use spillway_nvme::buffer::{PAGE_BYTES, Pool};
use spillway_nvme::direct::PATHS_MAX;
use spillway_nvme::host::{Controller, HostError, Namespace, Settings, discover};

use crate::lane::{Area, Lane};
use crate::multipath::{Bundle, Carrier};
use crate::{LoadError, Workload};

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);
/// With several paths each has a thread.
const CONTROLLERS_MAX: u64 = 512;
const BUFFERS_MAX_BYTES: u64 = 8 << 30;

pub struct Session {
    pub lanes: Vec<Lane>,
    /// With several paths, each lane keeps its own.
    pub controller: Option<Controller>,
}

/// Settles the subsystem and the namespaces.
pub fn survey(workload: &Workload) -> Result<(Settings, Vec<Namespace>), LoadError> {
    let refuse = |problem| Err(LoadError::Workload(problem));
    let mut settings = Settings::new(workload.address, "", fastrand::u128(1..).to_be_bytes());
    (settings.header_digest, settings.data_digest) = (workload.digests, workload.digests);
    settings.timeout = workload.timeout;
    if let Some(name) = &workload.host_name {
        settings.host_name.clone_from(name);
    }
    settings.subsystem = match &workload.subsystem {
        Some(name) => name.clone(),
        None => match &discover(&settings)?[..] {
            [only] => only.clone(),
            names => {
                return refuse(format!(
                    "the target offers the subsystems {names:?}; name one with --subsystem"
                ));
            }
        },
    };
    let mut controller = Controller::connect(&settings, 0)?;
    let mut ids = workload.namespaces.clone();
    ids.sort_unstable();
    ids.dedup();
    if ids.is_empty() {
        ids = controller.namespace_ids()?;
        if ids.is_empty() {
            return refuse(
                "the target shows this host no namespace; create a LUN or let this host use one".into(),
            );
        }
        if ids.len() > 1 && workload.read_percent < 100 {
            return refuse(format!(
                "the target has the namespaces {ids:?}; name those to overwrite with --namespace"
            ));
        }
    }
    let limit_bytes = controller.transfer_max_bytes() as u64;
    if workload.block_bytes > limit_bytes {
        return refuse(format!("the target moves at most {limit_bytes} bytes in a command; lower --block"));
    }
    let lanes = ids.len() as u64 * u64::from(workload.connections);
    if lanes > u16::MAX.into() || lanes * u64::from(workload.depth) * workload.block_bytes > BUFFERS_MAX_BYTES
    {
        return refuse(
            "the load needs too many queues or over 8 GiB of buffers; lower --connections or --depth".into(),
        );
    }
    if !workload.paths.is_empty()
        && (workload.paths.len() >= PATHS_MAX || lanes * (workload.paths.len() as u64 + 1) > CONTROLLERS_MAX)
    {
        return refuse(format!(
            "a load has at most {PATHS_MAX} paths, and {CONTROLLERS_MAX} connections on them; use fewer"
        ));
    }
    let namespaces = ids.into_iter().map(|id| controller.namespace(id)).collect::<Result<_, _>>()?;
    Ok((settings, namespaces))
}

impl Session {
    pub fn connect(settings: &Settings, workload: &Workload, areas: &[Area]) -> Result<Self, HostError> {
        let (count, depth) = (areas.len() * usize::from(workload.connections), usize::from(workload.depth));
        let mut controller =
            workload.paths.is_empty().then(|| Controller::connect(settings, count as u16)).transpose()?;
        let block_bytes = workload.block_bytes as usize;
        // The pool packs sizes that are powers of two without gaps, and spare pages never become resident.
        let mut pool = Pool::new(count * depth * block_bytes.next_power_of_two().max(PAGE_BYTES))?;
        let mut random = fastrand::Rng::new();
        let mut lanes = Vec::with_capacity(count);
        for index in 0..count {
            let area_index = index % areas.len();
            let connection = match &mut controller {
                Some(controller) => {
                    controller.poll(Instant::now())?;
                    Carrier::One(controller.open_queue(workload.depth)?.into())
                }
                None => {
                    Carrier::Many(Bundle::connect(settings, workload, areas[area_index].namespace.id)?.into())
                }
            };
            let buffers = (0..depth).map(|_| {
                let mut buffer = pool.take(block_bytes).expect("the pool has room for every request");
                random.fill(&mut buffer);
                buffer
            });
            lanes.push(Lane::new(connection, area_index, buffers));
        }
        Ok(Self { lanes, controller })
    }

    /// Tries to connect until `deadline`.
    pub fn reconnect(
        settings: &Settings,
        workload: &Workload,
        areas: &[Area],
        deadline: Instant,
    ) -> Result<Self, HostError> {
        loop {
            match Self::connect(settings, workload, areas) {
                Err(_) if Instant::now() < deadline => std::thread::sleep(RECONNECT_PAUSE),
                result => return result,
            }
        }
    }

    /// Sleeps until a lane can go on, or for `limit`.
    pub fn sleep(&self, limit: Duration) {
        let busy = self.lanes.iter().filter(|lane| lane.is_busy());
        let mut interests: Vec<PollFd<'_>> = busy.flat_map(|lane| lane.connection.interests()).collect();
        // A signal only ends the sleep early.
        let _ = rustix::event::poll(&mut interests, Timespec::try_from(limit).ok().as_ref());
    }
}
