//! Who gets in when `maxclients` is reached.
//!
//! Other sentinels use the same port as applications, and must still be able to ask for a vote. So a
//! connection beyond the limit gets a moment to show that it is a sentinel's, and is refused otherwise.

use std::time::Duration;

use picket_daemon::net::Place;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::app::{App, Shared};
use crate::client::{Client, ClientId};

pub(crate) const FULL: &str = "ERR max number of clients reached";
/// A sentinel sends its first commands as soon as it has connected.
const TIME_TO_IDENTIFY: Duration = Duration::from_secs(1);
/// How long a refusal may take to be sent.
const TIME_TO_REFUSE: Duration = Duration::from_millis(100);

/// Which limit a connection counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// It is one of `maxclients`.
    Client,
    /// It came when those were all taken, and may only log in and say that it is a sentinel.
    Pending,
    /// It has done so, and has one of the places kept for sentinels.
    Peer,
}

/// Says whether a pending connection may run a request. If it may not, it is refused.
pub(crate) fn screen(app: &mut App, id: ClientId, args: &[&[u8]]) -> bool {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    // Redis's sentinels and ours name their connection first, whether or not they are allowed to.
    let is_from_sentinel = match *args {
        [] => return true,
        [command, ..] if is(command, "auth") => return true,
        [command, verb, name] if is(command, "client") && is(verb, "setname") => {
            name.starts_with(b"sentinel-")
        }
        [command, verb, ..] if is(command, "sentinel") => {
            is(verb, "myid") || is(verb, "is-master-down-by-addr")
        }
        _ => false,
    };
    if !is_from_sentinel || app.clients.get(id).user.is_none() {
        refuse(app, id);
        return false;
    }
    app.clients.set_admission(id, Admission::Peer);
    app.clients.get(id).active_at = tokio::time::Instant::now();
    close_excess(app, Admission::Peer, app.capacity.peer_places);
    true
}

/// Returns when a connection that is still pending must be closed. `admitted` is notified if it
/// stops being that.
pub(crate) async fn expire(app: &Shared, id: ClientId, place: &Place, admitted: &Notify) {
    let is_pending = || app.borrow_mut().clients.get(id).admission == Admission::Pending;
    if is_pending() {
        tokio::select! {
            () = admitted.notified() => {}
            () = place.displaced() => {}
            () = sleep(TIME_TO_IDENTIFY) => {}
        }
    }
    if !is_pending() {
        place.admit();
        return std::future::pending().await;
    }
    refuse(&mut app.borrow_mut(), id);
    sleep(TIME_TO_REFUSE).await;
}

fn refuse(app: &mut App, id: ClientId) {
    let client = app.clients.get(id);
    if !client.closing {
        client.out.error(FULL);
        client.close_after_replies();
        app.clients.stats.rejected += 1;
    }
}

/// Closes connections of one kind until `limit` are left, beginning with those that are missed least.
pub(crate) fn close_excess(app: &mut App, kind: Admission, limit: usize) {
    let excess = app.clients.count(kind).saturating_sub(limit);
    if excess == 0 {
        return;
    }
    let worth = |(&id, client): (&ClientId, &Client)| {
        let is_sentinel = client.name.starts_with("sentinel-");
        (
            !client.closing,
            is_sentinel && kind == Admission::Client,
            app.pubsub.is_subscriber(id),
            client.active_at,
            id,
        )
    };
    let of_kind = app.clients.by_id.iter().filter(|(_, client)| client.admission == kind);
    let mut ranked: Vec<_> = of_kind.map(worth).collect();
    ranked.sort_unstable();
    for (is_open, .., id) in ranked.into_iter().take(excess) {
        app.clients.stats.evicted += u64::from(is_open);
        app.clients.get(id).kill();
    }
}
