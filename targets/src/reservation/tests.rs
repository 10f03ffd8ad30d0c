//! The rules between hosts of both protocols, and what a restart keeps.

use super::*;
use crate::fellowship::mock::{Cluster, Memory, eventually};
use crate::net::mock;

const LUN: LunKey = LunKey(1);

fn table() -> Table {
    Table::new(1, vec![Arc::new(mock::lun(1, 1 << 20))])
}

fn iscsi(reservations: &Arc<Reservations>, name: &str) -> Member {
    reservations.join(HostId::Iscsi { name: name.into(), isid: [0; 6], port: 1 }, Handle::default())
}

fn nvme(reservations: &Arc<Reservations>) -> Member {
    reservations.join(HostId::Nvme([7; 16]), Handle::default())
}

fn apply(member: &Member, action: Action) -> Result<(), Refusal> {
    let change = member.change(&table(), LUN, action);
    loop {
        match change.poll() {
            Some(verdict) => return verdict,
            None => thread::yield_now(),
        }
    }
}

fn register(member: &Member, new_key: u64) {
    apply(member, Action::Register { new_key, persist: None }).unwrap();
}

fn notices(member: &Member) -> Vec<Notice> {
    let notice = |(_, event)| if let Event::Notice(notice) = event { Some(notice) } else { None };
    member.take_events().into_iter().filter_map(notice).collect()
}

#[test]
fn each_kind_binds_registrants_and_strangers_of_either_protocol() {
    for (kind, of_registrant, of_stranger) in [
        (Kind::WriteExclusive, Rights::Read, Rights::Read),
        (Kind::ExclusiveAccess, Rights::NoData, Rights::NoData),
        (Kind::WriteExclusiveRegistrantsOnly, Rights::Full, Rights::Read),
        (Kind::ExclusiveAccessRegistrantsOnly, Rights::Full, Rights::NoData),
        (Kind::WriteExclusiveAllRegistrants, Rights::Full, Rights::Read),
        (Kind::ExclusiveAccessAllRegistrants, Rights::Full, Rights::NoData),
    ] {
        let node = Reservations::volatile();
        let (mut holder, mut registrant, mut stranger) = (nvme(&node), iscsi(&node, "b"), iscsi(&node, "c"));
        register(&holder, 0);
        register(&registrant, 2);
        assert_eq!(stranger.rights(LUN), Rights::Full);
        apply(&holder, Action::Reserve { key: 0, kind }).unwrap();
        let rights = [holder.rights(LUN), registrant.rights(LUN), stranger.rights(LUN)];
        assert_eq!(rights, [Rights::Full, of_registrant, of_stranger], "{kind:?}");
        assert_eq!(stranger.rights(LunKey(2)), Rights::Full);

        assert_eq!(apply(&holder, Action::Release { key: 0, kind: None }), Err(Refusal::WrongKind));
        apply(&holder, Action::Release { key: 0, kind: Some(kind) }).unwrap();
        assert_eq!(stranger.rights(LUN), Rights::Full);
        assert_eq!(notices(&registrant).len(), usize::from(of_registrant == Rights::Full), "{kind:?}");
    }
}

#[test]
fn preempt_and_abort_completes_only_when_the_victim_has_drained() {
    let node = Reservations::volatile();
    let (mut victim, winner, bystander) = (iscsi(&node, "a"), nvme(&node), iscsi(&node, "c"));
    [&victim, &winner, &bystander].into_iter().zip(1..).for_each(|(member, key)| register(member, key));
    apply(&victim, Action::Reserve { key: 1, kind: Kind::WriteExclusive }).unwrap();

    let action = Action::Preempt { key: 2, victim_key: 1, kind: Some(Kind::ExclusiveAccess), abort: true };
    let change = winner.change(&table(), LUN, action);
    let events = victim.take_events();
    assert!(matches!(
        events[..],
        [(LUN, Event::Notice(Notice::RegistrationPreempted)), (LUN, Event::Abort(_))]
    ));
    assert_eq!((victim.rights(LUN), change.poll()), (Rights::NoData, None));
    drop(events);
    assert_eq!(change.poll(), Some(Ok(())));
    assert_eq!(notices(&bystander), [Notice::ReservationReleased]);
    assert_eq!((node.state(LUN).holder_key(), node.state(LUN).generation), (Some(2), 4));
}

#[test]
fn a_persistent_reservation_survives_a_restart_until_persistence_is_turned_off() {
    let store = Memory::default();
    let restart = || Reservations::open(store.clone(), &table()).unwrap();
    let host = iscsi(&restart(), "a");
    apply(&host, Action::Assign { key: None, new_key: 5, persist: true }).unwrap();
    apply(&host, Action::Reserve { key: 5, kind: Kind::ExclusiveAccess }).unwrap();

    let node = restart();
    assert_eq!((iscsi(&node, "a").rights(LUN), nvme(&node).rights(LUN)), (Rights::Full, Rights::NoData));
    apply(&iscsi(&node, "a"), Action::Assign { key: Some(5), new_key: 6, persist: false }).unwrap();
    assert_eq!(restart().state(LUN), State::default());
}

#[test]
fn a_change_that_cannot_be_stored_changes_nothing() {
    let store = Memory::default();
    let node = Reservations::open(store.clone(), &table()).unwrap();
    let host = nvme(&node);
    apply(&host, Action::Register { new_key: 5, persist: Some(true) }).unwrap();
    let before = node.state(LUN);
    store.is_broken.store(true, Ordering::Relaxed);
    assert_eq!(apply(&host, Action::Clear { key: 5 }), Err(Refusal::NotStored));
    assert_eq!(node.state(LUN), before);
}

#[test]
fn a_scsi_2_reserve_keeps_nvme_hosts_out_until_its_session_ends() {
    let node = Reservations::volatile();
    let (user, mut other) = (iscsi(&node, "a"), nvme(&node));
    apply(&user, Action::SoleUse(true)).unwrap();
    assert_eq!(other.rights(LUN), Rights::Excluded);
    assert_eq!(apply(&other, Action::Register { new_key: 1, persist: None }), Err(Refusal::Conflict));
    drop(user);
    assert_eq!(other.rights(LUN), Rights::Full);
}

#[test]
fn registrants_are_limited() {
    let node = Reservations::volatile();
    (0..REGISTRANTS_MAX).for_each(|index| register(&iscsi(&node, &index.to_string()), 1));
    let refusal = apply(&nvme(&node), Action::Register { new_key: 1, persist: None });
    assert_eq!(refusal, Err(Refusal::TooManyRegistrants));
}

fn cluster() -> (Cluster, [Arc<Reservations>; 3]) {
    let cluster = Cluster::new();
    let nodes = [1, 2, 3].map(|node| cluster.reservations(node));
    nodes.iter().for_each(|node| Cluster::listen(node, None));
    (cluster, nodes)
}

fn on_node(nodes: &[Arc<Reservations>], port: u16, name: &str) -> Member {
    let host = HostId::Iscsi { name: name.into(), isid: [0; 6], port };
    nodes[usize::from(port) - 1].join(host, Handle::default())
}

fn set_up(cluster: &Cluster, node: u16, up: bool) {
    cluster.change(|world| world.chart.nodes.get_mut(&NodeId(node)).unwrap().up = up);
}

#[test]
fn changes_that_race_on_three_nodes_all_count() {
    let (_, nodes) = cluster();
    thread::scope(|scope| {
        for port in 1..=3 {
            let nodes = &nodes;
            scope.spawn(move || {
                for host in (0..20).map(|index| on_node(nodes, port, &index.to_string())) {
                    eventually(|| apply(&host, Action::Register { new_key: 1, persist: None }).ok());
                }
            });
        }
    });
    assert_eq!(nodes.each_ref().map(|node| node.state(LUN).registrants.len()), [60; 3]);
}

#[test]
fn a_change_waits_for_a_silent_node_until_it_is_down_and_that_node_catches_up() {
    let (cluster, nodes) = cluster();
    let (holder, mut stranger) = (on_node(&nodes, 1, "a"), nvme(&nodes[2]));
    register(&holder, 1);
    cluster.change(|world| _ = world.silent.insert(NodeId(3)));
    let change = holder.change(&table(), LUN, Action::Reserve { key: 1, kind: Kind::ExclusiveAccess });
    eventually(|| nodes[1].state(LUN).kind());
    assert_eq!(change.poll(), None);
    set_up(&cluster, 3, false);
    assert_eq!(eventually(|| change.poll()), Ok(()));
    cluster.catch_up(3).unwrap();
    assert_eq!(stranger.rights(LUN), Rights::NoData);
}

#[test]
fn without_the_store_changes_are_refused_for_now_and_rights_stand() {
    let (cluster, nodes) = cluster();
    let (holder, mut stranger) = (on_node(&nodes, 1, "a"), nvme(&nodes[1]));
    register(&holder, 1);
    apply(&holder, Action::Reserve { key: 1, kind: Kind::WriteExclusive }).unwrap();
    cluster.store.is_broken.store(true, Ordering::Relaxed);
    assert_eq!(apply(&holder, Action::Clear { key: 1 }), Err(Refusal::Busy));
    assert!(cluster.catch_up(2).is_err());
    assert_eq!(stranger.rights(LUN), Rights::Read);
    cluster.store.is_broken.store(false, Ordering::Relaxed);
    apply(&holder, Action::Clear { key: 1 }).unwrap();
    assert_eq!(stranger.rights(LUN), Rights::Full);
}

#[test]
fn a_scsi_2_reserve_binds_other_nodes_and_ends_with_its_session_or_its_node() {
    let (cluster, nodes) = cluster();
    let mut other = on_node(&nodes, 2, "a");
    for does_node_die in [false, true] {
        let mut user = Some(on_node(&nodes, 1, "a"));
        apply(user.as_ref().unwrap(), Action::SoleUse(true)).unwrap();
        assert_eq!(other.rights(LUN), Rights::Excluded);
        assert_eq!(apply(&other, Action::SoleUse(true)), Err(Refusal::Conflict));
        if does_node_die {
            set_up(&cluster, 1, false)
        } else {
            drop(user.take())
        }
        eventually(|| (other.rights(LUN) == Rights::Full).then_some(()));
    }
}

#[test]
fn a_registration_is_for_one_target_port_unless_it_asks_for_all() {
    let (_, nodes) = cluster();
    let [first, mut second] = [1, 2].map(|port| on_node(&nodes, port, "a"));
    register(&first, 1);
    apply(&first, Action::Reserve { key: 1, kind: Kind::WriteExclusiveRegistrantsOnly }).unwrap();
    assert_eq!(second.rights(LUN), Rights::Read);
    apply(&first, Action::AssignOnPorts { ports: vec![1, 2, 3], key: None, new_key: 1, persist: false })
        .unwrap();
    assert_eq!((second.rights(LUN), nodes[2].state(LUN).generation), (Rights::Full, 2));
}
