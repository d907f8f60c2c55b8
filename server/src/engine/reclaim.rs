//! Freeing large values on another thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use picket_store::Garbage;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    freed: AtomicUsize,
}

pub(crate) struct Reclaimer {
    jobs: mpsc::Sender<Job>,
    counts: Arc<Counts>,
}

impl Reclaimer {
    pub(super) fn start() -> Self {
        let (jobs, queue) = mpsc::channel::<Job>();
        // Without the thread, sending fails and each job runs where it was made.
        _ = std::thread::Builder::new()
            .name("reclaim".into())
            .spawn(|| queue.into_iter().for_each(|job| job()));
        Self { jobs, counts: Arc::default() }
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
