//! The reply to `INFO`.
//!
//! [`fields`] and [`part`] are the parser, and allocate nothing, since a sentinel reads thousands of
//! replies a second. [`Info`] keeps a copy of the fields, to be looked up by name.

use std::collections::BTreeMap;
use std::ops::Index;

/// The name and value of each `name:value` line, in order. Headings and blank lines are skipped.
#[inline]
pub fn fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.split_once(':'))
}

/// One part of a value such as `ip=127.0.0.1,port=6380`.
#[inline]
pub fn part<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    value.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// The fields of an `INFO` reply. `&info["role"]` is a field's text, empty if it is absent.
#[derive(Clone, Debug, Default)]
pub struct Info(BTreeMap<String, String>);

impl Info {
    /// Reads the `name:value` lines of `text`.
    pub fn parse(text: &str) -> Self {
        Self(fields(text).map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    /// A field's text.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A field that is an integer.
    pub fn int(&self, name: &str) -> Option<i64> {
        self.get(name)?.parse().ok()
    }

    /// One part of a field such as `slave0:ip=127.0.0.1,port=6380`.
    pub fn part(&self, field: &str, name: &str) -> Option<&str> {
        part(self.get(field)?, name)
    }

    /// What the node says it is, such as `Valkey 8.1.1`.
    pub fn software(&self) -> String {
        // The others report a `redis_version` too, for clients that choose commands by it.
        let named = ["Picket", "Valkey", "Redis"].into_iter().find_map(|name| {
            Some(format!("{name} {}", self.get(&format!("{}_version", name.to_lowercase()))?))
        });
        named.map_or("unknown software".into(), |name| name.replace(char::is_control, " "))
    }

    /// The name of every field.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}

impl Index<&str> for Info {
    type Output = str;

    fn index(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_ends_at_its_first_colon() {
        let text = "# Replication\r\nmaster_host:::1\r\n\r\npicket_group:\nrole:slave";
        let expected = [("master_host", "::1"), ("picket_group", ""), ("role", "slave")];
        assert_eq!(fields(text).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_part_is_found_by_its_whole_name() {
        let value = "usec_per_call=2.5,usec=10";
        assert_eq!([part(value, "usec"), part(value, "call")], [Some("10"), None]);
    }
}
