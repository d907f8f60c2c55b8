//! The scripts of `EVAL` and `SCRIPT LOAD`, cached by digest.

use foldhash::HashMap;
use picket_resp::Reply;

use crate::flags::without_shebang;
use crate::interpreter::{Interpreter, Invocation};
use crate::sandbox::Dialect;
use crate::vm::Ref;
use crate::{Error, Flags, Host, Outcome};

/// A SHA-1 digest, in lower-case hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    /// The digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
        let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))]))
    }

    /// The 40 digits.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// How long a script stays cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retention {
    /// For `EVAL`: until cached scripts take up half of the memory limit.
    WhileThereIsRoom,
    /// For `SCRIPT LOAD`: until the cache is flushed.
    UntilFlushed,
}

/// A compiled script. It can be run until the next load or flush.
#[derive(Clone, Copy, Debug)]
pub struct Script {
    /// The digest of its whole body.
    pub sha: Sha,
    /// What its first line declares.
    pub flags: Flags,
    function: Ref,
    retention: Retention,
}

/// An interpreter and the scripts compiled in it.
pub struct Scripts {
    interpreter: Interpreter,
    cache: HashMap<Sha, Script>,
}

impl Scripts {
    /// An empty cache. `seed` starts `math.random`.
    pub fn new(seed: u64) -> Self {
        Self { interpreter: Interpreter::new(Dialect::Eval, seed), cache: HashMap::default() }
    }

    /// Limits the interpreter's memory, to at least 1 MiB. Zero is [`crate::MAX_MEMORY_LIMIT`].
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_memory_limit(bytes);
    }

    /// Compiles and caches a script, unless it is cached already.
    pub fn load(&mut self, body: &[u8], retention: Retention) -> Result<Script, Error> {
        let sha = Sha::of(body);
        if let Some(script) = self.cache.get_mut(&sha) {
            script.retention = script.retention.max(retention);
            return Ok(*script);
        }
        let flags = Flags::of_script(body)?;
        self.make_room();
        let function =
            self.interpreter.compile(without_shebang(body), c"@user_script").map_err(|fault| {
                Error(format!("Error compiling script (new function): {}", fault.text()))
            })?;
        let script = Script { sha, flags, function, retention };
        self.cache.insert(sha, script);
        Ok(script)
    }

    fn make_room(&mut self) {
        let crowded = |it: &Interpreter| it.memory() > it.memory_limit() / 2;
        if crowded(&self.interpreter) {
            self.interpreter.collect();
        }
        if crowded(&self.interpreter) {
            let passing = |_: &Sha, it: &mut Script| it.retention == Retention::WhileThereIsRoom;
            for (_, script) in self.cache.extract_if(passing) {
                self.interpreter.release(script.function);
            }
            self.interpreter.collect();
        }
    }

    /// The script with this digest, given in either case.
    pub fn find(&self, sha: &[u8]) -> Option<Script> {
        let sha: [u8; 40] = sha.try_into().ok()?;
        let in_lower_case = || self.cache.get(&Sha(sha.map(|digit| digit.to_ascii_lowercase())));
        self.cache.get(&Sha(sha)).or_else(in_lower_case).copied()
    }

    /// Runs a script, and writes exactly one reply to `out`.
    pub fn run(
        &mut self,
        script: &Script,
        keys: &[&[u8]],
        args: &[&[u8]],
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Outcome {
        let call = Invocation { function: script.function, name: script.sha.as_str(), keys, args };
        self.interpreter.run(&call, host, out)
    }

    /// Forgets every script.
    pub fn flush(&mut self) {
        self.cache = HashMap::default();
        self.interpreter.reset();
    }

    /// The number of cached scripts.
    pub fn count(&self) -> usize {
        self.cache.len()
    }

    /// The bytes that the interpreter holds. They do not come from the global allocator.
    pub fn memory(&self) -> usize {
        self.interpreter.memory()
    }

    /// The bytes of the cache's index. A script's text is not kept.
    pub fn overhead(&self) -> usize {
        self.cache.capacity() * size_of::<(Sha, Script)>()
    }
}
