//! Running a reactor on a pinned thread: it spins while there is work and briefly after, then sleeps.

use std::io;
use std::os::fd::AsFd;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Links, Reactor, placement};

/// Longer than a device or a host on the same network usually takes to come back.
const SPIN: Duration = Duration::from_micros(400);

/// Starts a reactor, which runs until an order sets its `stopping`.
pub fn spawn(links: Links, core: usize, sleeps: bool) -> io::Result<JoinHandle<()>> {
    let (report, started) = mpsc::channel();
    let thread =
        thread::Builder::new().name(format!("reactor-{core}")).spawn(move || {
            match placement::pin(core).and_then(|()| Reactor::new(links, Instant::now())) {
                Ok(reactor) => {
                    drop(report);
                    run(reactor, sleeps);
                }
                Err(error) => drop(report.send(error)),
            }
        })?;
    started.recv().map_or(Ok(thread), Err)
}

fn run(mut reactor: Reactor, sleeps: bool) {
    // The timers of capped devices are tens of microseconds apart. This only sharpens them.
    let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1000));
    let mut last_work = Instant::now();
    let mut working_since = None;
    let mut spare = Vec::new();
    let mut turn = |reactor: &mut Reactor| {
        let began = Instant::now();
        reactor.busy += working_since.map_or(Duration::ZERO, |since| began - since);
        working_since = reactor.turn(began, Instant::now).then_some(began);
        working_since.is_some()
    };
    while !reactor.stopping {
        if turn(&mut reactor) {
            last_work = reactor.router.now;
        } else if sleeps && reactor.router.now >= last_work + SPIN {
            reactor.links.door.set_asleep(true);
            if turn(&mut reactor) {
                last_work = reactor.router.now;
            } else {
                sleep(&mut reactor, &mut spare);
            }
            reactor.links.door.set_asleep(false);
        }
    }
}

/// `spare` is empty, and is kept so that a sleep allocates nothing.
fn sleep(reactor: &mut Reactor, spare: &mut Vec<PollFd<'static>>) {
    let disks = reactor.members.iter().map(|(_, member)| member.volume.store.disk());
    let attachments = disks.clone().map(|disk| disk.attachments()).sum();
    if reactor.descriptors.as_ref().is_none_or(|&(known, _)| known != attachments) {
        // Without a descriptor to wait on, the reactor goes on polling.
        let Ok(all) = disks.map(|disk| disk.descriptors()).collect::<io::Result<Vec<_>>>() else { return };
        reactor.descriptors = Some((attachments, all.into_iter().flatten().collect()));
    }
    let devices = reactor.descriptors.iter().flat_map(|(_, all)| all).map(AsFd::as_fd);
    let peers = reactor.peers.as_ref().map(|peers| peers.descriptor());
    let bell = reactor.links.door.bell();
    let frontend = reactor.frontend.as_ref().map(|frontend| frontend.descriptor());
    let mut watched = std::mem::take(spare);
    let all = [bell].into_iter().chain(frontend).chain(peers).chain(devices);
    watched.extend(all.map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN)));
    let timeout = reactor
        .deadline()
        .and_then(|at| Timespec::try_from(at.saturating_duration_since(Instant::now())).ok());
    // An interruption is as good as any other reason to take a turn.
    if poll(&mut watched, timeout.as_ref()).is_ok() && !watched[0].revents().is_empty() {
        let _ = rustix::io::read(bell, &mut [0; 8]);
    }
    // Collecting in place keeps the memory, and ends the borrows.
    watched.clear();
    *spare = watched.into_iter().map(|_| unreachable!("the list is empty")).collect();
}
