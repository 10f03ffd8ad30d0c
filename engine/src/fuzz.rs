//! Opens and uses a volume whose metadata has been altered, for `cargo fuzz` and for the seeded test.
//!
//! The input is read as a script. It picks a structure, changes bytes in it, and makes every checksum
//! above it right again, so that the change is believed. Whatever it says, the volume may refuse or fail,
//! but must not panic or hang.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use spillway_nvme::checksum::crc32c;
use uuid::Uuid;
use zerocopy::{FromBytes, IntoBytes};

use crate::aggregate::{Drive, Label, SLAB_BYTES};
use crate::catalog::{Stamp, Summary};
use crate::job::VolumeId;
use crate::layout::{Description, Layout, Release, Snapshot};
use crate::store::format::{BlockAddress, Node, RecordHeader, Root};
use crate::store::{
    self, Allowance, BLOCK, Fault, Geometry, HEAD_BYTES, InodeId, Kind, Legs, Lineage, Place, Pointer,
};
use crate::volume::{Assignment, Blueprint, Member, Volume};
use crate::{Hosts, Lun, LunId, LunKey};

const VOLUME: [u8; 16] = [7; 16];
const TURNS_MAX: u32 = 200_000;
const LABEL_BODY: &str = r#"{"name":"a","uuid":"00000000-0000-0000-0000-000000000001","catalog":"00000000-0000-0000-0000-000000000002","owner":"n","layout":"single","slab_bytes":16777216,"devices":["00000000-0000-0000-0000-000000000003"],"volumes":[{"name":"v","id":1,"uuid":"00000000-0000-0000-0000-000000000004","runs":[{"device":0,"first":0,"count":1}],"blank":false}]}"#;

/// The blocks that are not zeros, by their offset on the device.
type Image = BTreeMap<u64, [u8; BLOCK]>;

/// A LUN and its snapshot in the trees, and more writes in the log.
static SOUND: LazyLock<Image> = LazyLock::new(|| {
    let blocks = store::first_blocks(VOLUME, 1, &geometry(), Legs::default());
    let drive = load(
        &blocks.into_iter().flat_map(|(places, block)| places.map(|place| (place.offset, block))).collect(),
    );
    let built = run(&drive, async |volume| {
        volume.recover().await.map_err(|_| Fault::Corrupt)?;
        volume.begin().await?;
        volume.assign(&summary(), vec![assignment(1, None)]).await?;
        write(&volume, [0, 1, 300, 70_000]).await?;
        let snapshot = Snapshot { name: "s".into(), time_unix_ms: 0 };
        volume.fork(&summary(), LunKey(1), Lineage::Snapshot, assignment(2, Some(snapshot))).await?;
        write(&volume, [1, 500]).await?;
        volume.store.checkpoint().await?;
        write(&volume, [2, 300]).await?;
        volume.store.clear(InodeId(0), 400..600, Kind::Hole, true).await
    });
    built.expect("an empty volume takes a few writes");
    let bytes = drive.read([(0, SLAB_BYTES)].into_iter()).expect("memory can be read");
    (0..)
        .step_by(BLOCK)
        .zip(bytes.as_chunks().0.iter().copied())
        .filter(|(_, block)| *block != [0; BLOCK])
        .collect()
});

/// Returns whether the altered volume opened.
pub fn metadata(input: &[u8]) -> bool {
    let (mut script, mut image) = (Script(input.iter()), SOUND.clone());
    let places = geometry().root_places().map(|place| place.offset);
    let mut root = Root::decode(&image[&places[0]], VOLUME).expect("the image is sound");
    match script.byte() % 8 {
        0 => alter_label(&mut script),
        1 => script.alter(root.as_mut_bytes()),
        2 => alter_log(&mut image, root, &mut script),
        3 => alter_tree(&mut image, &mut root.descriptors, 3, &mut script),
        4 => alter_tree(&mut image, &mut root.space, 3, &mut script),
        _ => alter_tree(&mut image, &mut root.inodes, 8, &mut script),
    }
    places.iter().for_each(|place| root.encode(image.entry(*place).or_insert([0; BLOCK])));
    run(&load(&image), async |volume| {
        if volume.recover().await.is_err() {
            return false;
        }
        volume.describe(volume.store.audit().await.findings);
        // Each step may fail.
        let _ = async {
            volume.begin().await?;
            write(&volume, [0, 300, 9000]).await?;
            volume.store.count_unshared(InodeId(1), 0..1 << 20).await?;
            volume.scrub().await?;
            let releases = vec![Release::whole(Uuid::nil(), VolumeId(1), u64::MAX)];
            let gone =
                |key| Assignment { releases: releases.clone(), ..Assignment::new(LunKey(key), Vec::new()) };
            volume.assign(&summary(), vec![gone(2), gone(1)]).await?;
            volume.settle().await
        }
        .await;
        true
    })
}

/// Gives zeros once the input has run out.
struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    fn below(&mut self, end: usize) -> usize {
        usize::from(u16::from_le_bytes([self.byte(), self.byte()])) % end.max(1)
    }

    /// Changes a few bytes, mostly of those that are in use.
    fn alter(&mut self, bytes: &mut [u8]) {
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 32).min(bytes.len());
        for _ in 0..=self.byte() % 6 {
            bytes[self.below(used)] = self.byte();
        }
    }
}

fn alter_label(script: &mut Script) {
    let mut body = LABEL_BODY.as_bytes().to_vec();
    script.alter(&mut body);
    let Some(mut bytes) =
        serde_json::from_slice::<Label>(&body).ok().and_then(|label| label.encode(Uuid::nil()))
    else {
        return;
    };
    if script.byte() > 200 {
        script.alter(&mut bytes);
    }
    if let crate::aggregate::Copy::Label { label, .. } = Label::decode(&bytes) {
        assert!(label.volumes.iter().all(|volume| volume.geometry().blocks() > 0));
    }
}

fn alter_log(image: &mut Image, root: Root, script: &mut Script) {
    let mut position = root.log;
    while let Some(block) = image.get_mut(&offset(position.address()))
        && let Some((header, entries)) = RecordHeader::decode(block, position)
    {
        let record = size_of::<RecordHeader>() + entries.len();
        if script.byte() < 128 {
            script.alter(&mut block[..record]);
            return store::seal(&mut block[..record]);
        }
        position = header.next;
    }
}

/// Alters the block at `pointer`, or one of the `levels` below it.
fn alter_tree(image: &mut Image, pointer: &mut Pointer, levels: u32, script: &mut Script) {
    let mut block = image.get(&offset(pointer.address())).copied().unwrap_or([0; BLOCK]);
    let node = Node::mut_from_bytes(&mut block).expect("a node is one block");
    let mut children: Vec<&mut Pointer> = node.iter_mut().filter(|child| child.is_block()).collect();
    let choice = script.below(children.len());
    match children.get_mut(choice) {
        Some(child) if levels > 0 && script.byte() < 210 => alter_tree(image, child, levels - 1, script),
        _ => script.alter(&mut block),
    }
    image.insert(offset(pointer.address()), block);
    *pointer = Pointer::block(pointer.address(), crc32c(&block), pointer.count(), pointer.crowding());
}

fn offset(BlockAddress(block): BlockAddress) -> u64 {
    HEAD_BYTES + block * BLOCK as u64
}

fn geometry() -> Geometry {
    let mut geometry = Geometry::default();
    geometry.push(Place { device: 0, offset: 0 }, SLAB_BYTES);
    geometry
}

fn load(image: &Image) -> Drive {
    let drive =
        Drive::new("memory".into(), spillway_nvme::device::memory(SLAB_BYTES).expect("memory can be mapped"));
    let blocks: Vec<_> = image.iter().collect();
    for run in blocks.chunk_by(|a, b| a.0 + BLOCK as u64 == *b.0) {
        drive
            .write(&[*run[0].0], &run.iter().map(|(_, block)| &block[..]).collect::<Vec<_>>().concat())
            .expect("memory can be written");
    }
    drive
}

fn assignment(key: u64, snapshot: Option<Snapshot>) -> Assignment {
    let lun = Lun {
        key: LunKey(key),
        id: LunId(1),
        name: "db".into(),
        uuid: Uuid::nil(),
        size_bytes: 1 << 30,
        sector_bytes: 512,
        read_only: false,
        hosts: Hosts::Any,
        stripe_bytes: None,
        space_warnings: 0,
    };
    let layout = Layout::new(Description {
        lun,
        inode: 1,
        rules: None,
        snapshot,
        homes: vec![VolumeId(1)],
        pinned: false,
        limits: Default::default(),
        protection: None,
        allowed_volumes: Vec::new(),
        modes: Default::default(),
        moved: 0,
        epoch: key,
    });
    Assignment { is_blank: true, ..Assignment::new(LunKey(key), layout.holdings(VolumeId(1))) }
}

fn summary() -> Summary {
    let stamp = Stamp { revision: 1, timeline: 1 };
    Summary {
        stamp,
        next_lun: LunKey(3),
        last_volume: VolumeId(1),
        last_id: 1,
        write_through_hosts: Default::default(),
    }
}

async fn write(volume: &Volume, blocks: impl IntoIterator<Item = u64>) -> Result<(), Fault> {
    for block in blocks {
        let mut page = volume.store.scratch(BLOCK);
        page.fill(block as u8 | 1);
        volume.store.write(InodeId(0), block..block + 1, (page, 0), Allowance::User).await.1?;
    }
    Ok(())
}

fn run<T: 'static>(drive: &Drive, work: impl AsyncFnOnce(Rc<Volume>) -> T + 'static) -> T {
    let store = store::Settings {
        cache_bytes: 1,
        point_blocks: 256,
        price: None,
        seed: 1,
        writable: true,
        stale: Legs::default(),
    };
    let blueprint = Blueprint {
        id: VolumeId(1),
        name: "v".into(),
        uuid: VOLUME,
        mirrored: false,
        geometry: geometry(),
        store,
        may_be_fenced: false,
        space_poll: Duration::from_secs(1),
    };
    let (start, (finish, finished)) = (Instant::now(), mpsc::channel());
    let mut member =
        Member::new(blueprint, vec![drive.device.queue().ok()], start).expect("memory can be mapped");
    let volume = member.volume.clone();
    member.volume.scheduler.spawn(async move { drop(finish.send(work(volume).await)) });
    let turn = |turn| {
        member.poll(start + Duration::from_micros(200) * turn);
        finished.try_recv().ok()
    };
    (0..TURNS_MAX).find_map(turn).expect("the volume hangs")
}

#[cfg(test)]
mod tests {
    #[test]
    fn altered_metadata_never_panics_or_hangs_a_volume() {
        let count = std::env::var("SPILLWAY_SEEDS").map_or(200, |count| count.parse().unwrap());
        let opens = |&seed: &u64| {
            println!("seed {seed}");
            let mut random = fastrand::Rng::with_seed(seed);
            super::metadata(&std::array::from_fn::<u8, 64, _>(|_| random.u8(..)))
        };
        let opened = (0..count).filter(opens).count() as u64;
        assert!(opened > count / 3 && opened < count, "{opened} of {count} opened");
    }
}
