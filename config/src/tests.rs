//! Whole files and single values, sound and faulty.

use std::path::Path;
use std::time::Duration;

use crate::*;

const EXAMPLE: &str = include_str!("../example.yaml");

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, Error> {
    Config::parse(bytes.as_ref(), Path::new("/etc/spillway/node.yaml"))
}

#[test]
fn the_example_is_resolved_to_bytes_and_absolute_paths() {
    let config = parse(EXAMPLE).unwrap();
    assert_eq!(config.state_dir, Path::new("/etc/spillway/state"));
    let backing = Backing::Path { path: "/etc/spillway/ssd1.img".into(), size_bytes: Some(4 * GIB) };
    let device = Device { backing, max_iops: Some(5000), max_bandwidth: Some(200 * MIB) };
    assert_eq!(config.aggregates[1].devices, [device]);
    assert_eq!(config.stripe_sets[0].width_bytes, 2 * MIB);
    assert_eq!(config.luns[0].hosts, Hosts::Loopback);
    assert_eq!(config.luns[1].placement, Placement::StripeSet("wide".into()));
    assert_eq!((config.luns[2].id, config.luns[2].sector_bytes), (None, 4096));
    assert_eq!(config.rebalance.window, Duration::from_secs(30));
}

#[test]
fn the_demo_lives_in_its_state_folder() {
    let config = Config::demo(Path::new("/state")).unwrap();
    assert_eq!(config.state_dir.as_os_str(), "/state");
    assert!(
        matches!(&config.aggregates[0].devices[0].backing, Backing::Path { path, .. } if path.starts_with("/state"))
    );
}

#[test]
fn a_front_end_is_off_if_left_out_and_on_loopback_if_bare() {
    let config =
        parse("node: A_1\niscsi:\naggregates: [{ name: a, devices: [memory: 1G], volumes: [0x10] }]")
            .unwrap();
    let iscsi = config.iscsi.unwrap();
    assert_eq!(iscsi.listen, ["127.0.0.1:3260".parse().unwrap()]);
    assert_eq!(iscsi.name, "iqn.2026-12.local.spillway:a-1");
    assert_eq!(config.nvme_tcp, None);
    assert_eq!(config.aggregates[0].volumes[0].name, "0x10");
}

#[test]
fn encodings_and_spellings_give_the_clean_result() {
    let marked = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let respelled =
        [("4GiB", "4 gib"), ("adaptive", "Adaptive"), ("any", "ANY"), ("true", "Yes"), ("30s", "30 Sec")]
            .iter()
            .fold(EXAMPLE.to_owned(), |text, (from, to)| text.replace(from, to));
    for variant in [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(EXAMPLE, u16::to_le_bytes),
        marked.into_bytes(),
        respelled.into_bytes(),
    ] {
        assert_eq!(parse(variant).unwrap(), parse(EXAMPLE).unwrap());
    }
}

#[test]
fn each_fault_gets_its_file_line_cause_and_remedy() {
    for (from, to, expected) in [
        ("cache:", "cahce:", r#"unknown key "cahce"; the nearest is "cache""#),
        ("sector_size:", "Sector-Size:", r#"the nearest is "sector_size""#),
        ("cache: 256MiB", "poll: always", r#"the key "poll" is already used on line 4"#),
        ("cache: 256MiB", "cache: 256", "too small"),
        ("cache: 256MiB", "cache:", "the value is missing"),
        ("cache: 256MiB", "cores: 2", "not a count"),
        ("cache: 256MiB", "cores: [1, 1]", "the core 1 is already used"),
        (r#""127.0.0.1:9420""#, "[127.0.0.1, 127.0.0.2]", "give one address"),
        ("max_bandwidth: 100MiB", "max_bandwidth: 100", "64 KiB or more"),
        ("cache: 256MiB", "cluster: {}", r#"the key "listen" is missing"#),
        ("cache: 256MiB", "cluster: { listen: 0.0.0.0 }", "give their way here as `advertise`"),
        ("cache: 256MiB", "cluster: { listen: 127.0.0.1, etcd: here }", "not an endpoint of etcd"),
        ("cache: 256MiB", "cluster: { listen: 127.0.0.1, etcd: 'https://here' }", "TLS takes both"),
        ("node: a", "node:\u{a0}a", "no-break space"),
        ("poll: adaptive", "poll: never", "use adaptive or always"),
        ("state_dir: state", "state_dir: ~/state", "write the plain path"),
        ("127.0.0.1:4420", "127.0.0.1:3260", "already used on line 8"),
        ("127.0.0.1:4420", "127.0.0.1:99999", "not an IP address and port"),
        ("nqn.2026-12.local", "iqn.2026-12.local", "not an NVMe name"),
        ("  - name: ssd1", "\t- name: ssd1", "spaces, not tabs"),
        ("path: ssd1.img", "path: ./ssd0.img", "already used on line 19"),
        ("volumes: [v0, v1] #", "owner: b #", "add a `cluster` section"),
        ("path: ssd1.img", "memory: 1G", "either path"),
        ("max_iops: 5000", "max_iops: 0", "whole number from 1"),
        ("name: v2", "name: v1", r#"the volume name "v1" is already used"#),
        ("- { name: v2, size: 1GiB }", "- { name: v2, size: 5GiB }", "the volumes take 5 GiB"),
        ("[v0, v1], width", "[v0, v0], width", "list each volume once"),
        ("[v0, v1], width", "[v0], width", "two volumes or more"),
        ("width: 2MiB", "width: 2MB", "multiple of 1 MiB"),
        ("volume: v0", "volume: V0", r#"no volume "V0"; define it, or use another (the nearest is "v0")"#),
        ("id: 2", "id: 1", "the LUN id 1 is already used on line 31"),
        ("id: 2", "id: 0", "from 1 to 16383"),
        ("id: 2", "volume: v0", "either volume or stripe_set"),
        ("name: logs", "name: db", "already used on line 31"),
        ("name: logs", r#"name: "a\e[2J""#, r#""a\u{1b}[2J" is not a valid name"#),
        ("size: 8GiB, ", "", r#"the key "size" is missing"#),
        ("size: 2GiB", "size: 1GB", "whole 4096-byte sectors"),
        ("hosts: any", "hosts: [10.0.0.1]", "is not a host"),
        ("window: 30s", "window: 30", "with a unit"),
    ] {
        let line = 1 + EXAMPLE[..EXAMPLE.find(from).unwrap()].matches('\n').count();
        let message = parse(EXAMPLE.replacen(from, to, 1)).unwrap_err().to_string();
        assert!(message.starts_with(&format!("/etc/spillway/node.yaml:{line}: ")), "{to}: {message}");
        assert!(message.contains(expected), "{to}: {message}");
    }
}

#[test]
fn what_is_not_a_configuration_is_refused() {
    for (bytes, expected) in [
        (&b""[..], ":1: the key \"aggregates\" is missing"),
        (b"hello", ":1: expected `key: value` pairs"),
        (b"node: a\n# caf\xe9", ":2: the byte 0xe9 is not UTF-8"),
        (b"node: a\n---\nnode: b", "one plain YAML document"),
        (b"\0\0\0\0", "not text"),
    ] {
        let message = parse(bytes).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn sizes_are_binary_unless_spelled_as_decimal() {
    for text in ["4G", "4 GiB", "4gib", "4Gi", "4096m", "4294967296", "0.00390625T", "4\u{a0}G"] {
        assert_eq!(parse_size(text), Ok(4 * GIB), "{text}");
    }
    assert_eq!(parse_size("4GB"), Ok(4_000_000_000));
    for text in ["", "G", ".G", "-1", "1,5G", "1.024", "1.2.3G", "4 Gigs", "16EiB", "1e3", "4é"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    assert_eq!([0, 1536, 4 * GIB].map(format_size), ["0 B", "1.5 KiB", "4 GiB"]);
}

#[test]
fn a_host_list_keeps_the_case_of_nvme_names_only() {
    let names = ["iqn.2026-12.com.example:a", "nqn.2026-12.com.example:B"].map(String::from);
    assert_eq!(
        parse_hosts("IQN.2026-12.com.example:A, nqn.2026-12.com.example:B"),
        Ok(Hosts::Named(names.into()))
    );
    assert_eq!(parse_hosts("none"), Ok(Hosts::Named(Vec::new())));
    assert!(parse_hosts("any,iqn.2026-12.com.example:a").is_err());
}

#[test]
fn chap_users_default_to_the_names_of_host_and_target() {
    let with_auth = |keys: &str| {
        parse(EXAMPLE.replace("iscsi:", &format!("iscsi:\n  auth: [{{ host: iqn.h, {keys} }}]")))
    };
    let auth = &with_auth("secret_file: h.key").unwrap().iscsi.unwrap().auth[0];
    assert_eq!((&*auth.user, &*auth.target_user), ("iqn.h", "iqn.2026-12.local.spillway:a"));
    assert_eq!(auth.secret_file, Path::new("/etc/spillway/h.key"));
    let message = with_auth("secret: hunter2").unwrap_err().to_string();
    assert!(message.contains("secret_file") && !message.contains("hunter2"), "{message}");
}
