//! The worked examples, and each reason for which the policy holds back.

use std::time::Duration;

use spillway_config::{GIB, MIB, Rebalance, TIB};

use super::lun;
use crate::Protection;
use crate::heat::model::Standing;
use crate::heat::ranges::Cell;
use crate::heat::verdict::Refusal;
use crate::heat::{Model, Site, Spot, Verdict, decide};
use crate::job::VolumeId;

const HOT: VolumeId = VolumeId(0);

/// Volume 0 is saturated, with a LUN of `size` for each of `counts`. The others are idle.
#[expect(clippy::cast_sign_loss, reason = "counts are not negative")]
fn model(levels_us: &[u64], counts: &[f64], size: u64) -> Model {
    let volume = |(index, &level): (usize, &u64)| {
        let site = Site { device: (index, 0), reactor: 0, room_bytes: TIB, ..Site::default() };
        let (saturated, rate) = (index == 0, if index == 0 { 1000.0 } else { 0.0 });
        let level = Duration::from_micros(level);
        (VolumeId(index as u16), Standing { site, level, saturated, rate, ..Standing::default() })
    };
    let spot = |(key, &count)| {
        let layout = lun(key, size, 0);
        let mut spot = Spot::whole(&layout, &layout.parts[0], &[Cell { range: 0..size, count }]);
        spot.bytes = size;
        spot
    };
    Model {
        volumes: levels_us.iter().enumerate().map(volume).collect(),
        accesses: counts.iter().sum::<f64>() as u64,
        spots: (1..).zip(counts).map(spot).collect(),
        strays: Vec::new(),
    }
}

fn volume(model: &mut Model, id: u16) -> &mut Standing {
    model.volumes.get_mut(&VolumeId(id)).unwrap()
}

/// The destination and MiB of each move, or the refusal.
fn outcomes(model: &Model) -> Vec<Result<(u16, u64), Refusal>> {
    let decisions = decide(model, &Rebalance::default()).decisions.into_iter();
    decisions.map(|made| made.outcome.map(|transfer| (transfer.to.0, made.spot.bytes / MIB))).collect()
}

/// One hot LUN and one idle volume, but for `change`.
fn changed(change: impl FnOnce(&mut Model)) -> Model {
    let mut model = model(&[8000, 0], &[1000.0], GIB);
    change(&mut model);
    model
}

#[test]
fn no_heat_moves_data_to_where_it_survives_less_or_is_not_allowed() {
    let levels =
        [Protection::of_copies(2, true), Protection::of_copies(1, false), Protection::of_copies(2, false)];
    for (from, to) in levels.into_iter().flat_map(|from| levels.map(|to| (from, to))) {
        let model = changed(|model| {
            (volume(model, 0).site.protection, volume(model, 1).site.protection_now) = (from, to);
        });
        let verdict = decide(&model, &Rebalance::default()).verdicts[&HOT];
        assert_eq!(
            (outcomes(&model).is_empty(), verdict == Verdict::OnlyLessProtected),
            (to < from, to < from)
        );
    }
    for excluded in [0, 1] {
        let model = changed(|model| volume(model, excluded).site.is_excluded = true);
        assert_eq!(decide(&model, &Rebalance::default()).verdicts[&HOT], Verdict::Excluded);
    }
    assert_eq!(outcomes(&changed(|model| model.spots[0].allowed = vec![HOT])), [Err(Refusal::NotAllowed)]);
}

#[test]
fn points_are_as_in_the_worked_examples() {
    for (count, accesses, points) in [(60.0, 80, 1.125), (10_000.0, 12_500, 1.2), (1000.0, 12_500, 0.12)] {
        let model = Model { accesses, ..model(&[3800, 800], &[], GIB) };
        assert_eq!(model.average(), Duration::from_micros(2300));
        assert!((model.points(HOT, count) - points).abs() < 1e-9);
        assert!((model.absorbs(VolumeId(1)) - 1.5).abs() < 1e-9);
    }
}

#[test]
fn one_idle_volume_takes_all_that_moves_and_several_share_it() {
    assert_eq!(outcomes(&model(&[3800, 800], &[1000.0; 10], GIB)), [Ok((1, 1024)); 5]);
    let several = outcomes(&model(&[3800, 1800, 1800, 1800], &[1000.0; 4], GIB));
    assert_eq!(several, [Ok((3, 1024)), Ok((2, 1024)), Ok((1, 1024))]);
}

#[test]
fn a_volume_takes_no_more_points_than_it_can_absorb() {
    // The average is 4 ms. The LUN has 4.5 points, of which volume 2 can absorb 0.5: a ninth.
    assert_eq!(outcomes(&model(&[8500, 0, 3500], &[9000.0], 900 * MIB)), [Ok((1, 300)), Ok((2, 100))]);
}

#[test]
fn a_volume_that_is_left_alone_has_its_reason() {
    let verdict = |model: Model| {
        assert_eq!(outcomes(&model), []);
        decide(&model, &Rebalance::default()).verdicts[&HOT]
    };
    assert_eq!(verdict(model(&[499, 0], &[1000.0], GIB)), Verdict::Healthy);
    assert_eq!(verdict(model(&[10_900, 9100], &[1000.0], GIB)), Verdict::UnderHighWater);
    assert_eq!(verdict(changed(|model| volume(model, 0).moving = true)), Verdict::Moving);
    assert!(matches!(verdict(changed(|model| volume(model, 0).saturated = false)), Verdict::Passing { .. }));
    assert!(matches!(verdict(changed(|model| volume(model, 1).rate = 850.0)), Verdict::Balanced { .. }));
    let useless: [fn(&mut Standing); 4] = [
        |other| other.moving = true,
        |other| other.saturated = true,
        |other| other.site.room_bytes = 0,
        |other| other.site.device = (0, 0),
    ];
    for spoil in useless {
        assert_eq!(verdict(changed(|model| spoil(volume(model, 1)))), Verdict::NoDestination);
    }
}

#[test]
fn a_range_that_stays_has_its_reason() {
    assert_eq!(outcomes(&changed(|_| ())), [Ok((1, 512))]);
    assert_eq!(outcomes(&changed(|model| model.spots[0].pinned = true)), [Err(Refusal::Pinned)]);
    assert_eq!(outcomes(&changed(|model| model.spots[0].fragmented = true)), [Err(Refusal::Fragmented)]);
    assert_eq!(outcomes(&changed(|model| model.spots[0].left = vec![VolumeId(1)])), [Err(Refusal::JustLeft)]);
    assert_eq!(outcomes(&changed(|model| volume(model, 1).site.room_bytes = 4096)), [Err(Refusal::NoRoom)]);
    assert_eq!(outcomes(&model(&[8000, 0], &[31.0], GIB)), [Err(Refusal::TooFewAccesses)]);
    let one_granule = outcomes(&model(&[8000, 0], &[9500.0, 500.0], MIB));
    assert_eq!(one_granule, [Err(Refusal::Indivisible), Err(Refusal::TooLittleGain)]);
    assert_eq!(
        outcomes(&model(&[8000, 0], &[100.0; 40], GIB))[15..17],
        [Ok((1, 1024)), Err(Refusal::TooManyMoves)]
    );
}

#[test]
fn a_destination_is_given_no_more_than_its_room() {
    let moves = outcomes(&changed(|model| volume(model, 1).site.room_bytes = 300 * MIB));
    assert!((250..=300).contains(&moves.iter().flatten().map(|&(_, mib)| mib).sum::<u64>()), "{moves:?}");
}

#[test]
fn a_costly_move_waits_until_the_heat_has_lasted() {
    let mut model = model(&[8000, 0], &[1000.0], 256 * GIB);
    assert!(matches!(outcomes(&model)[..], [Err(Refusal::TooCostly(_))]));
    volume(&mut model, 0).hot_windows = 15.0;
    assert_eq!(outcomes(&model), [Ok((1, 128 << 10))]);
}

#[test]
fn a_volume_that_is_improving_sheds_less() {
    assert_eq!(outcomes(&changed(|model| volume(model, 0).improvement = 0.5)), [Ok((1, 384))]);
}
