//! A command's syntax line, read into the tree of arguments that `COMMAND DOCS` returns.
//!
//! `[a]` is optional, `a | b` is a choice, `<a>` only groups, `a [a ...]` repeats, and a word
//! without small letters is a token.

use std::iter::Peekable;

/// What an argument consists of, after its token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Just its token.
    Token,
    /// One value, with this name.
    Value(&'static str),
    /// All of these, in order.
    Sequence(Vec<Argument>),
    /// One of these.
    Choice(Vec<Argument>),
}

/// One node of the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    /// The fixed word that starts it.
    pub token: Option<&'static str>,
    /// What follows the token.
    pub shape: Shape,
    /// Whether it may be left out.
    pub is_optional: bool,
    /// Whether it may be given several times.
    pub repeats: Repeats,
}

/// How an argument is given several times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeats {
    /// It is given once.
    No,
    /// `KEYS a b`.
    AfterToken,
    /// `GET a GET b`.
    WithToken,
}

impl Argument {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self { token, shape, is_optional: false, repeats: Repeats::No }
    }

    /// What `COMMAND DOCS` calls it.
    pub fn name(&self) -> String {
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => (*name).into(),
            (Shape::Sequence(parts) | Shape::Choice(parts), None) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
            (_, token) => token.unwrap_or_default().to_lowercase(),
        }
    }

    fn is_bare_token(&self) -> bool {
        self.shape == Shape::Token && !self.is_optional
    }
}

/// Reads a syntax line.
pub fn arguments(syntax: &'static str) -> Vec<Argument> {
    let pieces = syntax.split_inclusive(['[', ']', '<', '>', ' ']);
    let words = pieces.flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(['[', ']', '<', '>', ' ']).len());
        [word, mark.trim()]
    });
    let mut words = words.filter(|word| !word.is_empty()).peekable();
    attach_tokens(sequence(&mut words).0)
}

/// Reads up to the end of a group or of an alternative, and says whether it ended in `...`.
fn sequence(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> (Vec<Argument>, bool) {
    let mut parts = Vec::new();
    while let Some(word) = words.next_if(|word| !matches!(*word, "]" | ">" | "|")) {
        match word {
            "..." => return (parts, true),
            "[" | "<" => group(words, word == "[", &mut parts),
            _ if word.contains(char::is_lowercase) => {
                parts.push(Argument::new(None, Shape::Value(word)));
            }
            _ => parts.push(Argument::new(Some(word), Shape::Token)),
        }
    }
    (parts, false)
}

fn group(
    words: &mut Peekable<impl Iterator<Item = &'static str>>,
    is_optional: bool,
    before: &mut Vec<Argument>,
) {
    let (first, repeats) = sequence(words);
    let mut choices = vec![first];
    while words.next() == Some("|") {
        choices.push(sequence(words).0);
    }
    let is_repetition = repeats && before.ends_with(&choices[0]);
    if is_repetition {
        before.truncate(before.len() - choices[0].len());
    }
    let mut argument = match <[_; 1]>::try_from(choices) {
        Ok([parts]) => joined(parts),
        Err(choices) => {
            Argument::new(None, Shape::Choice(choices.into_iter().map(joined).collect()))
        }
    };
    argument.is_optional |= is_optional && !is_repetition;
    if repeats {
        argument.repeats =
            if argument.token.is_some() { Repeats::WithToken } else { Repeats::AfterToken };
    }
    before.push(argument);
}

/// Several arguments as one.
fn joined(parts: Vec<Argument>) -> Argument {
    match <[_; 1]>::try_from(attach_tokens(parts)) {
        Ok([only]) => only,
        Err(mut parts) => {
            let leader = parts.first_mut().filter(|first| {
                !first.is_optional && first.shape != Shape::Token && first.repeats == Repeats::No
            });
            Argument::new(leader.and_then(|first| first.token.take()), Shape::Sequence(parts))
        }
    }
}

/// Makes each token that introduces an argument part of it.
fn attach_tokens(parts: Vec<Argument>) -> Vec<Argument> {
    let mut attached = Vec::<Argument>::new();
    for mut part in parts {
        if part.token.is_none() && !part.is_optional {
            part.token = attached.pop_if(|last| last.is_bare_token()).and_then(|last| last.token);
        }
        attached.push(part);
    }
    attached
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The syntax that a client would print for an argument.
    #[test]
    fn a_token_belongs_to_the_values_that_it_introduces() {
        let [limit, ids] = &arguments("[LIMIT offset count] ID id [id ...]")[..] else { panic!() };
        assert_eq!(
            (limit.token, limit.name(), limit.is_optional),
            (Some("LIMIT"), "limit".into(), true)
        );
        assert_eq!(
            (ids.token, &ids.shape, ids.repeats),
            (Some("ID"), &Shape::Value("id"), Repeats::AfterToken)
        );
    }
}
