//! Tests that drive the `spillway` binary as its users do. They share one binary to save link time.

mod api;
mod commands;
mod conformance;
mod crash;
mod devices;
mod failing_disk;
mod fencing;
mod footprint;
mod iscsi;
mod limits;
mod linux;
mod mirrors;
mod nvme;
mod paths;
mod rebalance;
mod serve;
mod snapshots;
mod space;
mod support;
