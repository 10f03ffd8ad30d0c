//! Moving parts between volumes: the cutover comes first, and the data follows.
//!
//! 1. *Frame*: the destination claims the range, durably. It is all absent there, and not yet served.
//! 2. *Switch*: the catalog commits. From here on a crash resumes the move; before, it never was.
//! 3. *Back*: the source turns its blocks into a backing part, and sends hosts on. Nothing is held.
//! 4. *Fill*: the destination's copier pulls what is still absent.
//! 5. *Release*: the catalog commits again, and the source frees the backing part.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::format_size;

use super::{Control, Driver, EventKind};
use crate::catalog::Edit;
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part, covered_bytes};
use crate::volume::Progress;
use crate::{ATOMIC_BOUNDARY_BYTES, Error, IoError, LunKey};

/// Parts of one LUN, which bounds its record and its inodes' descriptors.
pub const PARTS_MAX: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveSpec {
    /// The destination volume.
    pub to: String,
    /// Moves only what lies on this volume, such as its share of a striped LUN.
    #[serde(default)]
    pub from: Option<String>,
    /// A multiple of 1 MiB. The default is 0.
    #[serde(default)]
    pub offset: Option<u64>,
    /// A multiple of 1 MiB, unless it reaches the LUN's end, which is the default.
    #[serde(default)]
    pub length: Option<u64>,
}

/// A part that is being filled.
pub struct Move {
    pub id: u64,
    pub share: Share,
    pub range: Range<u64>,
    pub from: VolumeId,
    pub to: VolumeId,
    pub reason: String,
    /// How long the source took to start sending hosts on.
    pub cutover: Duration,
    pub progress: Arc<Progress>,
    pub trouble: Option<IoError>,
}

impl<D: Driver> Control<D> {
    /// Cuts over, and returns the numbers of the moves that then fill: one for each part.
    pub fn move_lun(&mut self, name: &str, spec: &MoveSpec) -> Result<Vec<u64>, Error> {
        let layout = self.catalog.lun(name)?;
        let (to, from) = (
            self.crew.volume_id(&spec.to)?,
            spec.from.as_deref().map(|from| self.crew.volume_id(from)).transpose()?,
        );
        let (size, start) = (layout.lun().size_bytes, spec.offset.unwrap_or(0));
        let end = spec.length.map_or(size, |length| start.saturating_add(length));
        if start >= end || end > size {
            return Err(Error::Invalid(format!(
                "bytes {start} to {end} are not a range of LUN {name:?}, which has {size}; correct the offset or length"
            )));
        }
        let range = start..if end == size { covered_bytes(size) } else { end };
        if !range.start.is_multiple_of(ATOMIC_BOUNDARY_BYTES)
            || !range.end.is_multiple_of(ATOMIC_BOUNDARY_BYTES)
        {
            return Err(Error::Invalid(format!(
                "parts of LUN {name:?} start at multiples of 1 MiB; round the offset and length to that"
            )));
        }
        let clip = |part: &Part| Part {
            range: part.range.start.max(range.start)..part.range.end.min(range.end),
            ..*part
        };
        let is_wanted = |part: &Part| {
            !part.range.is_empty() && part.volume != to && from.is_none_or(|from| from == part.volume)
        };
        let pieces: Vec<Part> = layout.parts.iter().map(clip).filter(is_wanted).collect();
        self.begin_move(layout.lun().key, &pieces, to, "requested")
    }

    /// `pieces` are ranges of the LUN's present parts. Refuses before anything changes.
    pub(super) fn begin_move(
        &mut self,
        lun: LunKey,
        pieces: &[Part],
        to: VolumeId,
        reason: &str,
    ) -> Result<Vec<u64>, Error> {
        if pieces.is_empty() {
            return Ok(Vec::new());
        }
        let mut layout = self.revise(&self.catalog.luns[&lun]);
        let name = layout.lun().name.clone();
        if pieces.iter().any(|piece| piece.source.is_some()) {
            return Err(Error::Conflict(format!(
                "that range of LUN {name:?} is still being moved; wait until `spillway status` shows no move"
            )));
        }
        pieces.iter().for_each(|piece| layout.hand_over(piece.lane, piece.range.clone(), to));
        if layout.parts.len() > PARTS_MAX {
            return Err(Error::Conflict(format!(
                "LUN {name:?} would have over {PARTS_MAX} parts; move larger ranges, so that parts merge"
            )));
        }
        let mut blocks = 1;
        for Part { lane, range, volume, .. } in pieces.iter().cloned() {
            let measured =
                self.crew.wait(self.crew.on_volume(volume, async move |volume| {
                    volume.measure(Share { lun, lane }, range).await
                }))?;
            blocks += measured
                .map_err(|fault| self.crew.volume_error(volume, format!("cannot be read: {fault}")))?;
        }

        let destination = BTreeSet::from([to]);
        let switched = self
            .assign_layouts(&[(lun, Some(&layout))], &destination, blocks)
            .and_then(|()| self.publish_flushing(&[lun], Some(to)))
            .and_then(|()| self.catalog.commit(vec![Edit::Lun(layout.clone())]));
        if let Err(error) = switched {
            return self.assign(&[lun], &destination).and(self.publish(&[lun])).and(Err(error));
        }

        let began = Instant::now();
        self.assign(&[lun], &(&layout.volumes() - &destination))?;
        let cutover = began.elapsed();
        self.publish(&[lun])?;
        Ok(pieces
            .iter()
            .map(|piece| {
                self.begin_filling(&layout, layout.part_at(piece.lane, piece.range.start), reason, cutover)
            })
            .collect())
    }

    pub(super) fn resume_moves(&mut self) {
        for layout in self.catalog.luns.clone().values() {
            for part in layout.parts.iter().filter(|part| part.source.is_some()) {
                self.begin_filling(layout, part, "resumed after a restart", Duration::ZERO);
            }
        }
    }

    pub(super) fn begin_filling(
        &mut self,
        layout: &Layout,
        part: &Part,
        reason: &str,
        cutover: Duration,
    ) -> u64 {
        let alarm = self.alarm.clone();
        self.moves_begun += 1;
        let moving = Move {
            id: self.moves_begun,
            share: Share { lun: layout.lun().key, lane: part.lane },
            range: part.range.clone(),
            from: part.source.expect("a part is filled from its source"),
            to: part.volume,
            reason: reason.to_owned(),
            cutover,
            progress: Arc::new(Progress::new(Box::new(move || alarm()))),
            trouble: None,
        };
        let (share, range, progress, rate) =
            (moving.share, moving.range.clone(), moving.progress.clone(), self.config.rebalance.copy_rate);
        drop(
            self.crew
                .on_volume(moving.to, async move |volume| volume.fill(share, range, rate, progress).await),
        );
        self.events
            .record(EventKind::MoveStarted, format!("cut over {}: {reason}", self.describe_move(&moving)));
        self.moves.push(moving);
        self.moves_begun
    }

    fn describe_move(&self, Move { share, range, from, to, .. }: &Move) -> String {
        let (lun, length) = (&self.catalog.luns[&share.lun].lun().name, format_size(range.end - range.start));
        let (from, to) = (self.crew.volume_name(*from), self.crew.volume_name(*to));
        format!("{length} at {} of LUN {lun:?} from {from:?} to {to:?}", format_size(range.start))
    }

    pub(super) fn tend_moves(&mut self) -> Result<(), Error> {
        for index in 0..self.moves.len() {
            let Some(trouble) = self.moves[index].progress.trouble.pop() else { continue };
            self.moves[index].trouble = trouble;
            let what = self.describe_move(&self.moves[index]);
            let message = match trouble {
                Some(error) => {
                    format!("the move of {what} has stalled, and the source keeps its data: {error}")
                }
                None => format!("the move of {what} goes on"),
            };
            self.events.record(EventKind::MoveStalled, message);
        }
        while let Some(index) = self.moves.iter().position(|moving| moving.progress.done.load(Relaxed)) {
            self.release(index)?;
        }
        Ok(())
    }

    fn release(&mut self, index: usize) -> Result<(), Error> {
        let Move { share: Share { lun, lane }, range: Range { start, .. }, to, .. } = self.moves[index];
        let mut layout = self.revise(&self.catalog.luns[&lun]);
        let (volumes, destination) = (layout.volumes(), BTreeSet::from([to]));
        layout.finish_filling(lane, start);
        self.catalog.commit(vec![Edit::Lun(layout), Edit::MoveCompleted])?;
        let moved = self.moves.remove(index);
        let copied = format_size(moved.progress.copied_bytes.load(Relaxed));
        self.events.record(
            EventKind::MoveCompleted,
            format!("moved {}, copying {copied}", self.describe_move(&moved)),
        );

        // Reads that saw a block absent must have their answers before the backing part goes.
        self.assign(&[lun], &destination)?;
        self.crew.wait(self.crew.on_volume(to, async move |volume| volume.drain(lun).await))?;
        self.publish(&[lun])?;
        self.assign(&[lun], &(&volumes - &destination))
    }
}
