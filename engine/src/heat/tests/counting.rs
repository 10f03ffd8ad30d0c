//! Hot ranges are found in any LUN, from a sample, within windows that end on time or early.

use std::sync::Arc;
use std::time::{Duration, Instant};

use spillway_config::{GIB, MIB, Rebalance, TIB};

use super::lun;
use crate::heat::{Counter, Exchange, Filters, Message, Spot, keep_time, ranges};
use crate::layout::Layout;
use crate::stripe::Lane;
use crate::task::Executor;

fn counter() -> (Arc<Filters>, Counter) {
    let filters = Arc::new(Filters::new(100_000, 4));
    (filters.clone(), Counter::new(filters, 1))
}

fn spots(filters: &Filters, layout: &Layout) -> Vec<Spot> {
    Spot::whole(layout, &layout.parts[0], &ranges::survey(filters.filling(), layout, Lane(0))).divide()
}

#[test]
fn a_hot_range_is_found_in_a_lun_of_any_size_with_few_keys() {
    for size in [GIB + 512, TIB, 16 * TIB, crate::LUN_MAX_BYTES] {
        let ((filters, mut counter), layout, mut random) =
            (counter(), lun(1, size, 0), fastrand::Rng::with_seed(2));
        let start = size / 3 / MIB * MIB;
        let hot = start..start + 24 * MIB;
        for access in 0..10_000 {
            counter.note(random.u64(if access % 2 == 0 { hot.clone() } else { 0..size }), || Some(&layout));
        }
        assert!(ranges::survey(filters.filling(), &layout, Lane(0)).len() < 400, "{size}");
        assert!(filters.filling().occupied_percent() < 2, "{size}");
        let dense: Vec<_> =
            spots(&filters, &layout).into_iter().filter(|spot| spot.density() > 50.0 / MIB as f64).collect();
        assert_eq!(dense.iter().map(|spot| &spot.range).collect::<Vec<_>>(), [&hot], "{size}");
        assert!((4700.0..5300.0).contains(&dense[0].count), "{size}: {}", dense[0].count);
    }
}

#[test]
fn even_load_is_one_spot_that_cuts_in_proportion() {
    let ((filters, mut counter), layout, mut random) =
        (counter(), lun(1, 16 * TIB, 0), fastrand::Rng::with_seed(3));
    (0..20_000).for_each(|_| counter.note(random.u64(..16 * TIB), || Some(&layout)));
    let [spot] = spots(&filters, &layout).try_into().unwrap();
    let (front, rest) = spot.cut(5000.0);
    assert!(front.range.end.abs_diff(4 * TIB) < TIB / 4 && front.range.end.is_multiple_of(MIB));
    assert_eq!(rest.unwrap().range, front.range.end..16 * TIB);
}

#[test]
fn a_busy_node_counts_a_fair_sample_even_of_hosts_that_take_turns() {
    let ((filters, mut counter), luns) = (counter(), [lun(1, GIB, 0), lun(2, GIB, 0)]);
    filters.pace(64 * 8192, Duration::from_secs(1));
    (0..256_000).for_each(|access| counter.note(0, || Some(&luns[access % 2])));
    for layout in &luns {
        let count: f64 = spots(&filters, layout).iter().map(|spot| spot.count).sum();
        assert!((1850.0..2150.0).contains(&count), "{count}");
    }
}

#[test]
fn a_window_ends_on_time_or_when_a_fifth_of_the_buckets_are_in_use() {
    let ((filters, mut counter), exchange, origin) = (counter(), Arc::new(Exchange::new(1)), Instant::now());
    let mut executor = Executor::new(origin);
    let (scheduler, shared) =
        (executor.scheduler().clone(), (Arc::downgrade(&exchange), Some(filters.clone())));
    scheduler.spawn(keep_time(scheduler.clone(), shared, origin, Rebalance::default(), Arc::new(|| ())));
    let mut ends = Vec::new();
    for second in 0..=70 {
        if second == 37 {
            for layout in (1..6000).map(|key| lun(key, GIB, 0)) {
                counter.note(0, || Some(&layout));
            }
        }
        for _ in 0..2 {
            executor.begin_turn(origin + Duration::from_secs(second));
            executor.run();
        }
        if let Some(Message::WindowEnd { length, early }) = exchange.take() {
            ends.push((second, length.as_secs(), early));
            filters.swap();
        }
    }
    assert_eq!(ends, [(30, 30, false), (37, 7, true), (67, 30, false)]);
}
