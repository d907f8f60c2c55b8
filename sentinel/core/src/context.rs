//! What all groups share: identity, the time, the epoch, and the way out for effects.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::link::Owner;
use crate::names::Names;
use crate::scripts::Scripts;
use crate::store::Store;
use crate::{
    ConnectionId, CrashPoints, Effect, Endpoint, Epoch, Event, EventKind, Host, Millis, SentinelId,
    Settings, Time, Tuning,
};

/// A safety rule that the simulator can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "planted-bugs"), allow(unreachable_pub))]
pub enum Bug {
    /// A vote is sent without waiting for the disk.
    VoteNotStored,
    /// One vote short of a majority wins.
    MajorityOffByOne,
    /// One sentinel short of the quorum starts a failover.
    QuorumOffByOne,
    /// Any reachable replica is promoted, whatever its data.
    PromotesAnything,
    /// A handover promotes without waiting for the target to catch up.
    HandoverTooEager,
}

/// How soon a name is looked up again while it fails or its host does not answer, and otherwise.
const LOOKUP_RETRY: Millis = 1_000;
const LOOKUP_REFRESH: Millis = 30_000;
/// Longer beats would gather so much work that a query which met one would wait noticeably.
const LONGEST_BEAT: Millis = 32;
const CONNECTIONS_PER_MILLI_OF_BEAT: u64 = 64;

pub(crate) struct Context {
    pub(crate) id: SentinelId,
    pub(crate) now: Time,
    pub(crate) epoch: Epoch,
    pub(crate) settings: Settings,
    pub(crate) tuning: Tuning,
    pub(crate) names: Names,
    pub(crate) store: Store,
    pub(crate) scripts: Scripts,
    pub(crate) effects: VecDeque<Effect>,
    pub(crate) owners: BTreeMap<ConnectionId, Owner>,
    /// The earliest deadline that [`Context::reached`] was asked about in vain.
    pub(crate) wake: Time,
    pub(crate) tilt_since: Option<Time>,
    /// When we started, or last left TILT.
    pub(crate) acting_since: Time,
    /// Before this, silence may only mean that we have not yet read what came while we stalled.
    pub(crate) blind_until: Time,
    pub(crate) crash_points: CrashPoints,
    pub(crate) bug: Option<Bug>,
    rng: Xoshiro256PlusPlus,
    last_serial: u64,
}

impl Context {
    pub(crate) fn new(
        id: SentinelId,
        epoch: Epoch,
        settings: Settings,
        seed: u64,
        now: Time,
    ) -> Self {
        Self {
            id,
            now,
            epoch,
            settings,
            tuning: Tuning::default(),
            names: Names::default(),
            store: Store::new(epoch),
            scripts: Scripts::default(),
            effects: VecDeque::new(),
            owners: BTreeMap::new(),
            wake: Time::NEVER,
            tilt_since: None,
            acting_since: now,
            blind_until: now,
            crash_points: CrashPoints::default(),
            bug: None,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            last_serial: 0,
        }
    }

    /// Whether `deadline` has come. If not, the group being advanced is woken when it does.
    pub(crate) fn reached(&mut self, deadline: Time) -> bool {
        let reached = self.now >= deadline;
        if !reached {
            self.wake = self.wake.min(deadline);
        }
        reached
    }

    /// As [`reached`](Self::reached), for routine work that was last done at `last`.
    ///
    /// With many connections it falls due a little early, on a beat that all groups share. Spread
    /// over every millisecond, the pings of a thousand groups would be in the way of most queries.
    pub(crate) fn is_routine_due(&mut self, last: Time, period: Millis) -> bool {
        let wanted = (self.owners.len() as u64 / CONNECTIONS_PER_MILLI_OF_BEAT).min(period / 16);
        let (due, beat) = (last + period, 1 << wanted.clamp(1, LONGEST_BEAT).ilog2());
        self.reached(Time(due.0 - due.0 % beat))
    }

    /// A number that this process has not used before.
    pub(crate) fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub(crate) fn jitter(&mut self, up_to: Millis) -> Millis {
        self.rng.random_range(0..=up_to)
    }

    /// A random moment of the `period` that ends now. Periodic work counts its first period from one,
    /// so that a thousand groups that started together do not stay in step and hold up queries.
    pub(crate) fn random_phase(&mut self, period: Millis) -> Time {
        Time(self.now.0.saturating_sub(self.jitter(period.saturating_sub(1))))
    }

    pub(crate) fn effect(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub(crate) fn publish(&mut self, kind: EventKind, payload: String) {
        self.effect(Effect::Publish(Event { kind, payload }));
    }

    pub(crate) fn is_tilted(&self) -> bool {
        self.tilt_since.is_some()
    }

    pub(crate) fn has_bug(&self, bug: Bug) -> bool {
        cfg!(feature = "planted-bugs") && self.bug == Some(bug)
    }

    /// The address to dial after `failures` failed attempts, which take a name's addresses in turn.
    pub(crate) fn address_to_dial(&mut self, host: &Host, failures: u32) -> Option<IpAddr> {
        self.maybe_look_up(host, LOOKUP_RETRY);
        let addresses = self.names.addresses(host);
        addresses.get((failures as usize).checked_rem(addresses.len())?).copied()
    }

    /// Whether a host that someone told us of can be compared with those we know. A name cannot
    /// until it has resolved, which this sets in motion if names are allowed.
    pub(crate) fn can_identify(&mut self, host: &Host) -> bool {
        let resolved = !self.names.addresses(host).is_empty();
        if self.settings.resolve_hostnames {
            self.maybe_look_up(host, if resolved { LOOKUP_REFRESH } else { LOOKUP_RETRY });
        }
        resolved
    }

    fn maybe_look_up(&mut self, host: &Host, max_age: Millis) {
        if let Host::Name(name) = host
            && self.names.maybe_begin(name, self.now, max_age)
        {
            self.effect(Effect::Resolve(name.clone()));
        }
    }

    /// An endpoint as clients, servers and peers are told it.
    pub(crate) fn shown(&self, endpoint: &Endpoint) -> Endpoint {
        self.spelled(endpoint, self.settings.announce_hostnames)
    }

    /// An endpoint as it is stored. A name outlives its address, so it is kept while names are allowed.
    pub(crate) fn stored(&self, endpoint: &Endpoint) -> Endpoint {
        self.spelled(endpoint, self.settings.resolve_hostnames)
    }

    fn spelled(&self, endpoint: &Endpoint, keep_name: bool) -> Endpoint {
        match self.names.addresses(&endpoint.host).first() {
            Some(&ip) if !keep_name => Endpoint { host: Host::Ip(ip), port: endpoint.port },
            _ => endpoint.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn routine_work_shares_a_beat_only_when_there_is_much_and_is_never_late() {
        let id = SentinelId::from_bytes([0; 20]);
        for (connections, moments) in [(100, 640), (3_000, 20)] {
            let mut cx = Context::new(id, Epoch::default(), Settings::default(), 0, Time(0));
            cx.owners
                .extend((0..connections).map(|serial| (ConnectionId(serial), Owner::Peer(id))));
            let wake_after = |last| {
                cx.wake = Time::NEVER;
                assert!(!cx.is_routine_due(Time(last), 640));
                assert!((609..=640).contains(&cx.wake.since(Time(last))));
                cx.wake
            };
            assert_eq!((0..640).map(wake_after).collect::<BTreeSet<_>>().len(), moments);
        }
    }
}
