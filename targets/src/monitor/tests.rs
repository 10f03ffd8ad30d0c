//! What the page and the metrics say of a cluster. The process tests have a node on its own.

use spillway_engine::Status;
use spillway_engine::explain::Explanation;
use spillway_engine::status::{AggregateStatus, ClusterStatus, Moves, NodeState, PeerStatus, Requests};

use super::page::Page;
use super::{has_leader, metrics};

/// Node b is down, and nobody could take its aggregate over.
fn status() -> Status {
    let node = |name: &str, id, state| PeerStatus {
        name: name.into(),
        id,
        address: format!("192.0.2.{id}:7420"),
        state,
        drained: false,
        problem: None,
        requests: None,
    };
    let nodes = vec![node("a", 1, NodeState::Up), node("b", 2, NodeState::Down)];
    let (name, owner, problem) = ("ssd".into(), "b".into(), Some("it has no fence".into()));
    Status {
        catalog_problem: None,
        orphans: Vec::new(),
        node: "a".into(),
        cluster: Some(ClusterStatus { leader: Some("a".into()), problem: None, nodes }),
        reactors: Vec::new(),
        aggregates: vec![AggregateStatus { name, owner, problem, ..AggregateStatus::default() }],
        volumes: Vec::new(),
        stripe_sets: Vec::new(),
        luns: Vec::new(),
        moves: Moves { active: Vec::new(), completed: 0 },
        requests: Requests::default(),
    }
}

/// The metrics, and then the page.
fn shown(status: Status) -> String {
    let explanation = has_leader(&status).then(Explanation::default);
    let metrics = metrics::render(&status, explanation.as_ref());
    let page = Page { status, explanation, events: Vec::new(), samples: Vec::new(), refreshes: false };
    [metrics, page.render()].concat()
}

#[test]
fn nodes_and_owners_are_shown_with_why_an_aggregate_is_offline() {
    let shown = shown(status());
    for text in [
        r#"spillway_node_state{node="b",state="down"} 1"#,
        r#"spillway_node_leader{node="a"} 1"#,
        r#"spillway_aggregate_info{aggregate="ssd",owner="b"} 1"#,
        r#"spillway_aggregate_state{aggregate="ssd",state="offline"} 1"#,
        "spillway_moves_completed_total 0",
        "<td>a</td><td>up, leader</td>",
        "<td>ssd (offline)</td>",
        "<li>Node b (down).</li>",
        "<li>Aggregate ssd is offline: it has no fence.</li>",
    ] {
        assert!(shown.contains(text), "{text} in {shown}");
    }
}

#[test]
fn without_a_leader_nothing_is_said_of_moves() {
    let cluster = ClusterStatus { leader: None, problem: Some("etcd is down".into()), nodes: Vec::new() };
    let shown = shown(Status { cluster: Some(cluster), ..status() });
    assert!(shown.contains("spillway_cluster_has_leader 0") && shown.contains("as etcd is down"), "{shown}");
    assert!(!shown.contains("spillway_moves") && !shown.contains("id=moves"), "{shown}");
}
