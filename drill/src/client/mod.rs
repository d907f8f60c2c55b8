//! A small blocking client.

mod events;

use std::io::{self, Read, Write};
use std::mem;
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use picket_resp::link::Replies;
use picket_resp::write_command;
use socket2::{Domain, Socket, Type};

pub use events::{Event, Events};
pub use picket_resp::client::{Reply, Request};
pub use picket_resp::info::Info;

use crate::error::Context;
use crate::wait::PATIENCE;
use crate::{Error, Result};

const MAX_REPLY_BYTES: usize = 1 << 30;

/// One connection to a server or a sentinel.
#[derive(Debug)]
pub struct Client {
    addr: SocketAddr,
    stream: TcpStream,
    replies: Replies,
}

impl Client {
    /// Connects, with a timeout on every operation that only a fault can reach.
    pub fn connect(addr: SocketAddr) -> Result<Self> {
        Self::connect_from(None, addr, PATIENCE)
    }

    /// Connects from a given local address. `timeout` also bounds each later read and write.
    pub fn connect_from(
        source: Option<IpAddr>,
        addr: SocketAddr,
        timeout: Duration,
    ) -> Result<Self> {
        let connect = || -> io::Result<TcpStream> {
            let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
            if let Some(source) = source {
                socket.bind(&SocketAddr::new(source, 0).into())?;
            }
            socket.connect_timeout(&addr.into(), timeout)?;
            socket.set_tcp_nodelay(true)?;
            Ok(socket.into())
        };
        let stream = connect().context(format_args!("connect to {addr}"))?;
        let client = Self { addr, stream, replies: Replies::new(MAX_REPLY_BYTES) };
        client.set_timeout(timeout)?;
        Ok(client)
    }

    /// The address at the other end.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// Bounds each later read and write.
    pub fn set_timeout(&self, timeout: Duration) -> Result<()> {
        // The system takes zero to mean "for ever".
        let timeout = Some(timeout.max(Duration::from_millis(1)));
        self.stream
            .set_read_timeout(timeout)
            .and_then(|()| self.stream.set_write_timeout(timeout))
            .context("set a socket's timeout")
    }

    /// Sends a command and returns its reply, which may be [`Reply::Error`].
    pub fn call(&mut self, request: impl Request) -> Result<Reply> {
        self.send(request)?;
        self.receive()
    }

    /// As [`call`](Self::call), but an error reply is an `Err`.
    pub fn require(&mut self, request: impl Request) -> Result<Reply> {
        match self.call(&request)? {
            reply @ Reply::Error(_) => Err(self.unexpected(request, &reply)),
            reply => Ok(reply),
        }
    }

    /// Sends all the commands at once, then reads one reply for each.
    pub fn pipeline<R: Request>(
        &mut self,
        requests: impl IntoIterator<Item = R>,
    ) -> Result<Vec<Reply>> {
        let mut bytes = Vec::new();
        let count =
            requests.into_iter().map(|request| write_command(&mut bytes, &request.words())).count();
        self.send_raw(&bytes)?;
        (0..count).map(|_| self.receive()).collect()
    }

    /// `INFO`, with the default sections.
    pub fn info(&mut self) -> Result<Info> {
        let reply = self.require("INFO")?;
        reply.as_str().map(Info::parse).ok_or_else(|| self.unexpected("INFO", &reply))
    }

    /// Sends a command without waiting for its reply.
    pub fn send(&mut self, request: impl Request) -> Result<()> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, &request.words());
        self.send_raw(&bytes)
    }

    /// Sends bytes as they are.
    pub fn send_raw(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write_all(bytes).context(format_args!("write to {}", self.addr))
    }

    /// Reads the next reply or pushed message, in RESP2. After a timeout it can be called again.
    pub fn receive(&mut self) -> Result<Reply> {
        loop {
            let frame = self.replies.next_frame().map_err(io::Error::other);
            match frame.context(format_args!("understand {}", self.addr))? {
                Some(frame) => return Ok(frame.into()),
                None => self.fill()?,
            }
        }
    }

    /// Reads exactly `length` bytes, undecoded.
    pub fn receive_raw(&mut self, length: usize) -> Result<Vec<u8>> {
        while self.buffered().len() < length {
            self.fill()?;
        }
        let mut taken = mem::replace(&mut self.replies, Replies::new(MAX_REPLY_BYTES));
        *self.replies.read_buffer() = taken.read_buffer().split_off(length);
        Ok(mem::take(taken.read_buffer()))
    }

    /// What has arrived but has not been returned yet.
    pub fn buffered(&mut self) -> &[u8] {
        self.replies.read_buffer()
    }

    /// Reads until the other end closes the connection, and returns what came first, undecoded.
    pub fn receive_until_closed(&mut self) -> Result<Vec<u8>> {
        loop {
            match self.fill() {
                Ok(()) => {}
                Err(error) if error.is_disconnection() => {
                    let length = self.buffered().len();
                    return self.receive_raw(length);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Tells the other end that nothing more will be sent.
    pub fn close_write(&self) -> Result<()> {
        self.stream.shutdown(Shutdown::Write).context("close a connection")
    }

    /// The error for a reply that makes no sense. It names the command alone, since arguments
    /// may be secret.
    pub(crate) fn unexpected(&self, request: impl Request, reply: &Reply) -> Error {
        let name = request.words().first().map(|name| name.escape_ascii().to_string());
        Error::Unexpected {
            addr: self.addr,
            request: name.unwrap_or_default(),
            reply: reply.to_string(),
        }
    }

    fn fill(&mut self) -> Result<()> {
        let mut chunk = [0; 16 * 1024];
        let outcome = loop {
            break match self.stream.read(&mut chunk) {
                Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "connection closed")),
                Ok(length) => Ok(length),
                Err(error) => match error.kind() {
                    io::ErrorKind::Interrupted => continue,
                    io::ErrorKind::WouldBlock => Err(io::ErrorKind::TimedOut.into()),
                    _ => Err(error),
                },
            };
        };
        let length = outcome.context(format_args!("read from {}", self.addr))?;
        self.replies.read_buffer().extend_from_slice(&chunk[..length]);
        Ok(())
    }
}
