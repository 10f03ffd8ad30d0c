//! Giving this node's reactors the leader's routes, and having them count heat.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use spillway_config::Rebalance;

use super::order::Update;
use super::{Machine, Steward};
use crate::heat::{self, Census, Counter, Exchange, Filters};
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::reactor::{Allowance, Route, Routes};
use crate::{Chart, Error, HostSet, Listener, Lun, LunKey, NodeId, Table, lock};

/// What other threads can have of the steward without waiting for it.
#[derive(Default)]
pub struct Bulletin {
    table: Mutex<Arc<Table>>,
    pub listener: OnceLock<Arc<dyn Listener>>,
}

impl Bulletin {
    pub fn table(&self) -> Arc<Table> {
        lock(&self.table).clone()
    }

    pub(super) fn catch_up(&self) -> Result<(), Error> {
        self.listener
            .get()
            .map_or(Ok(()), |listener| listener.catch_up())
            .map_err(Error::system("load the reservations"))
    }
}

struct Published {
    lun: Arc<Lun>,
    route: Arc<Route>,
    used_bytes: Arc<AtomicU64>,
}

struct Heat {
    settings: Rebalance,
    /// The tasks that report end with it.
    exchange: Arc<Exchange>,
    /// Absent if rebalancing is off: then nothing is counted.
    filters: Option<Arc<Filters>>,
}

pub(super) struct Routing {
    pub bulletin: Arc<Bulletin>,
    node: NodeId,
    epoch: u64,
    chart: Arc<Chart>,
    luns: BTreeMap<LunKey, Published>,
    write_through_hosts: HostSet,
    heat: Option<Heat>,
    /// The most that the node can have.
    volumes: usize,
    /// What the ticks of all that report are counted from.
    origin: Instant,
}

impl Routing {
    pub fn new(node: NodeId, volumes: usize, origin: Instant) -> Self {
        let (bulletin, chart, luns, write_through_hosts) = Default::default();
        Self { bulletin, node, epoch: 0, chart, luns, write_through_hosts, heat: None, volumes, origin }
    }

    pub fn set_usage(&self, luns: Vec<(LunKey, u64)>) {
        for (key, bytes) in luns {
            self.luns.get(&key).iter().for_each(|published| published.used_bytes.store(bytes, Relaxed));
        }
    }

    pub fn exchange(&self) -> Option<&Exchange> {
        self.heat.as_ref().map(|heat| &*heat.exchange)
    }

    fn set_lun(&mut self, layout: Arc<Layout>, space_warnings: u64) {
        let old = self.luns.get(&layout.lun().key);
        // A new leader may be less sure of a cutover than the last one was.
        if old.is_some_and(|old| old.route.layout.description.epoch > layout.description.epoch) {
            return;
        }
        let allowance =
            Allowance::renew(old.and_then(|old| old.route.allowance.clone()), layout.description.limits);
        // Nor does it know how often hosts have been warned.
        let space_warnings = old.map_or(0, |old| old.lun.space_warnings).max(space_warnings);
        let published = Published {
            lun: Arc::new(Lun { space_warnings, ..layout.lun().clone() }),
            used_bytes: old.map(|old| old.used_bytes.clone()).unwrap_or_default(),
            route: Arc::new(Route::new(layout, allowance)),
        };
        self.luns.insert(published.lun.key, published);
    }

    fn routes(&self) -> Routes {
        let each = || self.luns.iter().map(|(&key, published)| (key, published));
        let mut table = Table::new(self.epoch, each().map(|(_, published)| published.lun.clone()).collect());
        (table.node, table.chart) = (self.node, self.chart.clone());
        table.write_through_hosts = self.write_through_hosts.clone();
        table.layouts = each().map(|(key, published)| (key, published.route.layout.clone())).collect();
        table.used_bytes = each().map(|(key, published)| (key, published.used_bytes.clone())).collect();
        Routes {
            table: Arc::new(table),
            luns: each().map(|(key, published)| (key, published.route.clone())).collect(),
            sites: self.chart.sites.iter().map(|(&id, &site)| (id, site)).collect(),
        }
    }
}

impl<M: Machine> Steward<M> {
    pub(super) fn publish(
        &mut self,
        Update { chart, luns, is_whole, rebalance, summary }: Update,
    ) -> Result<(), Error> {
        if let Some(summary) = summary {
            self.stamp(&summary);
            self.routing.write_through_hosts = summary.write_through_hosts;
        }
        let routing = &mut self.routing;
        if is_whole {
            routing.luns.retain(|key, _| luns.binary_search_by_key(key, |&(key, _)| key).is_ok());
        }
        for (key, lun) in luns {
            match lun {
                Some((layout, space_warnings)) => routing.set_lun(layout, space_warnings),
                None => drop(routing.luns.remove(&key)),
            }
        }
        routing.chart = chart.unwrap_or_else(|| routing.chart.clone());
        routing.epoch += 1;
        let routes = Arc::new(routing.routes());
        *lock(&routing.bulletin.table) = routes.table.clone();
        if is_whole {
            routing.bulletin.catch_up()?;
        }
        self.staff.on_reactors(move |reactor| reactor.router.set_routes(routes))?;
        rebalance.map_or(Ok(()), |settings| self.watch_heat(settings))
    }

    /// Has the reactors count, and the volumes report. Other settings than the last start a new window.
    fn watch_heat(&mut self, settings: Rebalance) -> Result<(), Error> {
        if self.routing.heat.as_ref().is_some_and(|heat| heat.settings == settings) {
            return Ok(());
        }
        let exchange = Arc::new(Exchange::new(self.routing.volumes));
        let filters =
            settings.enabled.then(|| Arc::new(Filters::new(settings.filter_buckets, self.routing.volumes)));
        let (counted, seed, origin) = (filters.clone(), self.random.u64(..), self.staff.waiter.now());
        let (shared, timing, alarm) =
            ((Arc::downgrade(&exchange), filters.clone()), settings.clone(), self.alarm.clone());
        (self.routing.heat, self.routing.origin) = (Some(Heat { settings, exchange, filters }), origin);
        self.staff.volumes.keys().for_each(|&id| self.report_activity(id));
        drop(self.staff.on_reactor(0, move |reactor| {
            reactor.spawn(|scheduler| heat::keep_time(scheduler, shared, origin, timing, alarm));
        }));
        let count = move |reactor: &mut crate::reactor::Reactor| {
            reactor.router.heat = counted.map(|filters| Counter::new(filters, seed));
        };
        self.staff.on_reactors(count).map(drop)
    }

    pub(super) fn report_activity(&self, id: VolumeId) {
        if let Some(Heat { settings, exchange, .. }) = &self.routing.heat {
            let (exchange, origin, window) = (Arc::downgrade(exchange), self.routing.origin, settings.window);
            self.staff.spawn(id, async move |volume| heat::publish(volume, exchange, origin, window).await);
        }
    }

    pub(super) fn take_census(&self) -> Option<Census> {
        let layouts = self.routing.luns.values().map(|published| &*published.route.layout);
        let filters = self.routing.heat.as_ref()?.filters.as_ref()?;
        Some(Census::take(filters, layouts, |id| self.staff.volumes.contains_key(&id)))
    }
}
