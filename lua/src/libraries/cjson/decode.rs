//! JSON as Lua values.

use super::{Settings, require_one_argument};
use crate::context::Context;
use crate::vm::{Fault, Result, Return, Slot, Stack};

pub(super) fn decode(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    require_one_argument(stack)?;
    let input = stack.bytes_argument(1)?;
    if input.len() >= 2 && input[..2].contains(&0) {
        return Err(Fault::new("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder =
        Decoder { settings: context.json, input, at: 0, token_at: 0, text: Vec::new() };
    let first = decoder.token();
    decoder.value(stack, first, 0)?;
    match decoder.token() {
        Token::End => Ok(Return::Values(1)),
        other => Err(decoder.unexpected("the end", other)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    /// Its bytes are in the decoder's `text`.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Punctuation(b'{') => "T_OBJ_BEGIN",
            Self::Punctuation(b'}') => "T_OBJ_END",
            Self::Punctuation(b'[') => "T_ARR_BEGIN",
            Self::Punctuation(b']') => "T_ARR_END",
            Self::Punctuation(b':') => "T_COLON",
            Self::Punctuation(_) => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(why) => why,
        }
    }
}

struct Decoder<'a> {
    settings: Settings,
    input: &'a [u8],
    at: usize,
    /// Where the last token began, or went wrong.
    token_at: usize,
    text: Vec<u8>,
}

impl Decoder<'_> {
    fn value(&mut self, stack: &mut Stack, token: Token, depth: i32) -> Result<Slot> {
        match token {
            Token::String => stack.push_bytes(&self.text),
            Token::Number(number) => stack.push_number(number),
            Token::Boolean(value) => stack.push_bool(value),
            Token::Null => stack.push_null(),
            Token::Punctuation(b'{' | b'[')
                if depth >= self.settings.decode_max_depth || !stack.can_recurse() =>
            {
                Err(self.too_deep(depth + 1))
            }
            Token::Punctuation(b'{') => self.object(stack, depth + 1),
            Token::Punctuation(b'[') => self.array(stack, depth + 1),
            other => Err(self.unexpected("value", other)),
        }
    }

    fn array(&mut self, stack: &mut Stack, depth: i32) -> Result<Slot> {
        let (array, mut length) = (stack.push_table(0, 0)?, 0);
        let mut next = Some(self.token()).filter(|&token| token != Token::Punctuation(b']'));
        while let Some(token) = next {
            length += 1;
            self.value(stack, token, depth)?;
            stack.set_element(array, length)?;
            next = self.after_comma(b']', "comma or array end")?;
        }
        Ok(array)
    }

    fn object(&mut self, stack: &mut Stack, depth: i32) -> Result<Slot> {
        let object = stack.push_table(0, 0)?;
        let mut next = Some(self.token()).filter(|&token| token != Token::Punctuation(b'}'));
        while let Some(token) = next {
            let token = self.key(stack, token)?;
            self.value(stack, token, depth)?;
            stack.set(object)?;
            next = self.after_comma(b'}', "comma or object end")?;
        }
        Ok(object)
    }

    /// Pushes a key, and returns the token after its colon.
    fn key(&mut self, stack: &mut Stack, token: Token) -> Result<Token> {
        if token != Token::String {
            return Err(self.unexpected("object key string", token));
        }
        stack.push_bytes(&self.text)?;
        match self.token() {
            Token::Punctuation(b':') => Ok(self.token()),
            other => Err(self.unexpected("colon", other)),
        }
    }

    fn after_comma(&mut self, closer: u8, expected: &str) -> Result<Option<Token>> {
        match self.token() {
            Token::Punctuation(b',') => Ok(Some(self.token())),
            Token::Punctuation(found) if found == closer => Ok(None),
            other => Err(self.unexpected(expected, other)),
        }
    }

    fn unexpected(&self, expected: &str, found: Token) -> Fault {
        let (found, at) = (found.name(), self.token_at + 1);
        Fault::new(format!("Expected {expected} but found {found} at character {at}"))
    }

    fn too_deep(&self, depth: i32) -> Fault {
        Fault::new(format!(
            "Found too many nested data structures ({depth}) at character {}",
            self.at
        ))
    }

    fn token(&mut self) -> Token {
        self.at +=
            self.input[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_at = self.at;
        let (token, length) = match self.input[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(byte), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            ref rest => match number(rest, self.settings.decode_invalid_numbers) {
                Some((number, length)) => (Token::Number(number), length),
                None if matches!(rest[0], b'-' | b'0'..=b'9') => {
                    (Token::Invalid("invalid number"), 0)
                }
                None => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += length;
        token
    }

    fn string(&mut self) -> Token {
        self.text.clear();
        self.at += 1;
        let problem = loop {
            let rest = &self.input[self.at..];
            let plain = rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | 0)).count();
            self.text.extend_from_slice(&rest[..plain]);
            self.at += plain;
            let (character, length) = match rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Token::String;
                }
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => (char::from(byte), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', b'u', ..] => match unicode_escape(&rest[plain..]) {
                    Some(escape) => escape,
                    None => break "invalid unicode escape code",
                },
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            self.text.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.at += length;
        };
        self.token_at = self.at;
        Token::Invalid(problem)
    }
}

/// Reads `\uXXXX`, or two of them that form a surrogate pair.
fn unicode_escape(input: &[u8]) -> Option<(char, usize)> {
    let units = input.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit: u16, &digit| {
            Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
        })
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// The number at the start of `input`, and its length. If `lenient`, that includes what C reads and
/// JSON forbids: a plus sign, leading zeros, hex, infinity and NaN.
fn number(input: &[u8], lenient: bool) -> Option<(f64, usize)> {
    let signed = usize::from(matches!(input[0], b'-' | b'+'));
    let (sign, body) = (if input[0] == b'-' { -1.0 } else { 1.0 }, &input[signed..]);
    let is_strict = input[0] != b'+'
        && matches!(body, [b'0'..=b'9', ..])
        && !matches!(body, [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
    if !(is_strict || lenient) || input[0] == b'.' {
        return None;
    }
    for (word, value) in [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)] {
        if body.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes())) {
            return Some((sign * value, signed + word.len()));
        }
    }
    if let [b'0', b'x' | b'X', hex @ ..] = body {
        let digits = hex.iter().map_while(|&digit| char::from(digit).to_digit(16));
        let (value, count) =
            digits.fold((0.0, 0), |(it, n), digit| (it * 16.0 + f64::from(digit), n + 1));
        return (count > 0).then_some((sign * value, signed + 2 + count));
    }
    let is_numeric = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-');
    let length = input.iter().take_while(is_numeric).count();
    Some((str::from_utf8(&input[..length]).ok()?.parse().ok()?, length))
}
