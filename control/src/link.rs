//! A connection to a sentinel or a server, with a time limit on every step.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use picket_daemon::net::{self, Stream};
use picket_daemon::tls::Connector;
use picket_resp::client::{Reply, Request};
use picket_resp::info::Info;
use picket_resp::link::Replies;
use picket_resp::write_command;
use picket_sentinel_core::{Credentials, Endpoint};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// `CLIENT LIST` is the longest.
const MAX_REPLY_BYTES: usize = 64 << 20;
const MAX_CONNECTIONS: usize = 64;
const FULL: &str = "ERR max number of clients";

/// Why a node gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Unreachable(String),
    /// It is there, and sent this error.
    #[error("{0}")]
    Refused(String),
}

impl Fault {
    /// Whether the node has as many clients as it admits.
    pub(crate) fn is_full(&self) -> bool {
        matches!(self, Self::Refused(error) if error.starts_with(FULL))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        let text = error.to_string();
        Self::Unreachable(text.split(" (os error").next().unwrap_or_default().to_owned())
    }
}

pub(crate) struct Dialer {
    pub(crate) login: Credentials,
    pub(crate) tls: Option<Connector>,
    pub(crate) timeout: Duration,
}

impl Dialer {
    /// Connects and logs in.
    pub(crate) async fn dial(&self, address: &Endpoint) -> Result<Link, Fault> {
        let connect = async {
            let stream = net::connect(&address.host.to_string(), address.port, None).await?;
            Ok(match &self.tls {
                Some(tls) => tls.connect(stream).await?,
                None => Stream::Tcp(stream),
            })
        };
        let stream = within(self.timeout, connect).await?;
        let mut link =
            Link { stream, replies: Replies::new(MAX_REPLY_BYTES), timeout: self.timeout };
        let Credentials { user, password } = &self.login;
        if user.is_some() || password.is_some() {
            let user = user.as_deref().map(str::as_bytes);
            // A user with `nopass` takes any password.
            let password = password.as_ref().map_or(&[][..], |password| &password.0);
            let auth: Vec<&[u8]> =
                [&b"AUTH"[..]].into_iter().chain(user).chain([password]).collect();
            match link.call(auth).await? {
                // One password may serve a group in which some nodes have none.
                Reply::Error(error) if error.contains("without any password configured") => {}
                Reply::Error(error) if error.starts_with(FULL) => {
                    return Err(Fault::Refused(format!("{FULL} reached")));
                }
                // Its own words are dropped: a node that does not know AUTH repeats the arguments.
                Reply::Error(error) if !error.starts_with("DENIED") => {
                    return Err(Fault::Refused(
                        "WRONGPASS the user or password was refused".into(),
                    ));
                }
                Reply::Error(_) => {
                    return Err(Fault::Refused("DENIED it is in protected mode".into()));
                }
                _ => {}
            }
        }
        Ok(link)
    }

    /// Runs one command on a new connection. An error reply is a fault.
    pub(crate) async fn ask(
        &self,
        address: &Endpoint,
        request: impl Request,
    ) -> Result<Reply, Fault> {
        self.dial(address).await?.require(request).await
    }
}

pub(crate) struct Link {
    stream: Stream,
    replies: Replies,
    pub(crate) timeout: Duration,
}

impl Link {
    /// The reply to a command, which may be an error reply.
    pub(crate) async fn call(&mut self, request: impl Request) -> Result<Reply, Fault> {
        self.send(request).await?;
        within(self.timeout, self.receive()).await
    }

    /// As [`call`](Self::call), but an error reply is a fault.
    pub(crate) async fn require(&mut self, request: impl Request) -> Result<Reply, Fault> {
        match self.call(request).await? {
            Reply::Error(error) => Err(Fault::Refused(error)),
            reply => Ok(reply),
        }
    }

    pub(crate) async fn info(&mut self) -> Result<Info, Fault> {
        Ok(Info::parse(&text(&self.require("INFO").await?)))
    }

    pub(crate) async fn send(&mut self, request: impl Request) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, &request.words());
        let write = async {
            self.stream.write_all(&bytes).await?;
            Ok(self.stream.flush().await?)
        };
        within(self.timeout, write).await
    }

    /// Waits for the next reply or message, with no time limit. It is safe to cancel.
    pub(crate) async fn receive(&mut self) -> Result<Reply, Fault> {
        loop {
            let frame = self.replies.next_frame().map_err(|error| {
                Fault::Unreachable(format!("it does not speak Redis's protocol: {error}"))
            })?;
            if let Some(frame) = frame {
                return Ok(frame.into());
            }
            if self.stream.read_buf(self.replies.read_buffer()).await? == 0 {
                return Err(Fault::Unreachable("it closed the connection".into()));
            }
        }
    }
}

/// The channel and payload, if this is a message to a pattern's subscriber.
pub(crate) fn as_event(reply: &Reply) -> Option<(String, String)> {
    let [_, _, channel, payload] = reply.items() else { return None };
    Some((text(channel), text(payload)))
}

/// A string reply as text. Any other is empty.
pub(crate) fn text(reply: &Reply) -> String {
    String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()).into_owned()
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    timeout(limit, step)
        .await
        .unwrap_or_else(|_| Err(Fault::Unreachable("it did not answer in time".into())))
}

/// Runs many jobs side by side, and returns their results in order.
pub(crate) async fn all<T: Send + 'static>(
    jobs: impl IntoIterator<Item = impl Future<Output = T> + Send + 'static>,
) -> Vec<T> {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let start = |job| {
        let places = places.clone();
        tokio::spawn(async move {
            let _place = places.acquire().await;
            job.await
        })
    };
    let (tasks, mut results): (Vec<_>, _) = (jobs.into_iter().map(start).collect(), Vec::new());
    for task in tasks {
        results.push(task.await.expect("a job neither panics nor is cancelled"));
    }
    results
}
