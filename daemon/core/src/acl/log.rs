//! `ACL LOG`: the latest denials.

use std::collections::VecDeque;

use picket_resp::Reply;

/// A denial like one of the latest few, and within this many milliseconds of it, only counts.
const GROUPING_WINDOW: u64 = 60_000;
const GROUPING_DEPTH: usize = 10;
/// Anyone can fail to log in under any name, so what is kept of a name, key or channel is limited.
const MAX_TEXT: usize = 1_024;

/// Where a denied command was running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "self-explanatory")]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

/// How many denials of each kind there have been, for `INFO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "self-explanatory")]
pub struct Denials {
    pub logins: u64,
    pub commands: u64,
    pub keys: u64,
    pub channels: u64,
}

#[derive(Debug, PartialEq, Eq)]
struct Subject {
    reason: &'static str,
    context: Context,
    object: Vec<u8>,
    user: Vec<u8>,
}

#[derive(Debug)]
struct Entry {
    id: u64,
    subject: Subject,
    count: u64,
    client: String,
    created: u64,
    updated: u64,
}

#[derive(Debug)]
pub(super) struct Log {
    /// Newest first.
    entries: VecDeque<Entry>,
    pub(super) max_len: usize,
    next_id: u64,
}

impl Log {
    pub(super) fn new() -> Self {
        Self { entries: VecDeque::new(), max_len: 128, next_id: 0 }
    }

    pub(super) fn record(
        &mut self,
        reason: &'static str,
        context: Context,
        object: &[u8],
        user: &[u8],
        client: String,
        now: u64,
    ) {
        let kept = |text: &[u8]| text[..text.len().min(MAX_TEXT)].to_vec();
        let subject = Subject { reason, context, object: kept(object), user: kept(user) };
        let is_alike = |entry: &Entry| {
            entry.subject == subject && now.abs_diff(entry.updated) <= GROUPING_WINDOW
        };
        let earlier = self
            .entries
            .iter()
            .take(GROUPING_DEPTH)
            .position(is_alike)
            .and_then(|at| self.entries.remove(at));
        self.entries.push_front(match earlier {
            Some(entry) => Entry { count: entry.count + 1, client, updated: now, ..entry },
            None => {
                self.next_id += 1;
                Entry {
                    id: self.next_id - 1,
                    subject,
                    count: 1,
                    client,
                    created: now,
                    updated: now,
                }
            }
        });
        self.entries.truncate(self.max_len);
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(super) fn write(&self, count: usize, now: u64, out: &mut Reply) {
        out.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            out.map(10);
            out.field("count").int(entry.count);
            out.field("reason").bulk(entry.subject.reason);
            out.field("context").bulk(match entry.subject.context {
                Context::TopLevel => "toplevel",
                Context::Transaction => "multi",
                Context::Script => "lua",
            });
            out.field("object").bulk(&entry.subject.object);
            out.field("username").bulk(&entry.subject.user);
            out.field("age-seconds").double(now.saturating_sub(entry.updated) as f64 / 1_000.0);
            out.field("client-info").bulk(&entry.client);
            out.field("entry-id").int(entry.id);
            out.field("timestamp-created").int(entry.created);
            out.field("timestamp-last-updated").int(entry.updated);
        }
    }
}
