//! Records as they come from good, changing and broken nodes, and the paths that follow from them.

use super::*;
use crate::checksum::crc32c;

const MIB: u64 = 1 << 20;

/// Three lanes, each on the volume and the node of its own number.
fn record(node: u16) -> Record {
    Record {
        lun: [7; 16],
        size_bytes: 1 << 40,
        epoch: 5,
        striping: Some(Striping { algorithm: Algorithm::RoundRobin, width_bytes: MIB, lanes: 3, inode: 0 }),
        parts: (0..3).map(|lane| Part { lane, start: 0, volume: lane }).collect(),
        node,
        local_volumes: vec![node],
        counts: Counts { requests: 9, forwarded: 2 },
    }
}

fn page(bytes: &[u8], offset: u64, into: &mut [u8]) -> usize {
    let rest = bytes.get(offset as usize..).unwrap_or_default();
    let count = rest.len().min(into.len());
    into[..count].copy_from_slice(&rest[..count]);
    count
}

#[test]
fn a_long_record_is_read_in_pages_and_again_if_it_changed_meanwhile() {
    let long = |epoch: u16| Record {
        epoch: epoch.into(),
        striping: None,
        parts: (0..10_000).map(|index| Part { lane: 0, start: index * MIB, volume: epoch }).collect(),
        ..record(1)
    };
    let (old, new, mut pages) = (long(1).encode(), long(2).encode(), 0);
    let fetched = Record::fetch(|offset, into| {
        pages += 1;
        Ok(page(if pages == 1 { &old } else { &new }, offset, into))
    });
    assert_eq!((fetched, pages), (Ok(long(2)), 8));
}

#[test]
fn faulty_records_are_refused_with_the_reason() {
    let good = record(1).encode();
    for length in 0..good.len() {
        let fetched = Record::fetch(|offset, into| Ok(page(&good[..length], offset, into)));
        assert_eq!(fetched, Err(RecordError::Truncated));
    }
    let with = |at: usize, byte| {
        let mut bytes = good.clone();
        bytes[at] = byte;
        Record::decode(&bytes).unwrap_err()
    };
    assert_eq!([with(0, 0), with(4, 2)], [RecordError::Foreign, RecordError::Version(2)]);
    assert_eq!(with(100, 9), RecordError::Checksum);
    let faults: [fn(&mut Record); 5] = [
        |record| record.parts.swap(0, 1),
        |record| record.parts[1].start = MIB,
        |record| record.parts.push(Part { lane: 3, start: 0, volume: 0 }),
        |record| record.striping.as_mut().unwrap().width_bytes = 0,
        |record| record.striping.as_mut().unwrap().lanes = 65,
    ];
    for fault in faults {
        let mut faulty = record(1);
        fault(&mut faulty);
        assert!(matches!(Record::decode(&faulty.encode()), Err(RecordError::Inconsistent(_))), "{faulty:?}");
    }
    let stranger = Record { lun: [8; 16], ..record(1) };
    assert_eq!(Locations::new(&[Some(record(0)), Some(stranger)]), Err(RecordError::OtherLun));
}

#[test]
fn whatever_decodes_has_an_answer_for_every_offset() {
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(9), 0);
    for _ in 0..20_000 {
        let mut bytes = record(1).encode();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(8..bytes.len());
            bytes[at] = *random.choice(&[0, 1, 2, 3, 64, 255]).unwrap();
        }
        let checksum = crc32c(&bytes[32..]);
        bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
        let Ok(record) = Record::decode(&bytes) else { continue };
        let locations = Locations::new(&[Some(record)]).unwrap().unwrap();
        assert!([0, random.u64(..1 << 50)].iter().all(|&offset| locations.direct_paths(offset) <= 1));
        accepted += 1;
    }
    assert!(accepted > 1000);
}

#[test]
fn requests_go_to_the_owner_by_the_newest_record_and_else_to_the_least_busy_path() {
    let mut moved = Record { epoch: 6, ..record(2) };
    moved.parts.insert(1, Part { lane: 0, start: 3 * MIB, volume: 1 });
    let mut chooser = Chooser::new(Policy::Direct, 3);
    chooser.locations = Locations::new(&[Some(record(0)), Some(record(1)), Some(moved)]).unwrap();
    let mut choices = |depths: [Option<usize>; 3]| {
        [0, 1, 2, 3].map(|stripe| chooser.choose(stripe * MIB + 512, |path| depths[path]))
    };
    assert_eq!(choices([Some(9), Some(5), Some(0)]), [0, 1, 2, 1].map(Some));
    assert_eq!(choices([Some(9), None, Some(3)]), [0, 2, 2, 2].map(Some));
    assert_eq!(choices([None; 3]), [None; 4]);
}

#[test]
fn the_other_policies_skip_paths_that_are_down() {
    let choices = |policy| {
        let mut chooser = Chooser::new(policy, 4);
        [0; 4].map(|offset| chooser.choose(offset, |path| [None, Some(7), Some(2), Some(2)][path]).unwrap())
    };
    assert_eq!(choices(Policy::RoundRobin), [1, 2, 3, 1]);
    assert_eq!(choices(Policy::LeastDepth), [2, 3, 2, 3]);
    assert_eq!(choices(Policy::Direct), [2, 3, 2, 3]);
    assert_eq!(choices(Policy::Failover), [1; 4]);
}
