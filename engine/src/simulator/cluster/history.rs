//! etcd is restored or emptied, under running nodes or between their runs. Hosts go on, nothing is freed, and
//! the documented rebuild ends with every LUN and snapshot served, also from disks that only one node reaches.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use spillway_nvme::device::FenceKind;

use super::etcd::{Client, LEASE, node_name};
use super::{Cluster, Shape};
use crate::aggregate::{Aggregate, Drive};
use crate::catalog::{HEAD_KEY, Records};
use crate::control::Command;
use crate::offline::import_devices;
use crate::simulator::for_seeds;
use crate::simulator::model::SECTOR;
use crate::simulator::node::MIB;
use crate::simulator::records::Contents;
use crate::{Error, ImportOptions, ImportReport, LunId, MoveSpec, Operation, RelocationSpec, lock};

const LUNS: [&str; 3] = ["plain", "other", "striped"];

/// A snapshot that was reported as taken, with its window and all that this held.
struct Kept(usize, String, Vec<u8>);

impl Cluster {
    fn with_disks(are_shared: bool, seed: u64) -> Rc<Self> {
        let shape = Shape { sharers: if are_shared { 2 } else { 0 }, ..Shape::three(FenceKind::Lock) };
        Self::started(&shape, 2 * MIB, seed)
    }

    fn backup(&self) -> Contents {
        lock(&self.world().etcd).backup()
    }

    fn restore(&self, backup: Contents) {
        lock(&self.world().etcd).restore(backup);
    }

    fn command(&self, command: Command) -> Result<(), Error> {
        self.lead(|control| control.run(command).map(drop))
    }

    /// A move or relocation to where the data is already counts as refused.
    fn shift(&self, command: Command) -> Result<(), Error> {
        let done = self.lead(|control| control.run(command))?;
        let is_idle = done.get("moves").map_or(done["from"] == done["to"], |moves| moves[0].is_null());
        if is_idle { Err(Error::Conflict("there is nothing to do".into())) } else { Ok(()) }
    }

    fn work(&self) {
        self.hosts().habits.depth = 8;
        self.run_requests(30);
        self.pause_hosts();
    }

    fn contents(&self, id: LunId, window: usize) -> Vec<u8> {
        let window = self.hosts().windows[window].clone();
        let bytes = window.model.sectors() * SECTOR;
        let read = |at| {
            self.submit((0, id), Operation::Read, (window.start + at, MIB.min(bytes - at)), 0)().unwrap()
        };
        (0..bytes).step_by(MIB as usize).flat_map(read).collect()
    }

    /// A move, a snapshot or a relocation.
    fn change_something(&self, kept: &mut Vec<Kept>) -> Result<(), Error> {
        let window = self.pick(3);
        let (lun, start) = (LUNS[window].to_owned(), self.hosts().windows[window].start);
        match self.pick(5) {
            0..3 => {
                let (to, offset) = (format!("{}{}", ["v", "w"][self.pick(2)], self.pick(3)), Some(start));
                self.shift(Command::MoveLun(lun, MoveSpec { to, offset, ..MoveSpec::default() }))
            }
            3 => {
                let name = format!("s{}", self.hosts().tick());
                self.command(Command::CreateSnapshot { lun, name: name.clone() })?;
                kept.push(Kept(window, name, self.contents(LunId(window as u32 + 1), window)));
                Ok(())
            }
            _ => {
                let spec = RelocationSpec { to: node_name(self.pick(3)), ..RelocationSpec::default() };
                self.shift(Command::Relocate(format!("a{}", self.pick(3)), spec))
            }
        }
    }

    fn kill_all(&self) {
        (0..3).for_each(|node| self.killer(node)());
        self.run_for(2 * LEASE);
    }

    /// `spillway recover` and `spillway cluster import` on one node.
    fn import(&self, node: usize, options: ImportOptions) -> Result<ImportReport, Error> {
        let inspect = |wanted: &spillway_config::Aggregate| {
            let path = wanted.devices[0].backing.name();
            let device = Arc::new(self.devices.borrow()[&path].device.clone());
            Aggregate::inspect(&wanted.name, vec![Drive::new(path, device)]).unwrap().unwrap()
        };
        let aggregates: Vec<_> = self.configs[node].aggregates.iter().map(inspect).collect();
        let (etcd, is_alive) = (self.world().etcd.clone(), Arc::new(AtomicBool::new(true)));
        let client = Client { etcd, node, is_offline: true, is_alive, trap: self.trap.clone() };
        import_devices(&self.configs[node], &aggregates, Arc::new(client), options)
    }

    fn rebuild(self: &Rc<Self>) {
        self.kill_all();
        let first = self.pick(3);
        let import = |step: usize| {
            self.import((first + step) % 3, ImportOptions { force: step == 0, accept_loss: false })
        };
        let reports = [0, 1, 2].map(|step| import(step).unwrap());
        assert_eq!((&reports[2].problem, reports[2].luns.len()), (&None, 3));
        self.mend();
    }

    fn is_suspended(&self) -> bool {
        self.try_lead(|control| control.status()).is_ok_and(|status| status.catalog_problem.is_some())
    }

    fn verify_all(&self, kept: &[Kept]) {
        assert_eq!(self.settle().orphans, []);
        self.verify();
        for Kept(window, snapshot, contents) in kept {
            let (lun, snapshot) = (LUNS[*window].into(), snapshot.clone());
            self.command(Command::CloneLun { lun, snapshot, name: "view".into(), id: Some(9) }).unwrap();
            assert!(self.contents(LunId(9), *window) == *contents);
            self.command(Command::DeleteLun("view".into())).unwrap();
        }
    }
}

#[test]
fn a_restored_or_empty_etcd_frees_nothing_stops_no_host_and_is_rebuilt() {
    for_seeds(8000..8008, |seed| {
        let (cluster, mut kept) = (Cluster::with_disks(seed % 2 == 0, seed), Vec::new());
        let first = vec![Contents::new(), cluster.backup()];
        lock(&cluster.world().etcd).backups = Some(first);
        for _ in 0..6 {
            cluster.work();
            _ = cluster.change_something(&mut kept);
            cluster.run_for(Duration::from_millis(cluster.pick(3).pow(5) as u64 * 50));
        }
        cluster.command(Command::PauseRebalancing(true)).unwrap();
        let now = cluster.backup();
        let backups = lock(&cluster.world().etcd).backups.take().unwrap();
        let older =
            Vec::from_iter(backups.into_iter().filter(|backup| backup.get(HEAD_KEY) != now.get(HEAD_KEY)));
        let backup = older[if seed % 3 == 0 { 0 } else { cluster.pick(older.len()) }].clone();
        if seed % 4 < 2 {
            cluster.restore(backup);
            for _ in 0..3 {
                assert!(cluster.change_something(&mut kept).is_err());
                cluster.work();
                cluster.run_for(Duration::from_secs(1));
            }
            let error = cluster.command(Command::DeleteLun("plain".into())).unwrap_err().to_string();
            assert!(cluster.is_suspended() && error.contains("etcd was restored or emptied"), "{error}");
            cluster.verify();
        } else {
            cluster.run_for(Duration::from_secs(2));
            cluster.kill_all();
            let (is_empty, images) = (backup.is_empty(), || {
                Vec::from_iter(cluster.devices.borrow().values().map(|shared| shared.device.medium().image()))
            });
            let before = images();
            cluster.restore(backup);
            cluster.mend();
            cluster.run_for(2 * LEASE);
            assert!((is_empty || cluster.is_suspended()) && before == images());
        }
        cluster.rebuild();
        cluster.verify_all(&kept);
        0
    });
}

#[test]
fn the_first_node_that_knows_better_suspends_a_catalog_however_many_commits_it_has_had() {
    let cluster = Cluster::with_disks(false, 1);
    cluster.work();
    cluster.killer(0)();
    cluster.run_for(2 * LEASE);
    let backup = cluster.backup();
    cluster
        .command(Command::MoveLun("other".into(), MoveSpec { to: "v2".into(), ..MoveSpec::default() }))
        .unwrap();
    cluster.run_for(LEASE);
    cluster.kill_all();
    cluster.restore(backup);
    cluster.start(0);
    (0..100).for_each(|_| cluster.command(Command::WitnessNotes(crate::LunKey(1))).unwrap());
    cluster.start(1);
    cluster.run_until(|| cluster.is_suspended());

    // It stays so without that node.
    cluster.kill_all();
    cluster.start(0);
    cluster.run_until(|| cluster.is_suspended());
    cluster.rebuild();
    cluster.verify_all(&[]);
}

#[test]
fn a_node_uses_no_record_of_an_older_etcd_and_goes_on_when_the_right_one_is_back() {
    let cluster = Cluster::with_disks(true, 2);
    let old = cluster.backup();
    cluster.command(Command::WitnessNotes(crate::LunKey(1))).unwrap();
    let (right, records) =
        (cluster.backup(), cluster.processes.borrow()[&2].steward.borrow().records.clone());
    cluster.restore(old);
    assert!(records.read("note/1/").is_err() && records.commit(&[], &[("note/1/x".into(), None)]).is_err());
    cluster.run_until(|| cluster.is_suspended());
    cluster.restore(right);
    cluster.run_for(2 * LEASE);
    records.read("note/1/").unwrap();
    cluster.command(Command::CreateSnapshot { lun: "striped".into(), name: "s".into() }).unwrap();
    cluster.work();
    cluster.verify_all(&[]);
}

#[test]
fn a_rebuild_serves_nothing_until_every_part_is_imported_or_given_up() {
    let cluster = Cluster::with_disks(false, 3);
    cluster.submit((0, LunId(1)), Operation::Write { fua: true }, (0, 512), 7)().unwrap();
    cluster.kill_all();
    let error = cluster.import(0, ImportOptions::default()).unwrap_err().to_string();
    assert!(error.contains("is not older than this node's devices"), "{error}");
    cluster.restore(Contents::new());
    for node in [0, 1, 0] {
        assert!(
            cluster
                .import(node, ImportOptions::default())
                .unwrap()
                .problem
                .unwrap()
                .contains("LUN \"striped\"")
        );
        cluster.start(0);
        cluster.run_until(|| cluster.is_suspended());
        cluster.kill_all();
    }
    let report = cluster.import(1, ImportOptions { force: false, accept_loss: true }).unwrap();
    assert_eq!((report.problem, report.aggregates), (None, vec!["a0".to_owned(), "a1".into()]));
    (0..2).for_each(|node| cluster.start(node));
    cluster.run_for(2 * LEASE);
    assert_eq!(cluster.submit((1, LunId(1)), Operation::Read, (0, 512), 0)().unwrap(), [7; 512]);
    let stripes =
        (0..4).map(|stripe| cluster.submit((1, LunId(3)), Operation::Read, (stripe * MIB, 512), 0)());
    assert_eq!(stripes.filter(Result::is_err).count(), 1);
}

#[test]
fn a_node_that_was_away_during_a_rebuild_brings_orphans_and_suspends_nothing() {
    let cluster = Cluster::with_disks(false, 4);
    cluster.killer(2)();
    (0..2).for_each(|node| cluster.killer(node)());
    cluster.run_for(2 * LEASE);
    (0..2).for_each(|node| cluster.start(node));
    cluster.run_for(2 * LEASE);
    cluster.command(Command::CreateSnapshot { lun: "plain".into(), name: "s".into() }).unwrap();
    cluster.run_for(Duration::from_secs(12));
    cluster.kill_all();
    cluster.restore(Contents::new());
    (0..2).for_each(|node| {
        drop(cluster.import(node, ImportOptions { force: false, accept_loss: true }).unwrap())
    });
    (0..3).for_each(|node| cluster.start(node));
    cluster.run_for(2 * LEASE);
    let status = cluster.settle();
    assert!(status.catalog_problem.is_none() && !status.orphans.is_empty(), "{status:?}");
}
