//! The lock around the engine, and the way in while a script holds it for too long.
//!
//! A script runs under the lock like any command. Once it is *busy*, its thread gives the runtime's
//! other tasks to another thread, and runs their callbacks between instructions. That is how clients
//! get `BUSY` and can send `SCRIPT KILL`. Only queued callbacks run; other work waits for the lock.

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

type Callback = Box<dyn FnOnce(&mut Engine) + Send>;

struct Lock {
    engine: Mutex<Engine>,
    /// Present while a script is busy.
    callbacks: Mutex<Option<Vec<Callback>>>,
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
            callbacks: Mutex::default(),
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
        self.0.callbacks.lock().is_some()
    }

    /// Runs `callback` now or, during a busy script, soon. It must neither read nor change data.
    pub(crate) fn send(&self, callback: impl FnOnce(&mut Engine) + Send + 'static) {
        loop {
            if let Some(mut engine) = self.lock_unless_busy() {
                return callback(&mut engine);
            }
            if let Some(callbacks) = &mut *self.0.callbacks.lock() {
                return callbacks.push(Box::new(callback));
            }
        }
    }

    /// Like `send`, for a callback with a result.
    pub(crate) async fn visit<R: Send + 'static>(
        &self,
        callback: impl FnOnce(&mut Engine) -> R + Send + 'static,
    ) -> R {
        let (sender, result) = oneshot::channel();
        self.send(|engine| _ = sender.send(callback(engine)));
        result.await.expect("every callback is run")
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
    pub(crate) fn invite_callbacks(&self) {
        *self.shared().0.callbacks.lock() = Some(Vec::new());
    }

    /// Has another thread run this one's tasks. A busy script must do so again now and then: if
    /// that thread is passing them on in turn at this moment, they come back here.
    pub(crate) fn hand_over_tasks() {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            // Once a new task has run, another thread has taken over the others.
            _ = block_in_place(|| runtime.block_on(tokio::spawn(async {})));
        }
    }

    pub(crate) fn run_callbacks(&mut self) {
        let callbacks = self.shared().0.callbacks.lock().as_mut().map(std::mem::take);
        callbacks.into_iter().flatten().for_each(|callback| callback(self));
    }

    /// Called by a busy script as it ends.
    pub(crate) fn dismiss_callbacks(&mut self) {
        let Shared(lock) = self.shared();
        let callbacks = lock.callbacks.lock().take();
        callbacks.into_iter().flatten().for_each(|callback| callback(self));
        lock.script_ended.notify_waiters();
    }
}
