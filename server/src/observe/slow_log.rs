//! The most recent commands that took long.

use std::collections::VecDeque;
use std::time::Duration;

use picket_commands::Args;
use picket_resp::Reply;

use super::redact::redacted;
use crate::client::ClientId;
use crate::dispatch::Command;
use crate::engine::Engine;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;

struct SlowCommand {
    id: u64,
    second: i64,
    elapsed: Duration,
    args: Vec<Vec<u8>>,
    address: String,
    client_name: String,
}

#[derive(Default)]
pub(crate) struct SlowLog {
    newest_first: VecDeque<SlowCommand>,
    next_id: u64,
}

impl SlowLog {
    pub(crate) fn len(&self) -> usize {
        self.newest_first.len()
    }

    pub(crate) fn keep_newest(&mut self, count: usize) {
        self.newest_first.truncate(count);
    }

    pub(crate) fn write_newest(&self, count: usize, reply: &mut Reply) {
        reply.array(count.min(self.len()));
        for slow in self.newest_first.iter().take(count) {
            reply.array(6);
            reply.int(slow.id);
            reply.int(slow.second);
            reply.int(slow.elapsed.as_micros());
            reply.bulks(&slow.args);
            reply.bulk(&slow.address);
            reply.bulk(&slow.client_name);
        }
    }
}

fn abridged(args: Args<'_>) -> Vec<Vec<u8>> {
    let kept = if args.len() > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { args.len() };
    let cut = |arg: &&[u8]| match arg.split_at_checked(MAX_ARGUMENT_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    };
    let rest = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept));
    args[..kept].iter().map(cut).chain(rest.map(String::into_bytes)).collect()
}

impl Engine {
    #[cold]
    pub(super) fn log_slow(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args<'_>,
        elapsed: Duration,
    ) {
        let (client, log) = (&self.clients[id], &mut self.observers.slow_log);
        log.newest_first.push_front(SlowCommand {
            id: log.next_id,
            second: self.clock.now.seconds(),
            elapsed,
            args: abridged(&redacted(command, args)),
            address: client.socket.remote.to_string(),
            client_name: client.name.clone(),
        });
        log.next_id += 1;
        log.keep_newest(self.config.slowlog_max_len);
    }
}
