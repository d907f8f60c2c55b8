//! `MIGRATE`.

use std::io::{self, Read, Write as _};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use picket_commands::keys::{Extent, KeySpec, Start};
use picket_resp::link::{Frame, Replies};
use picket_resp::write_command;
use picket_store::rdb;

use crate::dispatch::prelude::*;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "generic",
    category: Categories::KEYSPACE,
    commands: &[
        data("migrate", -6, migrate).is(&[Flags::WRITE, Flags::DANGEROUS]).keys(&[MIGRATED])
            .doc("host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]", "Moves keys to another server, holding up all clients meanwhile."),
    ],
};

const MIGRATED: KeySpec = KeySpec {
    start: Start::Index(3),
    extent: Extent::Custom(|args| {
        Migration::parse(args).map_or(Vec::new(), |migration| migration.keys.collect())
    }),
    access: Access::ReadDelete,
};

struct Migration<'a> {
    /// Where the keys are among the arguments.
    keys: std::ops::Range<usize>,
    copy: bool,
    replace: bool,
    credentials: Args<'a>,
}

impl<'a> Migration<'a> {
    fn parse(args: Args<'a>) -> Outcome<Self> {
        let (mut migration, mut options) = (
            Self { keys: 3..4, copy: false, replace: false, credentials: &[] },
            Options(&args[6..]),
        );
        while let Some(option) = options.keyword() {
            match &*option {
                "copy" => migration.copy = true,
                "replace" => migration.replace = true,
                "auth" => migration.credentials = options.0.split_off(..1).ok_or(Error::SYNTAX)?,
                "auth2" => migration.credentials = options.0.split_off(..2).ok_or(Error::SYNTAX)?,
                "keys" if args[3].is_empty() => {
                    return Ok(Self {
                        keys: args.len() - options.0.len()..args.len(),
                        ..migration
                    });
                }
                "keys" => {
                    return Err(Error::new(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(migration)
    }
}

fn migrate(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let migration = Migration::parse(args)?;
    let timeout = Duration::from_millis(
        u64::try_from(args[5].int()?).ok().filter(|&millis| millis > 0).unwrap_or(1000),
    );
    let (db, now, names) = (args[4].int()?, call.db.now(), &args[migration.keys]);
    let entries: Vec<_> = call.db.entries(names).into_iter().flatten().collect();
    if entries.is_empty() {
        call.reply.status("NOKEY");
        return Ok(());
    }
    let mut target = Target::connect(args[1], args[2], timeout)
        .map_err(|_| io_error("connecting to the client"))?;
    // Keys are sent only once these have worked, or they could land in the wrong database.
    if !migration.credentials.is_empty() {
        target.call(&[&[&b"AUTH"[..]], migration.credentials].concat())?;
    }
    target.call(&[b"SELECT", &Digits::of(db)])?;
    let (mut moved, mut outcome) = (Vec::new(), Ok(()));
    for entry in entries {
        let (ttl, payload) =
            (Digits::of(entry.expiry().map_or(0, |at| at.since(now).max(1))), rdb::dump(entry));
        match target.call(
            &[b"RESTORE", entry.key(), &ttl, &payload, b"REPLACE"]
                [..4 + usize::from(migration.replace)],
        ) {
            Ok(()) => moved.push(entry.key().to_vec()),
            Err(error) if error.code() == "IOERR" => {
                outcome = Err(error);
                break;
            }
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }
    // What the target has confirmed is deleted here even if a later key failed.
    for name in moved.iter().filter(|_| !migration.copy) {
        call.db.key(name).remove(Event::DEL);
        call.rewrite.replace(&[b"DEL", name]);
    }
    outcome.map(|()| call.reply.ok())
}

fn io_error(doing: &str) -> Error {
    Error::coded(format!("IOERR error or timeout {doing}"))
}

/// A blocking connection: as in Redis, a key is on exactly one side whenever a client can look.
struct Target {
    stream: TcpStream,
    replies: Replies,
}

impl Target {
    fn connect(host: &[u8], port: &[u8], timeout: Duration) -> io::Result<Self> {
        let port: u16 = port.shown().parse().map_err(io::Error::other)?;
        let mut addresses = (&*String::from_utf8_lossy(host), port).to_socket_addrs()?;
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream = stream.ok_or(io::ErrorKind::NotConnected)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self { stream, replies: Replies::new(64 * 1024) })
    }

    fn call(&mut self, args: Args<'_>) -> Outcome {
        let (mut request, mut piece) = (Vec::new(), [0; 1024]);
        write_command(&mut request, args);
        self.stream.write_all(&request).map_err(|_| io_error("writing to target instance"))?;
        let unread = || io_error("reading to target instance");
        loop {
            match self.replies.next_frame().map_err(|_| unread())? {
                Some(Frame::Error(text)) => {
                    return Err(Error::new(format_args!(
                        "Target instance replied with error: {text}"
                    )));
                }
                Some(_) => return Ok(()),
                None => {
                    let count = self
                        .stream
                        .read(&mut piece)
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or_else(unread)?;
                    self.replies.read_buffer().extend_from_slice(&piece[..count]);
                }
            }
        }
    }
}
