//! NVMe/TCP with the Linux kernel and nvme-cli as the host.

use crate::support::{Capture, Guest, Node, in_private_network};

const FUNCTIONS: &str = include_str!("nvme/functions.sh");
const AGGREGATE: &str =
    "aggregates: [{ name: a, devices: [{ path: a.img, size: 2GiB }], volumes: [v0, v1] }]";
const GUEST: &str = "nqn.2026-12.local.spillway:guest";
const RIVAL: &str = "nqn.2026-12.local.spillway:rival";
const INITIATOR: &str = "iqn.2026-12.local.spillway:guest";

#[test]
#[ignore = "needs QEMU, nvme-cli, open-iscsi, sg3-utils and tshark"]
fn nvme_cli_gets_the_right_result_from_every_command() {
    in_private_network(|| {
        let mut node = Node::serving(&format!(
            "{AGGREGATE}
luns:
  - {{ name: shared, id: 1, size: 64MiB, hosts: [\"{GUEST}\", \"{RIVAL}\", \"{INITIATOR}\"] }}
  - {{ name: large, id: 2, size: 64MiB, sector_size: 4096, hosts: [\"{GUEST}\"] }}
  - {{ name: fixed, id: 3, size: 64MiB, read_only: true, hosts: [\"{GUEST}\"] }}
  - {{ name: closed, id: 4, size: 64MiB }}"
        ));
        let capture = Capture::start();
        let mut guest = Guest::start(&[FUNCTIONS, include_str!("nvme/commands.sh")].concat());
        guest.wait_for("restart the node");
        node.crash_and_restart();
        guest.succeeds();
        capture.assert_well_formed("nvme-tcp");
        node.stop_and_check();
    });
}

#[test]
#[ignore = "needs QEMU, nvme-cli, fio and xfsprogs"]
fn linux_under_load_rides_out_resets_a_crash_and_changes_to_its_namespaces() {
    in_private_network(|| {
        let lun = format!("luns: [{{ name: db, id: 1, size: 320MiB, hosts: [\"{GUEST}\"] }}]");
        let mut node = Node::serving(&format!("{AGGREGATE}\n{lun}"));
        let mut guest = Guest::start_with(&[FUNCTIONS, include_str!("nvme/changes.sh")].concat(), 2, &[]);
        guest.wait_for("restart the node");
        node.crash_and_restart();
        for (request, command) in [
            ("add a LUN", "lun create new --size 16MiB --hosts any"),
            ("grow the first LUN", "lun resize db --size 512MiB"),
            ("delete the new LUN", "lun delete new --yes"),
        ] {
            guest.wait_for(request);
            node.run(command).succeeds();
        }
        guest.succeeds();
        node.stop_and_check();
    });
}
