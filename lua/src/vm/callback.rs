//! The ways in which Lua calls Rust: native functions, and the hook that polls.

use std::ffi::{CStr, c_int, c_void};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::ffi;

use super::{Fault, Result, Slot, Stack};
use crate::Verdict;
use crate::context::Context;

const POLL_INTERVAL: c_int = 100_000;

/// A function that scripts can call.
pub(crate) type Native = fn(&mut Stack, &mut Context) -> Result<Return>;

/// How a [`Native`] ends.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Return {
    /// It returns this many values from the top of the stack.
    Values(usize),
    /// The function that it guards takes over, with the same arguments.
    Guarded,
    /// As `Guarded`, but the value on top of the stack replaces the first argument.
    GuardedOnTop,
}

/// A line of Lua code.
#[derive(Debug)]
pub(crate) struct Position {
    pub(crate) source: String,
    pub(crate) line: i32,
}

impl Stack<'_> {
    pub(crate) fn push_native(&mut self, native: Native) -> Result<Slot> {
        self.push_nil()?;
        self.push_closure(native)
    }

    /// Replaces the function on top of the stack with one that runs `native` first.
    ///
    /// It panics unless that is a C function with no upvalues. The guarded function runs in the
    /// guard's frame, where it would take the guard's upvalues for its own.
    pub(crate) fn guard(&mut self, native: Native) -> Result<Slot> {
        let (function, mut is_plain) = (self.top(), false);
        let index = self.index(function);
        // SAFETY: the slot is in use. `push` makes room for one value: the upvalue, or else nil.
        self.push(|state| unsafe {
            if ffi::lua_getupvalue(state, index, 1).is_null() {
                is_plain = ffi::lua_iscfunction(state, index) != 0;
                ffi::lua_pushnil(state);
            }
        })?;
        self.truncate(function);
        assert!(is_plain, "only a C function with no upvalues can be guarded");
        self.push_closure(native)
    }

    /// Pops the function to guard, or nil, and pushes the closure through which Lua calls `native`.
    fn push_closure(&mut self, native: Native) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushlightuserdata(state, native as *mut c_void) })?;
        self.pop(2);
        // SAFETY: these are the two upvalues that `enter` expects.
        self.push(|state| unsafe { ffi::lua_pushcclosure(state, enter, 2) })
    }

    /// Asks the supervisor whether to go on. After one refusal, the answer stays no.
    pub(crate) fn poll(&self, context: &mut Context) -> Result {
        if self.is_killed() || context.supervisor().is_some_and(|it| it.poll() == Verdict::Kill) {
            self.shared.killed.set(true);
            return Err(Fault::new("killed"));
        }
        Ok(())
    }

    pub(crate) fn is_killed(&self) -> bool {
        self.shared.killed.get()
    }

    /// The innermost line that is running, leaving out those of the chunk named `hidden`.
    pub(crate) fn position(&self, hidden: &CStr) -> Option<Position> {
        // SAFETY: the record is plain data, which `lua_getstack` and then `lua_getinfo` fill in.
        // The source's name lives as long as its function, which is running.
        unsafe {
            let mut frame: ffi::lua_Debug = mem::zeroed();
            let mut level = 0;
            while ffi::lua_getstack(self.state, level, &raw mut frame) != 0 {
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &raw mut frame);
                let source = CStr::from_ptr(frame.source);
                if frame.currentline > 0 && source != hidden {
                    let source = source.to_string_lossy().into_owned();
                    return Some(Position { source, line: frame.currentline });
                }
                level += 1;
            }
        }
        None
    }
}

/// What is left to do once Rust's frames are gone. It owns nothing, so Lua may jump over it.
#[derive(Clone, Copy)]
enum Exit {
    Return(Return),
    /// Raise the value on top of the stack.
    Raise,
    /// Raise the string on top of the stack as a complaint about this argument.
    Complain(c_int),
}

/// Runs `native` with allocations that cannot fail, and leaves any error on the stack.
///
/// # Safety
/// Lua is calling us on `state`, within `Stack::call`.
unsafe fn run(state: *mut ffi::lua_State, native: Native) -> Exit {
    // SAFETY: the frame is ours. `Stack::call` lent the context and is not re-entrant, and no native
    // function calls back into Lua, so this is the only reference to it.
    let (mut stack, context) = unsafe {
        let stack = Stack::of(state);
        let context = &mut *stack.shared.context.get().cast::<Context>();
        (stack, context)
    };
    let shared = stack.shared;
    shared.in_lua.set(false);
    let result = catch_unwind(AssertUnwindSafe(|| {
        let result = native(&mut stack, context);
        stack.assert_same_thread(state);
        result
    }));
    let result = result.unwrap_or_else(|panic| {
        shared.panic.set(Some(panic));
        shared.killed.set(true);
        Err(Fault::new("killed"))
    });
    let (arguments, top) = (stack.arguments, stack.top());
    // SAFETY: `native` has returned, so nothing borrows from the stack, and an emptied frame has room.
    let exit = unsafe {
        match result {
            Ok(Return::Values(count)) => Exit::Return(Return::Values(count.min(top))),
            Ok(guarded) => {
                if matches!(guarded, Return::GuardedOnTop) && top > 1 {
                    ffi::lua_replace(state, 1);
                }
                ffi::lua_settop(state, arguments as c_int);
                Exit::Return(guarded)
            }
            Err(Fault::Thrown) if top > 0 => Exit::Raise,
            Err(fault) => {
                ffi::lua_settop(state, 0);
                ffi::luaL_where(state, 1);
                ffi::lua_pushlstring(state, fault.text().as_ptr().cast(), fault.text().len());
                if let Fault::Argument(number, _) = fault {
                    Exit::Complain(number)
                } else {
                    ffi::lua_concat(state, 2);
                    Exit::Raise
                }
            }
        }
    };
    shared.in_lua.set(true);
    exit
}

unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` made this closure, and scripts cannot change upvalues. A guarded function
    // reads no upvalue, as `guard` checked. This frame owns nothing, so an error may leave it.
    unsafe {
        let native = ffi::lua_touserdata(state, ffi::lua_upvalueindex(2));
        match run(state, mem::transmute::<*mut c_void, Native>(native)) {
            Exit::Return(Return::Values(count)) => count as c_int,
            Exit::Return(_) => ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1))
                .map_or(0, |inner| inner(state)),
            Exit::Raise => ffi::lua_error(state),
            Exit::Complain(number) => {
                ffi::luaL_argerror(state, number, ffi::lua_tostring(state, -1))
            }
        }
    }
}

/// # Safety
/// `state` is a thread of a `Vm`. Coroutines inherit its hook.
pub(super) unsafe fn start_polling(state: *mut ffi::lua_State) {
    // SAFETY: by the caller's promise.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, POLL_INTERVAL) };
}

/// Once a script is killed, each of its instructions raises an error, so `pcall` gains it nothing.
unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // The frame is the script's own, so the poll must not fail in the usual way, which empties it.
    let poll: Native = |stack, context| stack.poll(context).or(Ok(())).map(|()| Return::Values(0));
    // SAFETY: Lua code runs only within `Stack::call`, and a hook has free slots. This frame owns
    // nothing, so an error may leave it.
    unsafe {
        run(state, poll);
        if Stack::of(state).is_killed() {
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1);
            ffi::lua_pushnil(state);
            ffi::lua_error(state);
        }
        start_polling(state);
    }
}
