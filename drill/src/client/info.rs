//! The reply to `INFO`.

use std::collections::BTreeMap;
use std::ops::Index;

/// The fields of an `INFO` reply. `&info["role"]` is a field's text, empty if it is absent.
#[derive(Clone, Debug, Default)]
pub struct Info(BTreeMap<String, String>);

impl Info {
    /// Reads the `name:value` lines of `text`.
    pub fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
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
    pub fn part(&self, name: &str, part: &str) -> Option<&str> {
        self.get(name)?.split(',').find_map(|pair| pair.strip_prefix(part)?.strip_prefix('='))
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
