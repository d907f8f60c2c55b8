//! When writes stopped, and when two masters took them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Operation;

/// The longest stretch of `run` in which no write was confirmed.
///
/// A client that `is_cut_off` at a given time does not count then. It may be happily writing to a
/// deposed master, which is no comfort to anyone else.
pub fn longest_outage(
    history: &[Operation],
    run: Range<Duration>,
    is_cut_off: impl Fn(usize, Duration) -> bool,
) -> Range<Duration> {
    let counts = |op: &&Operation| op.is_confirmed_write() && !is_cut_off(op.client, op.end);
    let mut times: Vec<_> = history.iter().filter(counts).map(|op| op.end).collect();
    times.retain(|time| run.contains(time));
    times.extend([run.start, run.end]);
    times.sort_unstable();
    let gaps = times.windows(2).map(|pair| pair[0]..pair[1]);
    gaps.max_by_key(|gap| gap.end - gap.start).unwrap_or(run)
}

/// A stretch in which a server kept confirming the writes of one connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    /// The index of the client.
    pub client: usize,
    /// The index of the server.
    pub server: usize,
    /// From the first confirmation to the sending of the last write that got one. The server was surely
    /// a master throughout, since a client drops its connection at the first refusal.
    pub during: Range<Duration>,
}

/// Every session of a history that is in order of time.
pub fn sessions(history: &[Operation]) -> Vec<Session> {
    let mut sessions = BTreeMap::new();
    for op in history.iter().filter(|op| op.is_confirmed_write()) {
        let first = Session { client: op.client, server: op.server, during: op.end..op.end };
        let during = &mut sessions.entry((op.client, op.connection)).or_insert(first).during;
        during.end = during.end.max(op.start);
    }
    sessions.into_values().collect()
}

/// The stretches in which more than one server was confirming writes.
pub fn two_masters(sessions: &[Session]) -> Vec<Range<Duration>> {
    let lasting = sessions.iter().filter(|session| !session.during.is_empty());
    let mut edges: Vec<_> = lasting
        .flat_map(|s| [(s.during.start, 1, s.server), (s.during.end, -1, s.server)])
        .collect();
    edges.sort_unstable();

    let mut open: BTreeMap<usize, i32> = BTreeMap::new();
    let (mut stretches, mut since) = (Vec::new(), None);
    for (at, change, server) in edges {
        *open.entry(server).or_default() += change;
        if open.values().filter(|&&count| count > 0).count() > 1 {
            since.get_or_insert(at);
        } else if let Some(since) = since.take() {
            stretches.push(since..at);
        }
    }
    stretches
}

#[cfg(test)]
mod tests {
    use super::super::{Action, Outcome};
    use super::*;

    fn millis(range: Range<u64>) -> Range<Duration> {
        Duration::from_millis(range.start)..Duration::from_millis(range.end)
    }

    /// Instant writes, one every 10ms, on one connection.
    fn writes(client: usize, server: usize, during: Range<u64>) -> Vec<Operation> {
        let write = |at| Operation {
            client,
            server,
            connection: during.start as u32,
            ..Operation::sample(at, at, Action::Increment, Outcome::Confirmed(None))
        };
        (during.start..=during.end).step_by(10).map(write).collect()
    }

    #[test]
    fn only_a_confirmed_write_ends_an_outage() {
        let mut history = [writes(0, 0, 0..100), writes(0, 1, 400..500)].concat();
        history.push(Operation::sample(200, 250, Action::Increment, Outcome::Unknown));
        history.push(Operation::sample(
            300,
            300,
            Action::Read { register: 0 },
            Outcome::Confirmed(None),
        ));
        assert_eq!(longest_outage(&history, millis(0..500), |_, _| false), millis(100..400));
        assert_eq!(longest_outage(&history, millis(0..900), |_, _| false), millis(500..900));
        assert_eq!(longest_outage(&[], millis(0..900), |_, _| false), millis(0..900));
    }

    #[test]
    fn a_client_cut_off_with_the_old_master_shows_two_masters_and_hides_no_outage() {
        let history = [writes(0, 0, 0..450), writes(1, 0, 0..100), writes(1, 1, 400..500)].concat();
        let is_cut_off = |client, at| client == 0 && at > Duration::from_millis(100);
        assert_eq!(longest_outage(&history, millis(0..500), is_cut_off), millis(100..400));
        assert_eq!(two_masters(&sessions(&history)), [millis(400..450)]);
    }

    #[test]
    fn masters_that_take_turns_are_not_two_masters() {
        let history =
            [writes(0, 0, 0..100), writes(0, 1, 100..200), writes(0, 0, 210..300)].concat();
        assert_eq!(two_masters(&sessions(&history)), []);
    }
}
