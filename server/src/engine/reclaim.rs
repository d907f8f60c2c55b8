//! Freeing large values on another thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak, mpsc};

use picket_store::Garbage;

use crate::net::Line;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    freed: AtomicUsize,
}

pub(crate) struct Reclaimer {
    jobs: mpsc::Sender<Job>,
    counts: Arc<Counts>,
    /// Connections of replicas that are gone, whose buffers are freed on their next turn.
    closing: Vec<Weak<Line>>,
}

impl Reclaimer {
    pub(super) fn start() -> Self {
        let (jobs, queue) = mpsc::channel::<Job>();
        // Without the thread, sending fails and each job runs where it was made.
        _ = std::thread::Builder::new()
            .name("reclaim".into())
            .spawn(|| queue.into_iter().for_each(|job| job()));
        Self { jobs, counts: Arc::default(), closing: Vec::new() }
    }

    #[inline]
    pub(crate) fn take(&self, garbage: Vec<Garbage>) {
        for garbage in garbage {
            let (keys, counts) = (garbage.keys, self.counts.clone());
            counts.pending.fetch_add(keys, Ordering::Relaxed);
            let free = move || {
                drop(garbage);
                counts.freed.fetch_add(keys, Ordering::Relaxed);
                counts.pending.fetch_sub(keys, Ordering::Relaxed);
            };
            if let Err(mpsc::SendError(free)) = self.jobs.send(Box::new(free)) {
                free();
            }
        }
    }

    /// Runs `job` once all that was taken so far is free, and says whether it will.
    pub(crate) fn afterwards(&self, job: impl FnOnce() + Send + 'static) -> bool {
        self.jobs.send(Box::new(job)).is_ok()
    }

    pub(crate) fn await_closing(&mut self, line: &Arc<Line>) {
        self.closing.retain(|line| line.strong_count() > 0);
        self.closing.push(Arc::downgrade(line));
    }

    /// The bytes that closing connections are about to free.
    pub(super) fn held_by_closing(&self) -> usize {
        self.closing.iter().filter_map(Weak::upgrade).map(|line| line.allocated()).sum()
    }

    /// How many keys' values wait to be freed.
    pub(crate) fn pending(&self) -> usize {
        self.counts.pending.load(Ordering::Relaxed)
    }

    pub(crate) fn freed(&self) -> usize {
        self.counts.freed.load(Ordering::Relaxed)
    }

    pub(crate) fn reset_count(&self) {
        self.counts.freed.store(0, Ordering::Relaxed);
    }
}
