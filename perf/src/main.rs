//! The load generator and the benchmarks.

fn main() {}
