//! Tells users where a node listens, and the commands with which a host connects to it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use spillway_engine::Table;
use spillway_targets::endpoints::{Endpoint, Endpoints};

use crate::output::shell_command;

pub fn summary(endpoints: &Endpoints) -> String {
    let describe = |(protocol, endpoint): (&str, &Option<Endpoint>)| {
        let addresses: Vec<_> = endpoint.as_ref()?.listen.iter().map(SocketAddr::to_string).collect();
        Some(format!("{protocol} on {}", addresses.join(", ")))
    };
    let all = [("iSCSI", &endpoints.iscsi), ("NVMe/TCP", &endpoints.nvme_tcp)];
    let served: Vec<_> = all.into_iter().filter_map(describe).collect();
    if served.is_empty() {
        "no hosts, since its configuration has neither iscsi nor nvme_tcp".into()
    } else {
        served.join(" and ")
    }
}

/// Lines that a shell can run as they are: each command under a comment.
pub fn commands(endpoints: &Endpoints, table: &Table) -> String {
    // The first LUN that this machine sees at the endpoint, whatever its name.
    let open_lun = |endpoint: &Endpoint| {
        table
            .luns()
            .iter()
            .find(|lun| lun.hosts.admit("", local(endpoint.listen[0]).ip()))
            .map(|lun| lun.id.0)
    };
    let mut text = String::new();
    if endpoints.iscsi.iter().chain(&endpoints.nvme_tcp).any(|endpoint| open_lun(endpoint).is_none()) {
        text += "\n# A host needs a LUN that admits it: see --hosts of `lun create` and `lun set`.\n";
    }
    let mut add = |comment: &str, commands: &[&[&str]]| {
        text += &format!("\n# {comment}:\n");
        commands.iter().for_each(|words| text += &(shell_command(words) + "\n"));
    };
    if let Some(endpoint) = &endpoints.nvme_tcp {
        let address = local(endpoint.listen[0]);
        let (ip, port) = (address.ip().to_string(), address.port().to_string());
        let connect = ["nvme", "connect", "-t", "tcp", "-a", &ip, "-s", &port, "-n", &endpoint.name];
        add("Connect Linux over NVMe/TCP, as root", &[&["modprobe", "nvme-tcp"], &connect]);
    }
    if let Some(endpoint) = &endpoints.iscsi {
        let portal = local(endpoint.listen[0]).to_string();
        let discover = ["iscsiadm", "-m", "discovery", "-t", "sendtargets", "-p", &portal];
        let login = ["iscsiadm", "-m", "node", "-T", &endpoint.name, "-p", &portal, "--login"];
        add("Connect Linux over iSCSI, as root", &[&discover, &login]);
        if let Some(lun) = open_lun(endpoint) {
            let url = format!("iscsi://{portal}/{}/{lun}", endpoint.name);
            add(&format!("Open LUN {lun} with QEMU, as any user"), &[&["qemu-img", "info", &url]]);
        }
    }
    text
}

/// An address at which this machine reaches a listener.
pub fn local(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}
