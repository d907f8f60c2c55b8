//! The latency monitor: for each kind of work, the times when it held the server up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::engine::Engine;

/// The samples kept for each event.
const HISTORY: usize = 160;

/// The longest delay of one second.
#[derive(Clone, Copy)]
pub(crate) struct Spike {
    pub(crate) second: i64,
    pub(crate) millis: u64,
}

#[derive(Default)]
pub(crate) struct Series {
    /// Oldest first, and never empty.
    pub(crate) samples: VecDeque<Spike>,
    pub(crate) worst: u64,
}

pub(crate) type Spikes = BTreeMap<&'static str, Series>;

impl Series {
    fn add(&mut self, spike: Spike) {
        self.worst = self.worst.max(spike.millis);
        match self.samples.back_mut() {
            Some(last) if last.second == spike.second => {
                last.millis = last.millis.max(spike.millis)
            }
            _ => self.samples.push_back(spike),
        }
        if self.samples.len() > HISTORY {
            self.samples.pop_front();
        }
    }
}

impl Engine {
    #[inline]
    pub(crate) fn note_spike(&mut self, event: &'static str, elapsed: Duration) {
        let threshold = self.config.latency_threshold;
        if threshold > 0 && elapsed >= Duration::from_millis(threshold) {
            let second = self.clock.wall().as_secs() as i64;
            let series = self.observers.spikes.entry(event).or_default();
            series.add(Spike { second, millis: elapsed.as_millis() as u64 });
        }
    }
}

#[test]
fn a_series_keeps_the_worst_of_each_recent_second_and_the_worst_ever() {
    let mut series = Series::default();
    for second in 0..1000 {
        for millis in [5, 2000 - second as u64, 7] {
            series.add(Spike { second, millis });
        }
    }
    assert_eq!((series.samples.len(), series.worst), (HISTORY, 2000));
    assert_eq!((series.samples[0].second, series.samples[0].millis), (840, 1160));
}
