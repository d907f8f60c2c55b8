//! Clients of the benchmark's own: one that writes in bulk, and one that notices stalls.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use picket_drill::Node;

use crate::Result;

pub(crate) const VALUE: &[u8] = b"value-0123456789";

/// Few enough that one batch does not itself count as a stall.
const BATCH: usize = 200;

/// No step of any row comes near this.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

/// The 16 bytes that `redis-benchmark` makes of `key:__rand_int__`.
pub(crate) fn key(mut number: usize) -> [u8; 16] {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// Commands on their way out. Each must have a reply of one line.
#[derive(Default)]
pub(crate) struct Batch(Vec<u8>);

impl Batch {
    pub(crate) fn add(&mut self, words: &[&[u8]]) {
        self.header(b'*', words.len());
        for word in words {
            self.header(b'$', word.len());
            self.0.extend_from_slice(word);
            self.0.extend_from_slice(b"\r\n");
        }
    }

    fn header(&mut self, kind: u8, length: usize) {
        self.0.push(kind);
        let digits = (0..=length.checked_ilog10().unwrap_or(0)).rev();
        self.0.extend(digits.map(|place| b'0' + (length / 10_usize.pow(place) % 10) as u8));
        self.0.extend_from_slice(b"\r\n");
    }
}

/// Sends the command that `command` makes of each item, and waits for all the replies. One batch is
/// built while the server works on the last.
pub(crate) fn load(
    server: &Node,
    items: impl IntoIterator<Item = usize>,
    mut command: impl FnMut(usize, &mut Batch),
) -> Result {
    let (mut stream, mut items) = (TcpStream::connect(server.addr())?, items.into_iter());
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(GIVE_UP_AFTER))?;
    let (mut batch, mut replies, mut unanswered) = (Batch::default(), [0; 4096], 0);
    loop {
        batch.0.clear();
        let count = items.by_ref().take(BATCH).map(|item| command(item, &mut batch)).count();
        stream.write_all(&batch.0)?;
        unanswered += count;
        while unanswered > count {
            let length = stream.read(&mut replies)?;
            let replies = &replies[..length];
            if replies.is_empty() || replies.contains(&b'-') {
                return Err(format!("a write failed: {}", replies.escape_ascii()).into());
            }
            unanswered -= replies.iter().filter(|&&byte| byte == b'\n').count();
        }
        if count == 0 {
            return Ok(());
        }
    }
}

pub(crate) fn load_keys(server: &Node, count: usize, value: &[u8]) -> Result {
    load(server, 0..count, |number, batch| batch.add(&[b"SET", &key(number), value]))
}

/// Runs `work` while `background` runs on another thread, which is told when to stop.
pub(crate) fn beside<T: Send, U>(
    background: impl FnOnce(&dyn Fn() -> bool) -> Result<T> + Send,
    work: impl FnOnce() -> Result<U>,
) -> Result<(T, U)> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let background = scope.spawn(|| background(&|| done.load(Relaxed)));
        let result = work();
        done.store(true, Relaxed);
        let background = background.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        result.and_then(|result| Ok((background?, result)))
    })
}

/// The longest that another client waits for a `PING` during `work`.
pub(crate) fn longest_stall(server: &Node, work: impl FnOnce() -> Result) -> Result<Duration> {
    let mut client = server.client_within(GIVE_UP_AFTER)?;
    let ping = move |is_done: &dyn Fn() -> bool| {
        let mut longest = Duration::ZERO;
        loop {
            longest = longest.max(timed(|| Ok(client.require("PING").map(drop)?))?);
            if is_done() {
                return Ok(longest);
            }
            thread::sleep(Duration::from_micros(200));
        }
    };
    beside(ping, work).map(|(longest, ())| longest)
}

pub(crate) fn timed(work: impl FnOnce() -> Result) -> Result<Duration> {
    let started = Instant::now();
    work().map(|()| started.elapsed())
}

/// Waits at a steady pace, since backing off would add to the times that are measured.
pub(crate) fn poll(
    what: &str,
    period: Duration,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result {
    let started = Instant::now();
    while !is_done()? {
        if started.elapsed() > GIVE_UP_AFTER {
            return Err(format!("waited in vain for {what}").into());
        }
        thread::sleep(period);
    }
    Ok(())
}
