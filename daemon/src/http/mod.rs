//! The read-only HTTP port: one request for each connection, and no request body.
//!
//! Sockets are served on a thread of their own, so `/live` is answered whatever the daemon is doing.
//! Any other request is handed to the daemon, and gets a 503 if that is too busy to answer.

mod message;
mod metrics;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use self::message::Method;
pub use self::message::{Request, Response, Status};
pub use self::metrics::Metrics;
use crate::net::{BindAddress, Listener, Stream};
use crate::process::side_thread;

/// For each listening address. One more closes the oldest, so idle ones cannot starve health checks.
const MAX_CONNECTIONS: usize = 64;
/// The request line and the headers together.
const MAX_REQUEST_BYTES: usize = 8 << 10;
/// From accepting a connection to closing it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// How long the daemon may take to answer.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const TCP_BACKLOG: i32 = 511;

/// Whether what a client of the RESP port sent as a command's name is a line of HTTP.
///
/// A web page can make a browser send a request there with commands in its body, so such a
/// connection must be closed before anything more of it is run.
pub fn is_mistaken_for_command(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

/// The most descriptors that [`Requests::open`] and its connections take.
pub fn descriptors_needed(addresses: &[BindAddress], port: u16) -> usize {
    /// For the listener, the connection that is replacing the oldest, and the thread's runtime.
    const OVERHEAD: usize = 8;
    if port == 0 { 0 } else { addresses.len() * (MAX_CONNECTIONS + OVERHEAD) }
}

type Question = (Request, oneshot::Sender<Response>);

/// The requests that are the daemon's to answer.
#[derive(Debug)]
pub struct Requests(mpsc::Receiver<Question>);

impl Requests {
    /// Starts listening, for the life of the process. Port 0 means not at all.
    pub fn open(addresses: &[BindAddress], port: u16) -> io::Result<Option<Self>> {
        if port == 0 {
            return Ok(None);
        }
        let thread = side_thread("http")?;
        let _entered = thread.enter();
        let (daemon, requests) = mpsc::channel(MAX_CONNECTIONS);
        for listener in Listener::tcp(addresses, port, TCP_BACKLOG).map_err(io::Error::other)? {
            thread.spawn(accept(listener, daemon.clone()));
        }
        tracing::info!("Serving HTTP on port {port}");
        Ok(Some(Self(requests)))
    }

    /// Waits for a request whose client is still there, and answers it. It is safe to cancel.
    pub async fn answer_next(&mut self, route: impl FnOnce(&Request) -> Response) {
        while let Some((request, reply)) = self.0.recv().await {
            if !reply.is_closed() {
                _ = reply.send(route(&request));
                return;
            }
        }
        std::future::pending().await
    }
}

async fn accept(listener: Listener, daemon: mpsc::Sender<Question>) {
    let mut open: VecDeque<AbortHandle> = VecDeque::new();
    loop {
        let stream = listener.accept().await;
        open.retain(|connection| !connection.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            open.pop_front().iter().for_each(AbortHandle::abort);
        }
        let connection = timeout(CONNECTION_TIME, serve(stream, daemon.clone()));
        open.push_back(tokio::spawn(connection).abort_handle());
        // In a burst, each connection gets a turn before it can become the oldest.
        tokio::task::yield_now().await;
    }
}

async fn serve(mut stream: Stream, daemon: mpsc::Sender<Question>) -> io::Result<()> {
    let bytes = match read_request(&mut stream).await? {
        Ok((method, request)) => respond(request, &daemon).await.to_bytes(method),
        Err(refusal) => refusal.to_bytes(Method::Get),
    };
    stream.write_all(&bytes).await?;
    stream.shutdown().await?;
    // Closing with input unread would reset the connection, and could cost the client its response.
    let mut rest = stream.take(16 * MAX_REQUEST_BYTES as u64);
    tokio::io::copy(&mut rest, &mut tokio::io::sink()).await.map(drop)
}

async fn read_request(stream: &mut Stream) -> io::Result<Result<(Method, Request), Response>> {
    let (mut head, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    while length < head.len() {
        match stream.read(&mut head[length..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => length += read,
        }
        if let Some(parsed) = Request::parse(&head[..length]).transpose() {
            return Ok(parsed);
        }
    }
    Ok(Err(Response::text(Status::TooLarge, "the request is too large")))
}

async fn respond(request: Request, daemon: &mpsc::Sender<Question>) -> Response {
    if request.path() == "/live" {
        return Response::text(Status::Ok, "live");
    }
    let (reply, response) = oneshot::channel();
    let answer = async {
        daemon.send((request, reply)).await.ok()?;
        response.await.ok()
    };
    let answer = timeout(ANSWER_TIME, answer).await.ok().flatten();
    answer.unwrap_or_else(|| Response::text(Status::Unavailable, "too busy to answer"))
}
