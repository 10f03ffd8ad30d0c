//! Scenarios that show what a real node's features gain and cost.
//!
//! Where devices are capped, the caps are so low that the CPU is not the limit. Each figure is printed
//! beside its goal, met or not.

mod aging;
mod chart;
mod cluster;
mod costs;
mod demo;
mod direct;
mod mirror;
mod node;
mod owners;
mod rebalancing;
mod rings;
mod scale;
mod snapshots;
mod striping;

use std::fs;
use std::path::PathBuf;

use clap::{ValueEnum, value_parser};

use self::chart::Panel;
pub use self::demo::demo;
pub use self::node::Rig;
use crate::Failure;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scenario {
    /// Four hot LUNs, one uniform, one skewed and a shifting hot spot, with rebalancing off and on
    Hot,
    /// Even load, light load and a stall, under which nothing may move
    Quiet,
    /// How long a cutover holds I/O
    Cutover,
    /// What counting heat costs at peak IOPS, and an idle node
    Cost,
    /// One LUN over four volumes against one
    Wide,
    /// Sixteen writers in step, round robin beside permuted
    Convoy,
    /// How long a snapshot takes, and what a hundred of them cost reads and writes
    Snapshots,
    /// A mirror's reads against one device's
    Mirror,
    /// The hot LUNs again, with each volume on a node of its own; needs etcd
    HotNode,
    /// How long fifty relocations hold a host; needs etcd
    Relocation,
    /// How long after an owner's death its data is served again; needs etcd
    Takeover,
    /// Three path policies on a LUN striped over three nodes, and the cost of forwarding; needs etcd
    Direct,
    /// Device bytes for each host byte, FUA, and latency during consistency points and a move
    Fresh,
    /// The same on a volume that is 80% full and has been overwritten at random, and while it cleans
    Aged,
    /// Ten times the LUN size, the LUNs and the connections, and metadata larger than the cache
    Scale,
    /// The engine alone: a ring hop, and two reactors against one
    Rings,
}

#[derive(clap::Args)]
pub struct Options {
    /// The scenarios to run [default: all]
    #[arg(value_delimiter = ',')]
    scenarios: Vec<Scenario>,
    #[command(flatten)]
    rig: Rig,
    /// Where to write the charts [default: the folder of --dir]
    #[arg(long, value_name = "DIR")]
    charts: Option<PathBuf>,
    /// Cutovers of each LUN
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    cutovers: u32,
}

/// Prints the figures as they come, and counts the goals that were missed.
#[derive(Default)]
struct Figures {
    missed: u32,
}

impl Figures {
    fn show(&self, what: &str, figure: impl AsRef<str>) {
        println!("  {what:<46} {}", figure.as_ref());
    }

    fn judge(&mut self, what: &str, figure: impl AsRef<str>, goal: &str, is_met: bool) {
        self.missed += u32::from(!is_met);
        self.show(
            what,
            format!("{:<28} {} {goal}", figure.as_ref(), if is_met { "meets" } else { "MISSES" }),
        );
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let (rig, mut figures) = (&options.rig, Figures::default());
    let draw = |name: &str, panels: Vec<Panel>| -> Result<(), Failure> {
        let folder = options.charts.as_ref().unwrap_or(&rig.dir);
        let path = folder.join(name);
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(&path, chart::draw(&panels)))
            .map_err(|cause| format!("cannot write {path:?}: {cause}; choose another --charts"))?;
        println!("the chart is {}", path.display());
        Ok(())
    };
    let all = Scenario::value_variants();
    for scenario in if options.scenarios.is_empty() { all } else { &options.scenarios } {
        match scenario {
            Scenario::Hot => draw("rebalancing.svg", rebalancing::hot(rig, &mut figures)?)?,
            Scenario::Quiet => rebalancing::quiet(rig, &mut figures)?,
            Scenario::Cutover => costs::cutover(rig, options.cutovers, &mut figures)?,
            Scenario::Cost => {
                costs::counting(rig, &mut figures).and_then(|()| costs::idle(rig, &mut figures))?
            }
            Scenario::Wide => striping::wide(rig, &mut figures)?,
            Scenario::Convoy => draw("striping.svg", striping::convoy(rig, &mut figures)?)?,
            Scenario::Snapshots => {
                snapshots::taking(rig, &mut figures).and_then(|()| snapshots::hundred(rig, &mut figures))?
            }
            Scenario::Fresh => aging::fresh(rig, &mut figures)?,
            Scenario::Aged => aging::aged(rig, &mut figures)?,
            Scenario::Scale => scale::tenfold(rig, &mut figures)?,
            Scenario::Rings => rings::hop_and_scaling(rig, &mut figures)?,
            Scenario::Mirror => mirror::reads(rig, &mut figures)?,
            Scenario::HotNode => rebalancing::hot_node(rig, &mut figures)?,
            Scenario::Relocation => owners::relocation(rig, &mut figures)?,
            Scenario::Takeover => owners::takeover(rig, &mut figures)?,
            Scenario::Direct => direct::policies(rig, &mut figures)?,
        }
    }
    match figures.missed {
        0 => Ok(()),
        missed => Err(format!("{missed} of the goals above were missed; was the machine busy?").into()),
    }
}

/// The value that this share of `values` do not exceed.
#[expect(clippy::cast_sign_loss, reason = "a rank is not negative")]
fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(((sorted.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// The mean of a timeline's values from one time to another.
fn mean(points: &[(f64, f64)], from: f64, to: f64) -> f64 {
    let within: Vec<f64> =
        points.iter().filter(|(at, _)| (from..=to).contains(at)).map(|point| point.1).collect();
    within.iter().sum::<f64>() / within.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_by_nearest_rank_and_means_keep_to_their_times() {
        let values: Vec<f64> = (1..=100).rev().map(f64::from).collect();
        assert_eq!([0.0, 0.5, 0.99, 1.0].map(|share| quantile(&values, share)), [1.0, 50.0, 99.0, 100.0]);
        assert_eq!(mean(&[(1.0, 9.0), (2.0, 2.0), (3.0, 4.0), (4.0, 9.0)], 1.5, 3.5), 3.0);
    }
}
