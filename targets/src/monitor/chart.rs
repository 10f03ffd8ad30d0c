//! The volumes' queue latency and requests over time, as SVG.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::history::Sample;
use super::html::{Text, short_count};
use super::rates::{VolumeRate, format_microseconds};

/// As many as the style sheet has colours.
const VOLUMES_MAX: usize = 8;
const LEFT: f64 = 56.0;
const RIGHT: f64 = 540.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 160.0;
const SPAN_MIN: Duration = Duration::from_secs(60);

struct Timeline<'a> {
    samples: &'a [Sample],
    volumes: Vec<&'a str>,
    cutovers: &'a [SystemTime],
    end: SystemTime,
    span: Duration,
}

pub fn render(samples: &[Sample], cutovers: &[SystemTime]) -> String {
    let (Some(first), Some(last)) = (samples.first(), samples.last()) else {
        return "<p>The first figures come in a few seconds.</p>".into();
    };
    let mut waits = BTreeMap::<&str, u64>::new();
    for volume in samples.iter().flat_map(|sample| &sample.volumes) {
        *waits.entry(&volume.name).or_default() += volume.iops * (1 + volume.queue_latency_mean_us);
    }
    let mut volumes: Vec<&str> = waits.keys().copied().collect();
    volumes.sort_by_key(|name| std::cmp::Reverse(waits[name]));
    volumes.truncate(VOLUMES_MAX);
    volumes.sort_unstable();
    let key = |(index, name): (usize, &&str)| format!("<span class=\"key s{index}\">{}</span>", Text(name));
    let keys: String = volumes.iter().enumerate().map(key).collect();
    let rest = if waits.len() > VOLUMES_MAX {
        format!("The busiest of {} volumes:", waits.len())
    } else {
        String::new()
    };

    let seconds = last.time.duration_since(first.time).unwrap_or_default().as_secs();
    let span = Duration::from_secs(seconds.next_multiple_of(SPAN_MIN.as_secs())).max(SPAN_MIN);
    let timeline = Timeline { samples, volumes, cutovers, end: last.time, span };
    format!(
        "<p class=keys>{rest}{keys}<span class=\"key cutover\">a move begins</span></p><div class=charts>{}{}</div>",
        timeline.latency(),
        timeline.requests()
    )
}

impl Timeline<'_> {
    fn highest(&self, of: fn(&VolumeRate) -> u64) -> u64 {
        self.samples.iter().flat_map(|sample| &sample.volumes).map(of).max().unwrap_or(0)
    }

    /// On a logarithmic scale from a microsecond.
    fn latency(&self) -> String {
        let decades = (self.highest(|volume| volume.queue_latency_mean_us).max(1).ilog10() + 1).max(3);
        let ticks: Vec<_> = (0..=decades).map(|decade| format_microseconds(10u64.pow(decade))).collect();
        self.draw("Mean queue latency", &ticks, |volume| {
            (volume.queue_latency_mean_us.max(1) as f64).log10() / f64::from(decades)
        })
    }

    fn requests(&self) -> String {
        let highest = self.highest(|volume| volume.iops).max(10);
        let power = 10u64.pow((highest / 5).ilog10());
        let step = [1, 2, 5].map(|factor| factor * power).into_iter().find(|step| step * 5 >= highest);
        let step = step.unwrap_or(10 * power);
        let steps = highest.div_ceil(step);
        let ticks: Vec<_> = (0..=steps).map(|tick| short_count((tick * step) as f64)).collect();
        self.draw("Requests a second", &ticks, |volume| volume.iops as f64 / (steps * step) as f64)
    }

    /// None if `time` is outside the chart.
    fn x(&self, time: SystemTime) -> Option<f64> {
        let age = self.end.duration_since(time).ok().filter(|&age| age <= self.span)?;
        Some(RIGHT - (RIGHT - LEFT) * age.div_duration_f64(self.span))
    }

    /// `ticks` are evenly spaced from the bottom up, and `height` runs from 0 to 1.
    fn draw(&self, title: &str, ticks: &[String], height: impl Fn(&VolumeRate) -> f64) -> String {
        let y = |height: f64| BOTTOM - (BOTTOM - TOP) * height;
        let mut svg = String::new();
        for (index, tick) in ticks.iter().enumerate() {
            let (x, y) = (LEFT - 6.0, y(index as f64 / (ticks.len() - 1) as f64));
            svg += &format!("<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>");
            svg += &format!("<text x=\"{x}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{tick}</text>");
        }
        let oldest = format!("{} min ago", self.span.as_secs() / 60);
        for (x, anchor, label) in [(LEFT, "start", &*oldest), (RIGHT, "end", "now")] {
            svg +=
                &format!("<text x=\"{x}\" y=\"{BOTTOM}\" dy=\"16\" text-anchor=\"{anchor}\">{label}</text>");
        }
        let marks: String = self
            .cutovers
            .iter()
            .filter_map(|&time| self.x(time))
            .map(|x| format!("M{x:.1} {TOP}V{BOTTOM}"))
            .collect();
        svg += &format!("<path class=\"cutover\" d=\"{marks}\"/>");
        for (index, &name) in self.volumes.iter().enumerate() {
            let point = |sample: &Sample| {
                let volume = sample.volumes.iter().find(|volume| volume.name == name)?;
                Some(format!("{:.1},{:.1} ", self.x(sample.time)?, y(height(volume))))
            };
            let points: String = self.samples.iter().filter_map(point).collect();
            svg += &format!(
                "<polyline class=\"s{index}\" points=\"{points}\"><title>{}</title></polyline>",
                Text(name)
            );
        }
        format!(
            "<div><h3>{title}</h3><svg viewBox=\"0 0 545 182\" role=\"img\" aria-label=\"{title}\">{svg}</svg></div>"
        )
    }
}
