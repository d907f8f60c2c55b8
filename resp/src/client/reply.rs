//! Replies, in a form that is easy to compare and take apart.

use std::fmt;

use crate::link::Frame;

/// What a server or sentinel answered.
///
/// It compares with text and integers directly: `reply == "OK"`, `reply == 3`, `reply == ["a", "b"]`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Reply {
    /// A null string or array.
    Nil,
    /// A simple string, such as `OK`.
    Status(String),
    /// An error, starting with its code.
    Error(String),
    /// An integer.
    Integer(i64),
    /// A binary string.
    Bulk(Vec<u8>),
    /// An array.
    Array(Vec<Reply>),
}

impl Reply {
    /// The bytes of a simple or binary string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Status(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The text of a simple or binary string.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_int(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            _ => self.as_str()?.parse().ok(),
        }
    }

    /// The message of an error, starting with its code.
    pub fn as_error(&self) -> Option<&str> {
        match self {
            Self::Error(message) => Some(message),
            _ => None,
        }
    }

    /// The elements of an array. Any other reply has none.
    pub fn items(&self) -> &[Reply] {
        match self {
            Self::Array(items) => items,
            _ => &[],
        }
    }

    /// The value that follows `name` in an array of names and values.
    pub fn get(&self, name: &str) -> Option<&Reply> {
        self.items().chunks_exact(2).find(|pair| pair[0] == name).map(|pair| &pair[1])
    }

    /// As [`get`](Self::get), for a value that is text.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str()
    }
}

impl From<Frame> for Reply {
    fn from(frame: Frame) -> Self {
        match frame {
            Frame::Null => Self::Nil,
            Frame::SimpleString(text) => Self::Status(String::from_utf8_lossy(&text).into()),
            Frame::Error(message) => Self::Error(message),
            Frame::Integer(value) => Self::Integer(value),
            Frame::BulkString(bytes) => Self::Bulk(bytes),
            Frame::Array(items) => Self::Array(items.into_iter().map(Self::from).collect()),
        }
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        self.as_str() == Some(text)
    }
}

impl PartialEq<String> for Reply {
    fn eq(&self, text: &String) -> bool {
        self.as_str() == Some(text)
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, value: &i64) -> bool {
        *self == Self::Integer(*value)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Reply
where
    Reply: PartialEq<T>,
{
    fn eq(&self, expected: &[T; N]) -> bool {
        matches!(self, Self::Array(items) if items.as_slice() == expected.as_slice())
    }
}

/// One line, with anything unprintable escaped.
impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("(nil)"),
            Self::Status(text) => f.write_str(&text.replace(char::is_control, " ")),
            Self::Error(text) => write!(f, "(error) {}", text.replace(char::is_control, " ")),
            Self::Integer(value) => write!(f, "{value}"),
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => {
                f.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    write!(f, "{}{item}", if index == 0 { "" } else { ", " })?;
                }
                f.write_str("]")
            }
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
