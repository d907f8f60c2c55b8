//! The libraries of `FUNCTION LOAD`, and their functions.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use picket_resp::Reply;
use smallvec::SmallVec;

use crate::flags::without_shebang;
use crate::interpreter::{Interpreter, Invocation};
use crate::registration::library_name;
use crate::sandbox::Dialect;
use crate::vm::Ref;
use crate::{Error, Flags, Host, Outcome, Supervisor};

/// A function that a library registered. It can be run until the libraries next change.
#[derive(Clone, Debug)]
pub struct Function {
    /// Its name, as the library wrote it.
    pub name: Arc<str>,
    /// The text given when it was registered.
    pub description: Option<Arc<[u8]>>,
    /// What it declares.
    pub flags: Flags,
    pub(crate) callback: Ref,
}

/// A loaded library.
#[derive(Debug)]
pub struct Library {
    /// The name in its first line.
    pub name: String,
    /// Its whole source, which is what gets saved and replicated.
    pub code: Arc<[u8]>,
    /// Its functions, in the order of registration.
    pub functions: Vec<Function>,
}

/// What a restore does about the libraries that are already loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePolicy {
    /// Keeps them, and fails if a name is taken.
    Append,
    /// Replaces those of the same name.
    Replace,
    /// Removes them all.
    Flush,
}

/// An interpreter and the libraries loaded in it. A change that fails changes nothing.
pub struct Libraries {
    interpreter: Interpreter,
    libraries: BTreeMap<String, Library>,
    /// By lower-case name.
    functions: HashMap<Vec<u8>, Function>,
}

impl Libraries {
    /// No libraries. `seed` starts `math.random`.
    pub fn new(seed: u64) -> Self {
        let interpreter = Interpreter::new(Dialect::Functions, seed);
        Self { interpreter, libraries: BTreeMap::new(), functions: HashMap::new() }
    }

    /// Limits the interpreter's memory, to at least 1 MiB. Zero is [`crate::MAX_MEMORY_LIMIT`].
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_memory_limit(bytes);
    }

    /// Loads a library, and returns its name. A kill by `supervisor` is reported as a timeout.
    pub fn load(
        &mut self,
        code: &[u8],
        replace: bool,
        supervisor: &mut dyn Supervisor,
    ) -> Result<String, Error> {
        let name = library_name(code)?;
        if !replace && self.libraries.contains_key(&name) {
            return Err(Error(format!("Library '{name}' already exists")));
        }
        self.restore(&[code], RestorePolicy::Replace, supervisor)?;
        Ok(name)
    }

    /// Loads all of these libraries, or none.
    pub fn restore(
        &mut self,
        codes: &[impl AsRef<[u8]>],
        policy: RestorePolicy,
        supervisor: &mut dyn Supervisor,
    ) -> Result<(), Error> {
        let mut staged = Vec::new();
        let checked = codes
            .iter()
            .try_for_each(|code| self.stage(code.as_ref(), supervisor, &mut staged))
            .and_then(|()| self.displaced_by(&staged, policy));
        match checked {
            Ok(displaced) => {
                displaced.iter().for_each(|name| _ = self.delete(name.as_bytes()));
                staged.into_iter().for_each(|library| self.install(library));
                Ok(())
            }
            Err(error) => {
                staged.iter().for_each(|library| self.release(library));
                self.interpreter.collect();
                Err(error)
            }
        }
    }

    /// Adds to `staged` even on failure, so that the caller releases what was registered.
    fn stage(
        &mut self,
        code: &[u8],
        supervisor: &mut dyn Supervisor,
        staged: &mut Vec<Library>,
    ) -> Result<(), Error> {
        let name = library_name(code)?;
        if staged.iter().any(|library| library.name == name) {
            return Err(Error(format!("Library '{name}' already exists")));
        }
        let body = self.interpreter.compile(without_shebang(code), c"@user_function");
        let body =
            body.map_err(|fault| Error(format!("Error compiling function: {}", fault.text())))?;
        let mut functions = Vec::new();
        let registered = self.interpreter.register(body, supervisor, &mut functions);
        self.interpreter.release(body);
        let is_empty = functions.is_empty();
        staged.push(Library { name, code: code.into(), functions });
        registered.map_err(|text| Error(format!("Error registering functions: {text}")))?;
        if is_empty { Err(Error::new("No functions registered")) } else { Ok(()) }
    }

    /// The libraries that must go for `staged` to come in, provided that no names clash then.
    fn displaced_by(
        &self,
        staged: &[Library],
        policy: RestorePolicy,
    ) -> Result<Vec<String>, Error> {
        let (displaced, kept): (Vec<_>, Vec<_>) = self.iter().partition(|library| {
            policy == RestorePolicy::Flush || staged.iter().any(|new| new.name == library.name)
        });
        if let (RestorePolicy::Append, Some(library)) = (policy, displaced.first()) {
            return Err(Error(format!("Library {} already exists", library.name)));
        }
        let mut names = HashSet::new();
        let mut functions = kept.into_iter().chain(staged).flat_map(|library| &library.functions);
        match functions.find(|function| !names.insert(function.name.to_ascii_lowercase())) {
            Some(function) => Err(Error(format!("Function {} already exists", function.name))),
            None => Ok(displaced.iter().map(|library| library.name.clone()).collect()),
        }
    }

    fn install(&mut self, library: Library) {
        for function in &library.functions {
            self.functions.insert(function.name.as_bytes().to_ascii_lowercase(), function.clone());
        }
        self.libraries.insert(library.name.clone(), library);
    }

    fn release(&mut self, library: &Library) {
        library.functions.iter().for_each(|function| self.interpreter.release(function.callback));
    }

    /// Removes a library and its functions.
    pub fn delete(&mut self, name: &[u8]) -> Result<(), Error> {
        let library = str::from_utf8(name).ok().and_then(|name| self.libraries.remove(name));
        let library = library.ok_or_else(|| Error::new("Library not found"))?;
        for function in &library.functions {
            self.functions.remove(&function.name.as_bytes().to_ascii_lowercase());
        }
        self.release(&library);
        Ok(())
    }

    /// Removes every library.
    pub fn flush(&mut self) {
        self.libraries.clear();
        self.functions = HashMap::new();
        self.interpreter.reset();
    }

    /// The function with this name, given in any case.
    pub fn find(&self, name: &[u8]) -> Option<Function> {
        let name: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(name.as_slice()).cloned()
    }

    /// Runs a function, and writes exactly one reply to `out`.
    pub fn run(
        &mut self,
        function: &Function,
        keys: &[&[u8]],
        args: &[&[u8]],
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Outcome {
        let call = Invocation { function: function.callback, name: &function.name, keys, args };
        self.interpreter.run(&call, host, out)
    }

    /// The libraries, by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    /// The number of functions in all libraries.
    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The bytes that the interpreter holds. They do not come from the global allocator.
    pub fn memory(&self) -> usize {
        self.interpreter.memory()
    }

    /// The bytes of the libraries' source and of the index of functions.
    pub fn overhead(&self) -> usize {
        let code: usize = self.iter().map(|library| library.code.len()).sum();
        code + self.functions.capacity() * size_of::<(Vec<u8>, Function)>()
    }
}
