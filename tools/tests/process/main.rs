//! Tests that drive the `spillway` binary as its users do. They share one binary to save link time.

mod api;
mod cluster;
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
mod monitor;
mod nvme;
mod openapi;
mod rebalance;
mod reference;
mod releases;
mod serve;
mod service;
mod snapshots;
mod soak;
mod space;
mod support;
mod top;
