//! Streams, written and read. Of their three forms we write the second, which Redis 7.0 reads.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use super::input::{Input, Result};
use super::output::Output;
use super::read_collections::Reader;
use super::{Problem, tag};
use crate::stream::{Group, Node, StreamHistory};
use crate::{Stream, StreamId, UnixMillis};

const DAMAGED: Problem = Problem::Damaged("a stream");
/// Stands for a count of entries read that is not known.
const UNKNOWN: u64 = u64::MAX;

impl<W: Write> Output<W> {
    fn id(&mut self, id: StreamId) {
        self.length(id.millis);
        self.length(id.sequence);
    }

    pub(super) fn stream(&mut self, stream: &Stream) -> io::Result<()> {
        self.count(stream.node_count());
        for node in stream.nodes() {
            self.string(&node.base.as_number().to_be_bytes())?;
            self.string(&node.to_rdb())?;
        }
        let history = stream.history();
        self.count(stream.len());
        [history.last_id, stream.first_id(), history.max_deleted]
            .into_iter()
            .for_each(|id| self.id(id));
        self.length(history.added);
        self.count(stream.groups().len());
        stream.groups().try_for_each(|(name, group)| self.group(name, group))
    }

    fn group(&mut self, name: &[u8], group: &Group) -> io::Result<()> {
        self.string(name)?;
        self.id(group.last_delivered);
        self.length(group.entries_read.unwrap_or(UNKNOWN));
        self.count(group.pending().len());
        for (id, delivery) in group.pending() {
            self.bytes(&id.as_number().to_be_bytes())?;
            self.fixed(&delivery.at.0.to_le_bytes());
            self.length(delivery.count);
        }
        self.count(group.consumers().len());
        for (name, consumer) in group.consumers() {
            self.string(name)?;
            self.fixed(&consumer.seen.0.to_le_bytes());
            self.count(consumer.pending().len());
            consumer
                .pending()
                .iter()
                .try_for_each(|id| self.bytes(&id.as_number().to_be_bytes()))?;
        }
        Ok(())
    }
}

impl<R: Read> Input<R> {
    fn id(&mut self) -> Result<StreamId> {
        Ok(StreamId { millis: self.length()?, sequence: self.length()? })
    }

    fn raw_id(&mut self) -> Result<StreamId> {
        Ok(StreamId::from_number(u128::from_be_bytes(self.fixed()?)))
    }

    fn time(&mut self) -> Result<UnixMillis> {
        Ok(UnixMillis(i64::from_le_bytes(self.fixed()?)))
    }

    fn group(&mut self, tag: u8, stream: &Stream) -> Result<Group> {
        let last_delivered = self.id()?;
        let entries_read = if tag == tag::STREAM {
            stream.count_up_to(last_delivered)
        } else {
            Some(self.length()?).filter(|&count| count != UNKNOWN)
        };
        let (mut group, mut unowned) = (Group::new(last_delivered, entries_read), BTreeMap::new());
        for _ in 0..self.length()? {
            unowned.insert(self.raw_id()?, (self.time()?, self.length()?));
        }
        for _ in 0..self.length()? {
            let (name, seen) = (self.string()?, self.time()?);
            let active = if tag == tag::STREAM_3 { self.time()? } else { seen };
            let consumer = group
                .add_consumer(&name, seen)
                .then(|| group.consumer_mut(&name))
                .flatten()
                .ok_or(DAMAGED)?;
            consumer.active = (active.0 >= 0).then_some(active);
            for _ in 0..self.length()? {
                let id = self.raw_id()?;
                let (at, count) = unowned.remove(&id).ok_or(DAMAGED)?;
                group.assign(id, &name, at, count);
            }
        }
        if unowned.is_empty() { Ok(group) } else { Err(DAMAGED) }
    }
}

impl<R: Read> Reader<'_, R> {
    pub(super) fn stream(&mut self, tag: u8) -> Result<Stream> {
        let mut stream = Stream::default();
        for _ in 0..self.input.length()? {
            let base = <[u8; 16]>::try_from(self.input.string()?).map_err(|_| DAMAGED)?;
            let base = StreamId::from_number(u128::from_be_bytes(base));
            let node = Node::from_rdb(base, self.listpack()?, stream.history().last_id);
            stream.append(node.ok_or(DAMAGED)?);
        }
        let (len, last_id) = (self.input.length()?, self.input.id()?);
        if len != stream.len() as u64 || last_id < stream.history().last_id {
            return Err(DAMAGED);
        }
        let mut history = StreamHistory { last_id, ..stream.history() };
        if tag != tag::STREAM {
            let _first_id = self.input.id()?;
            (history.max_deleted, history.added) = (self.input.id()?, self.input.length()?);
        }
        stream.set_history(history);
        for _ in 0..self.input.length()? {
            let (name, group) = (self.input.string()?, self.input.group(tag, &stream)?);
            stream.add_group(&name, group).then_some(()).ok_or(DAMAGED)?;
        }
        Ok(stream)
    }
}
