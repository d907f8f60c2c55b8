//! A user: whether and how it may log in, and what it may do then.

use ring::digest::{SHA256, digest};

use super::selector::Selector;
use super::{Attempt, Catalogue, Channel, Denial, KeyAccess};

/// What is wrong with a rule. The texts are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
         Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. \
         Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgOfSubcommand,
}

/// One user.
#[derive(Clone, Debug)]
pub struct User {
    name: Vec<u8>,
    pub(super) enabled: bool,
    pub(super) no_password: bool,
    /// Kept for `ACL GETUSER` and config files. Payloads are always checked.
    skip_sanitize: bool,
    /// SHA-256, in hexadecimal.
    pub(super) hashes: Vec<String>,
    pub(super) root: Selector,
    pub(super) selectors: Vec<Selector>,
    unrestricted: bool,
}

impl User {
    pub(super) fn new(name: &[u8], catalogue: &Catalogue, all_channels: bool) -> Self {
        Self {
            name: name.to_vec(),
            enabled: false,
            no_password: false,
            skip_sanitize: false,
            hashes: Vec::new(),
            root: Selector::new(catalogue, all_channels),
            selectors: Vec::new(),
            unrestricted: false,
        }
    }

    pub(super) fn apply(
        &mut self,
        rule: &[u8],
        catalogue: &Catalogue,
        all_channels: bool,
    ) -> Result<(), RuleError> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (b"on", _) => self.enabled = true,
            (b"off", _) => self.enabled = false,
            (b"sanitize-payload", _) => self.skip_sanitize = false,
            (b"skip-sanitize-payload", _) => self.skip_sanitize = true,
            (b"nopass", _) => (self.no_password, self.hashes) = (true, Vec::new()),
            (b"resetpass", _) => (self.no_password, self.hashes) = (false, Vec::new()),
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = Self::new(&self.name, catalogue, all_channels),
            (_, [b'>', password @ ..]) => self.add_hash(hash(password)),
            (_, [b'#', text @ ..]) => self.add_hash(parse_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_hash(&hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_hash(&parse_hash(text)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(catalogue, all_channels);
                for rule in rules.split(|&byte| byte == b' ').filter(|rule| !rule.is_empty()) {
                    selector.apply(rule, catalogue)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, catalogue)?,
        }
        self.unrestricted = self.root.is_unrestricted();
        Ok(())
    }

    fn add_hash(&mut self, hash: String) {
        self.no_password = false;
        if !self.hashes.contains(&hash) {
            self.hashes.push(hash);
        }
    }

    fn remove_hash(&mut self, hash: &str) -> Result<(), RuleError> {
        self.hashes.remove(
            self.hashes.iter().position(|known| known == hash).ok_or(RuleError::NoSuchPassword)?,
        );
        Ok(())
    }

    /// The user's name.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Whether every check would pass. If so, the caller need not find a command's keys at all.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.unrestricted
    }

    /// An attempt is allowed if one selector allows all of it. If none does, the denial is that of
    /// the selector that came closest.
    pub fn check(&self, attempt: &Attempt<'_>) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(attempt) {
                Ok(()) => return Ok(()),
                Err(denial) => closest = closest.max(denial),
            }
        }
        Err(closest)
    }

    /// Whether the attempt is allowed even if it goes on to touch any key, as `SORT ... GET` does.
    pub fn may_reach_any_key(&self, attempt: &Attempt<'_>, access: KeyAccess) -> bool {
        self.all_selectors()
            .any(|selector| selector.allows_every_key(access) && selector.check(attempt).is_ok())
    }

    /// Whether a subscription may stay, after the user's rules changed.
    pub fn may_use_channel(&self, channel: Channel<'_>) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(channel))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub(super) fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        // Every byte is compared, so that the time taken says nothing of where they differ.
        let is_given = |known: &String| {
            known.bytes().zip(given.bytes()).fold(0, |differs, (a, b)| differs | (a ^ b)) == 0
        };
        self.enabled && (self.no_password || self.hashes.iter().any(is_given))
    }

    pub(super) fn flags(&self) -> Vec<&'static str> {
        let state = if self.enabled { "on" } else { "off" };
        let payloads =
            if self.skip_sanitize { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(state), self.no_password.then_some("nopass"), Some(payloads)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The user's name, then rules that rebuild it.
    pub(super) fn definition(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let hashes = self.hashes.iter().map(|hash| format!("#{hash}").into_bytes());
        let selectors = self
            .selectors
            .iter()
            .map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat());
        [self.name.clone()]
            .into_iter()
            .chain(flags)
            .chain(hashes)
            .chain(self.root.rules())
            .chain(selectors)
            .collect()
    }

    /// The user as `ACL LIST` shows it.
    pub(super) fn line(&self) -> Vec<u8> {
        [b"user ", &self.definition().join(&b' ')[..]].concat()
    }
}

/// Rejoins selectors that were split at their spaces. An error gives the one that is never closed.
pub(super) fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let words: Vec<&[u8]> = words.iter().map(AsRef::as_ref).collect();
    let (mut rest, mut rules) = (&words[..], Vec::new());
    while let [first, ..] = rest {
        let last = if first.starts_with(b"(") { selector_end(rest) } else { Some(0) };
        let last = last.ok_or_else(|| first.to_vec())?;
        rules.push(rest[..=last].join(&b' '));
        rest = &rest[last + 1..];
    }
    Ok(rules)
}

/// Which word closes the selector that the first one opens. A pattern may end in `)` too, so a rule
/// for commands that does takes precedence: every selector that is saved ends in one.
fn selector_end(words: &[&[u8]]) -> Option<usize> {
    let mut own = words[1..].iter().take_while(|word| !word.starts_with(b"("));
    let after_commands = own.position(|word| matches!(word, [b'+' | b'-', .., b')']));
    after_commands.map(|at| at + 1).or_else(|| words.iter().position(|word| word.ends_with(b")")))
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn hash(password: &[u8]) -> String {
    hex(digest(&SHA256, password).as_ref())
}

fn parse_hash(text: &[u8]) -> Result<String, RuleError> {
    let valid =
        text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    valid.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(RuleError::BadHash)
}
