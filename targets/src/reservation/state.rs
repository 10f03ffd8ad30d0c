//! The rules of persistent reservations, which SPC-4 and NVMe 1.4 share.
//!
//! A reservation exists only while a registrant holds it.

use serde::{Deserialize, Serialize};

/// For one LUN.
pub const REGISTRANTS_MAX: usize = 256;

/// Who registers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HostId {
    /// An initiator port, whose name is in lower case, with the target port that it uses.
    Iscsi { name: String, isid: [u8; 6], port: u16 },
    /// A host identifier.
    Nvme([u8; 16]),
}

impl HostId {
    /// The SCSI target port, which has the number of its node.
    pub fn port(&self) -> Option<u16> {
        if let Self::Iscsi { port, .. } = *self { Some(port) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    WriteExclusive,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

impl Kind {
    /// Whether every registrant is a holder.
    fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    fn lets_others_read(self) -> bool {
        matches!(
            self,
            Self::WriteExclusive | Self::WriteExclusiveRegistrantsOnly | Self::WriteExclusiveAllRegistrants
        )
    }
}

/// What a host may do with a LUN, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rights {
    /// Another host holds a SCSI-2 RESERVE, which bars even questions about the LUN's state.
    Excluded,
    NoData,
    Read,
    Full,
}

/// `key` must be the host's registered key; where it is optional, `None` skips that check. `persist`
/// sets APTPL or PTPL, and `None` leaves it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// NVMe's: conflicts if the host is registered under another key.
    Register {
        new_key: u64,
        persist: Option<bool>,
    },
    Replace {
        key: Option<u64>,
        new_key: u64,
        persist: Option<bool>,
    },
    Unregister {
        key: Option<u64>,
        persist: Option<bool>,
    },
    /// SCSI's REGISTER, which is all three above: key 0 stands for "not registered".
    Assign {
        key: Option<u64>,
        new_key: u64,
        persist: bool,
    },
    /// The same with ALL_TG_PT: for the initiator port on each of these target ports, or on none.
    AssignOnPorts {
        ports: Vec<u16>,
        key: Option<u64>,
        new_key: u64,
        persist: bool,
    },
    /// SCSI-2 RESERVE or RELEASE.
    SoleUse(bool),
    Reserve {
        key: u64,
        kind: Kind,
    },
    Release {
        key: u64,
        kind: Option<Kind>,
    },
    Clear {
        key: u64,
    },
    /// `kind` is needed only if the reservation changes hands.
    Preempt {
        key: u64,
        victim_key: u64,
        kind: Option<Kind>,
        abort: bool,
    },
    /// NVMe's Reservation Persistence feature.
    Persist {
        persist: bool,
    },
    /// Registers `to` and hands it the reservation.
    Move {
        key: u64,
        to: HostId,
        new_key: u64,
        unregister: bool,
        persist: bool,
    },
}

/// Why nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Conflict,
    /// The holder released another kind than it holds, or a preempt that needs a kind gave none.
    WrongKind,
    /// A victim key of 0 that names nobody, or a move to oneself.
    InvalidTarget,
    TooManyRegistrants,
    /// Too many changes wait to be stored, or the store or another node does not answer. Try again.
    Busy,
    NotStored,
}

/// What a registrant is told about another host's change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    RegistrationPreempted,
    ReservationReleased,
    /// Everything was cleared.
    ReservationPreempted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registrant {
    pub host: HostId,
    pub key: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    pub kind: Kind,
    /// Who took it. See [`State::holds`] for who holds it.
    taker: HostId,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// In a cluster, counts every change.
    pub(super) revision: u64,
    /// Counts changes other than reserve and release. A node on its own starts from 0.
    pub generation: u32,
    /// The holder of a SCSI-2 RESERVE.
    pub sole_user: Option<HostId>,
    pub registrants: Vec<Registrant>,
    pub reservation: Option<Reservation>,
    pub is_persistent: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Effects {
    pub notices: Vec<(HostId, Notice)>,
    pub aborted: Vec<HostId>,
}

impl State {
    fn key_of(&self, host: &HostId) -> Option<u64> {
        self.registrants.iter().find(|registrant| registrant.host == *host).map(|registrant| registrant.key)
    }

    pub fn kind(&self) -> Option<Kind> {
        self.reservation.as_ref().map(|reservation| reservation.kind)
    }

    /// Whether `host` is a holder of the reservation.
    pub fn holds(&self, host: &HostId) -> bool {
        self.reservation.as_ref().is_some_and(|Reservation { kind, taker }| {
            if kind.is_held_by_all() { self.key_of(host).is_some() } else { taker == host }
        })
    }

    /// The key that names the reservation: its holder's, or 0 if all registrants hold it.
    pub fn holder_key(&self) -> Option<u64> {
        let Reservation { kind, taker } = self.reservation.as_ref()?;
        if kind.is_held_by_all() { Some(0) } else { self.key_of(taker) }
    }

    pub(super) fn rights(&self, host: &HostId) -> Rights {
        match self.kind() {
            _ if self.sole_user.as_ref().is_some_and(|user| user != host) => Rights::Excluded,
            None => Rights::Full,
            Some(kind) if self.holds(host) || kind.admits_registrants() && self.key_of(host).is_some() => {
                Rights::Full
            }
            Some(kind) if kind.lets_others_read() => Rights::Read,
            Some(_) => Rights::NoData,
        }
    }

    /// After a refusal the state must be thrown away.
    pub(super) fn apply(&mut self, host: &HostId, action: &Action) -> Result<Effects, Refusal> {
        let mut effects = Effects::default();
        match *action {
            Action::SoleUse(is_wanted) => return self.set_sole_use(host, is_wanted).map(|()| effects),
            _ if self.sole_user.is_some() => return Err(Refusal::Conflict),
            Action::Register { new_key, persist } => {
                require(self.key_of(host).is_none_or(|key| key == new_key))?;
                self.register(host, new_key)?;
                self.is_persistent = persist.unwrap_or(self.is_persistent);
            }
            Action::Replace { key, new_key, persist } => {
                self.check_key(host, key)?;
                self.register(host, new_key)?;
                self.is_persistent = persist.unwrap_or(self.is_persistent);
            }
            Action::Unregister { key, persist } => {
                self.check_key(host, key)?;
                self.unregister(host, &mut effects);
                self.is_persistent = persist.unwrap_or(self.is_persistent);
            }
            Action::Assign { key, new_key, persist } => {
                if !self.assign(host, key, new_key, &mut effects)? {
                    return Ok(effects);
                }
                self.is_persistent = persist;
            }
            Action::AssignOnPorts { ref ports, key, new_key, persist } => {
                let (mut nexus, mut has_changed) = (host.clone(), false);
                for &each in ports {
                    if let HostId::Iscsi { port, .. } = &mut nexus {
                        *port = each;
                    }
                    has_changed |= self.assign(&nexus, key, new_key, &mut effects)?;
                }
                if !has_changed {
                    return Ok(effects);
                }
                self.is_persistent = persist;
            }
            Action::Reserve { key, kind } => {
                self.check_key(host, Some(key))?;
                require(self.kind().is_none_or(|held| held == kind && self.holds(host)))?;
                self.reservation.get_or_insert_with(|| Reservation { kind, taker: host.clone() });
                return Ok(effects);
            }
            Action::Release { key, kind } => {
                self.check_key(host, Some(key))?;
                if self.holds(host) {
                    if self.kind() != kind {
                        return Err(Refusal::WrongKind);
                    }
                    self.release(host, &mut effects);
                }
                return Ok(effects);
            }
            Action::Clear { key } => {
                self.check_key(host, Some(key))?;
                self.notify_others(host, Notice::ReservationPreempted, &mut effects);
                self.registrants.clear();
                self.reservation = None;
            }
            Action::Preempt { key, victim_key, kind, abort } => {
                self.check_key(host, Some(key))?;
                let victims = self.preempt(host, victim_key, kind, &mut effects)?;
                effects.aborted = if abort { victims } else { Vec::new() };
            }
            Action::Persist { persist } => {
                self.is_persistent = persist;
                return Ok(effects);
            }
            Action::Move { key, ref to, new_key, unregister, persist } => {
                self.check_key(host, Some(key))?;
                self.hand_over(host, to, new_key)?;
                if unregister {
                    self.unregister(host, &mut effects);
                }
                self.is_persistent = persist;
            }
        }
        self.generation = self.generation.wrapping_add(1);
        Ok(effects)
    }

    /// With the exceptions of SPC-4 for hosts that have registered (CRH).
    fn set_sole_use(&mut self, host: &HostId, is_wanted: bool) -> Result<(), Refusal> {
        if !self.registrants.is_empty() {
            return require(self.reservation.is_some() && self.rights(host) == Rights::Full);
        }
        if self.rights(host) == Rights::Excluded {
            return require(!is_wanted);
        }
        self.sole_user = is_wanted.then(|| host.clone());
        Ok(())
    }

    /// False if a host that is not registered asked to stay so.
    fn assign(
        &mut self,
        host: &HostId,
        key: Option<u64>,
        new_key: u64,
        effects: &mut Effects,
    ) -> Result<bool, Refusal> {
        require(key.is_none_or(|key| key == self.key_of(host).unwrap_or(0)))?;
        match new_key {
            0 if self.key_of(host).is_none() => return Ok(false),
            0 => self.unregister(host, effects),
            _ => self.register(host, new_key)?,
        }
        Ok(true)
    }

    fn check_key(&self, host: &HostId, key: Option<u64>) -> Result<(), Refusal> {
        require(self.key_of(host).is_some_and(|registered| key.is_none_or(|key| key == registered)))
    }

    fn register(&mut self, host: &HostId, key: u64) -> Result<(), Refusal> {
        match self.registrants.iter().position(|registrant| registrant.host == *host) {
            Some(index) => self.registrants[index].key = key,
            None if self.registrants.len() >= REGISTRANTS_MAX => return Err(Refusal::TooManyRegistrants),
            None => self.registrants.push(Registrant { host: host.clone(), key }),
        }
        Ok(())
    }

    fn unregister(&mut self, host: &HostId, effects: &mut Effects) {
        let is_shared = self.kind().is_some_and(Kind::is_held_by_all) && self.registrants.len() > 1;
        if self.holds(host) && !is_shared {
            self.release(host, effects);
        }
        self.registrants.retain(|registrant| registrant.host != *host);
    }

    fn release(&mut self, host: &HostId, effects: &mut Effects) {
        if self.reservation.take().is_some_and(|reservation| reservation.kind.admits_registrants()) {
            self.notify_others(host, Notice::ReservationReleased, effects);
        }
    }

    fn notify_others(&self, host: &HostId, notice: Notice, effects: &mut Effects) {
        let others = self.registrants.iter().filter(|registrant| registrant.host != *host);
        effects.notices.extend(others.map(|registrant| (registrant.host.clone(), notice)));
    }

    /// Returns the other hosts that lost their registration.
    fn preempt(
        &mut self,
        host: &HostId,
        victim_key: u64,
        kind: Option<Kind>,
        effects: &mut Effects,
    ) -> Result<Vec<HostId>, Refusal> {
        let old_kind = self.kind();
        let takes_over = self.holder_key() == Some(victim_key);
        let takes_all = takes_over && old_kind.is_some_and(Kind::is_held_by_all);
        let is_victim = |registrant: &mut Registrant| {
            (takes_all || registrant.key == victim_key) && !(takes_over && registrant.host == *host)
        };
        let mut victims: Vec<HostId> =
            self.registrants.extract_if(.., is_victim).map(|registrant| registrant.host).collect();
        if takes_over {
            self.reservation =
                Some(Reservation { kind: kind.ok_or(Refusal::WrongKind)?, taker: host.clone() });
            if kind != old_kind {
                self.notify_others(host, Notice::ReservationReleased, effects);
            }
        } else if victims.is_empty() {
            return Err(if victim_key == 0 { Refusal::InvalidTarget } else { Refusal::Conflict });
        } else if self.registrants.is_empty() {
            self.reservation = None;
        }
        victims.retain(|victim| victim != host);
        effects.notices.extend(victims.iter().map(|victim| (victim.clone(), Notice::RegistrationPreempted)));
        Ok(victims)
    }

    fn hand_over(&mut self, host: &HostId, to: &HostId, new_key: u64) -> Result<(), Refusal> {
        let kind = self.kind().filter(|kind| !kind.is_held_by_all() && self.holds(host));
        let kind = kind.ok_or(Refusal::Conflict)?;
        if to == host || new_key == 0 {
            return Err(Refusal::InvalidTarget);
        }
        self.register(to, self.key_of(to).unwrap_or(new_key))?;
        self.reservation = Some(Reservation { kind, taker: to.clone() });
        Ok(())
    }
}

fn require(is_allowed: bool) -> Result<(), Refusal> {
    if is_allowed { Ok(()) } else { Err(Refusal::Conflict) }
}
