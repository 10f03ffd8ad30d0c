//! Sends a real node arbitrary management requests, for `cargo fuzz` and for the seeded test.
//!
//! The input is read as a script that builds one request from the API's own words, or is sent as it is.
//! Whatever it says, the node must answer without an error of its own, and go on answering.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use spillway_config::Config;

use super::{EXCHANGE_TIMEOUT, socket_path};
use crate::node::{Node, Origin};

/// No aggregate is a mirror, so no request can make the node open a path.
const CONFIG: &str = "
aggregates: [{ name: a, devices: [{ memory: 256MiB }], volumes: [{ name: v0, size: 32MiB }, { name: v1, size: 32MiB }] }]
stripe_sets: [{ name: wide, volumes: [v0, v1] }]
luns: [{ name: db, size: 8MiB }]
";
const NAMES: [&str; 10] =
    ["db", "x", "v0", "v1", "a", "wide", "any", "", "%00..%2f", "iqn.2026-12.local.spillway:x"];
const NUMBERS: [u64; 10] = [0, 1, 512, 4096, 1 << 20, 3 << 20, 48 << 20, 1 << 50, 1 << 63, u64::MAX];
/// Each with the keys of its body. `*` stands for a name.
const REQUESTS: [(&str, &[&str]); 23] = [
    ("GET /v1/status", &[]),
    ("GET /v1/events", &[]),
    ("GET /v1/rebalance", &[]),
    ("POST /v1/rebalance/pause", &[]),
    ("POST /v1/luns", &["name", "size_bytes"]),
    ("POST /v1/luns", &["name", "size_bytes", "id", "volume", "stripe_set", "hosts", "sector_bytes"]),
    ("GET /v1/luns/*", &[]),
    ("PATCH /v1/luns/*", &["size_bytes", "hosts", "read_only", "pinned", "max_iops", "max_bandwidth"]),
    ("DELETE /v1/luns/*", &[]),
    ("POST /v1/luns/*/move", &["to", "from", "offset", "length"]),
    ("POST /v1/luns/*/clone", &["name", "snapshot", "id"]),
    ("GET /v1/luns/*/snapshots", &[]),
    ("POST /v1/luns/*/snapshots", &["name"]),
    ("DELETE /v1/luns/*/snapshots/*", &[]),
    ("POST /v1/luns/*/snapshots/*/restore", &["force"]),
    ("POST /v1/aggregates/*/scrub", &[]),
    ("POST /v1/aggregates/*/replace", &["old", "new", "force"]),
    ("POST /v1/aggregates/*/relocate", &["to", "dry_run", "force"]),
    ("POST /v1/nodes/*/drain", &[]),
    ("POST /v1/nodes/*/resume", &[]),
    ("POST /v1/stripe-sets", &["name", "volumes", "width_bytes", "algorithm"]),
    ("POST /v1/stripe-sets/*/volumes", &["volumes"]),
    ("POST /v1/volumes/*/grow", &["size_bytes"]),
];

pub struct Rig {
    node: Node,
    socket: PathBuf,
}

impl Rig {
    /// Keeps the node's state in `folder`.
    pub fn new(folder: &Path) -> Self {
        let config =
            Config::parse(CONFIG.as_bytes(), &folder.join("node.yaml")).expect("the configuration is sound");
        let node = Node::start(
            &config,
            &Origin::File { path: folder.join("node.yaml"), config: Box::new(config.clone()) },
            false,
        )
        .expect("the node starts");
        Self { node, socket: socket_path(&config.state_dir) }
    }

    /// Returns the answer's status, if there was one.
    pub fn exercise(&self, input: &[u8]) -> Option<u16> {
        let status = self.send(&request(input));
        assert!(status.is_none_or(|status| status < 500), "{status:?}");
        assert_eq!(self.send(b"GET /v1/status/recent HTTP/1.1\r\n\r\n"), Some(200));
        let luns = self.node.engine().table();
        for lun in luns.luns().iter().skip(8) {
            self.node.engine().delete_lun(&lun.name).expect("any LUN can be deleted");
        }
        status
    }

    fn send(&self, request: &[u8]) -> Option<u16> {
        let mut stream = UnixStream::connect(&self.socket).expect("the node listens");
        stream.set_read_timeout(Some(EXCHANGE_TIMEOUT)).expect("a socket takes a timeout");
        let mut answer = Vec::new();
        // The node may hang up on a request that it will not read.
        _ = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
        _ = stream.read_to_end(&mut answer);
        str::from_utf8(answer.get("HTTP/1.1 ".len()..)?.get(..3)?).ok()?.parse().ok()
    }
}

fn request(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.iter().copied();
    let Some(choice @ ..240) = bytes.next() else { return bytes.collect() };
    let (line, keys) = REQUESTS[usize::from(choice) % REQUESTS.len()];
    let mut next = || usize::from(bytes.next().unwrap_or(0));
    let line: String =
        line.split_inclusive('*').map(|piece| piece.replace('*', NAMES[next() % NAMES.len()])).collect();
    let field = |&key: &&'static str| {
        let (shape, pick) = (next(), next());
        let value = match (shape % 16, key) {
            (0..3, _) => return None,
            (3, _) => [json!(null), json!(-1), json!(0.5), json!({}), json!([[]]), json!("\u{202e}\n")]
                [pick % 6]
                .clone(),
            (_, "volumes" | "hosts") => (0..shape % 4).map(|_| NAMES[next() % NAMES.len()]).collect(),
            (_, "read_only" | "pinned" | "force") => json!(pick % 2 == 0),
            (_, "algorithm") => json!(["round_robin", "permuted_by_region"][pick % 2]),
            (
                _,
                "id" | "offset" | "length" | "size_bytes" | "sector_bytes" | "width_bytes" | "max_iops"
                | "max_bandwidth",
            ) => {
                json!(NUMBERS[pick % NUMBERS.len()])
            }
            _ => json!(NAMES[pick % NAMES.len()]),
        };
        Some((key, value))
    };
    let mut body = keys.iter().filter_map(field).collect::<Value>().to_string().into_bytes();
    if next() > 220 {
        body = bytes.collect();
    }
    let head = format!(
        "{line} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.into_bytes(), body].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn arbitrary_requests_are_answered_and_leave_the_node_answering() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(5));
        let rig = super::Rig::new(folder.path());
        let statuses: BTreeSet<_> = (0..600)
            .filter_map(|_| rig.exercise(&std::array::from_fn::<u8, 32, _>(|_| random.u8(..))))
            .collect();
        assert!([200, 400, 404, 409].iter().all(|status| statuses.contains(status)), "{statuses:?}");
    }
}
