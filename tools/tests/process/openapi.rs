//! The OpenAPI description, checked against the server by a validator that we did not write.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use spillway_perf::{Load, Workload};

use crate::api::call;
use crate::support::{Node, run, spillway, wait_until};

const NODE: &str = "
aggregates:
  - name: a
    layout: mirror
    devices: [{ path: a.img, size: 1GiB, max_iops: 500 }, { path: b.img, size: 1GiB, max_iops: 500 }]
    volumes: [{ name: v0, size: 64MiB }, { name: v1, size: 64MiB }, { name: v2, size: 64MiB }]
luns: [{ name: db, id: 1, size: 8MiB, volume: v0 }]
rebalance: { window: 200ms, copy_rate: 64KiB }
";

/// Requests that succeed in this order, each as the description has it and as it is sent.
fn examples(node: &Node) -> Vec<(&'static str, &'static str, Value)> {
    let replacement = json!({ "old": "2", "new": node.path("c.img") });
    vec![
        (
            "POST /v1/stripe-sets",
            "",
            json!({ "name": "wide", "volumes": ["v0", "v1"], "algorithm": "round_robin" }),
        ),
        ("POST /v1/stripe-sets/{name}/volumes", "wide", json!({ "volumes": ["v2"] })),
        (
            "POST /v1/luns",
            "",
            json!({ "name": "x", "size_bytes": 4 << 20, "stripe_set": "wide", "hosts": ["iqn.a"] }),
        ),
        ("PATCH /v1/luns/{name}", "x", json!({ "hosts": "any", "max_iops": 100 })),
        ("POST /v1/luns/{name}/snapshots", "x", json!({ "name": "s" })),
        ("GET /v1/luns/{name}/snapshots", "x", Value::Null),
        ("POST /v1/luns/{name}/clone", "x", json!({ "name": "y", "snapshot": "s" })),
        ("POST /v1/luns/{name}/snapshots/{snapshot}/restore", "x", json!({ "force": true })),
        ("DELETE /v1/luns/{name}/snapshots/{snapshot}", "x", Value::Null),
        ("DELETE /v1/luns/{name}", "y", Value::Null),
        ("POST /v1/volumes/{name}/grow", "v2", json!({ "size_bytes": 128 << 20 })),
        ("POST /v1/aggregates/{name}/replace", "a", replacement),
        ("POST /v1/aggregates/{name}/scrub", "a", Value::Null),
        ("GET /v1/aggregates/{name}", "a", Value::Null),
        ("POST /v1/luns/{name}/move", "db", json!({ "to": "v1" })),
        ("GET /v1/luns/{name}", "db", Value::Null),
    ]
}

#[test]
#[ignore = "needs python3-jsonschema"]
fn every_operation_is_served_and_its_bodies_fit_their_schemas() {
    let node = Node::serving(NODE);
    let description = call(&node, "GET /v1/openapi.json", "").1;
    assert_eq!(
        description,
        serde_json::from_str::<Value>(&run(spillway().arg("openapi")).succeeds()).unwrap()
    );
    node.run("rebalance pause").succeeds();
    let load = Load::connect(Workload { read_percent: 50, ..Workload::new(node.nvme_tcp) }).unwrap().spawn();
    wait_until("a range is hot", || node.json("rebalance explain")["hot_ranges"][0].is_object());

    let (mut schemas, mut bodies) = (Vec::new(), Vec::new());
    let mut exchange = |operation: &str, name: &str, body: Value| {
        let (method, path) = operation.split_once(' ').unwrap();
        let described = &description["paths"][path][method.to_lowercase()];
        let request = operation.replace("{name}", name).replace("{snapshot}", "s");
        let (status, answer) = call(&node, &request, &body.to_string());
        let response = &described["responses"][if status == 200 { "200" } else { "default" }];
        let request = (!body.is_null()).then_some((&described["requestBody"], body));
        for (part, body) in [(response, answer.clone())].into_iter().chain(request) {
            schemas.push(part["content"]["application/json"]["schema"].clone());
            bodies.push(body);
        }
        (status, answer)
    };
    for (operation, name, body) in examples(&node) {
        let (status, answer) = exchange(operation, name, body);
        assert_eq!(status, 200, "{operation}: {answer}");
    }
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let (status, answer) =
                exchange(&format!("{} {path}", method.to_uppercase()), "none", Value::Null);
            let is_served = status != 405 && !answer["error"].to_string().contains("no such path");
            assert!(is_served && status < 500, "{method} {path}: {answer}");
        }
    }
    load.finish().unwrap();

    let whole = json!({ "prefixItems": schemas, "components": description["components"] });
    fs::write(node.path("schema.json"), whole.to_string()).unwrap();
    let validate = |bodies: String| {
        fs::write(node.path("bodies.json"), bodies).unwrap();
        let words = ["-m", "jsonschema", "-V", "Draft202012Validator", "-i", "bodies.json", "schema.json"];
        run(Command::new("/usr/bin/python3").args(words).current_dir(node.path(".")))
    };
    validate(json!(bodies).to_string()).succeeds();
    validate(json!(bodies).to_string().replace("\"cutover_us\"", "\"other\"")).fails_with(&["cutover_us"]);
}
