//! Partitions and delays without root: every node announces the address of a proxy in front of it.
//!
//! The proxy does to a TCP stream what lost packets would. Bytes sent over a cut link raise no error
//! and go nowhere; so does the news that the sender has closed. If the link heals while the connection
//! is open, they all arrive, as retransmission would have it. A new connection needs both directions,
//! and one that is given up before it has them never reaches the node.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Conditions, Network, address_of, host_at};
use crate::error::Context;
use crate::launch::{Placement, Port};
use crate::plan::Host;
use crate::wait::{self, PATIENCE};
use crate::{Error, Result};

const CHUNK_BYTES: usize = 16 * 1024;
/// With this many chunks held up, the proxy stops reading and the sender's window fills.
const CHUNKS_IN_FLIGHT: usize = 256;
const BACKLOG: u32 = 1024;
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(20);

/// A [`Network`] of proxies, one per node, on a thread of their own.
#[derive(Debug)]
pub struct Proxy {
    runtime: Runtime,
    conditions: watch::Sender<Conditions>,
    frontends: Vec<Frontend>,
}

/// The address that one node is known by.
#[derive(Debug)]
struct Frontend {
    node: Host,
    public: Port,
    private: SocketAddr,
    accepting: Option<tokio::task::JoinHandle<()>>,
}

impl Proxy {
    /// A network with no nodes and no faults yet.
    pub fn new() -> Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("proxy")
            .enable_all()
            .build()
            .context("start the proxy")?;
        Ok(Self { runtime, conditions: watch::Sender::default(), frontends: Vec::new() })
    }

    /// A dead node's frontend is closed, so that connections are refused. Behind a partition it
    /// stays open, since a refusal could not have crossed.
    fn open_and_shut_doors(&mut self) -> Result<()> {
        let _inside = self.runtime.enter();
        let conditions = self.conditions.borrow().clone();
        for frontend in &mut self.frontends {
            let is_cut =
                conditions.cut.iter().any(|&(a, b)| a == frontend.node || b == frontend.node);
            if conditions.down.contains(&frontend.node) && !is_cut {
                if let Some(task) = frontend.accepting.take() {
                    task.abort();
                    // Its result is the cancellation, by which time the listener is closed.
                    let _ = self.runtime.block_on(task);
                }
            } else if frontend.accepting.is_none() {
                let public = frontend.public.addr();
                // A process that another thread is starting holds the last listener until it execs.
                let listener =
                    wait::until_ok(format!("port {public}"), PATIENCE, || listen(public))?;
                let task =
                    accept(listener, frontend.node, frontend.private, self.conditions.subscribe());
                frontend.accepting = Some(self.runtime.spawn(task));
            }
        }
        Ok(())
    }
}

impl Network for Proxy {
    fn place(&mut self, node: Host) -> Result<Placement> {
        let ip = address_of(node);
        let port = Port::reserve((ip, 0)).map_err(|error| {
            Error::Invalid(format!(
                "partitions and delays need {ip} as a loopback address: {error}"
            ))
        })?;
        let public = Port::reserve((ip, 0))?;
        let announce = Some(public.addr());
        self.frontends.push(Frontend { node, public, private: port.addr(), accepting: None });
        self.open_and_shut_doors()?;
        Ok(Placement { port, announce })
    }

    fn apply(&mut self, conditions: &Conditions) -> Result<()> {
        self.conditions.send_replace(conditions.clone());
        self.open_and_shut_doors()
    }
}

fn listen(addr: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(addr)?;
    socket.listen(BACKLOG)
}

async fn accept(
    listener: TcpListener,
    node: Host,
    private: SocketAddr,
    conditions: watch::Receiver<Conditions>,
) {
    loop {
        let Ok((caller, from)) = listener.accept().await else {
            sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            continue;
        };
        let link = |ends| Link { ends, conditions: conditions.clone() };
        let host = host_at(from.ip());
        tokio::spawn(carry(caller, private, link((host, node)), link((node, host))));
    }
}

/// Carries one connection. An error just ends it, which is how its two ends find out.
async fn carry(
    mut caller: TcpStream,
    private: SocketAddr,
    mut there: Link,
    mut back: Link,
) -> std::io::Result<()> {
    let mut early = Vec::new();
    loop {
        tokio::select! {
            biased;
            () = async { there.passable().await; back.passable().await } => break,
            read = caller.read_buf(&mut early), if early.len() < CHUNK_BYTES => if read? == 0 {
                return Ok(());
            },
        }
    }

    // The node sees the caller's own address, as it would without a proxy.
    let socket = TcpSocket::new_v4()?;
    socket.bind(SocketAddr::new(caller.peer_addr()?.ip(), 0))?;
    let mut node = socket.connect(private).await?;
    node.set_nodelay(true)?;
    caller.set_nodelay(true)?;
    node.write_all(&early).await?;

    let (from_caller, to_caller) = caller.split();
    let (from_node, to_node) = node.split();
    tokio::join!(there.relay(from_caller, to_node), back.relay(from_node, to_caller));
    Ok(())
}

/// One direction of one connection.
struct Link {
    ends: (Host, Host),
    conditions: watch::Receiver<Conditions>,
}

impl Link {
    async fn passable(&mut self) {
        // This fails only when the proxy is being dropped, along with this task.
        let _ = self.conditions.wait_for(|now| !now.cut.contains(&self.ends)).await;
    }

    async fn relay(mut self, mut sender: ReadHalf<'_>, mut receiver: WriteHalf<'_>) {
        let (ends, conditions) = (self.ends, self.conditions.clone());
        let (queue, mut in_flight) = mpsc::channel(CHUNKS_IN_FLIGHT);
        // An empty chunk is the end of the stream, and travels like any other.
        let take = async move {
            let mut buffer = vec![0; CHUNK_BYTES];
            loop {
                let length = sender.read(&mut buffer).await.unwrap_or(0);
                let due = conditions.borrow().delayed.get(&ends).map(|&by| Instant::now() + by);
                if queue.send((due, buffer[..length].to_vec())).await.is_err() || length == 0 {
                    break;
                }
            }
        };
        let deliver = async move {
            while let Some((due, chunk)) = in_flight.recv().await {
                if let Some(due) = due {
                    sleep_until(due).await;
                }
                self.passable().await;
                if receiver.write_all(&chunk).await.is_err() {
                    return;
                }
            }
            // The receiver may be gone already.
            let _ = receiver.shutdown().await;
        };
        tokio::join!(take, deliver);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{ErrorKind, Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::Client;

    const CLIENT: Host = Host::Client(0);
    const SERVER: Host = Host::Server(0);
    /// How long silence must last to count. A slow machine can only make these tests pass wrongly.
    const QUIET: Duration = Duration::from_millis(100);

    struct Rig {
        proxy: Proxy,
        public: SocketAddr,
        server: TcpListener,
    }

    impl Rig {
        fn new() -> Self {
            let mut proxy = Proxy::new().unwrap();
            let Placement { port, announce } = proxy.place(SERVER).unwrap();
            let server = TcpListener::bind(port.addr()).unwrap();
            Self { proxy, public: announce.unwrap(), server }
        }

        fn dial(&self, from: Host) -> Result<Client> {
            Client::connect_from(self.proxy.source(from), self.public, PATIENCE)
        }

        fn connect(&self, from: Host) -> (Client, TcpStream) {
            let client = self.dial(from).unwrap();
            let (server, seen_from) = self.server.accept().unwrap();
            assert_eq!(seen_from.ip(), address_of(from));
            (client, server)
        }

        fn cut(&mut self, links: &[(Host, Host)]) {
            let cut = links.iter().copied().collect();
            self.proxy.apply(&Conditions { cut, ..Conditions::default() }).unwrap();
        }
    }

    fn hears_nothing(stream: &mut TcpStream) -> bool {
        stream.set_read_timeout(Some(QUIET)).unwrap();
        stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn rest_of(mut stream: TcpStream) -> String {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        std::io::read_to_string(&mut stream).unwrap()
    }

    #[test]
    fn a_one_way_cut_silently_holds_bytes_and_the_close_until_it_heals() {
        let mut rig = Rig::new();
        let (mut client, mut server) = rig.connect(CLIENT);
        rig.cut(&[(CLIENT, SERVER)]);

        client.send_raw(b"held").unwrap();
        client.close_write().unwrap();
        assert!(hears_nothing(&mut server));
        server.write_all(b"back").unwrap();
        assert_eq!(client.receive_raw(4).unwrap(), b"back");

        rig.cut(&[]);
        assert_eq!(rest_of(server), "held");
    }

    #[test]
    fn a_connection_given_up_during_a_cut_never_arrives_and_other_hosts_are_spared() {
        let mut rig = Rig::new();
        rig.cut(&[(SERVER, CLIENT)]);
        let mut abandoned = rig.dial(CLIENT).unwrap();
        abandoned.send_raw(b"abandoned").unwrap();
        abandoned.close_write().unwrap();
        assert_eq!(abandoned.receive_until_closed().unwrap(), b"");
        rig.connect(Host::Client(1));

        let mut patient = rig.dial(CLIENT).unwrap();
        patient.send_raw(b"patient").unwrap();
        rig.cut(&[]);
        let server = rig.server.accept().unwrap().0;
        drop(patient);
        assert_eq!(rest_of(server), "patient");
    }

    #[test]
    fn a_delay_holds_every_byte_at_least_that_long() {
        let mut rig = Rig::new();
        let (mut client, mut server) = rig.connect(CLIENT);
        let delayed = [((SERVER, CLIENT), QUIET)].into();
        rig.proxy.apply(&Conditions { delayed, ..Conditions::default() }).unwrap();

        let sent = Instant::now();
        server.write_all(b"late").unwrap();
        assert_eq!(client.receive_raw(4).unwrap(), b"late");
        assert!(sent.elapsed() >= QUIET);
    }

    #[test]
    fn a_dead_node_refuses_connections_unless_a_partition_hides_it() {
        let mut rig = Rig::new();
        let mut conditions = Conditions { down: [SERVER].into(), ..Conditions::default() };
        rig.proxy.apply(&conditions).unwrap();
        assert!(rig.dial(CLIENT).unwrap_err().to_string().contains("refused"));

        conditions.cut.insert((CLIENT, SERVER));
        rig.proxy.apply(&conditions).unwrap();
        assert!(rig.dial(CLIENT).is_ok());
    }
}
