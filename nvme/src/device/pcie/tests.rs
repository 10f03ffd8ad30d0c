//! The driver against the model controller. Time is an argument, so no test waits for a timeout.

use std::time::{Duration, Instant};

use super::dma::CHUNK_BYTES;
use super::model::{Fate, Model, QUEUES, State};
use super::queue::{ABORT_TIMEOUT, COMMAND_TIMEOUT};
use super::*;
use crate::buffer::{Buffer, PAGE_BYTES, Pool};
use crate::device::pieces::ATTEMPTS_MAX;
use crate::device::tests::{exercise, run, run_all};
use crate::device::{Command, Completion, Segment};
use crate::wire::Status;

fn open_model(model: &Arc<Model>, namespace: u32) -> Result<PcieDevice, String> {
    Ok(PcieDevice {
        keeper: Keeper::start("model", model.clone(), namespace)?,
        numa_node: None,
        fence: Fence::of_pci("model"),
    })
}

/// A queue that the controller has made, a page of ones, and a clock.
struct Rig {
    model: Arc<Model>,
    queue: Box<dyn Queue>,
    device: PcieDevice,
    page: Buffer,
    now: Instant,
    done: Vec<Completion>,
}

impl Rig {
    fn new(fates: &[Fate]) -> Self {
        let model = Model::new(|_| {});
        let device = open_model(&model, 1).unwrap();
        let (mut queue, mut page) =
            (device.queue().unwrap(), Pool::new(1).unwrap().take(PAGE_BYTES).unwrap());
        run_all(&mut *queue, &[Command::Flush]);
        page.fill(1);
        model.state().commands.clear();
        model.state().fates.extend(fates);
        Self { model, queue, device, page, now: Instant::now(), done: Vec::new() }
    }

    fn write(&mut self) {
        let command = Command::Write { offset: 0, from: &[Segment::of(&mut self.page)] };
        // SAFETY: the page outlives the queue.
        unsafe { self.queue.submit(command, 0, self.now) };
        self.poll_after(Duration::ZERO);
    }

    /// Polls, and lets the keeper do what that asked of it.
    fn poll_after(&mut self, time: Duration) {
        self.now += time;
        self.queue.poll(self.now, &mut self.done);
        self.device.size_bytes().unwrap();
    }

    /// The result, if it comes with no more time passing.
    fn result(&mut self) -> Option<io::Result<()>> {
        (0..2 * ATTEMPTS_MAX).for_each(|_| self.poll_after(Duration::ZERO));
        self.done.pop().map(|completion| completion.result)
    }

    /// I/O commands, aborts and resets.
    fn counts(&self) -> (usize, u32, u32) {
        let state = self.model.state();
        (state.commands.len(), state.aborts, state.starts - 1)
    }
}

#[test]
fn data_survives_wrapping_full_queues_transfer_limits_and_both_sector_sizes() {
    for (entries, mdts, sector_shift) in [(1024, 0, 9), (2, 1, 12), (5, 2, 9), (64, 5, 12)] {
        let model = Model::new(|state| {
            (state.entries, state.mdts, state.sector_shift) = (entries, mdts, sector_shift)
        });
        exercise(&open_model(&model, 1).unwrap());
        let state = model.state();
        assert!(state.medium == vec![0; state.medium.len()], "the discard was not carried out");
        assert!(state.is_shut_down && state.is_isolated && state.mapped.is_empty());
    }
}

#[test]
fn commands_submitted_together_share_a_doorbell_and_an_idle_queue_may_sleep() {
    let mut rig = Rig::new(&[]);
    let before = rig.model.state().submission_doorbells;
    run_all(&mut *rig.queue, &[Command::Flush; 200]);
    assert_eq!((rig.model.state().submission_doorbells - before, rig.queue.deadline()), (1, None));
}

#[test]
fn a_controller_without_a_cache_gets_no_flush() {
    let model = Model::new(|state| state.has_cache = false);
    run_all(&mut *open_model(&model, 1).unwrap().queue().unwrap(), &[Command::Flush]);
    assert!(model.state().commands.is_empty());
}

#[test]
fn an_error_in_one_piece_fails_its_command_alone() {
    let model = Model::new(|state| {
        (state.mdts, state.fates) = (1, [Fate::Status(Status::UNRECOVERED_READ_ERROR)].into())
    });
    let mut buffer = Pool::new(1).unwrap().take(64 << 10).unwrap();
    let read = Command::Read { offset: 0, into: Segment::of(&mut buffer) };
    let results = run(&mut *open_model(&model, 1).unwrap().queue().unwrap(), &[read, Command::Flush]);
    assert!(
        results[0].as_ref().unwrap_err().to_string().contains("unrecovered read error") && results[1].is_ok()
    );
    assert_eq!(model.state().commands.len(), 9);
}

#[test]
fn a_transient_error_is_retried_up_to_a_limit() {
    for failures in [ATTEMPTS_MAX - 1, ATTEMPTS_MAX] {
        let mut rig = Rig::new(&vec![Fate::Status(Status::NAMESPACE_NOT_READY); failures.into()]);
        rig.write();
        assert_eq!(rig.result().unwrap().is_ok(), failures < ATTEMPTS_MAX);
        assert_eq!(rig.counts(), (ATTEMPTS_MAX.into(), 0, 0));
    }
}

#[test]
fn a_late_command_is_aborted_and_sent_again() {
    let mut rig = Rig::new(&[Fate::Stall]);
    rig.write();
    rig.poll_after(COMMAND_TIMEOUT / 2);
    assert!(rig.result().is_none() && rig.counts() == (1, 0, 0));
    rig.poll_after(COMMAND_TIMEOUT / 2);
    rig.result().unwrap().unwrap();
    assert_eq!((rig.counts(), rig.model.state().medium[0]), ((2, 1, 0), 1));
}

#[test]
fn a_command_that_ignores_its_abort_brings_a_reset_which_every_queue_survives() {
    let mut rig = Rig::new(&[]);
    let mut other = rig.device.queue().unwrap();
    run_all(&mut *other, &[Command::Flush; 3]);
    rig.model.state().fates.push_back(Fate::Hang);
    rig.write();
    rig.poll_after(COMMAND_TIMEOUT);
    assert!(rig.result().is_none() && rig.counts() == (4, 1, 0));
    rig.poll_after(ABORT_TIMEOUT);
    rig.result().unwrap().unwrap();
    assert_eq!((rig.counts(), rig.model.state().medium[0]), ((5, 1, 1), 1));
    run_all(&mut *other, &[Command::Flush; 3]);
}

#[test]
fn a_command_that_always_hangs_fails_in_the_end() {
    let mut rig = Rig::new(&[Fate::Hang; ATTEMPTS_MAX as usize]);
    rig.write();
    for _ in 0..ATTEMPTS_MAX {
        assert!(rig.result().is_none());
        [COMMAND_TIMEOUT, ABORT_TIMEOUT].into_iter().for_each(|time| rig.poll_after(time));
    }
    assert_eq!(rig.result().unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
    rig.write();
    rig.result().unwrap().unwrap();
}

#[test]
fn a_fatal_status_or_a_stray_completion_brings_a_reset_at_once() {
    let troubles: [fn(&mut State); 2] =
        [|state| state.is_fatal = true, |state| state.complete(1, 9999, Status::SUCCESS)];
    for trouble in troubles {
        let mut rig = Rig::new(&[Fate::Hang]);
        rig.write();
        trouble(&mut rig.model.state());
        rig.poll_after(Duration::from_secs(1));
        rig.result().unwrap().unwrap();
        assert_eq!(rig.counts(), (2, 0, 1));
    }
}

#[test]
fn a_controller_that_has_vanished_or_changed_is_cut_off_and_fails_every_command() {
    let troubles: [fn(&mut State); 2] =
        [|state| state.has_vanished = true, |state| (state.is_fatal, state.sector_shift) = (true, 12)];
    for trouble in troubles {
        let mut rig = Rig::new(&[Fate::Hang]);
        rig.write();
        trouble(&mut rig.model.state());
        rig.poll_after(Duration::from_secs(1));
        assert!(rig.result().unwrap().is_err() && rig.model.state().is_isolated);
        assert!(run(&mut *rig.device.queue().unwrap(), &[Command::Flush])[0].is_err());
    }
}

#[test]
fn only_chunks_in_use_are_mapped_and_only_while_their_pool_lasts() {
    let mut rig = Rig::new(&[]);
    let mapped_bytes = || rig.model.state().mapped.values().map(ExactSizeIterator::len).sum::<usize>();
    let before = mapped_bytes();
    // Later pools are likely to get the addresses of earlier ones.
    for round in 1..=3 {
        let mut buffer = Pool::new(256 << 20).unwrap().take(PAGE_BYTES).unwrap();
        buffer.fill(round);
        run_all(&mut *rig.queue, &[Command::Write { offset: 0, from: &[Segment::of(&mut buffer)] }; 2]);
        assert_eq!(rig.model.state().medium[0], round);
        assert!((1..=CHUNK_BYTES).contains(&(mapped_bytes() - before)));
        drop(buffer);
        assert_eq!(mapped_bytes(), before);
    }
}

#[test]
fn memory_that_cannot_be_mapped_fails_only_its_command() {
    let mut rig = Rig::new(&[]);
    for refuses in [true, false] {
        rig.model.state().refuses_mapping = refuses;
        rig.write();
        assert_eq!(rig.result().unwrap().is_err(), refuses);
    }
}

#[test]
fn queues_run_out_with_a_remedy_and_come_back() {
    let device = open_model(&Model::new(|_| {}), 1).unwrap();
    for _ in 0..20 {
        let mut queues: Vec<_> = (0..QUEUES).map(|_| device.queue().unwrap()).collect();
        queues.iter_mut().for_each(|queue| run_all(&mut **queue, &[Command::Flush]));
        assert!(device.queue().err().unwrap().to_string().contains("fewer volumes"));
    }
}

#[test]
fn unusable_namespaces_are_refused_with_a_remedy() {
    let refusal =
        |change: fn(&mut State), namespace| open_model(&Model::new(change), namespace).err().unwrap();
    assert!(refusal(|state| state.metadata_bytes = 8, 1).contains("nvme format"));
    assert!(refusal(|state| state.sector_shift = 13, 1).contains("nvme format"));
    assert!(refusal(|_| {}, 2).contains("check its ID"));
    assert!(refusal(|state| state.has_vanished = true, 1).contains("vanished"));
}
