//! The connections that we make, to servers and to other sentinels.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use picket_daemon::net::{self, Stream};
use picket_resp::link::{Frame, Replies};
use picket_sentinel_core::{
    Command, ConnectionId, Disconnection, HELLO_CHANNEL, Input, Renames, Reply,
};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use crate::app::Shared;

/// The largest reply that we read. `INFO` is a few kilobytes.
const MAX_REPLY: usize = 1 << 20;
/// How long a closing connection gets to deliver its last commands.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Close,
    Reset,
}

/// The side of a connection that the core's effects reach. The core bounds what it leaves
/// unanswered, and so how much can wait in `unsent`.
pub(crate) struct Link {
    id: ConnectionId,
    renames: Renames,
    unsent: RefCell<Vec<u8>>,
    has_work: Notify,
    ending: Cell<Option<Ending>>,
    ended: Notify,
}

impl Link {
    pub(crate) fn new(id: ConnectionId, renames: Renames) -> Self {
        Self {
            id,
            renames,
            unsent: RefCell::default(),
            has_work: Notify::new(),
            ending: Cell::new(None),
            ended: Notify::new(),
        }
    }

    pub(crate) fn send(&self, command: &Command) {
        picket_resp::write_command(&mut self.unsent.borrow_mut(), &words(command, &self.renames));
        self.has_work.notify_one();
    }

    pub(crate) fn end(&self, ending: Ending) {
        self.ending.set(Some(ending));
        self.has_work.notify_one();
        self.ended.notify_one();
    }
}

pub(crate) async fn run(app: Shared, link: Rc<Link>, address: SocketAddr) {
    let Err(error) = converse(&app, &link, address).await else { return };
    let cause = match error.kind() {
        io::ErrorKind::ConnectionRefused => Disconnection::Refused,
        // A fault of TLS or of the protocol does not pass by itself, and the operator needs its words.
        io::ErrorKind::InvalidData => {
            tracing::debug!("The connection to {address} failed: {error}");
            Disconnection::Failed(error.to_string())
        }
        _ => Disconnection::Failed(error.to_string()),
    };
    let mut app = app.borrow_mut();
    app.links.remove(&link.id);
    app.handle(Input::Disconnected(link.id, cause));
}

/// Returns `Ok` if it was the core that ended the connection.
async fn converse(app: &Shared, link: &Link, address: SocketAddr) -> io::Result<()> {
    let (mut stream, local) = tokio::select! {
        opened = open(app, address) => opened?,
        () = link.ended.notified() => return Ok(()),
    };
    app.borrow_mut().handle(Input::Connected(link.id, local));
    let (reader, writer) = tokio::io::split(&mut stream);
    let ended = async {
        link.ended.notified().await;
        if link.ending.get() == Some(Ending::Close) {
            tokio::time::sleep(CLOSE_PATIENCE).await;
        }
    };
    tokio::select! {
        biased;
        () = ended => {}
        result = async { tokio::try_join!(write(link, writer), read(app, link.id, reader)) } => {
            result?;
        }
    }
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))
}

async fn open(app: &Shared, address: SocketAddr) -> io::Result<(Stream, IpAddr)> {
    let (source, tls) = {
        let app = app.borrow();
        (app.config.bind_source, app.tls.clone().filter(|_| app.config.options.tls.replication))
    };
    let stream = net::connect(&address.ip().to_string(), address.port(), source).await?;
    let local = stream.local_addr()?.ip();
    Ok((if let Some(tls) = tls { tls.connect(stream).await? } else { Stream::Tcp(stream) }, local))
}

async fn write(link: &Link, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
    loop {
        link.has_work.notified().await;
        let (bytes, is_last) = (link.unsent.take(), link.ending.get().is_some());
        writer.write_all(&bytes).await?;
        writer.flush().await?;
        if is_last {
            return writer.shutdown().await;
        }
    }
}

async fn read(
    app: &Shared,
    id: ConnectionId,
    mut reader: impl AsyncRead + Unpin,
) -> io::Result<()> {
    let mut replies = Replies::new(MAX_REPLY);
    while reader.read_buf(replies.read_buffer()).await? > 0 {
        while let Some(frame) = replies
            .next_frame()
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?
        {
            app.borrow_mut().handle(Input::Reply(id, reply(frame)));
        }
    }
    Err(io::Error::new(io::ErrorKind::UnexpectedEof, "closed by the other end"))
}

fn reply(frame: Frame) -> Reply {
    match frame {
        Frame::SimpleString(bytes) | Frame::BulkString(bytes) => Reply::Text(
            String::from_utf8(bytes)
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
        ),
        Frame::Error(text) => Reply::Error(text),
        Frame::Integer(number) => Reply::Integer(number),
        Frame::Array(items) => Reply::Array(items.into_iter().map(reply).collect()),
        Frame::Null => Reply::Null,
    }
}

/// A command as stock Sentinel spells it, so that existing ACLs and `rename-command` lines apply.
fn words(command: &Command, renames: &Renames) -> Vec<Vec<u8>> {
    let line = |name: &str, args: &[&str]| -> Vec<Vec<u8>> {
        let name = renames.get(name).map_or(name, String::as_str);
        [name].iter().chain(args).map(|word| word.as_bytes().to_vec()).collect()
    };
    match command {
        Command::Auth(user, password) => {
            [line("AUTH", user.as_deref().as_slice()), vec![password.0.clone()]].concat()
        }
        Command::SetName(name) => line("CLIENT", &["SETNAME", name]),
        Command::Ping => line("PING", &[]),
        Command::Info => line("INFO", &[]),
        Command::Subscribe => line("SUBSCRIBE", &[HELLO_CHANNEL]),
        Command::Publish(hello) => line("PUBLISH", &[HELLO_CHANNEL, &hello.to_string()]),
        Command::KillScript => line("SCRIPT", &["KILL"]),
        Command::PauseWrites(duration) => {
            line("CLIENT", &["PAUSE", &duration.to_string(), "WRITE"])
        }
        Command::Unpause => line("CLIENT", &["UNPAUSE"]),
        Command::ReplicaOf(None) => line("SLAVEOF", &["NO", "ONE"]),
        Command::ReplicaOf(Some(master)) => {
            line("SLAVEOF", &[&master.host.to_string(), &master.port.to_string()])
        }
        Command::RewriteConfig => line("CONFIG", &["REWRITE"]),
        Command::KillNormalClients => line("CLIENT", &["KILL", "TYPE", "normal"]),
        Command::KillSubscribers => line("CLIENT", &["KILL", "TYPE", "pubsub"]),
        Command::Describe(group) => line("SENTINEL", &["master", group]),
        Command::ShareLayout(layout) => line("PICKET", &["LAYOUT", &layout.to_string()]),
        Command::Supervise => line("PICKET", &["SUPERVISE"]),
        Command::JoinGroup(group) => {
            line("PICKET", &["GROUP", &group.map_or("NEW".into(), |group| group.to_string())])
        }
        Command::Fence(epoch, group) => {
            let group = group.iter().map(|group| group.to_string().into_bytes());
            line("PICKET", &["FENCE", &epoch.to_string()]).into_iter().chain(group).collect()
        }
        Command::Promote { epoch, answers, force } => {
            let start = line(
                "PICKET",
                &["PROMOTE", &epoch.to_string(), if *force { "FORCE" } else { "SAFE" }],
            );
            start
                .into_iter()
                .chain(answers.iter().map(|answer| answer.to_string().into_bytes()))
                .collect()
        }
        Command::MyId => line("SENTINEL", &["myid"]),
        Command::Ask(question) => {
            let (host, port) = (question.master.host.to_string(), question.master.port.to_string());
            let candidate = question.candidate.as_ref().map_or("*", |id| id.as_str());
            line(
                "SENTINEL",
                &["is-master-down-by-addr", &host, &port, &question.epoch.to_string(), candidate],
            )
        }
    }
}
