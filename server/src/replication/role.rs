//! What a server is in its group.

use std::time::Instant;

use super::Upstream;

/// Each change of role goes through [`Engine::follow`], [`Engine::stand_by`] or [`Engine::promote`].
///
/// [`Engine::follow`]: crate::engine::Engine::follow
/// [`Engine::stand_by`]: crate::engine::Engine::stand_by
/// [`Engine::promote`]: crate::engine::Engine::promote
pub(crate) enum Role {
    Master,
    Replica(Box<Upstream>),
    /// The server was master, and takes no data commands until it is given a role. Clients know only
    /// two roles, so they are told that it is a replica.
    Standby(Standby),
}

impl Role {
    #[inline]
    pub(crate) fn is_master(&self) -> bool {
        matches!(self, Self::Master)
    }

    /// The link to our master, if we are a replica.
    #[inline]
    pub(crate) fn upstream(&self) -> Option<&Upstream> {
        match self {
            Self::Replica(upstream) => Some(upstream),
            Self::Master | Self::Standby(_) => None,
        }
    }

    pub(crate) fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        match self {
            Self::Replica(upstream) => Some(upstream),
            Self::Master | Self::Standby(_) => None,
        }
    }

    /// The master that `ROLE` and `INFO` show for a server that is not one.
    pub(crate) fn shown_master(&self) -> (&str, u16) {
        self.upstream().map_or(("?", 0), |it| (&it.address.host, it.address.port))
    }
}

/// Why a server that was master is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standby {
    /// Another may have taken its place meanwhile. It has seen no sentinel since this instant.
    Restarted(Instant),
    Fenced,
    /// It is shutting down, and its replicas have all of its writes.
    Leaving,
}

impl Standby {
    /// The word that `INFO` uses.
    pub(crate) fn name(standby: Option<Self>) -> &'static str {
        match standby {
            None => "no",
            Some(Self::Restarted(_)) => "restarted",
            Some(Self::Fenced) => "fenced",
            Some(Self::Leaving) => "leaving",
        }
    }
}
