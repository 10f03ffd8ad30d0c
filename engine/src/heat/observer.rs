//! Fills one model from the volumes' reports while the last is acted on, and remembers across windows.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use spillway_config::Rebalance;

use super::activity::{Activity, reports_per_window};
use super::model::{Model, Standing};
use super::{Census, Spot};
use crate::job::{Share, VolumeId};
use crate::layout::Layout;

/// Hosts are given this many times the length of a stall to catch up,
const CATCH_UP_FACTOR: u32 = 3;
/// up to this many windows.
const CATCH_UP_WINDOWS_MAX: u32 = 10;

struct Report {
    activity: Activity,
    /// A move involved the volume.
    moving: bool,
    /// It had a real queue, for which neither a move nor a stall accounts.
    backlogged: bool,
}

#[derive(Default)]
struct History {
    /// A whole window's, even if windows end early.
    reports: VecDeque<Report>,
    /// For this much longer a queue is put down to a stall.
    excused: Duration,
    /// In the model that is being filled.
    level: Duration,
    previous: Standing,
}

struct Departure {
    share: Share,
    range: Range<u64>,
    from: VolumeId,
    windows_ago: f64,
}

pub struct Observer {
    settings: Rebalance,
    volumes: BTreeMap<VolumeId, History>,
    departures: Vec<Departure>,
}

impl Observer {
    pub fn new(settings: Rebalance) -> Self {
        Self { settings, volumes: BTreeMap::new(), departures: Vec::new() }
    }

    /// Starts afresh, but for the cooldowns.
    pub fn reconfigure(&mut self, settings: Rebalance) {
        (self.settings, self.volumes) = (settings, BTreeMap::new());
    }

    /// `moving` if data is being copied to or from the volume.
    pub fn hear(&mut self, activity: Activity, moving: bool) {
        let history = self.volumes.entry(activity.volume).or_default();
        history.excused = history.excused.saturating_sub(activity.period);
        // A stall is no excuse for a queue that was there before it.
        if !history.reports.back().is_some_and(|report| report.backlogged) {
            let catch_up =
                (activity.stalled * CATCH_UP_FACTOR).min(self.settings.window * CATCH_UP_WINDOWS_MAX);
            history.excused = history.excused.max(catch_up);
        }
        let backlogged = !moving
            && history.excused.is_zero()
            && activity.backlog() >= self.settings.min_backlog as f64
            && activity.mean_wait() >= self.settings.healthy;
        if history.reports.len() == reports_per_window(self.settings.window) as usize {
            history.reports.pop_front();
        }
        history.reports.push_back(Report { activity, moving, backlogged });
        history.level = history.level.max(activity.level);
    }

    /// Forgets the volumes that are away, so that nothing is moved to or from them.
    pub fn retain(&mut self, is_present: impl Fn(VolumeId) -> bool) {
        self.volumes.retain(|&id, _| is_present(id));
    }

    /// Keeps a range from going straight back.
    pub fn note_departure(&mut self, spot: &Spot) {
        let (share, range, from) = (spot.share, spot.range.clone(), spot.volume);
        self.departures.push(Departure { share, range, from, windows_ago: 0.0 });
    }

    /// Finishes the model of a window, but for its sites and the bytes in its spots, and starts the next.
    pub fn swap<'a>(
        &mut self,
        length: Duration,
        census: Option<&Census>,
        luns: impl Iterator<Item = &'a Layout>,
    ) -> Model {
        let windows = length.div_duration_f64(self.settings.window).min(1.0);
        self.departures.retain_mut(|departure| {
            departure.windows_ago += windows;
            departure.windows_ago < self.settings.cooldown_windows as f64
        });
        let volumes =
            self.volumes.iter_mut().map(|(&id, history)| (id, history.close(&self.settings, windows)));
        let mut model = Model { volumes: volumes.collect(), ..Model::default() };
        if let Some(census) = census {
            model.accesses = census.accesses;
            luns.for_each(|layout| self.survey(census, layout, &mut model));
        }
        model
    }

    fn survey(&self, census: &Census, layout: &Layout, model: &mut Model) {
        for parts in layout.parts.chunk_by(|a, b| a.lane == b.lane) {
            let cells = census.cells(Share { lun: layout.lun().key, lane: parts[0].lane });
            for part in parts.iter().filter(|part| model.volumes.contains_key(&part.volume)) {
                let whole = Spot::whole(layout, part, cells);
                if self.settings.return_home && whole.volume != whole.home && part.source.is_none() {
                    model.strays.push(whole.clone());
                }
                model.spots.extend(whole.divide().into_iter().map(|spot| self.with_departures(spot)));
            }
        }
    }

    fn with_departures(&self, mut spot: Spot) -> Spot {
        let overlaps = |departure: &&Departure| {
            departure.share == spot.share
                && departure.range.start < spot.range.end
                && spot.range.start < departure.range.end
        };
        spot.left = self.departures.iter().filter(overlaps).map(|departure| departure.from).collect();
        spot
    }
}

impl History {
    fn close(&mut self, settings: &Rebalance, windows: f64) -> Standing {
        let share = |reports: usize| reports as f64 / f64::from(reports_per_window(settings.window));
        let needed = settings.persistence_percent as f64 / 100.0;
        let persistence = share(self.reports.iter().filter(|report| report.backlogged).count());
        let saturated = persistence >= needed && self.reports.back().is_some_and(|report| report.backlogged);
        let moving = self.reports.back().is_some_and(|report| report.moving)
            || share(self.reports.iter().filter(|report| report.moving).count()) > 1.0 - needed;

        let (level, rate, previous) =
            (std::mem::take(&mut self.level), self.median(Activity::rate), &self.previous);
        let fall = previous.level.saturating_sub(level);
        self.previous = Standing {
            site: previous.site,
            level,
            wait: Duration::from_secs_f64(self.median(|activity| activity.mean_wait().as_secs_f64())),
            backlog: self.median(Activity::backlog),
            rate,
            free_bytes: self.reports.back().map_or(0, |report| report.activity.free_bytes),
            persistence,
            saturated,
            device_bound: self.reports.iter().any(|report| report.activity.device_bound),
            moving,
            hot_windows: if saturated && previous.saturated { previous.hot_windows + windows } else { 0.0 },
            calm_windows: if saturated || moving { 0.0 } else { previous.calm_windows + windows },
            improvement: if fall.is_zero() { 0.0 } else { fall.div_duration_f64(previous.level) },
            // A volume that is at ease beyond its old limit has a different kind of load now.
            capacity: if saturated { Some(rate) } else { previous.capacity.filter(|&old| rate < 1.1 * old) },
        };
        self.previous.clone()
    }

    fn median(&self, figure: impl Fn(&Activity) -> f64) -> f64 {
        let mut figures: Vec<f64> = self.reports.iter().map(|report| figure(&report.activity)).collect();
        figures.sort_by(f64::total_cmp);
        figures.get(figures.len() / 2).copied().unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a volume is saturated after reports of a second: `.` at ease, `q` with a queue, `m` with
    /// a queue during a move, and `S` with a queue after a stall of two seconds.
    fn is_saturated(reports: &str) -> bool {
        let (second, volume) = (Duration::from_secs(1), VolumeId(0));
        let mut observer = Observer::new(Rebalance { window: 5 * second, ..Rebalance::default() });
        for report in reports.chars() {
            let waited = second * if report == '.' { 0 } else { 20 };
            let stalled = second * if report == 'S' { 2 } else { 0 };
            let (period, level) = (second + stalled, waited / 500);
            let activity = Activity {
                volume,
                period,
                level,
                jobs: 1000,
                waited,
                free_bytes: 0,
                device_bound: true,
                stalled,
            };
            observer.hear(activity, report == 'm');
        }
        observer.swap(5 * second, None, [].into_iter()).volumes[&volume].saturated
    }

    #[test]
    fn backlog_counts_if_it_lasts_and_neither_a_move_nor_a_stall_caused_it() {
        for reports in [".qqqq", "qq.qq", "qqSqq", ".Sqqqqqqqqq"] {
            assert!(is_saturated(reports), "{reports}");
        }
        for reports in ["..qqq", "qqq", "qqqq.", "mmqqq", ".Sqqqqqqqq"] {
            assert!(!is_saturated(reports), "{reports}");
        }
    }
}
