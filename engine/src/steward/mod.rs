//! A node's own management: it keeps the node's aggregates, and carries out the leader's orders.
//!
//! A node on its own is its own leader, and takes the same orders. The steward writes to the catalog
//! only the records of the aggregates that it has open.

mod custody;
mod errand;
pub mod order;
mod record;
mod report;
mod routes;
mod staff;
mod upkeep;

use std::sync::Arc;

use serde_json::Value;
use spillway_config::Config;

pub use self::custody::{Plan, blueprint, older_than};
pub use self::errand::{Claimed, Errand, Inventory};
use self::order::{Answer, Offer, Offered, Order, Outcome, Report, to_value};
pub use self::routes::Bulletin;
use self::routes::Routing;
pub use self::staff::{Machine, PATIENCE, Staff, Threads, Waiter};
use self::upkeep::Upkeep;
use crate::aggregate::Aggregate;
use crate::catalog::{CheckedRecords, Records, Summary};
use crate::job::VolumeId;
use crate::task::Alarm;
use crate::volume::Gate;
use crate::{Error, EventKind, NodeId, store};

/// Events that can wait for a leader. Later ones are in the log alone.
const UNTOLD_MAX: usize = 1000;

pub struct Steward<M> {
    pub staff: Staff<M>,
    /// What every volume's store starts from.
    pub store: store::Settings,
    /// The latest leader's. Orders of an earlier one are refused.
    term: u64,
    is_stopped: bool,
    run: u64,
    config: Config,
    pub records: Arc<CheckedRecords>,
    /// Erase devices that hold something else, until the node has started.
    pub force: bool,
    aggregates: Vec<Aggregate>,
    /// For each aggregate.
    upkeep: Vec<Upkeep>,
    routing: Routing,
    events: Events,
    is_welcomed: bool,
    /// Why one of the node's own aggregates could not be opened.
    refusal: Option<String>,
    random: fastrand::Rng,
    /// Has the leader look at the node.
    alarm: Alarm,
}

#[derive(Default)]
struct Events(Vec<(EventKind, String)>);

impl Events {
    fn record(&mut self, kind: EventKind, message: String) {
        kind.log(&message);
        self.0.extend((self.0.len() < UNTOLD_MAX).then_some((kind, message)));
    }
}

/// Fails an errand that its volume drops.
struct Unanswered(Option<Answer>);

impl Unanswered {
    fn answer(mut self, outcome: Outcome) {
        self.0.take().into_iter().zip([outcome]).for_each(|(answer, outcome)| answer(outcome));
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(answer) = self.0.take() {
            answer(Err(Error::Unavailable(
                "a volume has just gone offline; `spillway status` shows why".into(),
            )));
        }
    }
}

impl<M: Machine> Steward<M> {
    pub fn new(
        config: &Config,
        node: NodeId,
        records: Arc<dyn Records>,
        staff: Staff<M>,
        mut random: fastrand::Rng,
        alarm: Alarm,
    ) -> Self {
        let volumes = config.aggregates.iter().map(|aggregate| aggregate.volumes.len()).sum();
        Self {
            routing: Routing::new(node, volumes, staff.waiter.now()),
            staff,
            store: custody::store_settings(config, volumes),
            term: 0,
            is_stopped: false,
            run: random.u64(..),
            config: config.clone(),
            records: Arc::new(CheckedRecords::new(records)),
            force: false,
            aggregates: Vec::new(),
            upkeep: Vec::new(),
            events: Events::default(),
            is_welcomed: false,
            refusal: None,
            random,
            alarm,
        }
    }

    /// An errand is only started here. Any other order has been answered on return.
    pub fn obey(&mut self, term: u64, order: Order, answer: Answer) {
        if self.is_stopped {
            return answer(Err(Error::Unavailable(format!("node {:?} is stopping", self.config.node))));
        } else if term < self.term && !order.is_harmless() {
            return answer(Err(Error::Deposed));
        }
        let last_term = self.term;
        self.term = term.max(last_term);
        let done = |result: Result<(), Error>| result.map(|()| Value::Null);
        let outcome = match order {
            Order::Volume(id, errand) => return self.start_errand(id, errand, Unanswered(Some(answer))),
            Order::Offer => Ok(to_value(self.offer())),
            Order::Report { traffic } => self
                .report(traffic)
                .map(|report| to_value(self.with_news(Report { term: last_term, ..report }))),
            Order::Publish(update) => done(self.publish(update)),
            Order::Usage(luns) => {
                self.routing.set_usage(luns);
                Ok(Value::Null)
            }
            Order::Census => Ok(to_value(self.take_census())),
            Order::Welcome => done(self.be_welcomed()),
            Order::Tend => done(self.tend()),
            Order::Inspect(aggregate) => self.inspect(&aggregate).map(to_value),
            Order::Open(opening) => self.open(&opening).map(to_value),
            Order::Glimpse(aggregate) => self.glimpse(&aggregate).map(to_value),
            Order::Stamp(summary) => {
                self.stamp(&summary);
                Ok(Value::Null)
            }
            Order::Suspend(cause) => {
                tracing::error!("{cause}");
                (self.force, self.is_welcomed) = (false, true);
                Ok(Value::Null)
            }
            Order::Release { aggregate, to } => done(self.release(&aggregate, to)),
            Order::Scrub(aggregate) => done(self.scrub(&aggregate)),
            Order::Replace { aggregate, old, new, force } => {
                done(self.replace_device(&aggregate, &old, new, force))
            }
            Order::Grow { volume, size_bytes } => done(self.grow_volume(volume, size_bytes)),
        };
        answer(outcome);
    }

    fn start_errand(&self, id: VolumeId, errand: Errand, unanswered: Unanswered) {
        let alarm = self.alarm.clone();
        self.staff.spawn(id, async move |volume| {
            if let Some(result) = errand.run(volume, alarm).await {
                unanswered.answer(Ok(to_value(result)));
            }
        });
    }

    /// A volume that has not been reconciled is left out: its stamp would vouch for holdings that it lacks.
    fn stamp(&self, summary: &Summary) {
        self.records.hear(summary.stamp);
        for &id in self.staff.volumes.keys() {
            let summary = summary.clone();
            self.staff.spawn(id, async move |volume| {
                if !matches!(volume.gate(), Gate::Unready | Gate::Closed) {
                    volume.note_summary(&summary);
                }
            });
        }
    }

    fn offer(&self) -> Offer {
        let offered = self.config.aggregates.iter().map(|aggregate| Offered {
            name: aggregate.name.clone(),
            owner: aggregate.owner.clone(),
            pinned: aggregate.pinned,
            volumes: aggregate.volumes.iter().map(|volume| volume.name.clone()).collect(),
        });
        let (aggregates_max, rules) = self
            .config
            .cluster
            .as_ref()
            .map(|cluster| (cluster.aggregates_max, cluster.rules.clone()))
            .unwrap_or_default();
        Offer { aggregates: offered.collect(), aggregates_max, rules }
    }

    fn be_welcomed(&mut self) -> Result<(), Error> {
        (self.force, self.is_welcomed) = (false, true);
        self.routing.bulletin.catch_up()
    }

    /// Whether the node has its routes and its aggregates. An error if the leader could not give it those.
    pub fn take_welcome(&mut self) -> Result<bool, Error> {
        self.refusal.take().map_or(Ok(self.is_welcomed), |refusal| Err(Error::Failed(refusal)))
    }

    pub fn bulletin(&self) -> Arc<Bulletin> {
        self.routing.bulletin.clone()
    }

    fn volume_error(&self, id: VolumeId, problem: String) -> Error {
        Error::Volume { volume: self.volume_name(id), problem }
    }

    fn volume_name(&self, id: VolumeId) -> String {
        let mut labels = self.aggregates.iter().flat_map(|aggregate| &aggregate.label.volumes);
        labels.find(|label| label.id == id).map(|label| label.name.clone()).unwrap_or_default()
    }
}
