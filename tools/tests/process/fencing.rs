//! Reservations on a remote namespace, which another node's NVMe/TCP target enforces.

use std::io;
use std::time::Instant;

use rustix::process::Signal;
use spillway_nvme::buffer::{PAGE_BYTES, Pool};
use spillway_nvme::device::{Command, Device, FenceKind, Fenced, Queue, Remote, Segment};

use crate::support::{NQN, Node, ONE_LUN, wait_until};

/// All share one host name, as nodes with one configuration do.
fn remote<'a>(far: &Node, node: &'a str) -> Remote<'a> {
    Remote { name: "far", address: far.nvme_tcp, subsystem: NQN, namespace: 1, host: "nqn.shared", node }
}

fn finish(queue: &mut dyn Queue, command: Command<'_>) -> io::Result<()> {
    let mut done = Vec::new();
    // SAFETY: the callers' memory outlives this function, which waits for the command.
    unsafe { queue.submit(command, 0, Instant::now()) };
    wait_until("the command ends", || {
        queue.poll(Instant::now(), &mut done);
        !done.is_empty()
    });
    done.remove(0).result
}

fn write(device: &dyn Device, byte: u8) -> io::Result<()> {
    let mut page = Pool::new(1).unwrap().take(PAGE_BYTES).unwrap();
    page.fill(byte);
    finish(&mut *device.queue()?, Command::Write { offset: 0, from: &[Segment::of(&mut page)] })
}

fn read(device: &dyn Device) -> io::Result<u8> {
    let mut page = Pool::new(1).unwrap().take(PAGE_BYTES).unwrap();
    finish(&mut *device.queue()?, Command::Read { offset: 0, into: Segment::of(&mut page) })?;
    Ok(page[0])
}

#[track_caller]
fn assert_fenced(device: &dyn Device) {
    for error in [write(device, 0xff).unwrap_err(), read(device).unwrap_err()] {
        assert!(Fenced::is_cause_of(&error), "{error}");
    }
    assert!(device.is_fenced());
}

#[track_caller]
fn assert_reserved_by(far: &Node, node: &str) {
    let error = remote(far, "stranger").open(false).err().expect("it is refused");
    assert!(
        error.is_in_use() && error.to_string().contains(&format!("reserved by node {node:?}")),
        "{error}"
    );
}

#[test]
fn a_namespace_is_reserved_until_it_is_closed_and_through_a_restart_of_its_target() {
    let mut far = Node::serving(ONE_LUN);
    let first = remote(&far, "first").open(false).unwrap();
    write(&*first, 1).unwrap();
    assert_eq!(remote(&far, "second").probe().unwrap(), first.fence());
    assert_eq!(first.fence().kind, FenceKind::Reservation);
    assert_reserved_by(&far, "first");

    far.crash_and_restart();
    assert_reserved_by(&far, "first");
    write(&*first, 2).unwrap();
    drop(first);
    assert_eq!(read(&*remote(&far, "second").open(false).unwrap()).unwrap(), 2);
}

#[test]
fn an_owner_whose_reservation_is_seized_neither_writes_nor_reads_again() {
    let far = Node::serving(ONE_LUN);
    let first = remote(&far, "first").open(false).unwrap();
    write(&*first, 1).unwrap();
    let second = remote(&far, "second").open(true).unwrap();
    write(&*second, 2).unwrap();
    assert_fenced(&*first);
    drop(first);
    assert_reserved_by(&far, "second");

    // The second is idle, and has not noticed when the third closes.
    drop(remote(&far, "third").open(true).unwrap());
    assert_fenced(&*second);
    let third = remote(&far, "third").open(false).unwrap();
    assert_eq!(read(&*third).unwrap(), 2);
    let _fourth = remote(&far, "fourth").open(true).unwrap();
    wait_until("an idle owner notices", || third.is_fenced());
}

#[test]
fn a_reconnection_does_not_take_back_a_reservation_even_if_it_is_free_again() {
    let mut far = Node::serving(ONE_LUN);
    let first = remote(&far, "first").open(false).unwrap();
    write(&*first, 1).unwrap();
    far.crash_and_restart();
    drop(remote(&far, "second").open(true).unwrap());
    write(&*remote(&far, "second").open(false).unwrap(), 2).unwrap();
    assert_fenced(&*first);
    assert_eq!(read(&*remote(&far, "third").open(false).unwrap()).unwrap(), 2);
}

#[test]
fn a_node_takes_back_its_own_reservation_refuses_anothers_and_is_fenced_while_paused() {
    let far = Node::serving(ONE_LUN);
    let named = |node: &str, layout: &str, others: &str| {
        let device = format!("{{ nvme_tcp: \"{}\", subsystem: {NQN} }}", far.nvme_tcp);
        format!(
            "node: {node}\naggregates: [{{ name: a, layout: {layout}, devices: [{device}{others}], volumes: [v] }}]"
        )
    };
    let mut owner = Node::serving(&named("owner", "single", ""));
    let other = Node::new(&named("other", "mirror", ", { path: near.img, size: 256MiB }"));
    other.run("serve --force").fails_with(&["nvme_tcp:", "reserved by node \"owner\"", "stop that node"]);
    owner.crash_and_restart();
    owner.run("lun create x --size 8MiB").succeeds();
    owner.stop_and_check();
    drop(remote(&far, "other").open(false).unwrap());

    owner.start();
    owner.process().signal(Signal::STOP);
    let seizer = remote(&far, "other").open(true).unwrap();
    owner.process().signal(Signal::CONT);
    owner.run("lun create y --size 8MiB").fails_with(&[]);
    wait_until("the owner says why", || owner.process().stderr().contains("this node is fenced"));
    assert!(!seizer.is_fenced() && read(&*seizer).is_ok());
}
