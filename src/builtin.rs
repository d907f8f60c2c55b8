//! The built-in drills, which are the files in `examples/drills`.

use picket_drill::plan::{self, Plan};
use picket_drill::{Error, Result};

/// What a bare `picket drill` runs.
pub const DEFAULT: &str = "master-crash";

macro_rules! files {
    ($($name:literal,)*) => {
        [$(($name, include_str!(concat!("../examples/drills/", $name, ".yaml")))),*]
    };
}

const DRILLS: &[(&str, &str)] = &files![
    "master-crash",
    "frozen-master",
    "master-cut-off",
    "minority-cut-off",
    "leader-killed",
    "switchover",
    "rolling-restart",
    "empty-restart",
    "flapping-link",
    "chaos",
];

/// Their names, from the simplest drill to the wildest.
pub fn names() -> impl Iterator<Item = &'static str> {
    DRILLS.iter().map(|(name, _)| *name)
}

/// The file of one of them.
pub fn text(name: &str) -> Result<&'static str> {
    plan::choose("drill", name, DRILLS).map_err(Error::Invalid)
}

/// One of them, ready to run.
pub fn plan(name: &str) -> Result<Plan> {
    Plan::parse(text(name)?, name)
}
