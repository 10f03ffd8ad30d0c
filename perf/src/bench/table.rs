//! Medians of the runs, and of Spillway's ratio in each to a peer's best back end. Above 1 is in its favour.

use std::fmt;

use serde::Serialize;

use super::client::{Client, Sample};
use super::rows::{Row, SINGLE};
use super::target::Contender;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Metric {
    Iops,
    MeanUs,
    P99Us,
}

/// The runs of one client against one contender.
#[derive(Serialize)]
pub struct Series {
    pub row: String,
    pub client: Client,
    #[serde(serialize_with = "by_name")]
    pub contender: Contender,
    pub runs: Vec<Sample>,
}

fn by_name<S: serde::Serializer>(contender: &Contender, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&contender.name())
}

#[derive(Debug, Serialize)]
struct Figure {
    median: f64,
    cpu_us: Option<f64>,
}

#[derive(Debug, Serialize)]
struct Ratio {
    median: f64,
    lowest: f64,
    highest: f64,
}

impl Metric {
    fn of(self, run: &Sample) -> Option<f64> {
        match self {
            Self::Iops => Some(run.iops),
            Self::MeanUs => run.mean_us,
            Self::P99Us => run.p99_us,
        }
    }
}

impl Series {
    fn figure(&self, metric: Metric) -> Option<Figure> {
        let values = sorted(self.runs.iter().filter_map(|run| metric.of(run)));
        let cpu_us = median(&sorted(self.runs.iter().filter_map(|run| run.cpu_us)));
        Some(Figure { median: median(&values)?, cpu_us })
    }

    fn ratio_to(&self, peer: &Self, metric: Metric) -> Option<Ratio> {
        let ratios = sorted(self.runs.iter().zip(&peer.runs).filter_map(|(ours, theirs)| {
            let (ours, theirs) = (metric.of(ours)?, metric.of(theirs)?);
            Some(if metric == Metric::Iops { ours / theirs } else { theirs / ours })
        }));
        Some(Ratio { median: median(&ratios)?, lowest: *ratios.first()?, highest: *ratios.last()? })
    }
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(sorted: &[f64]) -> Option<f64> {
    Some(f64::midpoint(*sorted.get(sorted.len() / 2)?, sorted[(sorted.len() - 1) / 2]))
}

#[derive(Debug, Serialize)]
struct Against {
    peer: String,
    #[serde(flatten)]
    figure: Figure,
    ratio: Ratio,
    goal: Option<f64>,
}

/// A line of the table.
#[derive(Debug, Serialize)]
pub struct Line {
    row: String,
    client: Client,
    metric: Metric,
    spillway: Figure,
    against: Option<Against>,
}

impl Line {
    /// What is measured, the ratio and its goal, if the peer is SPDK.
    pub fn against_spdk(&self) -> Option<(String, f64, Option<f64>)> {
        let Against { ratio, goal, .. } = self.against.as_ref().filter(|one| one.peer.starts_with("SPDK"))?;
        let metric = match self.metric {
            Metric::Iops => "",
            Metric::MeanUs => ", mean",
            Metric::P99Us => ", p99",
        };
        Some((format!("{}{metric}", self.row), ratio.median, *goal))
    }
}

/// The lines for one row's series.
pub fn lines(row: &Row, series: &[Series]) -> Vec<Line> {
    let metrics: &[_] = if row.shape == SINGLE { &[Metric::MeanUs, Metric::P99Us] } else { &[Metric::Iops] };
    let mut lines = Vec::new();
    for ours in series.iter().filter(|one| one.contender == Contender::Spillway) {
        for &metric in metrics {
            let against = |&(peer, goal)| {
                let contenders = Contender::of(peer, row.backing);
                let is_peer = |one: &&Series| {
                    contenders.contains(&one.contender) && [ours.client, Client::Fio].contains(&one.client)
                };
                let compared = series.iter().filter(is_peer).filter_map(|theirs| {
                    let (figure, ratio) = (theirs.figure(metric)?, ours.ratio_to(theirs, metric)?);
                    Some(Against { peer: theirs.contender.name(), figure, ratio, goal })
                });
                compared.min_by(|a, b| a.ratio.median.total_cmp(&b.ratio.median))
            };
            let mut comparisons: Vec<_> = row.goals.iter().filter_map(against).map(Some).collect();
            if comparisons.is_empty() {
                comparisons.push(None);
            }
            lines.extend(comparisons.into_iter().filter_map(|against| {
                Some(Line {
                    row: row.name(),
                    client: ours.client,
                    metric,
                    spillway: ours.figure(metric)?,
                    against,
                })
            }));
        }
    }
    lines
}

pub const HEADING: &str = "\
row                       client         metric   Spillway CPU µs  peer            value CPU µs  ratio lowest highest  goal";

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cpu = self.cpu_us.map_or("-".into(), |cpu| format!("{cpu:.2}"));
        let decimals = usize::from(self.median < 1000.0);
        write!(f, "{:9.decimals$} {cpu:>6}", self.median)
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let metric = match self.metric {
            Metric::Iops => "IOPS",
            Metric::MeanUs => "mean µs",
            Metric::P99Us => "p99 µs",
        };
        write!(f, "{:25} {:14} {metric:7} {}", self.row, self.client.name(), self.spillway)?;
        let Some(Against { peer, figure, ratio, goal }) = &self.against else { return Ok(()) };
        let Ratio { median, lowest, highest } = *ratio;
        write!(f, "  {peer:11} {figure} {median:6.2} {lowest:6.2} {highest:7.2}")?;
        goal.map_or(Ok(()), |goal| write!(f, " {goal:5.1} {}", if median >= goal { "met" } else { "MISSED" }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ratios(row: &str) -> Vec<(String, f64)> {
        let series = |client, contender, values: &[f64]| {
            let sample = |&value| Sample { iops: value, mean_us: Some(value), p99_us: None, cpu_us: None };
            Series { row: row.into(), client, contender, runs: values.iter().map(sample).collect() }
        };
        let all = [
            series(Client::SpillwayPerf, Contender::Spillway, &[900.0, 100.0, 1.0]),
            series(Client::SpillwayPerf, Contender::Spdk("uring"), &[450.0, 25.0, 1.0]),
            series(Client::SpillwayPerf, Contender::Spdk("aio"), &[225.0, 25.0, 1.0]),
            series(Client::SpdkNvmePerf, Contender::Spdk("aio"), &[5000.0; 3]),
            series(Client::Fio, Contender::Raw, &[80.0; 3]),
        ];
        let row = super::super::rows::select(&[row.into()]).unwrap()[0];
        lines(&row, &all)
            .into_iter()
            .filter_map(|line| line.against)
            .map(|one| (one.peer, one.ratio.median))
            .collect()
    }

    #[test]
    fn each_run_is_compared_with_the_better_back_end_under_the_same_client() {
        assert_eq!(ratios("nvme-file-4k-write"), [("SPDK uring".into(), 2.0), ("raw file".into(), 1.25)]);
        assert_eq!(ratios("nvme-file-latency-write"), [("SPDK aio".into(), 0.25)]);
    }
}
