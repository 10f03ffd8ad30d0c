//! Spots: the stretches of a part within which heat is about even. They are what the policy moves.

use std::ops::Range;

use super::ranges::{Cell, granule_bytes, length};
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part};

/// However ragged a part's heat, it is cut into no more than this.
const SPOTS_MAX: usize = 8;
/// Neighbours with less contrast than this differ by chance alone.
const CONTRAST_MIN: f64 = 24.0;
/// The rebalancer leaves the rest of a LUN's allowance of parts to the administrator.
const PARTS_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct Spot {
    pub share: Share,
    pub range: Range<u64>,
    pub volume: VolumeId,
    pub home: VolumeId,
    /// The raw access count.
    pub count: f64,
    /// The data in it. Measured only where a move is in question.
    pub bytes: u64,
    /// Of that, what a snapshot or clone has too, and a move would store twice.
    pub shared_bytes: u64,
    pub pinned: bool,
    /// If not empty, it goes to no other volume.
    pub allowed: Vec<VolumeId>,
    /// Its LUN has as many parts as the rebalancer will make.
    pub fragmented: bool,
    /// Volumes that some of it has left lately.
    pub left: Vec<VolumeId>,
    granule_bytes: u64,
    cells: Vec<Cell>,
}

/// The likelihood-ratio statistic for two neighbours having different densities.
fn contrast(a: &Spot, b: &Spot) -> f64 {
    let density = (a.count + b.count) / (length(&a.range) + length(&b.range));
    let term =
        |spot: &Spot| if spot.count > 0.0 { spot.count * (spot.density() / density).ln() } else { 0.0 };
    2.0 * (term(a) + term(b))
}

impl Spot {
    /// The accesses to the share of it that lies within `range`.
    pub fn count_within(&self, range: &Range<u64>) -> f64 {
        self.cells.iter().filter_map(|cell| cell.clip(range)).map(|cell| cell.count).sum()
    }

    /// All of a part. `cells` are its lane's.
    pub fn whole(layout: &Layout, part: &Part, cells: &[Cell]) -> Self {
        let cells: Vec<Cell> = cells.iter().filter_map(|cell| cell.clip(&part.range)).collect();
        Self {
            share: Share { lun: layout.lun().key, lane: part.lane },
            range: part.range.clone(),
            volume: part.volume,
            home: layout.description.homes[usize::from(part.lane.0)],
            count: cells.iter().fold(0.0, |sum, cell| sum + cell.count),
            bytes: 0,
            shared_bytes: 0,
            pinned: layout.description.pinned,
            allowed: layout.description.allowed_volumes.clone(),
            fragmented: layout.parts.len() >= PARTS_MAX,
            left: Vec::new(),
            granule_bytes: granule_bytes(layout),
            cells,
        }
    }

    /// Cuts where the heat changes, by joining the most alike cells until those that are left differ.
    pub fn divide(mut self) -> Vec<Self> {
        let cells = std::mem::take(&mut self.cells);
        let single = |cell: Cell| Self {
            range: cell.range.clone(),
            count: cell.count,
            cells: vec![cell],
            ..self.clone()
        };
        let mut spots: Vec<Self> = cells.into_iter().map(single).collect();
        let mut contrasts: Vec<f64> = spots.windows(2).map(|pair| contrast(&pair[0], &pair[1])).collect();
        while let Some((index, &least)) = contrasts.iter().enumerate().min_by(|a, b| a.1.total_cmp(b.1))
            && (least < CONTRAST_MIN || spots.len() > SPOTS_MAX)
        {
            let (next, spot) = (spots.remove(index + 1), &mut spots[index]);
            (spot.range.end, spot.count) = (next.range.end, spot.count + next.count);
            spot.cells.extend(next.cells);
            contrasts.remove(index);
            for changed in index.saturating_sub(1)..contrasts.len().min(index + 1) {
                contrasts[changed] = contrast(&spots[changed], &spots[changed + 1]);
            }
        }
        spots
    }

    pub fn allows(&self, volume: VolumeId) -> bool {
        self.allowed.is_empty() || self.allowed.contains(&volume)
    }

    /// Accesses for each byte of address.
    pub fn density(&self) -> f64 {
        self.count / length(&self.range)
    }

    /// Splits off a front with about `count` accesses, and of one granule at least.
    #[expect(clippy::cast_sign_loss, reason = "a share of a length is not negative")]
    pub fn cut(self, count: f64) -> (Self, Option<Self>) {
        let (mut left, mut at) = (count, self.range.end);
        for cell in &self.cells {
            if left < cell.count {
                at = cell.range.start + (length(&cell.range) * left / cell.count) as u64;
                break;
            }
            left -= cell.count;
        }
        let nearest = (at + self.granule_bytes / 2) / self.granule_bytes * self.granule_bytes;
        let at = nearest.max((self.range.start + 1).next_multiple_of(self.granule_bytes));
        if at >= self.range.end {
            return (self, None);
        }
        (self.piece(self.range.start..at), Some(self.piece(at..self.range.end)))
    }

    fn piece(&self, range: Range<u64>) -> Self {
        let cells: Vec<Cell> = self.cells.iter().filter_map(|cell| cell.clip(&range)).collect();
        let (part, whole) =
            (u128::from(range.end - range.start), u128::from(self.range.end - self.range.start));
        let [bytes, shared_bytes] =
            [self.bytes, self.shared_bytes].map(|bytes| (u128::from(bytes) * part / whole) as u64);
        let count = cells.iter().map(|cell| cell.count).sum();
        Self {
            range,
            count,
            bytes,
            shared_bytes,
            cells,
            left: self.left.clone(),
            allowed: self.allowed.clone(),
            ..*self
        }
    }
}
