//! The state of one run. Whatever a script can set lives here, so the next script starts afresh.

use picket_resp::{Protocol, Reply};

use crate::libraries::cjson;
use crate::libraries::random::Rand48;
use crate::vm::{Fault, Position};
use crate::{Function, Host, Supervisor, Targets};

/// Why Lua code is running.
pub(crate) enum Purpose<'a> {
    /// The sandbox is being built, by code of our own.
    Setup,
    /// A library is registering its functions.
    Load(&'a mut dyn Supervisor, &'a mut Vec<Function>),
    /// A script or function was called.
    Run(&'a mut dyn Host),
}

pub(crate) struct Context<'a> {
    pub(crate) purpose: Purpose<'a>,
    /// Takes the reply of each command. Its protocol is the one that the script chose.
    pub(crate) reply: &'a mut Reply,
    pub(crate) targets: Targets,
    pub(crate) random: Rand48,
    pub(crate) json: cjson::Settings,
    /// Where the error that ended the run was raised.
    pub(crate) failed_at: Option<Position>,
}

impl<'a> Context<'a> {
    pub(crate) fn new(purpose: Purpose<'a>, reply: &'a mut Reply, random: Rand48) -> Self {
        reply.set_protocol(Protocol::Resp2);
        let json = cjson::Settings::default();
        Self { purpose, reply, targets: Targets::all(), random, json, failed_at: None }
    }

    pub(crate) fn supervisor(&mut self) -> Option<&mut dyn Supervisor> {
        match &mut self.purpose {
            Purpose::Setup => None,
            Purpose::Load(supervisor, _) => Some(*supervisor),
            Purpose::Run(host) => Some(*host),
        }
    }
}

impl Purpose<'_> {
    pub(crate) fn host(&mut self) -> Result<&mut dyn Host, Fault> {
        match self {
            Self::Run(host) => Ok(*host),
            _ => Err(Fault::new("commands can only be called inside a script invocation")),
        }
    }
}
