//! The counting and the policy, alone and in a closed loop with a model of the queues.

mod counting;
mod policy;
mod queues;
mod scenarios;

use spillway_config::Hosts;

use crate::job::VolumeId;
use crate::layout::{Description, Layout};
use crate::{Lun, LunId, LunKey};

/// A LUN that lies whole on one volume.
fn lun(key: u64, size_bytes: u64, volume: u16) -> Layout {
    let lun = Lun {
        key: LunKey(key),
        id: LunId(key as u32),
        name: format!("lun{key}"),
        uuid: uuid::Uuid::nil(),
        size_bytes,
        sector_bytes: 512,
        read_only: false,
        hosts: Hosts::Any,
        stripe_bytes: None,
        space_warnings: 0,
    };
    Layout::new(Description {
        inode: lun.key.0,
        lun,
        rules: None,
        snapshot: None,
        homes: vec![VolumeId(volume)],
        pinned: false,
        limits: Default::default(),
        protection: None,
        allowed_volumes: Vec::new(),
        modes: Default::default(),
        moved: 0,
        epoch: 1,
    })
}
