//! The feed of commands that `MONITOR` subscribes to.

use picket_commands::{Args, Flags};
use picket_daemon::net::Endpoint;
use picket_resp::words;

use super::redact::redacted;
use crate::client::{ClientId, Peer};
use crate::dispatch::Command;
use crate::engine::{Engine, Nesting};

impl Engine {
    #[inline]
    pub(crate) fn feed_monitors(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args<'_>,
        nesting: Nesting,
    ) {
        if !self.observers.monitors.is_empty()
            && !command.has(Flags::ADMIN)
            && self.clients[id].peer != Peer::Log
        {
            self.show_monitors(id, command, args, nesting);
        }
    }

    #[cold]
    fn show_monitors(&mut self, id: ClientId, command: &Command, args: Args<'_>, nesting: Nesting) {
        let line = self.monitor_line(id, &redacted(command, args), nesting);
        for monitor in self.observers.monitors.clone() {
            let client = &mut self.clients[monitor];
            client.outbox.status(&line);
            client.has_seen_data = true;
            client.wake();
            self.check_output(monitor, self.clients[monitor].unsent());
        }
    }

    fn monitor_line(&self, id: ClientId, args: Args<'_>, nesting: Nesting) -> String {
        let (client, now) = (&self.clients[id], self.clock.wall());
        let origin = match &client.socket.remote {
            _ if nesting == Nesting::Script => "lua".into(),
            Endpoint::Unix(path) => format!("unix:{}", path.display()),
            remote => remote.to_string(),
        };
        let words: Vec<_> = args.iter().map(|arg| words::quote(arg)).collect();
        let (seconds, micros) = (now.as_secs(), now.subsec_micros());
        format!("{seconds}.{micros:06} [{} {origin}] {}", client.db, words.join(" "))
    }
}
