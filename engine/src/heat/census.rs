//! What one window's filter says of the parts on its node, as plain data, and of all nodes' together.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Filters;
use super::ranges::{self, Cell};
use crate::job::{Share, VolumeId};
use crate::layout::Layout;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    pub accesses: u64,
    /// The requests that one access stands for.
    stride: u32,
    /// In order, and only of lanes that had an access.
    lanes: Vec<(Share, Vec<Cell>)>,
}

impl Census {
    /// Swaps the filters, and reads the complete one for the parts on the volumes that are `is_local`.
    pub fn take<'a>(
        filters: &Filters,
        luns: impl Iterator<Item = &'a Layout>,
        is_local: impl Fn(VolumeId) -> bool,
    ) -> Self {
        let (filter, mut lanes) = (filters.swap(), Vec::new());
        for layout in luns {
            for parts in layout.parts.chunk_by(|a, b| a.lane == b.lane) {
                let (share, all) = (
                    Share { lun: layout.lun().key, lane: parts[0].lane },
                    ranges::survey(filter, layout, parts[0].lane),
                );
                let local = parts.iter().filter(|part| is_local(part.volume));
                let cells: Vec<Cell> =
                    local.flat_map(|part| all.iter().filter_map(|cell| cell.clip(&part.range))).collect();
                lanes.extend((!cells.is_empty()).then_some((share, cells)));
            }
        }
        lanes.sort_by_key(|&(share, _)| share);
        Self { accesses: filter.accesses(), stride: filters.stride(), lanes }
    }

    /// Counts are brought to the coarsest sampling, so that none seems surer than it is.
    pub fn merge(all: Vec<Self>) -> Self {
        let stride = all.iter().map(|census| census.stride).max().unwrap_or(0).max(1);
        let (mut accesses, mut lanes) = (0, BTreeMap::<Share, Vec<Cell>>::new());
        for census in all {
            accesses += census.accesses * u64::from(census.stride) / u64::from(stride);
            let scale = |cell: Cell| Cell {
                count: cell.count * f64::from(census.stride) / f64::from(stride),
                ..cell
            };
            for (share, cells) in census.lanes {
                lanes.entry(share).or_default().extend(cells.into_iter().map(scale));
            }
        }
        lanes.values_mut().for_each(|cells| cells.sort_by_key(|cell| cell.range.start));
        Self { accesses, stride, lanes: lanes.into_iter().collect() }
    }

    pub fn cells(&self, share: Share) -> &[Cell] {
        self.lanes.binary_search_by_key(&share, |&(share, _)| share).map_or(&[], |index| &self.lanes[index].1)
    }
}
