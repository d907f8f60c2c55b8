//! Reading and building Lua values.

use std::ffi::{CStr, c_int};
use std::{ptr, slice};

use mlua::ffi;

use super::state::{Shared, stack_address};
use super::{Fault, Result, STACK_BUDGET};
use crate::context::Context;

/// The lexer counts a token's length in an `int`, and doubles that of a long bracket.
const MAX_SOURCE: usize = 512 << 20;

/// A place on a [`Stack`], counted from 1. A function's arguments come first.
pub(crate) type Slot = usize;

/// The type of a Lua value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that scripts meet.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// A value that is kept from the collector until it is released.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ref(c_int);

/// How a call ended. It leaves one value on the stack in each case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Returned,
    Failed,
    Killed,
}

/// The values of one call. Misuse, such as indexing a number, panics.
pub(crate) struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    /// Slots up to this one hold arguments.
    pub(super) arguments: Slot,
    /// Slots up to this one cannot be popped.
    floor: Slot,
    top: Slot,
    /// Slots up to this one are known to be allocated.
    capacity: Slot,
    /// Whether [`for_each`](Self::for_each) is in progress, during which no table may change.
    is_iterating: bool,
}

impl Stack<'_> {
    /// # Safety
    /// `state` is a thread of a `Vm`, and only this value touches its current frame while it lives.
    pub(super) unsafe fn of(state: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: the allocator's data is the `Vm`'s `Shared`, which outlives its threads.
        let (shared, top) = unsafe {
            ffi::lua_getallocf(state, &raw mut shared);
            (&*shared.cast::<Shared>(), ffi::lua_gettop(state) as Slot)
        };
        let capacity = top + ffi::LUA_MINSTACK as Slot;
        Self { state, shared, arguments: top, floor: top, top, capacity, is_iterating: false }
    }

    pub(crate) fn top(&self) -> Slot {
        self.top
    }

    /// Drops the values above `top`.
    pub(crate) fn truncate(&mut self, top: Slot) {
        assert!((self.floor..=self.top).contains(&top), "cannot truncate to slot {top}");
        self.top = top;
        // SAFETY: the stack shrinks, and loses no value that may be borrowed.
        unsafe { ffi::lua_settop(self.state, top as c_int) }
    }

    /// Accounts for values that the next operation pops.
    pub(super) fn pop(&mut self, count: usize) {
        assert!(self.floor + count <= self.top, "popped a value that may be borrowed");
        self.top -= count;
    }

    /// Accounts for values that the next operation pops as it changes a table, or runs code that may.
    /// A change could remove the key at which an iteration stands, and Lua would then raise an error.
    #[inline]
    fn pop_for_write(&mut self, count: usize) {
        assert!(!self.is_iterating, "changed a table during an iteration");
        self.pop(count);
    }

    #[inline]
    fn make_room(&mut self) -> Result {
        if self.top == self.capacity {
            // SAFETY: this reports failure, and raises no error.
            if unsafe { ffi::lua_checkstack(self.state, 16) } == 0 {
                return Err(Fault::new("stack overflow"));
            }
            self.capacity += 16;
        }
        Ok(())
    }

    /// Runs an operation that pushes one value.
    #[inline]
    pub(super) fn push(&mut self, push: impl FnOnce(*mut ffi::lua_State)) -> Result<Slot> {
        self.make_room()?;
        push(self.state);
        self.top += 1;
        Ok(self.top)
    }

    /// Fails unless the interpreter may grow by `bytes`.
    #[inline]
    pub(crate) fn afford(&self, bytes: usize) -> Result {
        let fits = self.shared.used.get().saturating_add(bytes) <= self.shared.limit.get();
        if fits { Ok(()) } else { Err(Fault::MEMORY) }
    }

    /// Whether the thread's stack has room for another level of recursion.
    #[inline]
    pub(crate) fn can_recurse(&self) -> bool {
        self.shared.stack_base.get().abs_diff(stack_address()) < STACK_BUDGET
    }

    #[inline]
    pub(crate) fn kind(&self, slot: Slot) -> Kind {
        if !(1..=self.top).contains(&slot) {
            return Kind::Absent;
        }
        // SAFETY: the slot is in use.
        match unsafe { ffi::lua_type(self.state, slot as c_int) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    #[inline]
    pub(super) fn index(&self, slot: Slot) -> c_int {
        assert!((1..=self.top).contains(&slot), "slot {slot} is empty");
        slot as c_int
    }

    #[inline]
    fn table_index(&self, slot: Slot) -> c_int {
        assert_eq!(self.kind(slot), Kind::Table);
        slot as c_int
    }

    /// Whether a value is neither `nil` nor `false`.
    pub(crate) fn is_true(&self, slot: Slot) -> bool {
        // SAFETY: the slot is in use.
        unsafe { ffi::lua_toboolean(self.state, self.index(slot)) != 0 }
    }

    /// A number, or what a string reads as. Anything else is 0.
    pub(crate) fn number(&self, slot: Slot) -> f64 {
        // SAFETY: the slot is in use.
        unsafe { ffi::lua_tonumber(self.state, self.index(slot)) }
    }

    /// The bytes of a string.
    #[inline]
    pub(crate) fn bytes(&self, slot: Slot) -> Option<&[u8]> {
        // SAFETY: the slot holds a string, and popping it needs `&mut self`.
        (self.kind(slot) == Kind::String).then(|| unsafe { self.text(slot) })
    }

    /// # Safety
    /// The slot holds a string, or a number that may become one, and keeps it for `'s`.
    pub(super) unsafe fn text<'s>(&self, slot: Slot) -> &'s [u8] {
        let mut len = 0;
        // SAFETY: Lua does not move or change a string that is on a stack.
        unsafe {
            let start = ffi::lua_tolstring(self.state, slot as c_int, &raw mut len);
            slice::from_raw_parts(start.cast(), len)
        }
    }

    /// `#table`.
    pub(crate) fn length(&self, table: Slot) -> usize {
        // SAFETY: the slot holds a table.
        unsafe { ffi::lua_objlen(self.state, self.table_index(table)) }
    }

    pub(crate) fn push_nil(&mut self) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushnil(state) })
    }

    pub(crate) fn push_null(&mut self) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushlightuserdata(state, ptr::null_mut()) })
    }

    pub(crate) fn push_bool(&mut self, value: bool) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushboolean(state, value.into()) })
    }

    pub(crate) fn push_number(&mut self, value: f64) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushnumber(state, value) })
    }

    pub(crate) fn push_bytes(&mut self, bytes: impl AsRef<[u8]>) -> Result<Slot> {
        let bytes = bytes.as_ref();
        self.afford(bytes.len())?;
        // SAFETY: `push` makes room, and Lua copies the bytes.
        self.push(|state| unsafe {
            ffi::lua_pushlstring(state, bytes.as_ptr().cast(), bytes.len());
        })
    }

    /// A table with room for so many elements and so many other fields.
    pub(crate) fn push_table(&mut self, elements: usize, fields: u8) -> Result<Slot> {
        self.afford(elements.saturating_mul(16))?;
        // SAFETY: `push` makes room, and a size that can be afforded fits an `int`.
        self.push(|state| unsafe { ffi::lua_createtable(state, elements as c_int, fields.into()) })
    }

    pub(crate) fn push_copy(&mut self, slot: Slot) -> Result<Slot> {
        let index = self.index(slot);
        // SAFETY: `push` makes room, and the slot is in use.
        self.push(|state| unsafe { ffi::lua_pushvalue(state, index) })
    }

    /// The table in which scripts look up global names.
    pub(crate) fn push_globals(&mut self) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushvalue(state, ffi::LUA_GLOBALSINDEX) })
    }

    /// A table that scripts cannot reach. Its integer keys belong to [`Ref`]s.
    pub(crate) fn push_registry(&mut self) -> Result<Slot> {
        // SAFETY: `push` makes room.
        self.push(|state| unsafe { ffi::lua_pushvalue(state, ffi::LUA_REGISTRYINDEX) })
    }

    pub(crate) fn push_ref(&mut self, reference: Ref) -> Result<Slot> {
        // SAFETY: `push` makes room, and the registry is a table.
        self.push(|state| unsafe { ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, reference.0) })
    }

    /// Pops a value, and keeps it.
    pub(crate) fn keep(&mut self) -> Result<Ref> {
        self.make_room()?;
        self.pop_for_write(1);
        // SAFETY: the value exists, and there is room for the slot that this borrows.
        Ok(Ref(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) }))
    }

    pub(crate) fn release(&mut self, reference: Ref) {
        if self.make_room().is_ok() {
            self.pop_for_write(0);
            // SAFETY: this only writes to the registry, by way of the slot that is free.
            unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, reference.0) }
        }
    }

    /// Replaces the key on top of the stack with its value in `table`.
    pub(crate) fn get(&mut self, table: Slot) -> Result<Slot> {
        let table = self.table_index(table);
        self.pop(1);
        // SAFETY: the table and the key exist.
        self.push(|state| unsafe { ffi::lua_rawget_(state, table) })
    }

    /// Pushes `table[name]`.
    pub(crate) fn field(&mut self, table: Slot, name: &'static str) -> Result<Slot> {
        self.push_name(name)?;
        self.get(table)
    }

    /// Removes `table[name]`, even when memory has run out.
    pub(crate) fn clear_field(&mut self, table: Slot, name: &'static str) {
        let table = self.table_index(table);
        if self.push_name(name).and_then(|_| self.push_nil()).is_ok() {
            self.pop_for_write(2);
            // SAFETY: the table, a valid key and the value exist.
            unsafe { ffi::lua_rawset(self.state, table) };
        }
    }

    /// Our own names are exempt from the limit, so that we can clean up after reaching it.
    fn push_name(&mut self, name: &'static str) -> Result<Slot> {
        // SAFETY: `push` makes room, and Lua copies the bytes.
        self.push(|state| unsafe { ffi::lua_pushlstring_(state, name.as_ptr().cast(), name.len()) })
    }

    /// Pushes `table[position]`.
    pub(crate) fn element(&mut self, table: Slot, position: usize) -> Result<Slot> {
        let table = self.table_index(table);
        // SAFETY: `push` makes room, and the table exists.
        self.push(|state| unsafe { ffi::lua_rawgeti_(state, table, position as c_int) })
    }

    /// Pops a value and the key beneath it into `table`.
    pub(crate) fn set(&mut self, table: Slot) -> Result {
        let (table, key) = (self.table_index(table), self.top - 1);
        match self.kind(key) {
            Kind::Nil => return Err(Fault::new("table index is nil")),
            Kind::Number if self.number(key).is_nan() => {
                return Err(Fault::new("table index is NaN"));
            }
            _ => self.afford(0)?,
        }
        self.pop_for_write(2);
        // SAFETY: the table, a valid key and the value exist.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Sets `table[name]` to the value that `push` pushes.
    pub(crate) fn set_field(
        &mut self,
        table: Slot,
        name: &str,
        push: impl FnOnce(&mut Self) -> Result<Slot>,
    ) -> Result {
        self.push_bytes(name)?;
        push(self)?;
        self.set(table)
    }

    /// Pops a value into `table[position]`.
    pub(crate) fn set_element(&mut self, table: Slot, position: usize) -> Result {
        let table = self.table_index(table);
        self.afford(0)?;
        self.pop_for_write(1);
        // SAFETY: the table and the value exist.
        unsafe { ffi::lua_rawseti_(self.state, table, position as c_int) };
        Ok(())
    }

    /// Visits each key and value of `table`. It panics if `visit` pops the key, writes to a table or
    /// calls a function. Every table is protected, since any slot may hold the same one as `table`.
    pub(crate) fn for_each(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result,
    ) -> Result {
        let table = self.table_index(table);
        let (key, value) = (self.push_nil()?, self.push_nil()?);
        let (state, floor, was_iterating) = (self.state, self.floor, self.is_iterating);
        loop {
            self.truncate(key);
            // SAFETY: the key is nil, or the one that the last step gave, as the floor protected it.
            // No table was written since, so Lua finds the key, even if the collector has cleared
            // its weak entry. There was room for the value a moment ago.
            if unsafe { ffi::lua_next(state, table) } == 0 {
                self.pop(1);
                return Ok(());
            }
            (self.top, self.floor, self.is_iterating) = (value, key, true);
            let visited = visit(self, key, value);
            self.assert_same_thread(state);
            (self.floor, self.is_iterating) = (floor, was_iterating);
            visited?;
        }
    }

    /// Code that was lent `&mut Stack` could have put another interpreter's stack in its place.
    #[inline]
    pub(super) fn assert_same_thread(&self, state: *mut ffi::lua_State) {
        assert!(self.state == state, "the stack was replaced");
    }

    /// Pushes a value's metatable, if it has one.
    pub(crate) fn metatable(&mut self, slot: Slot) -> Result<Option<Slot>> {
        let (index, mut found) = (self.index(slot), false);
        let pushed = self.push(|state| {
            // SAFETY: `push` makes room, and the slot is in use.
            found = unsafe { ffi::lua_getmetatable(state, index) } != 0;
        })?;
        self.top -= usize::from(!found);
        Ok(found.then_some(pushed))
    }

    /// Pops a table, and makes it the metatable of `table`.
    pub(crate) fn set_metatable(&mut self, table: Slot) {
        let (table, _) = (self.table_index(table), self.table_index(self.top));
        self.pop(1);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }

    /// Pops a table, in which code compiled from now on will look up global names.
    pub(crate) fn set_globals(&mut self) {
        self.table_index(self.top);
        self.pop(1);
        // SAFETY: the value is a table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pushes the function that `source` defines. Bytecode is refused, since Lua trusts it blindly.
    pub(crate) fn compile(&mut self, source: &[u8], name: &CStr) -> Result<Slot> {
        if source.starts_with(b"\x1b") {
            return Err(Fault::new("attempt to load a binary chunk"));
        }
        if source.len() > MAX_SOURCE {
            return Err(Fault::new("the script is too long"));
        }
        let (shared, mut status) = (self.shared, 0);
        // SAFETY: `push` makes room for the function or the message, and loading catches its own
        // errors. The collector is stopped because the parser does not anchor the chunk's name.
        let slot = self.push(|state| unsafe {
            ffi::lua_gc(state, ffi::LUA_GCSTOP, 0);
            shared.in_lua.set(true);
            status =
                ffi::luaL_loadbuffer(state, source.as_ptr().cast(), source.len(), name.as_ptr());
            shared.in_lua.set(false);
            ffi::lua_gc(state, ffi::LUA_GCRESTART, 0);
        })?;
        if status == 0 {
            return Ok(slot);
        }
        let message = String::from_utf8_lossy(self.bytes(slot).unwrap_or_default()).into_owned();
        self.truncate(slot - 1);
        Err(Fault::new(message))
    }

    /// Calls `function` with the values above it, and leaves its result or error in its place.
    /// `handler` sees an error where it is raised.
    pub(crate) fn call(&mut self, function: Slot, handler: Slot, context: &mut Context) -> Ending {
        assert!(handler < function && self.shared.context.get().is_null());
        let (handler, arguments) = (self.index(handler), self.top as c_int - self.index(function));
        self.pop_for_write(self.top - function + 1);
        self.shared.context.set(ptr::from_mut(context).cast());
        self.shared.in_lua.set(true);
        // SAFETY: the slots are in use, the call catches every error, and `context` outlives it.
        let status = unsafe { ffi::lua_pcall(self.state, arguments, 1, handler) };
        self.shared.in_lua.set(false);
        self.shared.context.set(ptr::null_mut());
        self.top = function;
        let killed = self.shared.killed.replace(false);
        if let Some(panic) = self.shared.panic.take() {
            std::panic::resume_unwind(panic);
        }
        match status {
            _ if killed => Ending::Killed,
            0 => Ending::Returned,
            _ => Ending::Failed,
        }
    }
}
