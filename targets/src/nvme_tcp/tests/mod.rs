//! The transport and the subsystem behind it, driven through PDUs on the in-memory engine.

mod admin;
mod auth;
mod cluster;
mod commands;
mod connect;
mod reservations;
mod transport;

use spillway_nvme::wire::command::{DataPointer, io};
use spillway_nvme::wire::{Command, Status};

use super::mock::{HOST, Host, Options, Reply, Rig};
use crate::net::mock::lun;

const MIB: u64 = 1 << 20;

/// A target with namespace 1 of 64 MiB, and a controller's admin and I/O queue.
fn connected() -> (Rig, Host, Host) {
    let mut rig = Rig::new(vec![lun(1, 64 * MIB)]);
    let (admin, queue) = rig.controller(Options::default());
    (rig, admin, queue)
}

fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// A command for namespace 1 whose data goes in PDUs of its own.
fn transfer(opcode: u8, lba: u64, blocks: u32) -> Command {
    Command { dptr: DataPointer::transport(blocks * 512), ..Command::for_blocks(opcode, 1, lba, blocks) }
}

fn log(admin: &mut Host, rig: &mut Rig, lid: u8, offset: u64, bytes: u32) -> Reply {
    admin.fetch(rig, Command::get_log_page(lid, u32::MAX, offset, bytes), bytes)
}

fn identify(admin: &mut Host, rig: &mut Rig, cns: u8, nsid: u32) -> Reply {
    admin.fetch(rig, Command::identify(cns, nsid), 4096)
}

/// The 32-bit numbers in `bytes`, up to the first zero.
fn numbers(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).take_while(|&id| id != 0).collect()
}

#[test]
fn hostile_input_costs_only_its_own_connection() {
    let successes: usize = (0..200)
        .map(|seed| {
            println!("seed {seed}");
            super::fuzz::exercise(&noise(seed, 4000))
        })
        .sum();
    assert!(successes > 1000, "the scripts hardly got past the checks: {successes} commands succeeded");
}
