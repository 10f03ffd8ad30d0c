//! The label at the start of every device: which aggregate it belongs to, and whose slabs are where.

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::job::VolumeId;
use crate::store::{self, BLOCK, Geometry, Place};

const MAGIC: [u8; 8] = *b"SPILLWAY";
pub const FORMAT_VERSION: u32 = 2;
/// The room for each of the two copies, which lie one after the other.
pub const LABEL_BYTES: usize = 256 << 10;
pub const SLAB_BYTES: u64 = 16 << 20;

/// The same in every version, so that any release can tell a newer one.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Header {
    /// Of the rest of the header, and the body.
    checksum: U32,
    body_bytes: U32,
    generation: U64,
    device: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Redundancy {
    /// The devices are joined end to end.
    Single,
    /// Every device holds every slab, and runs name device 0.
    Mirror,
}

/// Slabs in a row on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// A position in [`Label::devices`].
    pub device: usize,
    pub first: u64,
    pub count: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeLabel {
    pub name: String,
    pub id: VolumeId,
    pub uuid: Uuid,
    /// In the order of the volume's block addresses.
    pub runs: Vec<Run>,
    /// Its first root may not have been written yet.
    pub blank: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    #[serde(skip)]
    pub generation: u64,
    /// It was read in an earlier format, which an earlier release would take for its own.
    #[serde(skip)]
    pub is_outdated: bool,
    pub name: String,
    pub uuid: Uuid,
    pub catalog: Uuid,
    /// The node that serves the aggregate.
    pub owner: String,
    pub layout: Redundancy,
    pub slab_bytes: u64,
    pub devices: Vec<Uuid>,
    pub volumes: Vec<VolumeLabel>,
}

/// What the place of one copy holds.
pub enum Copy {
    Label { label: Label, device: Uuid },
    Newer(u32),
    Damaged,
    Other,
}

impl Label {
    /// Whole blocks, or `None` if the label has outgrown its room.
    pub fn encode(&self, device: Uuid) -> Option<Vec<u8>> {
        let body = serde_json::to_vec(self).expect("a label is plain data");
        let preamble = Preamble { magic: MAGIC, version: FORMAT_VERSION.into() };
        let (body_bytes, generation) = ((body.len() as u32).into(), self.generation.into());
        let header = Header { checksum: U32::ZERO, body_bytes, generation, device: device.into_bytes() };
        let mut bytes = [preamble.as_bytes(), header.as_bytes(), &body].concat();
        store::seal(&mut bytes[size_of::<Preamble>()..]);
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        (bytes.len() <= LABEL_BYTES).then_some(bytes)
    }

    pub fn decode(bytes: &[u8]) -> Copy {
        let Some((preamble, rest)) =
            Preamble::ref_from_prefix(bytes).ok().filter(|(preamble, _)| preamble.magic == MAGIC)
        else {
            return Copy::Other;
        };
        if preamble.version > FORMAT_VERSION {
            return Copy::Newer(preamble.version.get());
        }
        let sound = || {
            let (header, _) = Header::ref_from_prefix(rest).ok()?;
            let sealed = rest
                .get(..size_of::<Header>() + header.body_bytes.get() as usize)
                .filter(|sealed| store::is_sealed(sealed))?;
            let label = Self {
                generation: header.generation.get(),
                is_outdated: preamble.version < FORMAT_VERSION,
                ..serde_json::from_slice(&sealed[size_of::<Header>()..]).ok()?
            };
            label.is_consistent().then(|| Copy::Label { label, device: Uuid::from_bytes(header.device) })
        };
        sound().unwrap_or(Copy::Damaged)
    }

    fn is_consistent(&self) -> bool {
        let fits = |run: &Run| {
            run.device < self.devices.len() && run.count > 0 && run.first.saturating_add(run.count) < 1 << 32
        };
        let is_placed = |volume: &VolumeLabel| !volume.runs.is_empty() && volume.runs.iter().all(fits);
        self.slab_bytes == SLAB_BYTES
            && (self.layout == Redundancy::Single
                || self.volumes.iter().flat_map(|volume| &volume.runs).all(|run| run.device == 0))
            && self.devices.len() <= super::DEVICES_MAX
            && self.volumes.iter().all(is_placed)
    }

    /// Slabs are given out in order and never taken back, so all from here on are free.
    pub fn first_free_slab(&self, device: usize) -> u64 {
        let runs = self.volumes.iter().flat_map(|volume| &volume.runs);
        runs.filter(|run| run.device == device).map(|run| run.first + run.count).max().unwrap_or(0)
    }
}

impl VolumeLabel {
    pub fn slabs(&self) -> u64 {
        self.runs.iter().map(|run| run.count).sum()
    }

    pub fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::default();
        for run in &self.runs {
            geometry
                .push(Place { device: run.device, offset: run.first * SLAB_BYTES }, run.count * SLAB_BYTES);
        }
        geometry
    }
}
