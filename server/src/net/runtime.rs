//! The threads of `io-threads`.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use tokio::runtime::{Builder, Runtime};

thread_local! {
    /// No connection has had input on this thread since it woke.
    static HAS_JUST_WOKEN: Cell<bool> = const { Cell::new(false) };
}

/// Even one thread is a pool, so that another can take its place when a script is busy.
pub(crate) fn runtime(threads: usize) -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("io")
        .thread_stack_size(2 * picket_lua::STACK_NEEDED)
        .on_thread_unpark(|| HAS_JUST_WOKEN.set(true))
        .enable_all()
        .build()
}

/// Serves connections in the order in which their input came, as Redis does. A thread that wakes
/// starts with the latest, so that one goes to the back of the queue.
pub(super) async fn keep_order() {
    poll_fn(|cx| {
        if HAS_JUST_WOKEN.take() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
    .await;
}
