//! The rules between hosts of both protocols, and what a restart keeps.

use std::sync::atomic::AtomicBool;

use super::*;
use crate::net::mock;

const LUN: LunKey = LunKey(1);

fn table() -> Table {
    Table::new(1, vec![Arc::new(mock::lun(1, 1 << 20))])
}

fn iscsi(reservations: &Arc<Reservations>, name: &str) -> Member {
    reservations.join(HostId::Iscsi { name: name.into(), isid: [0; 6] }, Handle::default())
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

#[derive(Clone, Default)]
struct Memory {
    record: Arc<Mutex<Option<Vec<u8>>>>,
    is_broken: Arc<AtomicBool>,
}

impl Store for Memory {
    fn load(&self, _: LunKey) -> io::Result<Option<Vec<u8>>> {
        Ok(self.record.lock().unwrap().clone())
    }

    fn save(&self, _: LunKey, record: Option<&[u8]>) -> io::Result<()> {
        if self.is_broken.load(Ordering::Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        *self.record.lock().unwrap() = record.map(<[u8]>::to_vec);
        Ok(())
    }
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
    user.set_sole_use(&table(), LUN, true).unwrap();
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
