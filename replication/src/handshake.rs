//! The replica's side of the handshake, from `PING` to the master's decision.

use std::collections::VecDeque;

use picket_resp::write_command;

use crate::quorum::{Applicant, Offer};
use crate::{Offset, Position, ReplicationId};

/// What the replica logs in with.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    /// The ACL user, or the default one.
    pub user: Option<Vec<u8>>,
    /// The password.
    pub password: Vec<u8>,
}

/// What the replica says about itself.
#[derive(Clone, Default)]
pub struct Greeting {
    /// Its login, if the master needs one.
    pub credentials: Option<Credentials>,
    /// The port that the master should list.
    pub port: u16,
    /// The host that the master should list, if not the connection's.
    pub host: Option<String>,
    /// Where its data stands, if it has a history.
    pub position: Option<Position>,
    /// Whether the other end is a replica that this request should promote, as `FAILOVER` does.
    pub hand_over: bool,
    /// Who it is, which only a Picket master asks.
    pub applicant: Option<Applicant>,
}

/// What a line from the master has settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Nothing yet.
    Wait,
    /// The introductions are over, with an offer if the master is Picket. To go on, send [`Handshake::request_stream`].
    Introduced(Option<Offer>),
    /// The master has answered that.
    Decided(Outcome),
}

/// The master's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The stream goes on from the replica's offset, under this id if the master gave one.
    Continue(Option<ReplicationId>),
    /// A snapshot follows, and then the stream from this position.
    FullSync(Position),
    /// The master knows only `SYNC`: a snapshot and a stream follow, with no position.
    LegacySync,
}

/// Why an attempt ended. The master's own words are kept.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum HandshakeError {
    #[error("Error reply to PING from master: '{0}'")]
    Ping(String),
    #[error("Unable to AUTH to MASTER: {0}")]
    Auth(String),
    #[error("Master is currently unable to PSYNC: {0}")]
    Refused(String),
    #[error("Unexpected reply to PSYNC from master: '{0}'")]
    Unexpected(String),
}

#[derive(Clone, Copy, Debug)]
enum Awaited {
    Ping,
    Auth,
    /// A `REPLCONF`, which an old master may refuse to no harm.
    Optional,
    Offer,
    Psync,
}

/// One attempt, which takes two round trips.
pub struct Handshake {
    awaited: VecDeque<Awaited>,
    position: Option<Position>,
    hand_over: bool,
}

impl Handshake {
    /// Begins, and appends the requests to `out`.
    pub fn begin(greeting: &Greeting, out: &mut Vec<u8>) -> Self {
        let mut awaited = VecDeque::new();
        let mut send = |reply, args: &[&[u8]]| {
            write_command(out, args);
            awaited.push_back(reply);
        };
        // A master that wants a password refuses all that follows until it has one.
        match &greeting.credentials {
            None => {}
            Some(Credentials { user: None, password }) => send(Awaited::Auth, &[b"AUTH", password]),
            Some(Credentials { user: Some(user), password }) => {
                send(Awaited::Auth, &[b"AUTH", user, password]);
            }
        }
        send(Awaited::Ping, &[b"PING"]);
        let port = greeting.port.to_string();
        send(Awaited::Optional, &[b"REPLCONF", b"listening-port", port.as_bytes()]);
        if let Some(host) = &greeting.host {
            send(Awaited::Optional, &[b"REPLCONF", b"ip-address", host.as_bytes()]);
        }
        send(Awaited::Optional, &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]);
        if let Some(applicant) = greeting.applicant {
            send(Awaited::Offer, &[b"REPLCONF", b"picket", applicant.to_string().as_bytes()]);
        }
        Self { awaited, position: greeting.position, hand_over: greeting.hand_over }
    }

    /// Takes one line from the master, without its line end. May append a request to `out`.
    pub fn handle_line(&mut self, line: &[u8], out: &mut Vec<u8>) -> Result<Step, HandshakeError> {
        // A busy master sends empty lines to show that it is alive.
        let Some(awaited) = self.awaited.pop_front_if(|_| !line.is_empty()) else {
            return Ok(Step::Wait);
        };
        let (text, is_error) = (String::from_utf8_lossy(line).into_owned(), line[0] != b'+');
        match awaited {
            Awaited::Auth if is_error => return Err(HandshakeError::Auth(text)),
            // A user made for replication need not be allowed to ping.
            Awaited::Ping if is_error && !text.starts_with("-NOPERM") => {
                return Err(HandshakeError::Ping(text));
            }
            Awaited::Offer if !is_error => {
                let offer =
                    text[1..].parse().map_err(|()| HandshakeError::Unexpected(text.clone()))?;
                return Ok(Step::Introduced(Some(offer)));
            }
            // Only a server that does not know the option is not Picket.
            Awaited::Offer if !text.starts_with("-ERR") && !text.starts_with("-NOPERM") => {
                return Err(HandshakeError::Refused(text));
            }
            Awaited::Psync => return self.decide(text, out).map(Step::Decided),
            _ => {}
        }
        Ok(if self.awaited.is_empty() { Step::Introduced(None) } else { Step::Wait })
    }

    /// Appends `PSYNC`. It goes last and alone, since a master refuses it while it has replies to send.
    pub fn request_stream(&mut self, out: &mut Vec<u8>) {
        let (id, next_byte) = self.position.map_or(("?".into(), "-1".into()), |position| {
            (position.id.to_string(), position.offset.next_byte().to_string())
        });
        let request = ["PSYNC", &id, &next_byte, "FAILOVER"];
        write_command(out, &request[..3 + usize::from(self.hand_over)]);
        self.awaited.push_back(Awaited::Psync);
    }

    fn decide(&self, line: String, out: &mut Vec<u8>) -> Result<Outcome, HandshakeError> {
        let id = |word: &str| ReplicationId::parse(word.as_bytes());
        let outcome = match line.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if self.position.is_some() => Some(Outcome::Continue(None)),
            ["+CONTINUE", new] if self.position.is_some() => {
                id(new).map(Some).map(Outcome::Continue)
            }
            ["+FULLRESYNC", new, offset] => id(new)
                .zip(Offset::parse(offset.as_bytes()))
                .map(|(id, offset)| Outcome::FullSync(Position { id, offset })),
            ["-ERR", "unknown", "command", ..] if !self.hand_over => {
                write_command(out, &["SYNC"]);
                Some(Outcome::LegacySync)
            }
            _ if line.starts_with('-') => return Err(HandshakeError::Refused(line)),
            _ => None,
        };
        outcome.ok_or(HandshakeError::Unexpected(line))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789012345678901234567890123456789";

    fn run(
        greeting: &Greeting,
        lines: &[&str],
    ) -> (String, Result<Option<Outcome>, HandshakeError>) {
        let mut out = Vec::new();
        let mut handshake = Handshake::begin(greeting, &mut out);
        let outcome = lines.iter().try_fold(None, |_, line| {
            match handshake.handle_line(line.as_bytes(), &mut out)? {
                Step::Wait => Ok(None),
                Step::Introduced(_) => Ok(None).inspect(|_| handshake.request_stream(&mut out)),
                Step::Decided(outcome) => Ok(Some(outcome)),
            }
        });
        let text = String::from_utf8(out).unwrap();
        let words = text.lines().filter(|line| !line.starts_with(['*', '$']));
        (words.collect::<Vec<_>>().join(" "), outcome)
    }

    #[test]
    fn a_replica_with_history_asks_for_its_next_byte() {
        let id = ReplicationId::parse(ID.as_bytes()).unwrap();
        let greeting = Greeting {
            credentials: Some(Credentials { user: None, password: b"pw".to_vec() }),
            port: 7,
            position: Some(Position { id, offset: Offset(41) }),
            ..Greeting::default()
        };
        let (sent, outcome) =
            run(&greeting, &["+OK", "+PONG", "-ERR old", "+OK", "", &format!("+CONTINUE {ID}")]);
        let expected = "AUTH pw PING REPLCONF listening-port 7 REPLCONF capa eof capa psync2 PSYNC";
        assert_eq!(sent, format!("{expected} {ID} 42"));
        assert_eq!(outcome, Ok(Some(Outcome::Continue(Some(id)))));
    }

    #[test]
    fn each_answer_to_psync_has_its_outcome() {
        let answer = |line| run(&Greeting::default(), &["+PONG", "+OK", "+OK", line]).1;
        assert_eq!(answer("-ERR unknown command 'PSYNC'"), Ok(Some(Outcome::LegacySync)));
        assert!(matches!(answer("-LOADING wait"), Err(HandshakeError::Refused(_))));
        assert!(matches!(answer("+FULLRESYNC short 1"), Err(HandshakeError::Unexpected(_))));
        // Continuing from nothing would leave the replica without the master's data.
        assert!(matches!(answer("+CONTINUE"), Err(HandshakeError::Unexpected(_))));
    }
}
