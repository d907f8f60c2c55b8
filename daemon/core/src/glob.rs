//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// Whether `text` matches `pattern`, in time proportional to the product of their lengths at worst.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folding(pattern, text, |byte| byte)
}

/// Like [`matches()`], ignoring ASCII case.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folding(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Whether the pattern can match anything but itself.
pub fn has_wildcards(pattern: &[u8]) -> bool {
    pattern.iter().any(|byte| matches!(byte, b'*' | b'?' | b'[' | b'\\'))
}

fn matches_folding(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8) -> bool {
    // Only the latest star is ever retried: whatever an earlier one could take, it can take too.
    let mut retry = None;
    loop {
        match (pattern, text) {
            ([], []) | ([b'*'], _) => return true,
            ([b'*', rest @ ..], _) => {
                pattern = rest;
                retry = Some((rest, text));
            }
            (_, []) => return false,
            (_, [byte, later @ ..]) => match (match_one(pattern, fold(*byte), &fold), retry) {
                (Some(rest), _) => (pattern, text) = (rest, later),
                (None, Some((after_star, [_, later @ ..]))) => {
                    (pattern, text) = (after_star, later);
                    retry = Some((pattern, text));
                }
                (None, _) => return false,
            },
        }
    }
}

/// The rest of the pattern, if its first item matches `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (fold(*literal) == byte).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            // As in Redis, the pattern's end closes a class.
            [] => return (found != negated).then_some(class),
            [b']', rest @ ..] => return (found != negated).then_some(rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*from.min(to))..=fold(*from.max(to))).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_item_matches_what_it_should() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hell"),
            ("*a*b", "xaabab", "xaaba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-x]", "y", "a"),
            (r"\*[\]]", "*]", "a]"),
            ("a[bc", "ab", "a["),
            (r"a\", r"a\", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
        assert!(matches_ignoring_case(b"MAX[A-M]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_neither_recurse_nor_explode() {
        assert!(!matches(&[b"a*".repeat(50_000), b"b".to_vec()].concat(), &[b'a'; 60_000]));
    }
}
