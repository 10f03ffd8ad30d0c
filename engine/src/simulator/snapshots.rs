//! Snapshots, clones and restores, mixed with load, moves and crashes.

use super::crashes::{ROOMY, move_something};
use super::for_seeds;
use super::host::Window;
use super::model::{Model, Moment, SECTOR};
use super::node::{Death, MIB, Node};
use crate::{IoError, LunId, LunKey, MoveSpec, Operation};

const WRITE: Operation = Operation::Write { fua: false };
const SNAPSHOTS_KEPT: usize = 6;
const CLONE: LunId = LunId(4);
const VIEW: LunId = LunId(5);

/// A snapshot that was asked for, and what it may hold.
struct Taken {
    lun: String,
    name: String,
    start: u64,
    /// The LUN's model when the command returned, and the moment when it was given.
    model: Model,
    began: Moment,
    /// Its creation was reported, and its deletion not begun.
    promised: bool,
    /// What it was first seen to hold, and must hold for ever.
    versions: Option<Vec<usize>>,
}

#[derive(Default)]
pub struct Album {
    taken: Vec<Taken>,
    count: u64,
    /// A restore that a crash left in doubt: the window, the LUN's old key, and the snapshot's versions.
    restoring: Option<(usize, LunKey, Vec<usize>)>,
    pub verified: u64,
}

impl Album {
    /// Does one random thing with snapshots. The node may die in it.
    pub fn step(&mut self, node: &mut Node) -> Option<()> {
        if self.taken.len() < 2 || self.taken.len() < SNAPSHOTS_KEPT && node.random.bool() {
            return self.take(node);
        }
        let index = node.random.usize(..self.taken.len());
        match node.random.u8(..5) {
            0 | 1 => {
                self.taken[index].promised = false;
                let deleted = node.control().delete_snapshot(&self.taken[index].lun, &self.taken[index].name);
                node.excuse(deleted).map(|()| drop(self.taken.remove(index)))
            }
            2 => self.restore(node, index),
            3 => self.clone_from(node, index),
            _ => self.verify(node, index).map(drop),
        }
    }

    fn take(&mut self, node: &mut Node) -> Option<()> {
        let windows = node.hosts().windows.len();
        let window = node.random.usize(..windows);
        self.count += 1;
        let (lun, name, began) = (node.lun(window).name, format!("s{}", self.count), node.hosts().tick());
        let result = node.control().create_snapshot(&lun, &name);
        let Window { start, model, .. } = node.hosts().windows[window].clone();
        self.taken.push(Taken { lun, name, start, model, began, promised: result.is_ok(), versions: None });
        node.excuse(result)?;
        self.forget_the_missing(node);
        Some(())
    }

    fn delete_lun(&mut self, node: &mut Node, name: &str) -> Option<()> {
        self.taken.retain(|taken| taken.lun != name);
        let deleted =
            if node.control().catalog.lun(name).is_ok() { node.control().delete_lun(name) } else { Ok(()) };
        node.excuse(deleted)
    }

    /// Reads a snapshot through a clone.
    fn verify(&mut self, node: &mut Node, index: usize) -> Option<Vec<usize>> {
        self.delete_lun(node, "view")?;
        let taken = &mut self.taken[index];
        let cloned = node.control().clone_lun(&taken.lun, &taken.name, "view", Some(VIEW.0));
        node.excuse(cloned)?;
        let bytes = node.read_all(VIEW, taken.start, taken.model.sectors() * SECTOR);
        let versions = taken
            .model
            .check_snapshot(&bytes.inspect_err(|_| assert!(node.fuse.has_blown())).ok()?, taken.began);
        assert!(
            *taken.versions.get_or_insert_with(|| versions.clone()) == versions,
            "snapshot {} has changed",
            taken.name
        );
        self.verified += 1;
        self.delete_lun(node, "view").map(|()| versions)
    }

    fn restore(&mut self, node: &mut Node, index: usize) -> Option<()> {
        let versions = self.verify(node, index)?;
        let Taken { lun, name, .. } = &self.taken[index];
        let windows = node.hosts().windows.len();
        let window = (0..windows).find(|&window| node.lun(window).name == *lun)?;
        node.pause_hosts()?;
        let before = node.lun(window);
        self.restoring = Some((window, before.key, versions));
        let restored = node.control().restore_snapshot(lun, name);
        if !node.fuse.has_blown() {
            assert_eq!(
                (node.lun(window).uuid, node.lun(window).size_bytes),
                (before.uuid, before.size_bytes)
            );
            self.settle_restore(node);
        }
        node.excuse(restored)
    }

    fn settle_restore(&mut self, node: &mut Node) {
        if let Some((window, _, versions)) =
            self.restoring.take().filter(|&(window, key, _)| node.lun(window).key != key)
        {
            node.hosts().windows[window].model.reset(versions);
        }
    }

    /// Makes a clone that hosts use, in place of the last.
    fn clone_from(&mut self, node: &mut Node, index: usize) -> Option<()> {
        let versions = self.verify(node, index)?;
        let Taken { lun, name, start, model, .. } = &self.taken[index];
        let (lun, name, start, model) =
            (lun.clone(), name.clone(), *start, model.offspring(self.count + 10, versions));
        if lun == "clone" {
            return Some(());
        }
        node.pause_hosts()?;
        node.hosts().windows.retain(|window| window.id != CLONE);
        self.delete_lun(node, "clone")?;
        let cloned = node.control().clone_lun(&lun, &name, "clone", Some(CLONE.0));
        node.excuse(cloned)?;
        node.hosts().windows.push(Window { id: CLONE, start, model });
        Some(())
    }

    fn forget_the_missing(&mut self, node: &mut Node) {
        self.taken.retain(|taken| {
            let all = node.control().snapshots(&taken.lun).unwrap_or_default();
            let exists =
                all.iter().any(|layout| layout.description.snapshot.as_ref().unwrap().name == taken.name);
            assert!(exists || !taken.promised, "snapshot {} is gone", taken.name);
            exists
        });
    }

    /// To be called after each start, before the LUNs are verified.
    pub fn reopen(&mut self, node: &mut Node) {
        self.settle_restore(node);
        self.forget_the_missing(node);
    }

    /// A rebuilt or older catalog can bring back what was being deleted, or the remains of that.
    pub fn delete_the_unpromised(&mut self, node: &mut Node) {
        self.settle_restore(node);
        for taken in self.taken.extract_if(.., |taken| !taken.promised) {
            _ = node.control().delete_snapshot(&taken.lun, &taken.name);
        }
    }

    pub fn verify_all(&mut self, node: &mut Node) {
        (0..self.taken.len()).for_each(|index| drop(self.verify(node, index).unwrap()));
    }
}

#[test]
fn snapshots_clones_and_restores_hold_through_load_moves_and_crashes() {
    let verified = for_seeds(5000..5010, |seed| {
        let (mut node, mut album) = (
            Node::started(
                &ROOMY.replace("size: 32MiB", "size: 64MiB").replace("48MiB }", "64MiB }"),
                3 * MIB,
                seed,
            ),
            Album::default(),
        );
        for _ in 0..10 {
            let events = node.random.u64(..4000);
            node.fuse.set(events);
            while !node.fuse.has_blown() {
                node.hosts().habits.depth = 8;
                if node.run_requests(12) {
                    if node.random.u8(..4) == 0 {
                        move_something(&mut node)
                    } else {
                        _ = album.step(&mut node)
                    }
                }
            }
            let death = node.random_death();
            node.crash(death);
            if node.random.u8(..3) == 0 {
                node.assert_sound();
            }
            node.start().unwrap();
            album.reopen(&mut node);
            node.verify().unwrap();
        }
        node.status();
        node.crash(Death::Kill);
        node.lose_catalog();
        node.recover();
        node.start().unwrap();
        album.reopen(&mut node);
        node.verify().unwrap();
        album.verify_all(&mut node);
        node.assert_nothing_leaks();
        album.verified
    });
    assert!(verified > 0);
}

#[test]
fn moves_of_luns_and_of_their_clones_end_while_hosts_keep_writing() {
    let clone_moves = for_seeds(5100..5103, |seed| {
        let roomier = ROOMY.replace("size: 32MiB", "size: 64MiB").replace("48MiB }", "64MiB }");
        let (mut node, mut clone_moves) = (Node::started(&roomier, MIB, seed), 0);
        node.hosts().habits.depth = 8;
        for round in 0..4 {
            assert!(node.run_requests(30));
            (0..3).for_each(|_| move_something(&mut node));
            for window in 0..3 {
                let (lun, name) = (node.lun(window).name, format!("s{round}"));
                node.control().create_snapshot(&lun, &name).unwrap();
                let requests = node.random.u64(..10);
                assert!(node.run_requests(requests));
                node.control().clone_lun(&lun, &name, &format!("{lun}-{name}"), None).unwrap();
                clone_moves +=
                    node.control().moves().active.iter().filter(|each| each.lun.ends_with(&name)).count();
                if round > 0 {
                    node.control().delete_snapshot(&lun, &format!("s{}", round - 1)).unwrap();
                }
            }
            assert!(node.run_until(|node| node.control().moves().active.is_empty()));
        }
        assert!(node.quiesce());
        node.verify().unwrap();
        node.assert_nothing_leaks();
        clone_moves as u64
    });
    assert!(clone_moves > 0);
}

const ONE: &str = "
aggregates: [{ name: one, devices: [{ memory: 32MiB }], volumes: [v0, v1] }]
luns: [{ name: db, size: 3MiB, volume: v0 }]
rebalance: { enabled: false }
space: { soft_threshold: 100 }
";

fn own_mebibytes(node: &mut Node) -> Vec<u64> {
    node.status();
    let layouts = node.control().snapshots("db").unwrap();
    layouts
        .iter()
        .map(|layout| node.control().crew.snapshot_status(layout).unwrap().own_bytes / MIB)
        .collect()
}

#[test]
fn a_snapshot_costs_only_what_changes_and_reports_what_it_holds_alone() {
    let mut node = Node::started(ONE, 3 * MIB, 1);
    node.fill(0);
    let used = |node: &mut Node| node.status().volumes[0].used_bytes / MIB;
    for name in ["a", "b"] {
        node.control().create_snapshot("db", name).unwrap();
    }
    assert_eq!((used(&mut node), own_mebibytes(&mut node)), (3, vec![0, 0]));
    node.perform(0, WRITE, 0..2048);
    node.control().create_snapshot("db", "c").unwrap();
    node.perform(0, Operation::Unmap { fua: false }, 0..4096);
    assert_eq!((used(&mut node), own_mebibytes(&mut node)), (4, vec![0, 0, 1]));
    node.control().delete_snapshot("db", "b").unwrap();
    assert_eq!((used(&mut node), own_mebibytes(&mut node)), (4, vec![1, 1]));
    node.control().delete_snapshot("db", "c").unwrap();
    assert_eq!((used(&mut node), own_mebibytes(&mut node)), (3, vec![2]));

    node.control().move_lun("db", &MoveSpec { to: "v1".into(), ..MoveSpec::default() }).unwrap();
    assert!(node.quiesce());
    assert_eq!(own_mebibytes(&mut node), [3]);
    node.assert_nothing_leaks();
}

#[test]
fn clones_outlive_their_parent_and_zeroing_one_does_not_bring_its_data_back() {
    let mut node = Node::started(ONE, 3 * MIB, 2);
    node.request(LunId(1), WRITE, 0, 8192, &[7; 8192]).unwrap();
    node.control().create_snapshot("db", "golden").unwrap();
    for name in ["one", "two", "three"] {
        node.control().clone_lun("db", "golden", name, None).unwrap();
    }
    let mut identities: Vec<_> = node.status().luns.iter().map(|lun| lun.uuid).collect();
    identities.dedup();
    assert_eq!(identities.len(), 4);
    node.control().delete_lun("db").unwrap();
    node.request(LunId(2), Operation::Unmap { fua: false }, 0, 4096, &[]).unwrap();
    node.status();
    node.request(LunId(3), WRITE, 0, 4096, &[9; 4096]).unwrap();
    node.status();
    node.crash(Death::Kill);
    node.assert_sound();
    node.start().unwrap();
    for (id, first) in [(2, 0), (3, 9), (4, 7)] {
        assert_eq!(
            node.request(LunId(id), Operation::Read, 0, 8192, &[]).unwrap(),
            [[first; 4096], [7; 4096]].concat()
        );
    }
    node.assert_nothing_leaks();
}

#[test]
fn a_volume_that_snapshots_have_filled_refuses_overwrites_until_one_is_deleted() {
    let mut node = Node::started(ONE, 3 * MIB, 3);
    for name in ["a", "b"] {
        node.fill(0);
        node.control().create_snapshot("db", name).unwrap();
    }
    (0..2).for_each(|part| node.perform(0, WRITE, part * 2048..part * 2048 + 2048));
    let last = |node: &mut Node| node.request(LunId(1), WRITE, 2 * MIB, MIB, &[0; MIB as usize]).map(drop);
    assert_eq!(last(&mut node), Err(IoError::NoSpace));
    node.perform(0, WRITE, 0..2048);
    node.control().delete_snapshot("db", "a").unwrap();
    node.status();
    assert_eq!(last(&mut node), Ok(()));
    node.assert_nothing_leaks();
}
