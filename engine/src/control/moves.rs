//! Moving parts between volumes: the cutover comes first, and the data follows.
//!
//! 1. *Frame*: the range is proposed to the destination. It is all absent there, and not yet served.
//! 2. *Switch*: the catalog commits. From here on a crash resumes the move; before, it never was.
//! 3. *Back*: once both have stored that commit's stamp, the source turns its blocks into a backing part,
//!    and sends hosts on. Nothing is held.
//! 4. *Fill*: the destination's copier pulls what is still absent.
//! 5. *Release*: the catalog commits that the data has moved, and the source frees the backing part.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::format_size;
use spillway_nvme::checksum::crc32c;

use super::{Control, Driver, EventKind};
use crate::catalog::Edit;
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part, Release, covered_bytes};
use crate::steward::Errand;
use crate::volume::{Assignment, FillOrder, Progress};
use crate::{ATOMIC_BOUNDARY_BYTES, Error, LunKey};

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

/// What a move that was asked for has begun.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveOutcome {
    /// The IDs of the moves: one for each part.
    pub moves: Vec<u64>,
    /// Says so if the data survives less where it goes.
    pub warning: Option<String>,
}

/// Who wants a move.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause<'a> {
    Operator,
    /// With the reason.
    Rebalancer(&'a str),
}

/// A part that is being filled.
pub struct Move {
    pub id: u64,
    pub from: VolumeId,
    pub to: VolumeId,
    pub reason: String,
    /// The source is known to send hosts on.
    pub is_cut_over: bool,
    /// How long it took to.
    pub cutover: Duration,
    /// As last acted on.
    pub progress: Progress,
}

impl Move {
    pub fn share(&self) -> Share {
        self.progress.order.share
    }

    pub fn range(&self) -> Range<u64> {
        self.progress.order.range.clone()
    }
}

impl<D: Driver> Control<D> {
    /// Returns after the cutover.
    pub fn move_lun(&mut self, name: &str, spec: &MoveSpec) -> Result<MoveOutcome, Error> {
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
        let (lun, had) =
            (layout.lun().key, pieces.iter().filter_map(|piece| self.protection_of(piece.volume)).max());
        let now = self.readings().get(&to).map(|reading| self.protection_now(to, reading));
        let warning = now.zip(had).filter(|(now, had)| now < had).map(|(now, had)| {
            let had = had.as_goal();
            format!(
                "the data of LUN {name:?} that moves to volume {:?} survives {now} there; it survived {had}",
                spec.to
            )
        });
        if pieces.is_empty() && from == Some(to) {
            self.accept_protection(lun, to)?;
        }
        let moves = self.begin_move(lun, &pieces, to, Cause::Operator)?;
        warning.iter().for_each(|warning| self.events.record(EventKind::Lun, warning.clone()));
        Ok(MoveOutcome { moves, warning })
    }

    /// Takes what a LUN has on a volume as being there on purpose.
    fn accept_protection(&mut self, lun: LunKey, volume: VolumeId) -> Result<(), Error> {
        let mut layout = self.revise(&self.catalog.luns[&lun]);
        let (protection, volumes) = (self.protection_after_move(&layout, volume), layout.volumes());
        if std::mem::replace(&mut layout.description.protection, protection) == protection {
            return Ok(());
        }
        self.catalog.commit(vec![Edit::Lun(layout)])?;
        self.assign(&[lun], &volumes).and(self.publish(&[lun]))
    }

    /// `pieces` are ranges of the LUN's present parts. Refuses before anything changes.
    pub(super) fn begin_move(
        &mut self,
        lun: LunKey,
        pieces: &[Part],
        to: VolumeId,
        cause: Cause,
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
        if !layout.description.allows(to) {
            return Err(Error::Conflict(format!(
                "LUN {name:?} does not allow volume {:?}; change that with `spillway lun set --allowed-volumes`",
                self.crew.volume_name(to)
            )));
        }
        pieces.iter().for_each(|piece| layout.hand_over(piece.lane, piece.range.clone(), to));
        if layout.parts.len() > PARTS_MAX {
            return Err(Error::Conflict(format!(
                "LUN {name:?} would have over {PARTS_MAX} parts; move larger ranges, so that parts merge"
            )));
        }
        self.crew.require([to])?;
        let reason = match cause {
            Cause::Operator => {
                layout.description.protection = self.protection_after_move(&layout, to);
                "requested"
            }
            Cause::Rebalancer(reason) => {
                pieces.iter().try_for_each(|piece| self.check_automatic_move(piece.volume, to))?;
                reason
            }
        };
        let mut blocks = 1;
        for Part { lane, range, volume, .. } in pieces.iter().cloned() {
            blocks += self.crew.consult::<u64>(volume, Errand::Measure(Share { lun, lane }, range))?;
        }

        let (framed, destination) = (layout.clone(), BTreeSet::from([to]));
        layout.description.moved = layout.description.epoch;
        let room = |proposal: &mut Assignment| proposal.room_blocks = blocks;
        self.propose_and_commit(
            std::slice::from_ref(&framed),
            &destination,
            room,
            vec![Edit::Lun(layout.clone())],
        )?;
        self.confirm_frame(&framed, to, pieces.iter().map(|piece| piece.volume).collect());
        let began = self.crew.driver.now();
        let backed = self.assign(&[lun], &(&layout.volumes() - &destination));
        let cutover = self.crew.driver.now() - began;
        let part = |piece: &Part| layout.part_at(piece.lane, piece.range.start);
        let ids = pieces.iter().map(|piece| self.add_move(lun, part(piece), reason, cutover)).collect();
        backed.and(self.publish(&[lun])).and(self.start_copiers()).map(|()| ids)
    }

    /// Has both sides store the commit before hosts write on the destination, so that neither agrees with a
    /// catalog from before it. A volume that cannot is no reason to stop: the move may be its rescue.
    fn confirm_frame(&self, framed: &Layout, to: VolumeId, mut volumes: BTreeSet<VolumeId>) {
        volumes.insert(to);
        // The destination is not told of the cutover, so that it takes flushes by the old route meanwhile.
        let frame = Assignment { holdings: framed.holdings(to), ..self.assignment(framed.lun().key, to) };
        let errand = |id| match id == to {
            true => Errand::Assign(self.catalog.summary(), vec![frame.clone()]),
            false => Errand::Stamp(self.catalog.summary()),
        };
        if self.crew.on_each::<()>(&volumes, errand)[&to].is_err() {
            self.crew.distrust(to);
        }
    }

    pub(super) fn resume_moves(&mut self) {
        for (&lun, layout) in &self.catalog.luns.clone() {
            for part in layout.parts.iter().filter(|part| part.source.is_some()) {
                self.add_move(lun, part, "resumed after a restart", Duration::ZERO);
            }
        }
    }

    pub(super) fn add_move(&mut self, lun: LunKey, part: &Part, reason: &str, cutover: Duration) -> u64 {
        let order =
            FillOrder { share: Share { lun, lane: part.lane }, range: part.range.clone(), epoch: part.epoch };
        let from = part.source.expect("a part is filled from its source");
        self.moves_begun += 1;
        // Whoever waits for a move must find it under the same number with the next leader.
        let place = [lun.0, part.lane.0.into(), part.range.start].map(u64::to_le_bytes);
        let lasting = part.epoch << 20 | u64::from(crc32c(place.as_flattened()) >> 12);
        let moving = Move {
            id: if self.catalog.is_shared() { lasting } else { self.moves_begun },
            from,
            to: part.volume,
            reason: reason.to_owned(),
            is_cut_over: self.crew.is_ready(from),
            cutover,
            progress: Progress::new(order),
        };
        self.events
            .record(EventKind::MoveStarted, format!("cut over {}: {reason}", self.describe_move(&moving)));
        self.moves.push(moving);
        self.moves[self.moves.len() - 1].id
    }

    /// Returns the LUNs whose routes can now lead to a move's destination.
    pub(super) fn note_cutovers(&mut self) -> Vec<LunKey> {
        let settled =
            self.moves.iter_mut().filter(|moving| !moving.is_cut_over && self.crew.is_ready(moving.from));
        let note = |moving: &mut Move| {
            moving.is_cut_over = true;
            moving.share().lun
        };
        settled.map(note).collect()
    }

    /// What the destination last reported, if it has a copier.
    pub(super) fn progress_of(&self, moving: &Move) -> Option<&Progress> {
        let (_, volume) = self.volume_reports().find(|(_, volume)| volume.id == moving.to)?;
        volume.reading.fills.iter().find(|fill| fill.order == moving.progress.order)
    }

    /// A volume that has been opened anew has no copiers.
    pub(super) fn start_copiers(&self) -> Result<(), Error> {
        let is_due = |moving: &&Move| {
            moving.is_cut_over && self.crew.is_ready(moving.to) && self.progress_of(moving).is_none()
        };
        let start = |moving: &Move| {
            self.crew.start::<()>(
                moving.to,
                Errand::Fill(moving.progress.order.clone(), self.config.rebalance.copy_rate),
            )
        };
        let running: Vec<_> = self.moves.iter().filter(is_due).map(start).collect();
        running.into_iter().try_for_each(|running| match self.crew.finish(running) {
            Err(Error::Unavailable(_)) | Ok(_) => Ok(()),
            Err(error) => Err(error),
        })
    }

    fn describe_move(&self, moving: &Move) -> String {
        let (lun, range) = (&self.catalog.luns[&moving.share().lun].lun().name, moving.range());
        let (length, offset) = (format_size(range.end - range.start), format_size(range.start));
        let [from, to] = [moving.from, moving.to].map(|id| self.catalog.volume_name(id));
        format!("{length} at {offset} of LUN {lun:?} from {from:?} to {to:?}")
    }

    pub(super) fn tend_moves(&mut self) -> Result<(), Error> {
        for index in 0..self.moves.len() {
            let Some(progress) = self.progress_of(&self.moves[index]).cloned() else { continue };
            let trouble = progress.trouble;
            if std::mem::replace(&mut self.moves[index].progress, progress).trouble == trouble {
                continue;
            }
            let what = self.describe_move(&self.moves[index]);
            let message = match trouble {
                Some(error) => {
                    format!("the move of {what} has stalled, and the source keeps its data: {error}")
                }
                None => format!("the move of {what} goes on"),
            };
            self.events.record(EventKind::MoveStalled, message);
        }
        while let Some(index) = self.moves.iter().position(|moving| moving.progress.done) {
            self.release_source(index)?;
        }
        self.start_copiers()
    }

    fn release_source(&mut self, index: usize) -> Result<(), Error> {
        let (Share { lun, lane }, to) = (self.moves[index].share(), self.moves[index].to);
        let mut layout = self.revise(&self.catalog.luns[&lun]);
        let (volumes, destination) = (layout.volumes(), BTreeSet::from([to]));
        layout.finish_filling(lane, self.moves[index].range().start);
        let release = Release {
            uuid: layout.lun().uuid,
            volume: self.moves[index].from,
            lane: Some(lane),
            range: self.moves[index].range(),
            revision: layout.description.epoch,
        };
        self.catalog.commit(vec![
            Edit::Lun(layout),
            Edit::Release(lun, vec![release]),
            Edit::MoveCompleted,
        ])?;
        let moved = self.moves.remove(index);
        let copied = format_size(moved.progress.copied_bytes);
        self.events.record(
            EventKind::MoveCompleted,
            format!("moved {}, copying {copied}", self.describe_move(&moved)),
        );

        // Reads that saw a block absent get their answers before the backing part goes, or else start over.
        let told = self.assign(&[lun], &destination);
        self.crew.on_each::<()>(&(&destination & &self.crew.ready_volumes()), |_| Errand::Drain(lun));
        told.and(self.publish(&[lun])).and(self.assign(&[lun], &(&volumes - &destination)))
    }
}
