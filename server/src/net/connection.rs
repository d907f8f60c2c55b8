//! One connection's task: read, take a turn in the engine, write.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use atomic_waker::AtomicWaker;
use picket_daemon::net::Stream;
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::buffers::Lease;
use super::runtime::keep_order;
use crate::client::{ClientId, Socket};
use crate::engine::{Engine, Next, Shared, Turn};

/// A connection that has read this much lets the others go first before it reads more.
const LARGE_READ: usize = 8 * 1024;

/// What the engine and a connection share outside of turns.
#[derive(Default)]
pub(crate) struct Line {
    is_rung: AtomicBool,
    waker: AtomicWaker,
    unsent: AtomicUsize,
    allocated: AtomicUsize,
}

impl Line {
    /// Asks the connection to take a turn.
    #[inline]
    pub(crate) fn ring(&self) {
        if !self.is_rung.swap(true, Ordering::AcqRel) {
            self.waker.wake();
        }
    }

    /// The output that the connection holds and the socket has not taken.
    #[inline]
    pub(crate) fn unsent(&self) -> usize {
        self.unsent.load(Ordering::Relaxed)
    }

    /// The size of the buffer that holds that output.
    pub(crate) fn allocated(&self) -> usize {
        self.allocated.load(Ordering::Relaxed)
    }

    fn poll_rung(&self, cx: &mut Context<'_>) -> bool {
        self.waker.register(cx.waker());
        self.is_rung.load(Ordering::Acquire)
    }
}

enum Woken {
    /// There is input, or the turn asked to be followed by another.
    Ready,
    Rung,
    Closed,
}

pub(crate) struct Connection {
    stream: Stream,
    line: Arc<Line>,
    has_input_ended: bool,
    must_give_way: bool,
    buffers: Lease,
}

/// Removes the client however its task ends, an abort included.
struct Registration<'a>(&'a Shared, ClientId);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let id = self.1;
        self.0.send(move |engine| engine.remove_client(id));
    }
}

impl Connection {
    pub(crate) fn new(stream: Stream) -> io::Result<(Self, Socket)> {
        let (line, (remote, local)) = (Arc::<Line>::default(), stream.endpoints()?);
        let descriptor = stream.as_fd().as_raw_fd();
        let socket = Socket { line: line.clone(), remote, local, descriptor };
        let buffers = Lease::default();
        Ok((Self { stream, line, has_input_ended: false, must_give_way: false, buffers }, socket))
    }

    /// Adds input that was read before the stream became this connection.
    pub(crate) fn resume_input(&mut self, input: &[u8]) {
        self.buffers.get().requests.read_buffer().extend_from_slice(input);
    }

    pub(super) fn into_stream(self) -> Stream {
        self.stream
    }

    /// Serves the client until either end closes.
    pub(crate) async fn run(mut self, engine: &Shared, id: ClientId) {
        let _registration = Registration(engine, id);
        loop {
            self.line.is_rung.store(false, Ordering::Release);
            let turn =
                engine.lock_unless_busy().map(|mut engine| engine.serve(id, self.buffers.get()));
            let turn = match turn {
                Some(turn) => turn,
                None => match Box::pin(self.visit_busy(engine, id)).await {
                    Some(turn) => turn,
                    None => continue,
                },
            };
            if turn.next == Next::Drop {
                return;
            }
            let io = poll_fn(|cx| self.poll_io(cx, &turn));
            let woken = match turn.wake_at {
                None => io.await,
                // Boxed, so that the timer adds nothing to the size of every connection's task.
                Some(at) => Box::pin(tokio::time::timeout_at(at.into(), io))
                    .await
                    .unwrap_or(Ok(Woken::Ready)),
            };
            match woken {
                Ok(Woken::Ready) if turn.next == Next::Wait => keep_order().await,
                // Letting the other connections go first gathers their writes into one message.
                Ok(Woken::Ready | Woken::Rung) => tokio::task::yield_now().await,
                Ok(Woken::Closed) => return,
                Err(error) => return tracing::debug!("Error on client connection: {error}"),
            }
            // Parsing here keeps it out of the engine. An error is met again, and answered, there.
            _ = self.buffers.get().requests.parse(turn.limits);
        }
    }

    /// Takes a turn in the middle of a busy script or, if this client may not, waits for its end.
    async fn visit_busy(&mut self, engine: &Shared, id: ClientId) -> Option<Turn> {
        let mut buffers = std::mem::take(&mut self.buffers);
        let turn;
        let callback = move |engine: &mut Engine| {
            (engine.may_interrupt(id).then(|| engine.serve(id, buffers.get())), buffers)
        };
        (turn, self.buffers) = engine.visit(callback).await;
        if turn.is_none() {
            engine.outwait_script().await;
        }
        turn
    }

    fn poll_io(&mut self, cx: &mut Context<'_>, turn: &Turn) -> Poll<io::Result<Woken>> {
        let is_written = self.poll_flush(cx)?.is_ready();
        let buffers = self.buffers.get();
        buffers.discard_sent();
        let unsent = buffers.unsent();
        let is_flushed = is_written && unsent == 0;
        let allocated = if unsent > 0 { buffers.reply.buffer().capacity() } else { 0 };
        self.line.unsent.store(unsent, Ordering::Relaxed);
        self.line.allocated.store(allocated, Ordering::Relaxed);
        match turn.next {
            Next::Again => return Poll::Ready(Ok(Woken::Ready)),
            Next::Refill if is_flushed => return Poll::Ready(Ok(Woken::Ready)),
            Next::Close if is_flushed => return Poll::Ready(Ok(Woken::Closed)),
            _ => {}
        }
        if std::mem::take(&mut self.must_give_way) {
            self.buffers.end_if_empty();
            // The first poll of a yield is always pending, and has the task woken after the others.
            _ = pin!(tokio::task::yield_now()).poll(cx);
            return Poll::Pending;
        }
        // Input comes before wake-ups, or a stream of messages could starve it.
        if turn.next != Next::Close
            && !self.has_input_ended
            && let Poll::Ready(count) =
                pin!(self.stream.read_buf(buffers.requests.read_buffer())).poll(cx)?
        {
            buffers.received += count;
            self.has_input_ended = count == 0;
            // After a short read, a plain socket is not read again until the others have been polled.
            let may_have_more = matches!(self.stream, Stream::Tls(_)) || buffers.requests.is_full();
            self.must_give_way = count >= LARGE_READ && may_have_more;
            if count > 0 {
                return Poll::Ready(Ok(Woken::Ready));
            }
        }
        // A client that has finished sending still gets the replies that it is owed.
        if self.has_input_ended && is_flushed {
            return Poll::Ready(Ok(Woken::Closed));
        }
        self.buffers.end_if_empty();
        if self.line.poll_rung(cx) { Poll::Ready(Ok(Woken::Rung)) } else { Poll::Pending }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let buffers = self.buffers.get();
        while !buffers.sendable().is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, buffers.sendable()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => buffers.mark_sent(count),
            }
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }
}
