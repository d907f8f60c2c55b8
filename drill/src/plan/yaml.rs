//! Reading YAML with messages that point at the mistake.
//!
//! A parsed `Value` has no positions, but the parser attaches one to any error raised while it reads.
//! So a [`Field`] remembers its path, and a mistake is located by reading the text again and failing
//! on purpose at the end of that path.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_yaml::{Location, Value};

use crate::{Error, time};

/// Parses `text` and hands its root to `interpret`.
pub(super) fn read<T>(
    text: &str,
    origin: &str,
    interpret: impl FnOnce(&Field<'_>) -> Parsed<T>,
) -> crate::Result<T> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let (location, message) = match serde_yaml::from_str::<Value>(text) {
        Ok(value) => match interpret(&Field { value: &value, path: Vec::new() }) {
            Ok(result) => return Ok(result),
            Err(Mistake { path, message }) => {
                let stop = Seek(&path).deserialize(serde_yaml::Deserializer::from_str(text));
                (stop.err().and_then(|error| error.location()), message)
            }
        },
        Err(error) => (error.location(), format!("this is not valid YAML: {error}")),
    };
    Err(Error::Invalid(match location {
        Some(location) => point_at(text, origin, &location, &message),
        None => format!("{origin}: {message}"),
    }))
}

fn point_at(text: &str, origin: &str, location: &Location, message: &str) -> String {
    let (line, column) = (location.line(), location.column());
    let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    // These look like spaces, and the parser may stumble over one only lines later.
    let odd_space = text.lines().take(line).position(|line| line.contains(['\u{a0}', '\u{3000}']));
    let hint = match odd_space {
        Some(index) => format!(" (line {} has a non-breaking or wide space)", index + 1),
        None if source.trim_start_matches(' ').starts_with('\t') => " (indent with spaces)".into(),
        None => String::new(),
    };
    let source = source.replace(char::is_control, " ");
    // A width in the format would panic beyond 65,535.
    let indent = " ".repeat(column.saturating_sub(1));
    format!("{origin}:{line}:{column}: {message}{hint}\n    {source}\n    {indent}^")
}

pub(super) type Parsed<T> = Result<T, Mistake>;

#[derive(Debug)]
pub(super) struct Mistake {
    path: Vec<Hop>,
    message: String,
}

/// One move from a collection to something in it, by position.
#[derive(Clone, Copy, Debug)]
enum Hop {
    Item(usize),
    Key(usize),
    Value(usize),
}

/// A value and where it is.
#[derive(Clone)]
pub(super) struct Field<'a> {
    value: &'a Value,
    path: Vec<Hop>,
}

impl<'a> Field<'a> {
    pub(super) fn mistake(&self, message: impl Into<String>) -> Mistake {
        Mistake { path: self.path.clone(), message: message.into() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.value.is_null()
    }

    pub(super) fn is_mapping(&self) -> bool {
        matches!(self.value, Value::Mapping(_))
    }

    /// A single value, whatever type YAML took it for.
    pub(super) fn text(&self) -> Parsed<String> {
        match self.value {
            Value::String(text) => Ok(text.trim().to_owned()),
            Value::Number(number) => Ok(number.to_string()),
            Value::Bool(truth) => Ok(truth.to_string()),
            Value::Null => Err(self.mistake("a value is missing here")),
            Value::Sequence(_) => Err(self.mistake("expected a single value here, not a list")),
            _ => Err(self.mistake("expected a single value here; put it in quotes if it is text")),
        }
    }

    /// A single value, as `interpret` reads it.
    pub(super) fn parse<T>(&self, interpret: impl FnOnce(&str) -> Result<T, String>) -> Parsed<T> {
        interpret(&self.text()?).map_err(|message| self.mistake(message))
    }

    pub(super) fn duration(&self) -> Parsed<Duration> {
        self.parse(time::parse)
    }

    pub(super) fn count(&self, range: RangeInclusive<usize>) -> Parsed<usize> {
        self.parse(|text| {
            let count = text.parse().ok().filter(|count| range.contains(count));
            count.ok_or_else(|| {
                format!("expected a whole number from {} to {}", range.start(), range.end())
            })
        })
    }

    /// The items of a list. A single value counts as a list of one, and nothing as an empty one.
    pub(super) fn items(&self) -> Vec<Self> {
        match self.value {
            Value::Null => Vec::new(),
            Value::Sequence(items) => {
                items.iter().enumerate().map(|(i, item)| self.child(item, Hop::Item(i))).collect()
            }
            _ => vec![self.clone()],
        }
    }

    /// The keys and values of a mapping.
    pub(super) fn pairs(&self) -> Parsed<Vec<(Self, Self)>> {
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Mapping(mapping) => {
                let pair = |(i, (key, value))| {
                    (self.child(key, Hop::Key(i)), self.child(value, Hop::Value(i)))
                };
                Ok(mapping.iter().enumerate().map(pair).collect())
            }
            _ => Err(self.mistake("expected `name: value` entries here")),
        }
    }

    /// The values of a mapping that may have only these keys, in the order of `keys`.
    pub(super) fn entries<const N: usize>(&self, keys: [&str; N]) -> Parsed<[Option<Self>; N]> {
        let mut values = [const { None }; N];
        let choices: Vec<(&str, usize)> = keys.into_iter().zip(0..).collect();
        for (key, value) in self.pairs()? {
            if values[key.parse(|key| choose("key", key, &choices))?].replace(value).is_some() {
                return Err(key.mistake("this key is given twice"));
            }
        }
        Ok(values)
    }

    /// An entry of this mapping that cannot be left out.
    pub(super) fn required(&self, key: &str, entry: Option<Self>) -> Parsed<Self> {
        entry.ok_or_else(|| self.mistake(format!("`{key}` is missing")))
    }

    fn child(&self, value: &'a Value, hop: Hop) -> Self {
        Self { value, path: [self.path.as_slice(), &[hop]].concat() }
    }
}

/// Reads an entry that may be left out.
pub(super) fn optional<'a, T>(
    entry: Option<Field<'a>>,
    read: impl FnOnce(&Field<'a>) -> Parsed<T>,
) -> Parsed<Option<T>> {
    entry.as_ref().map(read).transpose()
}

/// What `word` stands for among `choices`, in either case. The error suggests the likely spelling.
pub fn choose<T: Copy>(what: &str, word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>();
    chosen.map(|(_, value)| *value).ok_or_else(|| unknown(what, word, &names()))
}

/// The message for a word that is not one of `known`.
pub(super) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let shown = word.escape_debug();
    match picket_daemon::spelling::closest(word, known.iter().copied()) {
        Some(likely) => format!("unknown {what} `{shown}`; did you mean `{likely}`?"),
        None => format!("unknown {what} `{shown}`; expected one of {}", known.join(", ")),
    }
}

pub(super) fn truth(word: &str) -> Result<bool, String> {
    choose("value", word, &[("true", true), ("false", false), ("yes", true), ("no", false)])
}

/// Follows a path, and fails at its end.
#[derive(Clone, Copy)]
struct Seek<'a>(&'a [Hop]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// Scalars need no methods, since a visitor refuses them by default.
impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("nothing")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let [Hop::Item(index), rest @ ..] = self.0 {
            for _ in 0..*index {
                items.next_element::<IgnoredAny>()?;
            }
            items.next_element_seed(Seek(rest))?;
        }
        Err(de::Error::custom("here"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        if let [hop @ (Hop::Key(index) | Hop::Value(index)), rest @ ..] = self.0 {
            for _ in 0..*index {
                entries.next_entry::<IgnoredAny, IgnoredAny>()?;
            }
            if matches!(hop, Hop::Key(_)) {
                entries.next_key_seed(Seek(rest))?;
            } else {
                entries.next_key::<IgnoredAny>()?;
                entries.next_value_seed(Seek(rest))?;
            }
        }
        Err(de::Error::custom("here"))
    }
}
