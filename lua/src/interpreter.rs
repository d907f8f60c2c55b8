//! A sandboxed interpreter, and one run in it from arguments to reply.

use std::ffi::CStr;

use picket_resp::Reply;

use crate::context::{Context, Purpose};
use crate::convert::{self, ErrorValue};
use crate::libraries::random::Rand48;
use crate::sandbox::{self, Dialect, Sandbox};
use crate::vm::{Ending, Fault, Ref, Result, Slot, Stack, Vm};
use crate::{Function, Host, MAX_MEMORY_LIMIT, Outcome, Supervisor};

/// The least memory limit. The sandbox itself needs a small part of it.
const MIN_MEMORY_LIMIT: usize = 1 << 20;

/// A reply buffer or a heap that one run grew by more than this is trimmed after it.
const KEPT_BUFFER: usize = 64 << 10;
const KEPT_GARBAGE: usize = 16 << 20;

/// What a script or function is called with.
pub(crate) struct Invocation<'a> {
    pub(crate) function: Ref,
    /// How errors name it.
    pub(crate) name: &'a str,
    pub(crate) keys: &'a [&'a [u8]],
    pub(crate) args: &'a [&'a [u8]],
}

pub(crate) struct Interpreter {
    vm: Vm,
    sandbox: Sandbox,
    dialect: Dialect,
    reply: Reply,
    random: Rand48,
}

impl Interpreter {
    pub(crate) fn new(dialect: Dialect, seed: u64) -> Self {
        let (mut vm, mut reply, random) = (Vm::new(), Reply::default(), Rand48::new(seed));
        let mut context = Context::new(Purpose::Setup, &mut reply, random);
        let sandbox = Sandbox::build(&mut vm.stack(), dialect, &mut context);
        let sandbox = sandbox.expect("the sandbox depends on no input");
        vm.collect();
        Self { vm, sandbox, dialect, reply, random }
    }

    /// Forgets all code, and returns its memory.
    pub(crate) fn reset(&mut self) {
        let fresh = Self::new(self.dialect, 0);
        let limit = self.memory_limit();
        *self = Self { random: self.random, ..fresh };
        self.set_memory_limit(limit);
    }

    pub(crate) fn memory(&self) -> usize {
        self.vm.memory()
    }

    pub(crate) fn memory_limit(&self) -> usize {
        self.vm.memory_limit()
    }

    pub(crate) fn set_memory_limit(&mut self, bytes: usize) {
        let limit = if bytes == 0 { MAX_MEMORY_LIMIT } else { bytes.max(MIN_MEMORY_LIMIT) };
        self.vm.set_memory_limit(limit);
    }

    pub(crate) fn collect(&mut self) {
        self.vm.collect();
    }

    pub(crate) fn compile(&mut self, source: &[u8], name: &CStr) -> Result<Ref> {
        let before = self.memory();
        let mut stack = self.vm.stack();
        let compiled = stack.compile(source, name).and_then(|_| stack.keep());
        self.tidy(before);
        compiled
    }

    pub(crate) fn release(&mut self, function: Ref) {
        self.vm.stack().release(function);
    }

    /// Runs a library's body, which adds to `functions`. An error is a whole error reply.
    pub(crate) fn register(
        &mut self,
        body: Ref,
        supervisor: &mut dyn Supervisor,
        functions: &mut Vec<Function>,
    ) -> std::result::Result<(), String> {
        let (sandbox, before, limit) = (self.sandbox, self.memory(), self.memory_limit());
        let purpose = Purpose::Load(supervisor, functions);
        let mut context = Context::new(purpose, &mut self.reply, self.random);
        let mut stack = self.vm.stack();
        let mut run = || {
            sandbox::expose(&mut stack, sandbox.load_globals)?;
            let (handler, body) = (stack.push_ref(sandbox.error_handler)?, stack.push_ref(body)?);
            Ok(match stack.call(body, handler, &mut context) {
                Ending::Returned => Ok(()),
                Ending::Killed => Err("ERR FUNCTION LOAD timeout".to_owned()),
                Ending::Failed => {
                    Err(String::from_utf8_lossy(&ErrorValue::raised(&mut stack, body)?.text).into())
                }
            })
        };
        let result = run().unwrap_or_else(|fault: Fault| Err(format!("ERR {}", fault.text())));
        // The usual names must come back even if the library has used up the memory.
        self.vm.set_memory_limit(MAX_MEMORY_LIMIT);
        let restored = sandbox::expose(&mut self.vm.stack(), sandbox.globals);
        self.vm.set_memory_limit(limit);
        self.tidy(before);
        result.and(restored.map_err(|fault| format!("ERR {}", fault.text())))
    }

    /// Writes exactly one reply.
    pub(crate) fn run(
        &mut self,
        call: &Invocation,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Outcome {
        let (start, before) = (out.mark(), self.memory());
        let outcome = self.try_run(call, host, out).unwrap_or_else(|fault| {
            out.rewind(start);
            out.error(format!("ERR Error running script {}, {}", call.name, fault.text()));
            Outcome::ScriptError
        });
        self.tidy(before);
        outcome
    }

    fn try_run(
        &mut self,
        call: &Invocation,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Result<Outcome> {
        let mut context = Context::new(Purpose::Run(host), &mut self.reply, self.random.fork());
        let stack = &mut self.vm.stack();
        if self.dialect == Dialect::Eval {
            let globals = stack.push_ref(self.sandbox.globals)?;
            stack.set_field(globals, "KEYS", |stack| push_list(stack, call.keys))?;
            stack.set_field(globals, "ARGV", |stack| push_list(stack, call.args))?;
        }
        let handler = stack.push_ref(self.sandbox.error_handler)?;
        let result = stack.push_ref(call.function)?;
        if self.dialect == Dialect::Functions {
            push_list(stack, call.keys)?;
            push_list(stack, call.args)?;
        }
        let ErrorValue { mut text, outcome } = match stack.call(result, handler, &mut context) {
            Ending::Returned => {
                return convert::to_reply(stack, result, context.reply.protocol(), out);
            }
            Ending::Failed => ErrorValue::raised(stack, result)?,
            Ending::Killed => ErrorValue {
                text: b"ERR Script killed by user with SCRIPT KILL...".to_vec(),
                outcome: Outcome::Killed,
            },
        };
        if let Some(at) = context.failed_at {
            text.extend(format!(" script: {}, on {}:{}.", call.name, at.source, at.line).bytes());
        }
        out.error(text);
        Ok(outcome)
    }

    /// Lua collects in small steps as it allocates, and not at all when an allocation fails. So what
    /// one large run left behind would stay, and would count against the next.
    fn tidy(&mut self, memory_before: usize) {
        if self.reply.buffer().capacity() > KEPT_BUFFER {
            self.reply = Reply::default();
        }
        let (memory, limit) = (self.memory(), self.memory_limit());
        if memory > memory_before + KEPT_GARBAGE.min(limit / 8) || memory > limit / 8 * 7 {
            self.forget_arguments();
            self.vm.collect();
        }
    }

    fn forget_arguments(&mut self) {
        let stack = &mut self.vm.stack();
        let Ok(globals) = stack.push_ref(self.sandbox.globals) else { return };
        for name in ["KEYS", "ARGV"] {
            stack.clear_field(globals, name);
        }
    }
}

fn push_list(stack: &mut Stack, items: &[&[u8]]) -> Result<Slot> {
    let list = stack.push_table(items.len(), 0)?;
    for (index, item) in items.iter().enumerate() {
        stack.push_bytes(item)?;
        stack.set_element(list, index + 1)?;
    }
    Ok(list)
}
