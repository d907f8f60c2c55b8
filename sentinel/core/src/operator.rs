//! What operators and clients can ask of a sentinel and have answered at once.
//!
//! A change is stored in the background. To wait for that, follow it with [`Input::Flush`](crate::Input::Flush).

use std::sync::Arc;

use crate::ids::GroupKey;
use crate::{
    Endpoint, Epoch, EventKind, GroupSettings, GroupState, GroupView, Millis, PendingScript,
    Refusal, Sentinel, SentinelId, Settings, Time, Tuning,
};

/// Whom `SENTINEL FORGET` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Member {
    /// The replica or sentinel at an address.
    At(Endpoint),
    /// A sentinel, by id.
    Sentinel(SentinelId),
}

/// Where `SENTINEL SIMULATE-FAILURE` makes a leader exit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CrashPoints {
    /// On winning an election.
    pub after_election: bool,
    /// On seeing its promotion succeed, before telling anyone.
    pub after_promotion: bool,
}

impl Sentinel {
    /// This sentinel's id.
    pub fn id(&self) -> SentinelId {
        self.cx.id
    }

    /// The highest epoch seen.
    pub fn epoch(&self) -> Epoch {
        self.cx.epoch
    }

    /// Brings the ages in later views up to `now`.
    pub fn set_time(&mut self, now: Time) {
        self.observe_clock(now);
    }

    /// One group, by name.
    pub fn group(&self, name: &str) -> Option<GroupView<'_>> {
        let group = self.groups.get(self.by_name.get(name)?)?;
        Some(GroupView { group, cx: &self.cx, peers: &self.peers })
    }

    /// Every group, oldest first.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = GroupView<'_>> {
        self.groups.values().map(|group| GroupView { group, cx: &self.cx, peers: &self.peers })
    }

    /// For how long the sentinel has been in TILT, if it is.
    pub fn tilted_for(&self) -> Option<Millis> {
        self.cx.tilt_since.map(|since| self.cx.now.since(since))
    }

    /// The scripts that are running or waiting to.
    pub fn pending_scripts(&self) -> impl ExactSizeIterator<Item = PendingScript<'_>> {
        self.cx.scripts.pending(self.cx.now)
    }

    /// The periods of `SENTINEL DEBUG`.
    pub fn tuning(&mut self) -> &mut Tuning {
        &mut self.cx.tuning
    }

    /// The flags of `SENTINEL SIMULATE-FAILURE`.
    pub fn crash_points(&mut self) -> &mut CrashPoints {
        &mut self.cx.crash_points
    }

    /// Switches a safety rule off.
    #[cfg(feature = "planted-bugs")]
    pub fn plant(&mut self, bug: crate::Bug) {
        self.cx.bug = Some(bug);
    }

    /// Replaces the settings of the whole sentinel.
    pub fn configure(&mut self, settings: Settings) {
        if settings.peer_credentials != self.cx.settings.peer_credentials {
            for peer in self.peers.by_id.values_mut() {
                peer.link.restart(&mut self.cx);
            }
        }
        self.cx.settings = settings;
        self.cx.store.touch();
        self.advance_all(|_| true);
    }

    /// Starts supervising a group.
    pub fn monitor(&mut self, name: &str, master: Endpoint, quorum: usize) -> Result<(), Refusal> {
        if self.by_name.contains_key(name) {
            return Err(Refusal::DuplicateGroup);
        }
        let mut state = GroupState::new(name, master, GroupSettings::new(quorum, &self.cx.tuning));
        // We may have watched this group before, and voted in any epoch up to the present one.
        state.vote_epoch = self.cx.epoch;
        self.insert_group(state);
        Ok(())
    }

    /// Stops supervising a group.
    pub fn remove(&mut self, name: &str) -> Result<(), Refusal> {
        let id = self.by_name.remove(name);
        let mut group = id.and_then(|id| self.groups.remove(&id)).ok_or(Refusal::NoSuchGroup)?;
        self.timers.remove(&(group.wake, group.id));
        group.close(&mut self.cx, &mut self.peers);
        let label = group.label(&self.cx);
        group.emit(&mut self.cx, EventKind::Unmonitor, label);
        Ok(())
    }

    /// Replaces a group's settings, with a `+set` event for each of `changes`.
    pub fn configure_group(
        &mut self,
        name: &str,
        settings: GroupSettings,
        changes: &[String],
    ) -> Result<(), Refusal> {
        self.update(self.find(name)?, |group, cx, _| {
            if (&settings.credentials, &settings.renames)
                != (&group.settings.credentials, &group.settings.renames)
            {
                group.reconnect(cx);
            }
            group.settings = Arc::new(settings);
            cx.store.touch();
            for change in changes {
                group.emit(cx, EventKind::Set, format!("{} {change}", group.label(cx)));
            }
        });
        Ok(())
    }

    /// Makes the groups whose names match forget their replicas and peers. Returns how many did.
    pub fn reset(&mut self, matches: impl Fn(&str) -> bool) -> usize {
        let ids: Vec<GroupKey> =
            self.by_name.iter().filter(|(name, _)| matches(name)).map(|(_, &id)| id).collect();
        for &id in &ids {
            self.update(id, |group, cx, peers| group.reset(cx, peers));
        }
        ids.len()
    }

    /// Drops one dead replica or sentinel from a group. If it returns, it is discovered again.
    pub fn forget(&mut self, name: &str, member: &Member) -> Result<(), Refusal> {
        let mut result = Ok(());
        self.update(self.find(name)?, |group, cx, peers| result = group.forget(cx, peers, member));
        result
    }

    /// Gives up every failover, which lifts any pause, before the process exits.
    pub fn shut_down(&mut self) {
        for group in self.groups.values_mut() {
            group.withdraw(&mut self.cx, crate::Reason::ShuttingDown);
        }
    }

    fn find(&self, name: &str) -> Result<GroupKey, Refusal> {
        self.by_name.get(name).copied().ok_or(Refusal::NoSuchGroup)
    }
}
