//! The status in Prometheus's text format, version 0.0.4. Units are seconds and bytes.

use std::fmt::Display;

use spillway_engine::Status;
use spillway_engine::explain::Explanation;
use spillway_engine::status::{
    AggregateStatus, ClusterStatus, Histogram, LunStatus, MoveStatus, Moves, ReactorStatus, Requests,
    ScrubStatus, VolumeStatus,
};

use super::word;

/// Objects of one kind, each with its labels as they are written.
type Labelled<'a, T> = Vec<(String, &'a T)>;

#[derive(Default)]
struct Exposition(String);

fn label(name: &str, value: impl Display) -> String {
    let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{name}=\"{value}\"")
}

fn labelled<'a, T>(
    objects: impl IntoIterator<Item = &'a T>,
    labels: impl Fn(&T) -> Vec<String>,
) -> Labelled<'a, T> {
    objects.into_iter().map(|object| (labels(object).join(","), object)).collect()
}

fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}

impl Exposition {
    fn head(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP spillway_{name} {help}\n# TYPE spillway_{name} {kind}\n");
    }

    fn line(&mut self, name: &str, labels: &[&str], value: impl Display) {
        let labels: Vec<_> = labels.iter().copied().filter(|label| !label.is_empty()).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.0 += &format!("spillway_{name}{labels} {value}\n");
    }

    /// A counter if its name says so, or else a gauge.
    fn each<T, V: Display>(
        &mut self,
        objects: &Labelled<T>,
        name: &str,
        help: &str,
        value: impl Fn(&T) -> V,
    ) {
        self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        objects.iter().for_each(|(labels, object)| self.line(name, &[labels], value(object)));
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.each(&vec![(String::new(), &())], name, help, |()| &value);
    }

    /// 1 for the state that each is in, and 0 for the others.
    fn states<T>(
        &mut self,
        objects: &Labelled<T>,
        name: &str,
        states: &[&str],
        state: impl Fn(&T) -> String,
    ) {
        self.head(name, "gauge", "1 for the present state, and 0 for the others.");
        for (labels, object) in objects {
            for &each in states {
                self.line(name, &[labels, &label("state", each)], u8::from(state(object) == each));
            }
        }
    }

    fn histograms<T>(&mut self, objects: &Labelled<T>, name: &str, help: &str, of: fn(&T) -> &Histogram) {
        self.head(name, "histogram", help);
        for (labels, object) in objects {
            let bounds = Histogram::BOUNDS_US.map(|bound| seconds(bound).to_string());
            let mut below = 0;
            for (bound, count) in bounds.into_iter().chain(["+Inf".into()]).zip(of(object).counts) {
                below += count;
                self.line(&format!("{name}_bucket"), &[labels, &label("le", bound)], below);
            }
            self.line(&format!("{name}_sum"), &[labels], of(object).total_ns as f64 / 1e9);
            self.line(&format!("{name}_count"), &[labels], below);
        }
    }

    fn cluster(&mut self, ClusterStatus { leader, nodes, .. }: &ClusterStatus, own: &Requests) {
        self.one("cluster_has_leader", "1 while this node reaches a leader.", u8::from(leader.is_some()));
        let all = &labelled(nodes, |node| vec![label("node", &node.name)]);
        let states = ["up", "unreachable", "no_lease", "down", "unknown"];
        self.states(all, "node_state", &states, |it| word(it.state));
        self.each(all, "node_leader", "1 for the leader.", |it| u8::from(leader.as_ref() == Some(&it.name)));
        self.each(all, "node_drained", "1 while it is given no aggregate.", |it| u8::from(it.drained));
        self.one("link_sent_bytes_total", "Requests and replies to other nodes.", own.link_sent_bytes);
        self.one(
            "link_received_bytes_total",
            "Requests and replies from other nodes.",
            own.link_received_bytes,
        );
    }

    fn reactors(&mut self, reactors: &[ReactorStatus]) {
        let all =
            &labelled(reactors, |reactor| vec![label("node", &reactor.node), label("core", reactor.core)]);
        self.each(all, "reactor_busy_seconds_total", "Time spent on work.", |reactor| {
            seconds(reactor.busy_us)
        });
        let help = "From a host's request entering the engine to its completion.";
        self.histograms(all, "request_duration_seconds", help, |reactor| &reactor.request_latency);
    }

    fn aggregates(&mut self, aggregates: &[AggregateStatus]) {
        let owned = labelled(aggregates, |it| vec![label("aggregate", &it.name), label("owner", &it.owner)]);
        self.each(&owned, "aggregate_info", "The node that owns the aggregate.", |_| 1);
        let all = &labelled(aggregates, |aggregate| vec![label("aggregate", &aggregate.name)]);
        self.states(all, "aggregate_state", &["online", "degraded", "failing", "offline"], |it| {
            word(it.state)
        });
        self.each(all, "aggregate_unassigned_bytes", "Space that no volume has.", |it| it.free_bytes);
        self.each(all, "aggregate_repaired_blocks_total", "Bad copies rewritten.", |it| it.repaired_blocks);

        let (mut devices, mut scrubs): (_, Labelled<ScrubStatus>) = (Vec::new(), Vec::new());
        for (labels, aggregate) in all {
            // Memory devices all have one name, so the position tells them apart.
            devices.extend((1..).zip(&aggregate.devices).map(|(position, device)| {
                (
                    [labels.clone(), label("position", position), label("device", &device.name)].join(","),
                    device,
                )
            }));
            scrubs.extend(aggregate.scrub.iter().map(|scrub| (labels.clone(), scrub)));
        }
        self.states(&devices, "device_state", &["online", "rebuilding", "failed"], |it| word(it.state));
        self.each(&scrubs, "scrub_running", "1 during a scrub or rebuild.", |it| u8::from(it.running));
        self.each(&scrubs, "scrub_verified_bytes", "How far the latest has got.", |it| it.verified_bytes);
        self.each(&scrubs, "scrub_size_bytes", "What the latest has to verify.", |it| it.total_bytes);
        self.each(&scrubs, "scrub_problems", "What the latest could not repair.", |it| it.problems.len());
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        let placed = labelled(volumes, |volume| {
            let VolumeStatus { name, aggregate, node, core, .. } = volume;
            vec![
                label("volume", name),
                label("aggregate", aggregate),
                label("node", node),
                label("core", core),
            ]
        });
        self.each(&placed, "volume_info", "Where the volume is served.", |_| 1);
        let all = &labelled(volumes, |volume| vec![label("volume", &volume.name)]);
        self.states(all, "volume_state", &["online", "failing", "offline"], |it| word(it.state));
        self.each(all, "volume_size_bytes", "What LUNs can fill.", |it| it.size_bytes);
        self.each(all, "volume_used_bytes", "Space in use.", |it| it.used_bytes);
        self.each(all, "volume_low_in_space", "1 while it refuses writes.", |it| u8::from(it.low_in_space));
        let help = "From a host's job joining the volume's queue to its start.";
        self.histograms(all, "volume_queue_latency_seconds", help, |it| &it.queue_latency);
        self.each(all, "volume_device_read_bytes_total", "Read from devices.", |it| it.device.read_bytes);
        self.each(all, "volume_device_written_bytes_total", "Written to devices.", |it| {
            it.device.written_bytes
        });
        self.each(all, "volume_device_commands_total", "Commands sent to devices.", |it| it.device.commands);
        self.each(all, "volume_device_errors_total", "Commands that failed.", |it| it.device.errors);
    }

    fn luns(&mut self, luns: &[LunStatus]) {
        let all = &labelled(luns, |lun| vec![label("lun", &lun.name)]);
        self.each(all, "lun_size_bytes", "What hosts see.", |it| it.size_bytes);
        self.each(all, "lun_used_bytes", "The data that it holds.", |it| it.used_bytes);
        self.each(all, "lun_parts", "The ranges that it lies in.", |it| it.parts.len());
        self.each(all, "lun_snapshots", "Its snapshots.", |it| it.snapshots.len());
        self.each(all, "lun_warnings", "Volumes that hold its data and should not.", |it| it.warnings.len());
        self.head("lun_requests_total", "counter", "Requests from hosts.");
        for (labels, LunStatus { traffic, .. }) in all {
            for (kind, count) in
                [("read", traffic.reads), ("write", traffic.writes), ("other", traffic.others)]
            {
                self.line("lun_requests_total", &[labels, &label("operation", kind)], count);
            }
        }
        self.each(all, "lun_read_bytes_total", "Read by hosts.", |it| it.traffic.read_bytes);
        self.each(all, "lun_written_bytes_total", "Written by hosts.", |it| it.traffic.written_bytes);
        self.each(all, "lun_limited_requests_total", "Requests that its limits held.", |it| {
            it.traffic.limited
        });
        let help = "The time for which its limits held requests.";
        self.each(all, "lun_limited_seconds_total", help, |it| seconds(it.traffic.limited_time_us));
    }

    fn moves(&mut self, Moves { active, completed }: &Moves) {
        self.one("moves_completed_total", "Moves that have ended.", completed);
        let stalled = active.iter().filter(|moving| moving.stalled.is_some());
        let left = |moving: &MoveStatus| moving.total_bytes.unwrap_or(0).saturating_sub(moving.copied_bytes);
        self.one("moves_active", "Moves whose data is being copied.", active.len());
        self.one("moves_stalled", "Moves that an error holds up.", stalled.count());
        self.one(
            "moves_remaining_bytes",
            "What they have yet to copy.",
            active.iter().map(left).sum::<u64>(),
        );
    }
}

/// With no `explanation` there is no leader, and what only that knows is left out.
pub fn render(status: &Status, explanation: Option<&Explanation>) -> String {
    let mut out = Exposition::default();
    let version = label("version", env!("CARGO_PKG_VERSION"));
    out.each(&vec![(version, &())], "build_info", "The release that is running.", |()| 1);
    if let Some(cluster) = &status.cluster {
        out.cluster(cluster, &status.requests);
    }
    out.reactors(&status.reactors);
    out.aggregates(&status.aggregates);
    out.volumes(&status.volumes);
    out.luns(&status.luns);
    out.one(
        "catalog_suspended",
        "1 while the catalog has gone back, and nothing can be changed.",
        u8::from(status.catalog_problem.is_some()),
    );
    out.one(
        "orphans",
        "LUNs and snapshots that volumes hold and the catalog does not know.",
        status.orphans.len(),
    );
    out.one("requests_local_total", "Host requests that this node served.", status.requests.local);
    out.one("requests_forwarded_total", "Host requests that another node served.", status.requests.forwarded);
    out.one("requests_redirected_total", "Requests whose data had just moved.", status.requests.redirected);
    if let Some(explanation) = explanation {
        out.moves(&status.moves);
        out.states(&vec![(String::new(), explanation)], "rebalance_state", &["on", "paused", "off"], |it| {
            word(it.mode)
        });
        out.one("rebalance_windows_total", "Windows that the rebalancer has judged.", explanation.windows);
    }
    out.0
}
