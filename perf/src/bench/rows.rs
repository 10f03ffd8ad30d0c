//! The workloads of the benchmark, whom each is compared with, and the ratio aimed for.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nvme,
    Iscsi,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    File,
    /// A file that the LUN fills to 80%, overwritten twice at random.
    Aged,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Raw,
    Tgt,
    Spdk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
}

/// Small requests go to random addresses, and large ones in sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub block_bytes: u64,
    pub depth: u16,
    pub is_random: bool,
}

pub const SMALL: Shape = Shape { block_bytes: 4096, depth: 32, is_random: true };
pub const LARGE: Shape = Shape { block_bytes: 128 << 10, depth: 16, is_random: false };
pub const SINGLE: Shape = Shape { depth: 1, ..SMALL };

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub protocol: Protocol,
    pub backing: Backing,
    pub shape: Shape,
    pub operation: Operation,
    pub goals: &'static [(Peer, Option<f64>)],
}

impl Row {
    /// Such as `nvme-file-4k-write`.
    pub fn name(&self) -> String {
        let Self { protocol, backing, shape, operation, .. } = self;
        let shape = if *shape == SINGLE { "latency".into() } else { format!("{}k", shape.block_bytes >> 10) };
        format!("{protocol:?}-{backing:?}-{shape}-{operation:?}").to_lowercase()
    }

    /// The pattern as fio and `spdk_nvme_perf` name it.
    pub fn pattern(&self) -> String {
        format!("{}{:?}", if self.shape.is_random { "rand" } else { "" }, self.operation).to_lowercase()
    }
}

/// Rows that share their targets are neighbours, and reads come before the writes that would scatter the data.
pub fn all() -> Vec<Row> {
    use Backing::{Aged, File, Memory};
    use Operation::{Read, Write};
    use Peer::{Raw, Spdk, Tgt};
    use Protocol::{Iscsi, Nvme};

    const LEVEL: &[(Peer, Option<f64>)] = &[(Spdk, Some(1.0))];
    const ISCSI: &[(Peer, Option<f64>)] = &[(Spdk, Some(1.0)), (Tgt, Some(3.0))];
    let row = |protocol, backing, shape, operation, goals| Row { protocol, backing, shape, operation, goals };
    vec![
        row(Nvme, File, LARGE, Read, &[(Spdk, Some(1.0)), (Raw, None)][..]),
        row(Nvme, File, SMALL, Read, &[(Spdk, Some(1.2)), (Raw, Some(0.6))]),
        row(Nvme, File, SINGLE, Read, LEVEL),
        row(Nvme, File, LARGE, Write, &[(Spdk, Some(1.0)), (Raw, None)]),
        row(Nvme, File, SMALL, Write, &[(Spdk, Some(3.0)), (Raw, Some(1.3))]),
        row(Nvme, File, SINGLE, Write, LEVEL),
        row(Nvme, Aged, LARGE, Read, &[(Spdk, None)]),
        row(Nvme, Aged, SMALL, Write, &[(Spdk, Some(2.0))]),
        row(Nvme, Memory, LARGE, Read, LEVEL),
        row(Nvme, Memory, SMALL, Read, LEVEL),
        row(Nvme, Memory, SINGLE, Read, LEVEL),
        row(Nvme, Memory, LARGE, Write, LEVEL),
        row(Nvme, Memory, SMALL, Write, LEVEL),
        row(Nvme, Memory, SINGLE, Write, LEVEL),
        row(Iscsi, Memory, SMALL, Read, ISCSI),
        row(Iscsi, Memory, SMALL, Write, ISCSI),
        row(Iscsi, File, SMALL, Read, ISCSI),
        row(Iscsi, File, SMALL, Write, ISCSI),
    ]
}

/// The rows whose names contain one of `filters`, or all if there are none.
pub fn select(filters: &[String]) -> Result<Vec<Row>, String> {
    let mut rows = all();
    let names: Vec<_> = rows.iter().map(Row::name).collect();
    if let Some(filter) = filters.iter().find(|filter| !names.iter().any(|name| name.contains(*filter))) {
        return Err(format!("no row's name contains {filter:?}; the rows are {}", names.join(", ")));
    }
    rows.retain(|row| filters.is_empty() || filters.iter().any(|filter| row.name().contains(filter)));
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_name_selects_one_row_and_a_wrong_one_is_refused() {
        for row in all() {
            assert_eq!(select(&[row.name()]).unwrap().len(), 1);
        }
        assert!(select(&["iscsi".into(), "tape".into()]).unwrap_err().contains("nvme-file-4k-write"));
    }
}
