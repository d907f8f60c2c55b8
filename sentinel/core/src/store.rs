//! What must survive a restart, and the bookkeeping of how much of it has reached the disk.

use std::sync::Arc;

use picket_replication::quorum::GroupId;

use crate::{
    Answer, Endpoint, Epoch, GroupSettings, HistoryId, Millis, Mode, SentinelId, Ticket, Time,
};

/// Everything that a sentinel starts from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// Who it is.
    pub id: SentinelId,
    /// The highest epoch it has seen.
    pub epoch: Epoch,
    /// What it supervises.
    pub groups: Vec<GroupState>,
}

/// The stored part of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupState {
    /// The name that clients ask for.
    pub name: Arc<str>,
    /// The operator's settings.
    pub settings: Arc<GroupSettings>,
    /// The master.
    pub master: Endpoint,
    /// The epoch in which the master was chosen.
    pub config_epoch: Epoch,
    /// The last epoch voted in. Not knowing for whom is enough never to vote in it again.
    pub vote_epoch: Epoch,
    /// The master's replication id, by which its descendants are recognised once it is gone.
    pub history: Option<HistoryId>,
    /// The id that its Picket servers carry, by which another group's are recognised.
    pub identity: Option<GroupId>,
    /// Its durability.
    pub mode: Mode,
    /// The known replicas.
    pub replicas: Vec<Endpoint>,
    /// The other sentinels. Port 0 marks one that counts but whose address is unknown.
    pub peers: Vec<(SentinelId, Endpoint)>,
}

impl GroupState {
    /// A group about which nothing has been learnt yet.
    pub fn new(name: &str, master: Endpoint, settings: GroupSettings) -> Self {
        Self {
            name: name.into(),
            settings: Arc::new(settings),
            master,
            config_epoch: Epoch::default(),
            vote_epoch: Epoch::default(),
            history: None,
            identity: None,
            mode: Mode::Unknown,
            replicas: Vec::new(),
            peers: Vec::new(),
        }
    }
}

/// Counts changes to the state. A store covers every change made before it began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Revision(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    Pending,
    Stored,
    Failed,
}

/// An answer that waits for the disk.
pub(crate) struct Held {
    pub(crate) revision: Revision,
    pub(crate) ticket: Ticket,
    pub(crate) if_stored: Answer,
    pub(crate) if_failed: Answer,
}

const RETRY_AFTER_FAILURE: Millis = 1_000;

/// One store is in progress at a time, and the next covers all that changed meanwhile. A hundred
/// elections at once therefore cost a few writes.
#[derive(Default)]
pub(crate) struct Store {
    latest: Revision,
    stored: Revision,
    failed: Revision,
    retry_at: Time,
    writing: Option<(Revision, Epoch, Time)>,
    last_duration: Millis,
    stored_epoch: Epoch,
    held: Vec<Held>,
}

impl Store {
    pub(crate) fn new(stored_epoch: Epoch) -> Self {
        Self { stored_epoch, ..Self::default() }
    }

    /// Notes that the state changed.
    pub(crate) fn touch(&mut self) -> Revision {
        self.latest.0 += 1;
        self.latest
    }

    pub(crate) fn stored_epoch(&self) -> Epoch {
        self.stored_epoch
    }

    /// How long a store takes, going by the last one and any in progress.
    pub(crate) fn duration(&self, now: Time) -> Millis {
        self.writing.map_or(0, |(.., began)| now.since(began)).max(self.last_duration)
    }

    pub(crate) fn durability(&self, revision: Revision) -> Durability {
        if revision <= self.stored {
            Durability::Stored
        } else if revision <= self.failed {
            Durability::Failed
        } else {
            Durability::Pending
        }
    }

    pub(crate) fn hold(&mut self, held: Held) {
        self.held.push(held);
    }

    /// Starts a store of the state as it is now, if one is needed and none is in progress.
    pub(crate) fn maybe_begin(&mut self, now: Time, epoch: Epoch) -> bool {
        let needed = match self.durability(self.latest) {
            Durability::Stored => false,
            Durability::Pending => true,
            Durability::Failed => now >= self.retry_at,
        };
        let begin = needed && self.writing.is_none();
        if begin {
            self.writing = Some((self.latest, epoch, now));
        }
        begin
    }

    /// Ends the store in progress, and releases the answers that waited for it.
    pub(crate) fn finish(&mut self, now: Time, succeeded: bool) -> Vec<(Ticket, Answer)> {
        let Some((revision, epoch, began)) = self.writing.take() else { return Vec::new() };
        self.last_duration = now.since(began);
        if succeeded {
            (self.stored, self.stored_epoch) = (revision, epoch);
        } else {
            (self.failed, self.retry_at) = (revision, now + RETRY_AFTER_FAILURE);
        }
        let released = self.held.extract_if(.., |held| held.revision <= revision);
        released
            .map(|held| (held.ticket, if succeeded { held.if_stored } else { held.if_failed }))
            .collect()
    }
}
