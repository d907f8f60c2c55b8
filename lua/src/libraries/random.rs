//! `math.random`. A script that sets a seed gets the same numbers as in Redis.

use super::one;
use crate::context::Context;
use crate::vm::{Fault, Native, Result, Return, Stack};

pub(crate) const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

/// POSIX's `lrand48`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rand48(u64);

impl Rand48 {
    pub(crate) fn new(state: u64) -> Self {
        Self(state)
    }

    /// A generator for one run, whose use and seeding leave this one alone.
    pub(crate) fn fork(&mut self) -> Self {
        // SplitMix64, so that neighbouring runs do not get overlapping sequences.
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(mixed ^ mixed >> 31)
    }

    /// At least 0, and less than 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    let fraction = context.random.fraction();
    let (low, high) = match stack.argument_count() {
        0 => return one(stack.push_number(fraction)),
        1 => (1, stack.int_argument(1)?),
        2 => (stack.int_argument(1)?, stack.int_argument(2)?),
        _ => return Err(Fault::new("wrong number of arguments")),
    };
    if low > high {
        return Err(Fault::argument(stack.argument_count(), "interval is empty"));
    }
    let (low, high) = (f64::from(low), f64::from(high));
    one(stack.push_number((fraction * (high - low + 1.0)).floor() + low))
}

fn seed(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    context.random = Rand48(u64::from(stack.int_argument(1)? as u32) << 16 | 0x330e);
    Ok(Return::Values(0))
}
