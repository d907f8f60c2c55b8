//! The connections that others make to us.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::Duration;

use picket_daemon::acl::UserId;
use picket_daemon::http;
use picket_daemon::net::{Endpoint, Place, Stream};
use picket_daemon::pubsub::Message;
use picket_resp::{Limits, Reply, Requests};
use picket_sentinel_core::{Answer, Ticket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use crate::admission::{self, Admission};
use crate::app::{self, App, Shared};
use crate::commands::{self, Delay};

/// No request to a sentinel comes near this.
const MAX_REQUEST: usize = 1 << 20;
/// With this much unsent, or this many replies waiting for the disk, we stop reading requests.
const BACKLOG_BYTES: usize = 1 << 20;
const BACKLOG_ANSWERS: usize = 4_096;
/// A subscriber with this much unsent is closed. It is Redis's default hard limit.
const MAX_SUBSCRIBER_BACKLOG: usize = 32 << 20;

const PROTECTED: &str = "DENIED This sentinel is in protected mode and its default user has no password, so it accepts \
    connections from the loopback interface only. Set a password, or set protected-mode to no.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub(crate) u64);

pub(crate) struct Client {
    pub(crate) peer: Endpoint,
    pub(crate) local: Endpoint,
    pub(crate) descriptor: i32,
    /// Changed only by [`Clients::set_admission`].
    pub(crate) admission: Admission,
    /// `None` until it has logged in.
    pub(crate) user: Option<UserId>,
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
    pub(crate) no_evict: bool,
    pub(crate) muting: Muting,
    pub(crate) connected_at: Instant,
    pub(crate) active_at: Instant,
    pub(crate) last_command: &'static str,
    /// Replies that follow all of `held`.
    pub(crate) out: Reply,
    held: VecDeque<Held>,
    /// Close once every reply has been sent.
    pub(crate) closing: bool,
    signals: Rc<Signals>,
}

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Muting {
    None,
    Next,
    All,
}

/// A reply that waits for the core, with the replies before it. Later requests still run, so that a
/// peer's hundred vote requests share one store.
struct Held {
    before: Reply,
    ticket: Option<Ticket>,
}

#[derive(Default)]
struct Signals {
    has_output: Notify,
    has_room: Notify,
    killed: Notify,
    admitted: Notify,
}

impl Client {
    pub(crate) fn unsent(&self) -> usize {
        self.out.len() + self.held.iter().map(|held| held.before.len()).sum::<usize>()
    }

    /// Closes the connection at once, dropping what is unsent.
    pub(crate) fn kill(&mut self) {
        self.closing = true;
        self.signals.killed.notify_one();
    }

    pub(crate) fn close_after_replies(&mut self) {
        self.closing = true;
        self.signals.has_output.notify_one();
    }

    /// Takes what can be sent now, and says whether that is the last.
    fn take_output(&mut self) -> (Vec<u8>, bool) {
        let mut bytes = Vec::new();
        while let Some(held) = self.held.front_mut() {
            bytes.append(held.before.buffer());
            if held.ticket.is_some() {
                return (bytes, false);
            }
            self.held.pop_front();
        }
        bytes.extend(std::mem::take(self.out.buffer()));
        (bytes, self.closing)
    }
}

#[derive(Default)]
pub(crate) struct Clients {
    pub(crate) by_id: BTreeMap<ClientId, Client>,
    /// How many of them have each [`Admission`].
    counts: [usize; 3],
    tickets: HashMap<Ticket, ClientId>,
    last_ticket: u64,
    pub(crate) stats: Stats,
    /// `CLIENT PAUSE`: until when, and whether for all commands or only for `PUBLISH`.
    pub(crate) pause: Option<(Instant, bool)>,
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) connections: u64,
    pub(crate) rejected: u64,
    /// Closed to make room for the sentinel's own needs, or for a peer.
    pub(crate) evicted: u64,
    pub(crate) commands: u64,
    pub(crate) errors: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
}

impl Clients {
    pub(crate) fn get(&mut self, id: ClientId) -> &mut Client {
        self.by_id.get_mut(&id).expect("only its own task removes a client, as its last act")
    }

    pub(crate) fn count(&self, admission: Admission) -> usize {
        self.counts[admission as usize]
    }

    /// How many are connected, without those that are about to be refused.
    pub(crate) fn connected(&self) -> usize {
        self.by_id.len() - self.count(Admission::Pending)
    }

    pub(crate) fn set_admission(&mut self, id: ClientId, admission: Admission) {
        let client = self.get(id);
        client.signals.admitted.notify_one();
        let old = std::mem::replace(&mut client.admission, admission);
        self.counts[old as usize] -= 1;
        self.counts[admission as usize] += 1;
    }

    fn add(&mut self, id: ClientId, client: Client) {
        self.counts[client.admission as usize] += 1;
        self.by_id.insert(id, client);
    }

    fn remove(&mut self, id: ClientId) {
        if let Some(client) = self.by_id.remove(&id) {
            self.counts[client.admission as usize] -= 1;
        }
    }

    /// Reserves the client's next reply for the core's answer.
    pub(crate) fn hold_reply(&mut self, id: ClientId, muted: bool) -> Ticket {
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        if !muted {
            self.tickets.insert(ticket, id);
            let client = self.get(id);
            let after = Reply::new(client.out.protocol());
            let before = std::mem::replace(&mut client.out, after);
            client.held.push_back(Held { before, ticket: Some(ticket) });
        }
        ticket
    }

    pub(crate) fn answer(&mut self, ticket: Ticket, answer: &Answer) {
        let Some(client) = self.tickets.remove(&ticket).and_then(|id| self.by_id.get_mut(&id))
        else {
            return;
        };
        if let Some(held) = client.held.iter_mut().find(|held| held.ticket == Some(ticket)) {
            held.ticket = None;
            commands::write_answer(answer, &mut held.before);
            client.signals.has_output.notify_one();
        }
    }

    pub(crate) fn deliver(&mut self, id: ClientId, message: Message<'_>) {
        let client = self.get(id);
        if client.closing {
            return;
        }
        message.write(&mut client.out);
        client.signals.has_output.notify_one();
        if client.out.len() > MAX_SUBSCRIBER_BACKLOG {
            tracing::warn!("Closing the subscriber at {}, which has stopped reading", client.peer);
            client.kill();
        }
    }

    pub(crate) fn unpause(&mut self) {
        self.pause = None;
        self.by_id.values().for_each(|client| client.signals.has_room.notify_one());
    }
}

pub(crate) async fn serve(app: Shared, stream: Stream, place: Place, is_tls: bool) {
    if let Err(error) = accept(&app, stream, &place, is_tls).await {
        tracing::debug!("A client's connection failed: {error}");
    }
}

async fn accept(app: &Shared, mut stream: Stream, place: &Place, is_tls: bool) -> io::Result<()> {
    stream.keep_alive(app.borrow().config.tcp_keepalive)?;
    let tls = app.borrow().tls.clone();
    if let Some(tls) = tls.filter(|_| is_tls) {
        stream = tls.accept_unless_displaced(stream, place).await?;
    }
    let (id, signals) = admit(&mut app.borrow_mut(), &stream)?;
    let (reader, writer) = tokio::io::split(stream);
    let reading = async {
        read(app, id, &signals, reader).await?;
        app.borrow_mut().clients.get(id).close_after_replies();
        std::future::pending().await
    };
    let outcome = tokio::select! {
        biased;
        () = signals.killed.notified() => Ok(()),
        failure = reading => failure,
        written = write(app, id, &signals, writer) => written,
        () = admission::expire(app, id, place, &signals.admitted) => Ok(()),
    };
    let mut app = app.borrow_mut();
    app.pubsub.forget(id);
    app.clients.remove(id);
    outcome
}

/// Registers a client. One that is not welcome is registered as closing, with the reason to send.
fn admit(app: &mut App, stream: &Stream) -> io::Result<(ClientId, Rc<Signals>)> {
    let (peer, local) = stream.endpoints()?;
    let mut out = Reply::default();
    let has_room = app.clients.count(Admission::Client) < app.capacity.clients;
    if app.config.protected_mode && app.acl.is_default_passwordless() && !peer.is_local() {
        out.error(PROTECTED);
    }
    let (closing, signals) = (!out.is_empty(), Rc::<Signals>::default());
    app.clients.stats.rejected += u64::from(closing);
    app.clients.stats.connections += 1;
    let id = ClientId(app.clients.stats.connections);
    let client = Client {
        peer,
        local,
        descriptor: stream.as_fd().as_raw_fd(),
        admission: if has_room { Admission::Client } else { Admission::Pending },
        user: app.acl.implicit_user(),
        name: String::new(),
        library_name: String::new(),
        library_version: String::new(),
        no_evict: false,
        muting: Muting::None,
        connected_at: Instant::now(),
        active_at: Instant::now(),
        last_command: "NULL",
        out,
        held: VecDeque::new(),
        closing,
        signals: signals.clone(),
    };
    app.clients.add(id, client);
    Ok((id, signals))
}

/// What to do after looking for a request to run.
enum Next {
    Run,
    Read(Option<Duration>),
    AwaitRoom,
    Delay(Delay),
    Stop,
}

/// Runs requests until the client is done or is to be closed.
async fn read(
    app: &Shared,
    id: ClientId,
    signals: &Signals,
    mut reader: impl AsyncRead + Unpin,
) -> io::Result<()> {
    let (mut requests, mut resolved) = (Requests::default(), None);
    loop {
        let next = step(&mut app.borrow_mut(), id, &mut requests, resolved.take());
        match next {
            // Other connections get their turn, however much this one has sent.
            Next::Run => tokio::task::coop::consume_budget().await,
            Next::Read(idle_limit) => {
                let reading = reader.read_buf(requests.read_buffer());
                let Ok(read) = timeout(idle_limit.unwrap_or(Duration::MAX), reading).await else {
                    return Ok(());
                };
                match read? {
                    0 => return Ok(()),
                    count => app.borrow_mut().clients.stats.bytes_in += count as u64,
                }
            }
            Next::AwaitRoom => signals.has_room.notified().await,
            Next::Delay(Delay::Paused(until)) => {
                _ = timeout_at(until, signals.has_room.notified()).await;
            }
            Next::Delay(Delay::Lookup(name)) => resolved = Some(app::resolve(app, name).await),
            Next::Stop => return Ok(()),
        }
    }
}

fn step(app: &mut App, id: ClientId, requests: &mut Requests, resolved: Option<bool>) -> Next {
    let client = app.clients.get(id);
    if client.closing {
        return Next::Stop;
    }
    if client.held.len() >= BACKLOG_ANSWERS || client.unsent() >= BACKLOG_BYTES {
        return Next::AwaitRoom;
    }
    let limits = if client.user.is_some() {
        Limits::Authenticated { max_bulk: MAX_REQUEST }
    } else {
        Limits::Unauthenticated
    };
    let request = match requests.parse(limits) {
        Ok(true) => requests.front(),
        Ok(false) if requests.pending().len() > 2 * MAX_REQUEST => {
            client.out.error("ERR Protocol error: too big request");
            return Next::Stop;
        }
        Ok(false) => None,
        Err(error) => {
            client.out.error(format!("ERR {error}"));
            return Next::Stop;
        }
    };
    let Some(request) = request else {
        return Next::Read(app.config.idle_timeout.filter(|_| !app.pubsub.is_subscriber(id)));
    };
    if request.arg(0).is_some_and(http::is_mistaken_for_command) {
        return Next::Stop;
    }
    if app.clients.get(id).admission == Admission::Pending
        && !admission::screen(app, id, &request.args())
    {
        return Next::Stop;
    }
    if let Err(delay) = commands::execute(app, id, &request.args(), resolved) {
        return Next::Delay(delay);
    }
    requests.pop();
    app.clients.get(id).signals.has_output.notify_one();
    Next::Run
}

async fn write(
    app: &Shared,
    id: ClientId,
    signals: &Signals,
    mut writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    loop {
        signals.has_output.notified().await;
        let (bytes, is_last) = app.borrow_mut().clients.get(id).take_output();
        writer.write_all(&bytes).await?;
        writer.flush().await?;
        app.borrow_mut().clients.stats.bytes_out += bytes.len() as u64;
        if is_last {
            return writer.shutdown().await;
        }
        signals.has_room.notify_one();
    }
}
