//! Arithmetic on ranges of a LUN's bytes.

use std::ops::Range;

/// The pieces of `range` that none of `others` covers, in order.
pub fn subtract(range: Range<u64>, others: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let overlapping = others.into_iter().filter(|other| other.start < range.end && range.start < other.end);
    let (mut pieces, mut start) = (Vec::new(), range.start);
    for other in merge(overlapping.collect()) {
        pieces.push(start..other.start);
        start = other.end;
    }
    pieces.push(start..range.end);
    pieces.retain(|piece| !piece.is_empty());
    pieces
}

/// Sorts the ranges, and joins those that touch.
pub fn merge(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, range| {
        let touches = next.start <= range.end;
        if touches {
            range.end = range.end.max(next.end);
        }
        touches
    });
    ranges
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|both| !both.is_empty())
}

/// The first few ranges, for a message.
pub fn describe(ranges: &[Range<u64>]) -> String {
    const NAMED_MAX: usize = 4;
    let named = ranges.iter().take(NAMED_MAX).map(|range| format!("{} to {}", range.start, range.end));
    let more = (ranges.len() > NAMED_MAX).then(|| format!("{} more ranges", ranges.len() - NAMED_MAX));
    format!("bytes {}", Vec::from_iter(named.chain(more)).join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subtracting_leaves_exactly_the_uncovered_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut any = move || {
            let start = random.u64(..40);
            start..start + random.u64(1..20)
        };
        for count in (0..600).map(|round| round % 5) {
            let (range, others) = (any(), Vec::from_iter((0..count).map(|_| any())));
            let uncovered = range.clone().filter(|byte| others.iter().all(|other| !other.contains(byte)));
            assert!(
                subtract(range.clone(), others.clone()).into_iter().flatten().eq(uncovered),
                "{range:?} {others:?}"
            );
        }
    }
}
