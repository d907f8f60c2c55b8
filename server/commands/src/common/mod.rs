//! What the commands of several data types share.

pub(crate) mod long_double;
pub(crate) mod multi_pop;
pub(crate) mod sample;
pub(crate) mod scan;
