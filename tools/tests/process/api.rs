//! The management API, spoken by hand as a faulty or stalled client would.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::support::{Node, ONE_LUN, PATIENCE, Running};

fn send(node: &Node, bytes: &str) -> UnixStream {
    let mut stream = UnixStream::connect(node.path("state/control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The node may refuse a long request before all of it is sent.
    _ = stream.write_all(bytes.as_bytes());
    stream
}

/// All that the node says before it ends the connection.
fn receive(mut stream: UnixStream) -> String {
    let mut answer = String::new();
    if let Err(error) = stream.read_to_string(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    answer
}

pub fn call(node: &Node, request: &str, body: &str) -> (u16, Value) {
    let answer =
        receive(send(node, &format!("{request} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len())));
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), serde_json::from_str(body).unwrap())
}

#[test]
fn a_lun_is_created_changed_and_deleted_by_plain_http() {
    let node = Node::serving(ONE_LUN);
    let (status, lun) =
        call(&node, "POST /v1/luns", r#"{"name": "x", "size_bytes": 4096, "hosts": ["IQN.A"]}"#);
    assert_eq!((status, &lun["id"], &lun["hosts"]), (200, &json!(2), &json!(["iqn.a"])));
    assert_eq!(call(&node, "PATCH /v1/luns/x", r#"{"size_bytes": 8192}"#).1["size_bytes"], 8192);
    assert_eq!(call(&node, "GET /v1/status/recent", "").1["luns"][1]["name"], "x");
    assert_eq!(
        call(&node, "DELETE /v1/luns/x", ""),
        (200, json!({ "deleted": "x", "hosts": [], "is_configured": false }))
    );
    assert_eq!(call(&node, "GET /v1/luns/x", "").0, 404);
}

#[test]
fn a_bad_request_gets_its_status_and_cause_in_json() {
    let node = Node::serving(ONE_LUN);
    let before = node.json("lun list");
    let new = |more: &str| format!(r#"{{"name": "x", "size_bytes": 4096, {more}}}"#);
    for (request, body, status, cause) in [
        ("GET /", String::new(), 404, "no such path"),
        ("PUT /v1/luns", String::new(), 405, "method"),
        ("GET /v1/luns/%0a", String::new(), 400, r#""\n" is not a valid name"#),
        ("GET /v1/luns/%ff", String::new(), 400, "UTF-8"),
        ("POST /v1/luns", "{".into(), 400, "not the JSON"),
        ("POST /v1/luns", "[".repeat(100_000), 400, "not the JSON"),
        ("POST /v1/luns", " ".repeat(300_000), 413, "at most"),
        ("POST /v1/luns", r#"{"name": "db", "size_bytes": 4096}"#.into(), 409, "exists already"),
        ("POST /v1/luns", r#"{"name": "a b", "size_bytes": 4096}"#.into(), 400, "not a valid name"),
        ("POST /v1/luns", r#"{"name": "x", "size_bytes": -1}"#.into(), 400, "-1"),
        ("POST /v1/luns", new(r#""colour": 1"#), 400, "unknown field `colour`"),
        ("POST /v1/luns", new(r#""id": 4294967295"#), 400, "16383"),
        ("POST /v1/luns", new(r#""sector_bytes": 0"#), 400, "512 or 4096"),
        ("POST /v1/luns", new(r#""hosts": "all""#), 400, "hosts must be"),
        ("POST /v1/luns", new(r#""hosts": ["any"]"#), 400, "is not a host"),
        ("POST /v1/luns", new(r#""volume": "v0", "stripe_set": "s""#), 400, "not both"),
        ("PATCH /v1/luns/db", r#"{"hosts": ["iqn.a\nb"]}"#.into(), 400, "is not a host"),
        ("PATCH /v1/luns/db", r#"{"size_bytes": 18446744073709551104}"#.into(), 400, "largest"),
        (
            "POST /v1/luns/db/move",
            r#"{"to": "v1", "offset": 18446744073709551615, "length": 2}"#.into(),
            400,
            "range",
        ),
        ("POST /v1/stripe-sets", r#"{"name": "s", "volumes": []}"#.into(), 400, "volumes"),
        (
            "POST /v1/stripe-sets",
            r#"{"name": "s", "volumes": ["v0", "v1"], "width_bytes": 0}"#.into(),
            400,
            "width",
        ),
        ("POST /v1/volumes/v0/grow", r#"{"size_bytes": 18446744073709551615}"#.into(), 409, "v0"),
    ] {
        let (got, answer) = call(&node, request, &body);
        assert!(
            got == status && answer["error"].as_str().unwrap().contains(cause),
            "{request} {cause}: {got} {answer}"
        );
    }
    assert_eq!(node.json("lun list"), before);
}

#[test]
fn malformed_and_stalled_clients_lose_only_their_own_connections() {
    let mut node = Node::serving(ONE_LUN);
    assert!(receive(send(&node, "\u{1}nonsense\r\n\r\n")).starts_with("HTTP/1.1 400"));
    assert!(
        receive(send(&node, &format!("GET /v1/status HTTP/1.1\r\nA: {}", "a".repeat(99_000))))
            .starts_with("HTTP/1.1 431")
    );

    let short_body = send(&node, "POST /v1/luns HTTP/1.1\r\nContent-Length: 99\r\n\r\n{");
    let silent: Vec<_> = (0..70).map(|_| send(&node, "GET /v1/sta")).collect();
    node.run("status").succeeds();
    assert!(receive(short_body).starts_with("HTTP/1.1 408"));
    node.stop();
    assert!(silent.into_iter().all(|stream| receive(stream).is_empty()));
}

#[test]
fn luns_that_are_created_in_parallel_are_all_kept() {
    let mut node = Node::serving(ONE_LUN);
    let create = |number| Running::start(&mut node.command(&format!("lun create l{number} --size 1MiB")));
    let commands: Vec<_> = (0..24).map(create).collect();
    commands.into_iter().for_each(|command| drop(command.finish().succeeds()));
    node.crash_and_restart();
    let luns = call(&node, "GET /v1/luns", "").1;
    assert!(luns.as_array().unwrap().iter().map(|lun| lun["id"].as_u64().unwrap()).eq(1..=25));
}
