//! What a script or function declares about itself, and the `#!` line that declares it.

use crate::Error;

bitflags::bitflags! {
    /// The declarations by which a server admits a script or function.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// It only reads.
        const NO_WRITES = 1;
        /// It may run, and write, when memory is full.
        const ALLOW_OOM = 1 << 1;
        /// It may run on a replica that has lost its master.
        const ALLOW_STALE = 1 << 2;
        /// It must not run in a cluster.
        const NO_CLUSTER = 1 << 3;
        /// Its keys may be in several hash slots.
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
        /// A script with no `#!` line: it declares nothing, so each command is judged as it comes.
        const NO_SHEBANG = 1 << 5;
    }
}

const NAMES: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

impl Flags {
    /// Reads the flags of an `EVAL` script without compiling it.
    pub fn of_script(body: &[u8]) -> Result<Self, Error> {
        if !body.starts_with(b"#!") {
            return Ok(Self::NO_SHEBANG);
        }
        let words = shebang_words(body).ok_or_else(|| Error::new("Invalid script shebang"))?;
        if words[0] != "#!lua" {
            return Err(Error(format!("Unexpected engine in script shebang: {}", words[0])));
        }
        let mut flags = Self::empty();
        for option in &words[1..] {
            let names = option.strip_prefix("flags=");
            let names =
                names.ok_or_else(|| Error(format!("Unknown lua shebang option: {option}")))?;
            for name in names.split(',').filter(|_| !names.is_empty()) {
                flags |= Self::named(name.as_bytes())
                    .ok_or_else(|| Error(format!("Unexpected flag in script shebang: {name}")))?;
            }
        }
        Ok(flags)
    }

    /// The flags as users write them, in the order of `FUNCTION LIST`.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(_, flag)| self.contains(flag)).map(|(name, _)| name)
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES.into_iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| flag)
    }
}

/// The words of the first line, of which there is at least one.
pub(crate) fn shebang_words(code: &[u8]) -> Option<Vec<String>> {
    let end = code.iter().position(|&byte| byte == b'\n')?;
    let words = picket_resp::words::split(&code[..end]).ok().filter(|words| !words.is_empty())?;
    Some(words.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect())
}

/// The Lua source. It keeps the line break of a `#!` line, so that errors name the right lines.
pub(crate) fn without_shebang(code: &[u8]) -> &[u8] {
    if !code.starts_with(b"#!") {
        return code;
    }
    &code[code.iter().position(|&byte| byte == b'\n').unwrap_or(code.len())..]
}
