//! One connection's task: read, take a turn in the engine, write.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use atomic_waker::AtomicWaker;
use picket_daemon::net::Stream;
use picket_resp::{Reply, Requests};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::runtime::keep_order;
use crate::client::{ClientId, Socket};
use crate::engine::{Engine, Next, Shared, Stamp, Turn};

/// An idle connection keeps a reply buffer of at most this size.
const KEPT_REPLY_BUFFER: usize = 64 * 1024;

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

/// What a connection brings to its turn.
#[derive(Default)]
pub(crate) struct Buffers {
    pub(crate) requests: Requests,
    pub(crate) reply: Reply,
    /// How much of `reply` is already written.
    sent: usize,
    /// The bytes read since the last turn.
    pub(crate) received: usize,
    /// Keys would be evicted to make room for `reply`, so it is freed once it is sent.
    pub(crate) is_memory_short: bool,
    /// Places in `reply` from which nothing is sent until a stamp passes the gate.
    holds: VecDeque<(usize, Stamp)>,
}

impl Buffers {
    #[inline]
    pub(crate) fn unsent(&self) -> usize {
        self.reply.len() - self.sent
    }

    pub(crate) fn hold(&mut self, from: usize, stamp: Stamp) {
        if self.holds.back().is_none_or(|(_, last)| *last != stamp) {
            self.holds.push_back((from, stamp));
        }
    }

    #[inline]
    pub(crate) fn first_hold(&self) -> Option<Stamp> {
        self.holds.front().map(|(_, stamp)| *stamp)
    }

    pub(crate) fn release(&mut self) {
        self.holds.pop_front();
    }

    /// The output that may be sent now.
    pub(crate) fn sendable(&self) -> &[u8] {
        &self.reply.as_bytes()
            [self.sent..self.holds.front().map_or(self.reply.len(), |(from, _)| *from)]
    }

    pub(crate) fn mark_sent(&mut self, count: usize) {
        self.sent += count;
    }

    fn discard_sent(&mut self) {
        if self.sent > 0 && self.sent >= self.unsent() {
            self.holds.iter_mut().for_each(|(from, _)| *from -= self.sent);
            let buffer = self.reply.buffer();
            buffer.drain(..std::mem::take(&mut self.sent));
            if buffer.is_empty() && (self.is_memory_short || buffer.capacity() > KEPT_REPLY_BUFFER)
            {
                *buffer = Vec::new();
            }
        }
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
    pub(crate) buffers: Buffers,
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
        Ok((Self { stream, line, has_input_ended: false, buffers: Buffers::default() }, socket))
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
                engine.lock_unless_busy().map(|mut engine| engine.serve(id, &mut self.buffers));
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
            _ = self.buffers.requests.parse(turn.limits);
        }
    }

    /// Takes a turn in the middle of a busy script or, if this client may not, waits for its end.
    async fn visit_busy(&mut self, engine: &Shared, id: ClientId) -> Option<Turn> {
        let mut buffers = std::mem::take(&mut self.buffers);
        let turn;
        let errand = move |engine: &mut Engine| {
            (engine.may_interrupt(id).then(|| engine.serve(id, &mut buffers)), buffers)
        };
        (turn, self.buffers) = engine.visit(errand).await;
        if turn.is_none() {
            engine.outwait_script().await;
        }
        turn
    }

    fn poll_io(&mut self, cx: &mut Context<'_>, turn: &Turn) -> Poll<io::Result<Woken>> {
        let is_flushed = self.poll_flush(cx)?.is_ready() && self.buffers.unsent() == 0;
        self.buffers.discard_sent();
        self.line.unsent.store(self.buffers.unsent(), Ordering::Relaxed);
        self.line.allocated.store(self.buffers.reply.buffer().capacity(), Ordering::Relaxed);
        match turn.next {
            Next::Again => return Poll::Ready(Ok(Woken::Ready)),
            Next::Refill if is_flushed => return Poll::Ready(Ok(Woken::Ready)),
            Next::Close if is_flushed => return Poll::Ready(Ok(Woken::Closed)),
            _ => {}
        }
        // Input comes before the bell, or a stream of messages could starve it.
        if turn.next != Next::Close
            && !self.has_input_ended
            && let Poll::Ready(count) =
                pin!(self.stream.read_buf(self.buffers.requests.read_buffer())).poll(cx)?
        {
            self.buffers.received += count;
            self.has_input_ended = count == 0;
            if count > 0 {
                return Poll::Ready(Ok(Woken::Ready));
            }
        }
        // A client that has finished sending still gets the replies that it is owed.
        if self.has_input_ended && is_flushed {
            return Poll::Ready(Ok(Woken::Closed));
        }
        if self.line.poll_rung(cx) { Poll::Ready(Ok(Woken::Rung)) } else { Poll::Pending }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let buffers = &mut self.buffers;
        while !buffers.sendable().is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, buffers.sendable()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => buffers.mark_sent(count),
            }
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }
}
