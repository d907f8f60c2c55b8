//! What host names resolve to. Lookups are effects, so nothing ever waits for one.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::{Endpoint, Host, Millis, Time};

/// Hello messages can name any host, so the table is bounded. It is full only of names in use.
const MAX_NAMES: usize = 16_384;
const UNUSED_AFTER: Millis = 600_000;

#[derive(Default)]
pub(crate) struct Names {
    entries: BTreeMap<Arc<str>, Entry>,
    /// Changes whenever two addresses may have turned out to be one.
    version: u64,
}

struct Entry {
    /// The last successful answer. A failed lookup leaves it: DNS may be part of the outage.
    addresses: Vec<IpAddr>,
    asked_at: Time,
    in_progress: bool,
}

impl Names {
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(crate) fn addresses<'a>(&'a self, host: &'a Host) -> &'a [IpAddr] {
        match host {
            Host::Ip(ip) => std::slice::from_ref(ip),
            Host::Name(name) => self.entries.get(name).map_or(&[], |entry| &entry.addresses),
        }
    }

    pub(crate) fn is_looking_up(&self, host: &Host) -> bool {
        matches!(host, Host::Name(name) if self.entries.get(name).is_some_and(|entry| entry.in_progress))
    }

    /// Whether two endpoints are one, by spelling or by what they resolve to.
    pub(crate) fn same(&self, a: &Endpoint, b: &Endpoint) -> bool {
        a.port == b.port
            && match (&a.host, &b.host) {
                (Host::Name(a), Host::Name(b)) if a.eq_ignore_ascii_case(b) => true,
                (a, b) => self.addresses(a).iter().any(|ip| self.addresses(b).contains(ip)),
            }
    }

    /// Notes the start of a lookup, unless one is in progress or began less than `max_age` ago.
    pub(crate) fn maybe_begin(&mut self, name: &Arc<str>, now: Time, max_age: Millis) -> bool {
        if let Some(entry) = self.entries.get_mut(name) {
            let begin = !entry.in_progress && now.since(entry.asked_at) >= max_age;
            if begin {
                (entry.asked_at, entry.in_progress) = (now, true);
            }
            return begin;
        }
        if self.entries.len() >= MAX_NAMES {
            self.entries.retain(|_, entry| now.since(entry.asked_at) < UNUSED_AFTER);
        }
        let begin = self.entries.len() < MAX_NAMES;
        if begin {
            self.entries.insert(
                name.clone(),
                Entry { addresses: Vec::new(), asked_at: now, in_progress: true },
            );
        }
        begin
    }

    pub(crate) fn finish(&mut self, name: Arc<str>, mut addresses: Vec<IpAddr>, now: Time) {
        let entry = self.entries.entry(name).or_insert(Entry {
            addresses: Vec::new(),
            asked_at: now,
            in_progress: false,
        });
        entry.in_progress = false;
        // IPv4 first, as in Redis, and in a fixed order, so that round-robin DNS is not a change.
        addresses.sort_unstable();
        addresses.dedup();
        let unchanged = addresses.len() == entry.addresses.len()
            && addresses.iter().all(|ip| entry.addresses.contains(ip));
        if !addresses.is_empty() && !unchanged {
            entry.addresses = addresses;
            self.version += 1;
        }
    }

    /// Makes an address that accepted a connection the one to show and to try first.
    pub(crate) fn prefer(&mut self, host: &Host, ip: IpAddr) {
        if let Host::Name(name) = host
            && let Some(entry) = self.entries.get_mut(name)
            && let Some(at) = entry.addresses.iter().position(|&known| known == ip)
        {
            entry.addresses.swap(0, at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_lookup_keeps_the_last_answer() {
        let (by_name, by_ip) =
            (Endpoint::parse("db", "1").unwrap(), Endpoint::parse("10.0.0.1", "1").unwrap());
        let mut names = Names::default();
        assert!(!names.same(&by_name, &by_ip));
        names.finish("db".into(), vec![[10, 0, 0, 1].into()], Time(0));
        names.finish("db".into(), Vec::new(), Time(1));
        assert!(names.same(&by_name, &by_ip));
    }

    #[test]
    fn a_full_table_takes_new_names_only_in_place_of_unused_ones() {
        let mut names = Names::default();
        assert!((0..MAX_NAMES).all(|n| names.maybe_begin(&n.to_string().into(), Time(0), 0)));
        assert!(!names.maybe_begin(&"more".into(), Time(1), 0));
        assert!(names.maybe_begin(&"more".into(), Time(UNUSED_AFTER), 0));
    }
}
