//! What every back end must do, how paths are opened, and how caps share a device.

use std::fs;
use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};

use super::*;
use crate::buffer::{PAGE_BYTES, Pool};

pub(super) const SIZE_BYTES: u64 = 8 << 20;
const BACKENDS: [Backend; 2] = [Backend::Uring, Backend::Threads];

/// Runs commands as a reactor would, sleeping in epoll between polls, and gives their results in order.
pub(super) fn run(queue: &mut dyn Queue, commands: &[Command<'_>]) -> Vec<io::Result<()>> {
    let sleeper = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
    if let Some(descriptor) = queue.descriptor() {
        epoll::add(&sleeper, descriptor, epoll::EventData::new_u64(0), epoll::EventFlags::IN).unwrap();
    }
    for (tag, &command) in commands.iter().enumerate() {
        // SAFETY: the callers' memory outlives this function, which waits for every command.
        unsafe { queue.submit(command, tag as u32, Instant::now()) };
    }
    let mut done = Vec::new();
    while done.len() < commands.len() {
        let wait = queue.deadline().map(|due| due.saturating_duration_since(Instant::now()));
        let timeout = Timespec::try_from(wait.unwrap_or(Duration::from_secs(60))).unwrap();
        let mut events = Vec::with_capacity(1);
        let woken = epoll::wait(&sleeper, rustix::buffer::spare_capacity(&mut events), Some(&timeout));
        assert!(wait.is_some() || woken != Ok(0), "nothing woke the sleeper");
        queue.poll(Instant::now(), &mut done);
    }
    assert_eq!(queue.deadline(), None);
    done.sort_by_key(|completion| completion.tag);
    done.into_iter().map(|completion| completion.result).collect()
}

pub(super) fn run_all(queue: &mut dyn Queue, commands: &[Command<'_>]) {
    run(queue, commands).into_iter().for_each(Result::unwrap);
}

/// Writes 1 MiB from scattered pages, and reads it through another queue that is full.
pub(super) fn exercise(device: &dyn Device) {
    assert_eq!(device.size_bytes().unwrap(), SIZE_BYTES);
    let (mut writer, mut reader) = (device.queue().unwrap(), device.queue().unwrap());
    let mut pool = Pool::new(4 << 20).unwrap();
    let mut source = pool.take(SEGMENTS_MAX * PAGE_BYTES).unwrap();
    source.chunks_mut(PAGE_BYTES).rev().enumerate().for_each(|(index, page)| page.fill(index as u8));
    let from: Vec<_> = source.chunks_mut(PAGE_BYTES).rev().map(Segment::of).collect();
    run_all(&mut *writer, &[Command::Write { offset: 0, from: &from }]);
    run_all(&mut *writer, &[Command::Flush]);

    let mut target = pool.take(QUEUE_DEPTH * PAGE_BYTES).unwrap();
    target.fill(0xee);
    let read = |(index, page)| Command::Read { offset: (index * PAGE_BYTES) as u64, into: Segment::of(page) };
    run_all(&mut *reader, &target.chunks_mut(PAGE_BYTES).enumerate().map(read).collect::<Vec<_>>());
    for (index, page) in target.chunks(PAGE_BYTES).enumerate() {
        assert_eq!(page, [u8::try_from(index).unwrap_or(0); PAGE_BYTES], "page {index}");
    }

    let past_the_end = Command::Read { offset: SIZE_BYTES - 4096, into: Segment::of(&mut target[..8192]) };
    assert!(run(&mut *reader, &[past_the_end])[0].is_err(), "a short read must be an error");

    for tag in 0..8 {
        // SAFETY: `source` outlives the drain.
        unsafe { writer.submit(Command::Write { offset: 0, from: &from }, tag, Instant::now()) };
    }
    writer.drain();
    run_all(&mut *writer, &[Command::Discard { offset: 0, bytes: SIZE_BYTES }]);
}

fn caps(max_iops: u64, max_bandwidth: u64) -> Caps {
    Caps { max_iops: NonZeroU64::new(max_iops), max_bandwidth: NonZeroU64::new(max_bandwidth) }
}

#[test]
fn files_keep_what_is_written_and_give_back_what_is_discarded() {
    for backend in BACKENDS {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("disk");
        exercise(&*open_path_with(&path, Some(SIZE_BYTES), true, backend).unwrap().device);
        assert!(fs::metadata(&path).unwrap().blocks() < 64, "{backend:?} punched no hole");
    }
}

#[test]
fn a_sparse_file_is_allocated_ahead_of_writes_in_a_row_and_keeps_its_size() {
    const MIB: u64 = 1 << 20;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let opened = open_path_with(&path, Some(64 * MIB), true, Backend::Uring).unwrap();
    let mut queue = opened.device.queue().unwrap();
    let mut data = Pool::new(MIB as usize).unwrap().take(MIB as usize).unwrap();
    let from = &[Segment::of(&mut data)];
    (0..6).for_each(|mib| run_all(&mut *queue, &[Command::Write { offset: mib * MIB, from }]));
    drop(queue);
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!((metadata.blocks() * 512 / MIB, metadata.len()), (16, 64 * MIB));
}

#[test]
fn an_idle_queue_on_threads_does_not_wake_a_sleeper() {
    let folder = tempfile::tempdir().unwrap();
    let opened =
        open_path_with(&folder.path().join("disk"), Some(SIZE_BYTES), true, Backend::Threads).unwrap();
    let (mut queue, mut done) = (opened.device.queue().unwrap(), Vec::new());
    let mut page = Pool::new(PAGE_BYTES).unwrap().take(PAGE_BYTES).unwrap();
    for tag in 0..100 {
        // SAFETY: the page outlives the command, which is waited for.
        unsafe {
            queue.submit(Command::Read { offset: 0, into: Segment::of(&mut page) }, tag, Instant::now())
        };
        while done.pop().is_none() {
            queue.poll(Instant::now(), &mut done);
        }
        let mut watched = [PollFd::from_borrowed_fd(queue.descriptor().unwrap(), PollFlags::IN)];
        assert_eq!(poll(&mut watched, Some(&Timespec { tv_sec: 0, tv_nsec: 100_000 })), Ok(0));
    }
}

#[test]
fn memory_and_capped_devices_keep_what_is_written() {
    exercise(&*memory(SIZE_BYTES).unwrap());
    exercise(&*capped(memory(SIZE_BYTES).unwrap(), caps(20_000, 200 << 20)));
}

#[test]
#[ignore = "needs root and losetup"]
fn block_devices_work_and_are_exclusive() {
    let losetup = |arguments: &[&str], path: &Path| {
        let output = std::process::Command::new("losetup").args(arguments).arg(path).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    for backend in BACKENDS {
        let backing = tempfile::NamedTempFile::new().unwrap();
        backing.as_file().set_len(SIZE_BYTES).unwrap();
        let name = losetup(&["--find", "--show"], backing.path());
        let path = Path::new(name.trim());
        let too_large = open_path(path, Some(2 * SIZE_BYTES), true);
        let opened = open_path_with(path, None, true, backend);
        let second = open_path(path, None, true);
        // The kernel puts this off until the last close, so a failure below leaves nothing behind.
        losetup(&["--detach"], path);
        assert!(matches!(too_large, Err(OpenError::TooSmall { actual_bytes: SIZE_BYTES, .. })));
        assert!(matches!(second, Err(OpenError::InUse { .. })));
        exercise(&*opened.unwrap().device);
        assert!(backing.as_file().metadata().unwrap().blocks() < 64, "{backend:?} discarded nothing");
    }
}

#[test]
fn a_file_is_created_sparse_then_extended_and_never_shortened() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let open = |size_bytes, create| {
        open_path(&path, size_bytes, create)
            .map(|opened| (opened.created, opened.device.size_bytes().unwrap()))
    };
    assert!(matches!(open(None, true), Err(OpenError::Missing { .. })));
    assert!(matches!(open(Some(1 << 30), false), Err(OpenError::Missing { .. })));
    assert_eq!(open(Some(1 << 30), true).unwrap(), (true, 1 << 30));
    assert_eq!(open(Some(1 << 20), true).unwrap(), (false, 1 << 30));
    assert_eq!(open(Some(2 << 30), false).unwrap(), (false, 1 << 30));
    assert_eq!(open(Some(2 << 30), true).unwrap(), (false, 2 << 30));
    let metadata = fs::metadata(&path).unwrap();
    assert!(metadata.blocks() < 64);
    assert_eq!(metadata.mode() & 0o077, 0);
}

#[test]
fn bad_paths_are_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    for (path, remedy) in
        [(folder.path().into(), "correct its"), (folder.path().join("a/b"), "create its folder")]
    {
        let message = open_path(&path, Some(SIZE_BYTES), true).err().unwrap().to_string();
        assert!(message.contains(path.to_str().unwrap()) && message.contains(remedy), "{message}");
    }
}

#[test]
fn the_lock_lasts_as_long_as_any_queue() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let queue = open_path(&path, Some(SIZE_BYTES), true).unwrap().device.queue().unwrap();
    let Err(OpenError::InUse { holder, .. }) = open_path(&path, Some(2 * SIZE_BYTES), true) else {
        panic!("the device was opened twice")
    };
    assert!(holder.is_none_or(|pid| pid == std::process::id()));
    assert_eq!(fs::metadata(&path).unwrap().len(), SIZE_BYTES);
    drop(queue);
    open_path(&path, None, false).unwrap();
}

/// For `duration_us` of simulated time, each queue is polled at its period and fed reads of its size until
/// it is throttled. Gives the commands that each completed.
fn saturate(device: &Arc<dyn Device>, start: Instant, duration_us: u64, loads: &[(u64, usize)]) -> Vec<u32> {
    let mut buffer = Pool::new(1 << 20).unwrap().take(1 << 20).unwrap();
    let mut queues: Vec<_> = loads.iter().map(|_| (device.queue().unwrap(), 0, 0)).collect();
    let mut done = Vec::new();
    for time_us in (0..=duration_us).step_by(100) {
        let now = start + Duration::from_micros(time_us);
        for ((queue, submitted, completed), &(period_us, bytes)) in queues.iter_mut().zip(loads) {
            if time_us % period_us != 0 {
                continue;
            }
            queue.poll(now, &mut done);
            while !queue.is_throttled() {
                let command = Command::Read { offset: 0, into: Segment::of(&mut buffer[..bytes]) };
                // SAFETY: `buffer` outlives the queues, and a memory device reads one command at a time.
                unsafe { queue.submit(command, *submitted, now) };
                *submitted += 1;
                queue.poll(now, &mut done);
            }
            assert!(queue.deadline().unwrap() > now);
            for completion in done.drain(..) {
                assert_eq!(completion.tag, *completed, "commands start in order");
                *completed += 1;
            }
        }
    }
    queues.into_iter().map(|(_, _, completed)| completed).collect()
}

#[test]
fn caps_are_exact_and_fair_however_queues_are_polled() {
    for (caps, loads, expected) in [
        (caps(5000, 0), vec![(100, 4096)], vec![5000]),
        (caps(5000, 0), vec![(20_000, 4096)], vec![5000]),
        (caps(300, 0), vec![(1000, 4096)], vec![300]),
        (caps(5000, 1000 << 16), vec![(100, 1 << 16)], vec![1000]),
        (caps(500, 1000 << 16), vec![(100, 1 << 16)], vec![500]),
        (caps(20_000, 0), vec![(100, 4096), (1000, 4096)], vec![10_000, 10_000]),
        (caps(0, 2000 << 16), vec![(100, 4096), (100, 1 << 16)], vec![16_000, 1000]),
    ] {
        let counts = saturate(&capped(memory(SIZE_BYTES).unwrap(), caps), Instant::now(), 1_000_000, &loads);
        for (count, expected) in counts.iter().zip(expected) {
            assert!(count.abs_diff(expected) <= expected / 100, "{caps:?} with {loads:?} gave {counts:?}");
        }
    }
}

#[test]
fn an_idle_capped_device_saves_up_only_a_few_milliseconds() {
    let (device, start) = (capped(memory(SIZE_BYTES).unwrap(), caps(10_000, 0)), Instant::now());
    saturate(&device, start, 10_000, &[(100, 4096)]);
    assert_eq!(saturate(&device, start + Duration::from_secs(5), 0, &[(100, 4096)]), [40]);
}

#[test]
fn a_files_lock_has_the_scope_of_that_file_and_is_free_as_soon_as_its_last_user_has_gone() {
    let folder = tempfile::tempdir().unwrap();
    let [path, link, other] = ["a", "link", "b"].map(|name| folder.path().join(name));
    assert_eq!(Fence::of_path(&path).kind, FenceKind::None);
    let fence = open_path(&path, Some(SIZE_BYTES), true).unwrap().device.fence();
    fs::hard_link(&path, &link).and_then(|()| fs::write(&other, "")).unwrap();
    assert_eq!((fence.kind, &fence), (FenceKind::Lock, &Fence::of_path(&link)));
    assert_ne!(fence.scope, Fence::of_path(&other).scope);
    for _ in 0..20 {
        let mut queue = try_open_path(&path, None, false).unwrap().device.queue().unwrap();
        run_all(&mut *queue, &[Command::Flush]);
        assert!(try_open_path(&link, None, false).is_err_and(|error| error.is_in_use()));
    }
}
