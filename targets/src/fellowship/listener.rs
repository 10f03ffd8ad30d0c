//! How a node answers the front ends of the others.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use spillway_engine::{Listener, NodeId};

use super::{Answer, Call, Fellowship, News};
use crate::net::{Handle, Roster};
use crate::reservation::{Fence, FenceWatch, Reservations};
use crate::scsi;

/// How many pieces of news are remembered, in case they are repeated. Each node has two under way at most.
const REMEMBERED_MAX: usize = 1024;
/// How long one call waits for aborted commands. The caller repeats it for more.
const DRAIN_WAIT: Duration = Duration::from_millis(250);
const DRAIN_POLL: Duration = Duration::from_micros(250);

struct FrontEnds {
    fellowship: Arc<Fellowship>,
    reservations: Arc<Reservations>,
    scsi: Option<Arc<scsi::Server>>,
    roster: Roster,
    heard: Mutex<VecDeque<(u64, Arc<FenceWatch>)>>,
}

/// Starts to answer the other nodes, and only then loads what they have stored, so that no change falls
/// between. No host may be served before this returns.
pub(crate) fn listen(
    fellowship: &Arc<Fellowship>,
    reservations: Arc<Reservations>,
    scsi: Option<Arc<scsi::Server>>,
    roster: Roster,
) -> io::Result<()> {
    let heard = Mutex::default();
    let listener = Arc::new(FrontEnds { fellowship: fellowship.clone(), reservations, scsi, roster, heard });
    fellowship.fellows.listen(listener.clone());
    listener.catch_up()?;
    fellowship.introduce();
    Ok(())
}

impl FrontEnds {
    fn act_once(&self, id: u64, news: News) -> Arc<FenceWatch> {
        let mut heard = crate::lock(&self.heard);
        if let Some((_, watch)) = heard.iter().find(|&&(known, _)| known == id && id != 0) {
            return watch.clone();
        }
        let (table, fence) = (self.fellowship.table(), Fence::new(Handle::default()));
        let watch = Arc::new(fence.watch());
        match (news, &self.scsi) {
            (News::Reservations(announcement), _) => self.reservations.adopt(&table, announcement, &fence),
            (News::Scsi(news), Some(server)) => server.hear(&table, news, fence),
            (News::Scsi(_), None) => {}
        }
        heard.truncate(REMEMBERED_MAX - 1);
        heard.push_front((id, watch.clone()));
        watch
    }
}

impl Listener for FrontEnds {
    fn hear(&self, from: NodeId, message: &[u8]) -> Vec<u8> {
        let answer = match serde_json::from_slice(message) {
            Ok(Call::Tell { id, news }) => {
                let (watch, start) = (self.act_once(id, news), Instant::now());
                while !watch.is_clear() && start.elapsed() < DRAIN_WAIT {
                    thread::sleep(DRAIN_POLL);
                }
                if watch.is_clear() { Answer::Done } else { Answer::Pending }
            }
            Ok(Call::Hosts(hosts)) => Answer::Hosts(self.roster.admitted_by(&hosts)),
            Ok(Call::Portals(theirs)) => {
                self.fellowship.meet(from, theirs);
                Answer::Portals(self.fellowship.own.clone())
            }
            Err(_) => Answer::NotUnderstood,
        };
        serde_json::to_vec(&answer).expect("an answer is plain data")
    }

    fn catch_up(&self) -> io::Result<()> {
        self.reservations.reload(&self.fellowship.table())
    }
}
