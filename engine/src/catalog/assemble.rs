//! Putting a LUN's layout together from what its inodes say of themselves.
//!
//! Where claims overlap, the one with the later epoch is the part. If it was still being filled and its
//! source still claims the range, the move resumes: filling again is harmless, as it replaces nothing.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::job::VolumeId;
use crate::layout::{Claim, Holding, Layout, Part, Role, covered_bytes};
use crate::stripe::Lane;

pub struct Assembled {
    pub layout: Layout,
    /// The ranges whose latest data, or some of it, is in none of the holdings. Each is given to a volume
    /// that has another part, and becomes a medium error there.
    pub lost: Vec<Range<u64>>,
}

/// The claims to a lane at `offset`. A proposed one counts too, since a confirmed holding shows that the LUN
/// was committed. But a proposed move counts only if its source has cut over.
fn claims_at(holdings: &[(VolumeId, Holding)], lane: Lane, offset: u64) -> Vec<(VolumeId, &Claim)> {
    let own = || holdings.iter().filter(|(_, holding)| holding.lane == lane);
    let all = || own().flat_map(|(id, holding)| holding.all_claims().map(move |claim| (*id, claim)));
    let at = || all().filter(|(_, claim)| claim.range.contains(&offset));
    let counts = |&(id, claim): &(VolumeId, &Claim)| match claim.role {
        Role::Filling(source)
            if own().any(|(own, holding)| *own == id && holding.proposed.contains(claim)) =>
        {
            at().any(|(other, backing)| other == source && backing.role == Role::Backing(id))
        }
        _ => true,
    };
    at().filter(counts).collect()
}

/// `None` for a LUN that was deleted or never committed. Lost ranges get the epoch `revision`.
pub fn assemble(holdings: &[(VolumeId, Holding)], revision: u64) -> Option<Assembled> {
    let confirmed = holdings.iter().filter(|(_, holding)| !holding.claims.is_empty());
    let (holder, newest) = confirmed.max_by_key(|(_, holding)| holding.description.epoch)?;

    let mut layout = Layout { description: newest.description.clone(), parts: Vec::new() };
    let (size, mut lost) = (covered_bytes(layout.lun().size_bytes), Vec::<Range<u64>>::new());
    for lane in (0..layout.lanes()).map(Lane) {
        let own = holdings.iter().filter(|(_, holding)| holding.lane == lane);
        let ends = own
            .flat_map(|(_, holding)| holding.all_claims())
            .flat_map(|claim| [claim.range.start, claim.range.end]);
        let cuts = Vec::from_iter(BTreeSet::from_iter(ends.chain([0, size]).filter(|&cut| cut <= size)));
        for range in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            let claims = claims_at(holdings, lane, range.start);
            // A part that merged with a newer neighbour has that one's epoch, but is never newer than
            // a move away from it.
            let latest = claims.iter().max_by_key(|(_, claim)| (claim.epoch, !claim.role.is_backing()));
            let is_backed = |source| claims.iter().any(|&(other, _)| other == source);
            let is_filled = |id| {
                let mut own = holdings.iter().filter(|(own, holding)| (*own, holding.lane) == (id, lane));
                own.any(|(_, holding)| {
                    holding.claim_at(range.start).is_some_and(|claim| holding.filled.contains(claim))
                })
            };
            let (volume, epoch, source, is_whole) =
                match latest.map(|&(id, claim)| (id, claim.epoch, claim.role)) {
                    Some((id, epoch, Role::Active)) => (id, epoch, None, true),
                    Some((id, epoch, Role::Filling(source))) if is_backed(source) => {
                        (id, epoch, Some(source), true)
                    }
                    Some((id, epoch, Role::Filling(_))) => (id, epoch, None, is_filled(id)),
                    // Hosts may have written to the destination since, so this is the data of no moment.
                    Some((id, _, Role::Backing(_))) => (id, revision, None, newest.is_outdated()),
                    None => (*holder, revision, None, false),
                };
            lost.extend((!is_whole).then(|| range.start..range.end.min(layout.lun().size_bytes)));
            layout.parts.push(Part { lane, range, volume, epoch, source });
        }
    }
    layout.normalise();
    Some(Assembled { layout, lost: crate::ranges::merge(lost) })
}
