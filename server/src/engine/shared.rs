//! The lock around the engine, and the way in while a script holds it for too long.
//!
//! A script runs under the lock like any command. Once it is *busy*, its thread gives the runtime's
//! other tasks to another thread, and runs their errands between instructions. That is how clients
//! get `BUSY` and can send `SCRIPT KILL`. Whatever is no errand waits for the script to end.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};
use tokio::task::block_in_place;

use super::Engine;
use crate::config::{Config, Source};
use crate::dispatch::Names;

/// How often a thread that waits for the lock looks whether a script has become busy.
const PATIENCE: Duration = Duration::from_millis(10);

type Errand = Box<dyn FnOnce(&mut Engine) + Send>;

struct Lock {
    engine: Mutex<Engine>,
    /// Present while a script is busy.
    errands: Mutex<Option<Vec<Errand>>>,
    script_ended: Notify,
}

/// The engine, as tasks and threads hold it. With one I/O thread the lock is all but uncontended.
#[derive(Clone)]
pub(crate) struct Shared(Arc<Lock>);

pub(super) struct WeakShared(Weak<Lock>);

impl WeakShared {
    pub(super) fn upgrade(&self) -> Shared {
        Shared(self.0.upgrade().expect("whoever holds the lock holds a handle"))
    }
}

impl Shared {
    pub(crate) fn new(config: Config, source: Source, names: Names) -> Self {
        Self(Arc::new_cyclic(|lock| Lock {
            engine: Mutex::new(Engine::new(config, source, names, WeakShared(lock.clone()))),
            errands: Mutex::default(),
            script_ended: Notify::new(),
        }))
    }

    /// Enters the engine, with its clock brought up to date.
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, Engine> {
        self.lock_unless_busy().unwrap_or_else(|| entered(block_in_place(|| self.0.engine.lock())))
    }

    #[inline]
    pub(crate) fn lock_unless_busy(&self) -> Option<MutexGuard<'_, Engine>> {
        let mut engine = self.0.engine.try_lock();
        while engine.is_none() && !self.is_busy() {
            engine = self.0.engine.try_lock_for(PATIENCE);
        }
        engine.map(entered)
    }

    fn is_busy(&self) -> bool {
        self.0.errands.lock().is_some()
    }

    /// Runs `errand` now or, during a busy script, soon. It must neither read nor change data.
    pub(crate) fn send(&self, errand: impl FnOnce(&mut Engine) + Send + 'static) {
        loop {
            if let Some(mut engine) = self.lock_unless_busy() {
                return errand(&mut engine);
            }
            if let Some(errands) = &mut *self.0.errands.lock() {
                return errands.push(Box::new(errand));
            }
        }
    }

    /// Like `send`, for an errand with a result.
    pub(crate) async fn visit<R: Send + 'static>(
        &self,
        errand: impl FnOnce(&mut Engine) -> R + Send + 'static,
    ) -> R {
        let (sender, result) = oneshot::channel();
        self.send(|engine| _ = sender.send(errand(engine)));
        result.await.expect("every errand is run")
    }

    /// Waits for a busy script to end, without holding a thread.
    pub(crate) async fn outwait_script(&self) {
        let ended = self.0.script_ended.notified();
        if self.is_busy() {
            ended.await;
        }
    }
}

#[inline]
fn entered(mut engine: MutexGuard<'_, Engine>) -> MutexGuard<'_, Engine> {
    engine.clock.lap();
    engine.clock.advance();
    engine
}

impl Engine {
    /// Called by a script as it becomes busy.
    pub(crate) fn invite_errands(&self) {
        *self.shared().0.errands.lock() = Some(Vec::new());
    }

    /// Has another thread run this one's tasks. A busy script must do so again now and then: if
    /// that thread is passing them on in turn at this moment, they come back here.
    pub(crate) fn hand_over_tasks() {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            // Once a new task has run, another thread has taken over the others.
            _ = block_in_place(|| runtime.block_on(tokio::spawn(async {})));
        }
    }

    pub(crate) fn run_errands(&mut self) {
        let errands = self.shared().0.errands.lock().as_mut().map(std::mem::take);
        errands.into_iter().flatten().for_each(|errand| errand(self));
    }

    /// Called by a busy script as it ends.
    pub(crate) fn dismiss_errands(&mut self) {
        let Shared(lock) = self.shared();
        let errands = lock.errands.lock().take();
        errands.into_iter().flatten().for_each(|errand| errand(self));
        lock.script_ended.notify_waiters();
    }
}
