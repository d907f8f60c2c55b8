//! The input and output of a connection, in buffers that it borrows from its thread.

use std::cell::RefCell;
use std::collections::VecDeque;

use picket_resp::{Reply, Requests};

use crate::engine::Stamp;

/// A reply buffer larger than this is freed once it is sent.
const KEPT_REPLY_BUFFER: usize = 64 * 1024;

/// The most bytes of unused buffers that a thread keeps.
const MAX_SPARE: usize = 512 * 1024;

thread_local! {
    static SPARES: RefCell<Spares> = RefCell::default();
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

    pub(super) fn discard_sent(&mut self) {
        if self.sent > 0 && self.sent >= self.unsent() {
            self.holds.iter_mut().for_each(|(from, _)| *from -= self.sent);
            let buffer = self.reply.buffer();
            buffer.drain(..std::mem::take(&mut self.sent));
            if buffer.is_empty() && buffer.capacity() > KEPT_REPLY_BUFFER {
                *buffer = Vec::new();
            }
        }
    }

    /// Whether it holds nothing that belongs to its connection.
    fn is_empty(&self) -> bool {
        self.received == 0
            && self.reply.is_empty()
            && self.holds.is_empty()
            && self.requests.pending().is_empty()
    }

    fn size(&mut self) -> usize {
        self.requests.memory_usage() + self.reply.buffer().capacity()
    }
}

/// A connection's claim to buffers, which it has only while something is in them.
///
/// So an idle connection takes next to no memory, and a busy thread works in one set of buffers,
/// which stays in the processor's cache.
#[derive(Default)]
pub(super) struct Lease(Option<Box<Buffers>>);

impl Lease {
    #[inline]
    pub(super) fn get(&mut self) -> &mut Buffers {
        self.0.get_or_insert_with(|| SPARES.with_borrow_mut(Spares::take))
    }

    /// Gives the buffers back, unless they are in use.
    #[inline]
    pub(super) fn end_if_empty(&mut self) {
        if let Some(buffers) = self.0.take_if(|buffers| buffers.is_empty()) {
            SPARES.with_borrow_mut(|spares| spares.keep(buffers));
        }
    }
}

#[derive(Default)]
struct Spares {
    /// Each with its size. The last was used last.
    stack: Vec<(Box<Buffers>, usize)>,
    size: usize,
}

impl Spares {
    fn take(&mut self) -> Box<Buffers> {
        let (buffers, size) = self.stack.pop().unwrap_or_default();
        self.size -= size;
        buffers
    }

    fn keep(&mut self, mut buffers: Box<Buffers>) {
        buffers.requests.discard_popped();
        let size = buffers.size();
        if self.size + size <= MAX_SPARE {
            self.size += size;
            self.stack.push((buffers, size));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_pass_to_another_connection_only_when_empty() {
        let [mut first, mut second] = [Lease::default(), Lease::default()];
        first.get().requests.read_buffer().extend_from_slice(b"*1\r\n$4\r\nPI");
        first.end_if_empty();
        second.get().reply.ok();
        second.end_if_empty();
        assert!(second.get().requests.pending().is_empty() && first.get().reply.is_empty());
        assert_eq!(second.get().sendable(), b"+OK\r\n");

        let used = std::ptr::from_mut(second.get());
        second.get().mark_sent(5);
        second.get().discard_sent();
        second.end_if_empty();
        assert_eq!(std::ptr::from_mut(Lease::default().get()), used);
    }

    #[test]
    fn a_thread_keeps_only_so_much() {
        let mut leases: Vec<_> = (0..1000).map(|_| Lease::default()).collect();
        leases.iter_mut().for_each(|lease| lease.get().reply.buffer().reserve(10_000));
        leases.iter_mut().for_each(Lease::end_if_empty);
        assert_eq!(SPARES.with_borrow(|spares| spares.stack.len()), MAX_SPARE / 10_000);
    }
}
