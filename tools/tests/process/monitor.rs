//! The metrics, judged by promtool, and the status page, as Chromium shows it.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use spillway_perf::{Load, Pattern, Until, Workload};

use crate::support::{Node, PATIENCE, run, wait_until};

/// A slow volume whose LUN will be split, and a mirror with a device whose name is markup.
const WATCHED: &str = r#"
metrics: { listen: "127.0.0.1:0" }
aggregates:
  - { name: a, devices: [{ path: a.img, size: 1GiB, max_iops: 300 }], volumes: [v0] }
  - { name: b, layout: mirror, devices: [{ path: b.img, size: 1GiB }, { path: '<img src=x>"\.img', size: 1GiB }], volumes: [v1] }
luns: [{ name: db, id: 1, size: 8MiB, volume: v0 }, { name: idle, id: 2, size: 1GiB, volume: v1 }]
rebalance: { window: 500ms }
"#;
const MARKUP: &str = r#"<img src=x>"\.img"#;

fn address(node: &Node) -> String {
    node.json("status")["metrics"].as_str().unwrap().to_owned()
}

/// The head and the body.
fn fetch(address: &str, request: &str) -> (String, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "{request} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").map(|(head, body)| (head.to_owned(), body.to_owned())).unwrap()
}

#[track_caller]
fn metric(metrics: &str, series: &str) -> f64 {
    let value = metrics
        .lines()
        .find_map(|line| line.strip_prefix("spillway_")?.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in:\n{metrics}")).parse().unwrap()
}

/// Writes LUN 1 with eight requests.
fn fill(node: &Node) -> Workload {
    let workload = Workload { namespaces: vec![1], ..Workload::new(node.nvme_tcp) };
    let fill = Workload {
        read_percent: 0,
        block_bytes: 1 << 20,
        depth: 2,
        pattern: Pattern::Sequential,
        ..workload.clone()
    };
    Load::connect(fill).unwrap().run(Until::Passes(1)).unwrap();
    workload
}

fn degraded() -> Node {
    let mut node = Node::serving(WATCHED);
    node.stop();
    fs::remove_file(node.path(MARKUP)).unwrap();
    fs::create_dir(node.path(MARKUP)).unwrap();
    node.start();
    node
}

#[test]
fn the_metrics_count_what_hosts_did_and_the_port_changes_nothing() {
    let node = degraded();
    fill(&node);
    let address = address(&node);
    let (head, metrics) = fetch(&address, "GET /metrics");
    assert!(head.contains("text/plain; version=0.0.4"), "{head}");
    for (series, value) in [
        (r#"lun_requests_total{lun="db",operation="write"}"#, 8),
        (r#"lun_written_bytes_total{lun="db"}"#, 8 << 20),
        (r#"lun_written_bytes_total{lun="idle"}"#, 0),
        (r#"lun_used_bytes{lun="db"}"#, 8 << 20),
        (r#"volume_queue_latency_seconds_bucket{volume="v0",le="+Inf"}"#, 8),
        (r#"aggregate_state{aggregate="a",state="online"}"#, 1),
        (r#"aggregate_state{aggregate="b",state="online"}"#, 0),
        (r#"aggregate_state{aggregate="b",state="degraded"}"#, 1),
    ] {
        assert_eq!(metric(&metrics, series), f64::from(value), "{series}");
    }
    assert!(metrics.contains(r#"/<img src=x>\"\\.img",state="failed"} 1"#), "{metrics}");
    for (request, status) in
        [("GET /v1/status", " 404 "), ("DELETE /v1/luns/db", " 404 "), ("POST /", " 405 ")]
    {
        assert!(fetch(&address, request).0.contains(status), "{request}");
    }
}

#[test]
fn a_busy_metrics_port_refuses_the_start() {
    let holder = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = holder.local_addr().unwrap().to_string();
    let node = Node::new(&WATCHED.replace("127.0.0.1:0", &address));
    node.run("serve").fails_with(&[&address, "in use"]);
    assert!(!node.path("a.img").exists());
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts_fire_on_series_that_exist() {
    let node = degraded();
    fill(&node);
    node.run("aggregate scrub a").succeeds();
    let metrics = fetch(&address(&node), "GET /metrics").1;
    fs::write(node.path("metrics.txt"), &metrics).unwrap();
    run(Command::new("sh").args(["-c", "promtool check metrics < metrics.txt"]).current_dir(node.path(".")))
        .succeeds();

    let packaging = Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging");
    run(Command::new("promtool").args(["check", "rules", "alerts.yaml"]).current_dir(&packaging)).succeeds();
    run(Command::new("promtool").args(["test", "rules", "alerts.test.yaml"]).current_dir(&packaging))
        .succeeds();
    let rules = fs::read_to_string(packaging.join("alerts.yaml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    for name in words.filter(|word| word.starts_with("spillway_")) {
        assert!(metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
}

/// The document as Chromium has built it.
fn browse(node: &Node, url: &str) -> String {
    let mut chromium = Command::new("chromium-headless-shell");
    chromium.args(["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]);
    chromium.args(["--disable-component-update", "--disable-sync", "--dump-dom"]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    run(chromium.arg(format!("--user-data-dir={}", node.path("chromium").display())).arg(url)).succeeds()
}

#[test]
#[ignore = "needs chromium-headless-shell"]
fn the_page_shows_heat_latency_and_why_data_moved_with_names_as_text() {
    let node = degraded();
    let (address, load) = (address(&node), Load::connect(fill(&node)).unwrap().spawn());
    wait_until("the page has a move and a chart", || {
        let page = fetch(&address, "GET /").1;
        page.contains("cut over") && page.contains("<polyline")
    });
    let (mut page, is_hot) =
        (String::new(), |part: &str| (2..8).any(|level| part.contains(&format!("<i class=\"h{level}\""))));
    // Chromium's start can stall the load, and so cool the LUN.
    wait_until("the page shows heat", || {
        page = browse(&node, &format!("http://{address}/still"));
        page.split("<h3>db ").nth(1).and_then(|rest| rest.split("<h3>").next()).is_some_and(is_hot)
    });
    load.finish().unwrap();

    let section = |id: &str| page.split("<section id=\"").find(|section| section.starts_with(id)).unwrap();
    let (db, idle) = section("luns").split_once("<h3>db ").unwrap().1.split_once("<h3>idle ").unwrap();
    assert!(db.contains("<span>v1</span>") && is_hot(db), "{db}");
    assert!(idle.contains("<i class=\"h0\" style=\"left:0.000%;width:100.000%\""), "{idle}");
    assert_eq!(section("load").matches("<polyline").count(), 4);
    assert!(section("moves").contains("points") && section("moves").contains("is a bottleneck"), "{page}");
    assert!(page.contains("needs attention") && page.contains(r#"/&lt;img src=x&gt;"\.img of b"#), "{page}");
    for outside in ["<img", "<script", "http:", "https:", "url(", "@import"] {
        assert!(!page.contains(outside), "{outside}");
    }
}
