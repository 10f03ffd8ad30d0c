//! Promise 10, and the IDs that new LUNs get.

use std::time::Duration;

use spillway_config::{self as config, Placement};

use super::device::Faults;
use super::node::{Death, MIB, Node};
use crate::catalog::Edit;
use crate::{LunUpdate, MoveSpec, Operation};

/// The first volume passes its soft threshold once the LUN is full.
const UNLIKE: &str = "
aggregates:
  - { name: small, layout: mirror, devices: [{ memory: 32MiB }, { memory: 32MiB }], volumes: [full] }
  - { name: one, devices: [{ memory: 256MiB }], volumes: [single] }
  - { name: pair, layout: mirror, devices: [{ memory: 128MiB }, { memory: 128MiB }], volumes: [m0, m1] }
luns: [{ name: db, id: 3, size: 16MiB, volume: full }]
space: { soft_threshold: 50 }
";

fn create(node: &mut Node, name: &str, id: Option<u32>) -> (u32, String) {
    let template = node.config.luns[0].clone();
    let spec =
        config::Lun { name: name.into(), id, size_bytes: MIB, placement: Placement::Automatic, ..template };
    node.control().create_luns(&[spec]).unwrap();
    let lun = node.status().luns.into_iter().find(|lun| lun.name == name).unwrap();
    (lun.id, lun.parts[0].volume.clone())
}

fn started(yaml: &str) -> Node {
    let node = Node::started(yaml, 16 * MIB, 1);
    node.hosts().windows[0].id = crate::LunId(3);
    node
}

fn rebuild_catalog(node: &mut Node) {
    node.status();
    node.crash(Death::Kill);
    node.lose_catalog();
    node.recover();
    node.start().unwrap();
}

/// Where the LUN lies once it has been filled, and the node has had time to make room.
fn volumes_when_full(node: &mut Node) -> Vec<String> {
    node.fill(0);
    assert!(node.run_for(Duration::from_secs(4)) && node.quiesce());
    node.status().luns[0].parts.iter().map(|part| part.volume.clone()).collect()
}

#[test]
fn room_is_made_only_where_data_survives_as_much_and_the_operator_allows() {
    assert_eq!(volumes_when_full(&mut started(UNLIKE)), ["full", "m0", "m1"]);
    assert_eq!(
        volumes_when_full(&mut started(&format!("{UNLIKE}rebalance: {{ volumes: [full, m0, single] }}"))),
        ["full", "m0"]
    );

    let mut node = started(UNLIKE);
    let allowed_volumes = Some(vec!["full".into(), "m0".into()]);
    node.control().update_lun("db", LunUpdate { allowed_volumes, ..LunUpdate::default() }).unwrap();
    assert_eq!(volumes_when_full(&mut node), ["full", "m0"]);
    let error =
        node.control().move_lun("db", &MoveSpec { to: "m1".into(), ..MoveSpec::default() }).unwrap_err();
    assert!(error.to_string().contains("does not allow volume \"m1\""), "{error}");
}

#[test]
fn a_mirror_that_lacks_a_leg_is_given_no_data_of_a_whole_one() {
    let mut node = started(UNLIKE);
    node.crash(Death::Kill);
    node.devices[4].medium().faults = Faults { write_errors: 1000, read_errors: 1000, lost_writes: 0 };
    node.start().unwrap();
    assert_eq!(create(&mut node, "new", Some(9)).1, "full");
    assert_eq!(volumes_when_full(&mut node), ["full"]);
    assert!(node.has_event("each volume with room protects data less"));
}

#[test]
fn a_move_that_lowers_protection_says_so_and_a_lun_that_was_spread_so_is_warned_of() {
    let mut node = started(UNLIKE);
    node.perform(0, Operation::Write { fua: false }, 0..8);
    let spec = MoveSpec { to: "single".into(), length: Some(MIB), ..MoveSpec::default() };
    let warning = node.control().move_lun("db", &spec).unwrap().warning.unwrap();
    assert!(warning.contains("survives no failed device there; it survived 1 failed device"), "{warning}");
    assert!(node.quiesce() && node.status().luns[0].warnings.is_empty());

    // As release 0.1.0 left a LUN that its rebalancer had spread.
    let mut layout = crate::Layout::clone(node.control().catalog.lun("db").unwrap());
    layout.description.protection = None;
    node.control().catalog.commit(vec![Edit::Lun(layout)]).unwrap();
    node.restart(Death::Kill);
    let words =
        "was made to survive 1 failed device, but its data on volume \"single\" survives no failed device";
    assert!(node.has_event(words) && node.status().luns[0].warnings[0].contains(words));
    let spec = MoveSpec { to: "single".into(), from: Some("single".into()), ..MoveSpec::default() };
    node.control().move_lun("db", &spec).unwrap();
    assert!(node.status().luns[0].warnings.is_empty());
}

#[test]
fn no_id_is_given_twice_by_default_nor_taken_from_the_configuration() {
    let mut node = started(UNLIKE);
    node.hosts().windows.clear();
    node.control().delete_lun("db").unwrap();
    assert_eq!(
        [("a", None), ("b", Some(4)), ("c", None)].map(|(name, id)| create(&mut node, name, id).0),
        [1, 4, 2]
    );
    ["a", "b", "c"].into_iter().for_each(|name| node.control().delete_lun(name).unwrap());
    assert_eq!(create(&mut node, "d", None), (5, "m0".into()));
    node.control().delete_lun("d").unwrap();
    assert_eq!(create(&mut node, "in-its-place", Some(3)).0, 3);
    node.restart(Death::Kill);
    assert!(node.has_event("\"db\" of the configuration is not created"));

    node.control().delete_lun("in-its-place").unwrap();
    rebuild_catalog(&mut node);
    assert_eq!(create(&mut node, "e", None).0, 6);

    create(&mut node, "chosen", Some(7));
    node.control().delete_lun("chosen").unwrap();
    rebuild_catalog(&mut node);
    assert_eq!(create(&mut node, "f", None).0, 8);
}

#[test]
fn growth_clones_and_restores_keep_protection_or_warn() {
    let mut node = started(UNLIKE);
    let to = |to: &str, offset| MoveSpec { to: to.into(), offset: Some(offset), ..MoveSpec::default() };
    node.control().move_lun("db", &to("single", 15 * MIB)).unwrap();
    assert!(node.quiesce());
    node.control()
        .update_lun("db", LunUpdate { size_bytes: Some(20 * MIB), ..LunUpdate::default() })
        .unwrap();
    assert_eq!(
        Vec::from_iter(node.status().luns[0].parts.iter().map(|part| &part.volume)),
        ["full", "single", "full"]
    );

    node.control().create_snapshot("db", "s").unwrap();
    node.control().move_lun("db", &to("m0", 0)).unwrap();
    assert!(node.quiesce() && node.status().luns[0].warnings.is_empty());
    node.control().clone_lun("db", "s", "copy", None).unwrap();
    node.control().restore_snapshot("db", "s").unwrap();
    for lun in node.status().luns {
        assert!(
            lun.warnings[0].contains("\"single\" survives no failed device")
                && node.has_event(&lun.warnings[0])
        );
    }

    node.devices[4].medium().faults = Faults { write_errors: 1000, read_errors: 1000, lost_writes: 0 };
    node.restart(Death::Kill);
    let spec = MoveSpec { from: Some("full".into()), ..to("m1", 0) };
    assert!(node.control().move_lun("db", &spec).unwrap().warning.is_some());
}
