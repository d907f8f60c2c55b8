//! An interpreter's lifetime and memory.

// Valgrind checks the C library's heap and cannot see into jemalloc's, so the tests use the former.
#[cfg(test)]
use std::alloc::System as Heap;
use std::alloc::{GlobalAlloc, Layout, handle_alloc_error};
use std::any::Any;
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use mlua::ffi;
#[cfg(not(test))]
use tikv_jemallocator::Jemalloc as Heap;

use super::{MAX_MEMORY_LIMIT, Stack};

/// What the allocator, the hook and every [`Stack`] of one interpreter share.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) used: Cell<usize>,
    pub(super) limit: Cell<usize>,
    /// Whether Lua's own code is running, so that an allocation may fail.
    pub(super) in_lua: Cell<bool>,
    pub(super) killed: Cell<bool>,
    /// The `Context` of the call in progress.
    pub(super) context: Cell<*mut c_void>,
    /// Where the thread's stack stood when the interpreter was entered.
    pub(super) stack_base: Cell<usize>,
    /// A panic that waits for Lua's frames to be left.
    pub(super) panic: Cell<Option<Box<dyn Any + Send>>>,
}

/// A Lua state.
pub(crate) struct Vm {
    state: *mut ffi::lua_State,
    shared: *mut Shared,
}

// SAFETY: a `Vm` owns both pointers, Lua keeps nothing per thread, and `context` is null between calls.
unsafe impl Send for Vm {}

impl Vm {
    /// A state with the base, coroutine, table, string and math libraries, not yet sandboxed.
    pub(crate) fn new() -> Self {
        let shared = Shared { limit: Cell::new(MAX_MEMORY_LIMIT), ..Shared::default() };
        let shared = Box::into_raw(Box::new(shared));
        // SAFETY: `shared` lives until the state is closed. The allocator does not fail here, and
        // nothing else can make opening a library fail.
        unsafe {
            let state = ffi::lua_newstate(allocate, shared.cast());
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            // Only `newproxy` makes userdata, whose finalizer could run, and fail, in any allocation.
            ffi::lua_pushnil(state);
            ffi::lua_setglobal(state, c"newproxy".as_ptr());
            super::callback::start_polling(state);
            Self { state, shared }
        }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it is freed only on drop, and never borrowed mutably.
        unsafe { &*self.shared }
    }

    /// The main thread's stack, emptied.
    pub(crate) fn stack(&mut self) -> Stack<'_> {
        self.shared().stack_base.set(stack_address());
        // SAFETY: `self` is borrowed for as long as the stack is, so no call is in progress.
        unsafe {
            ffi::lua_settop(self.state, 0);
            Stack::of(self.state)
        }
    }

    pub(crate) fn memory(&self) -> usize {
        self.shared().used.get()
    }

    pub(crate) fn memory_limit(&self) -> usize {
        self.shared().limit.get()
    }

    pub(crate) fn set_memory_limit(&mut self, bytes: usize) {
        self.shared().limit.set(bytes.min(MAX_MEMORY_LIMIT));
    }

    /// Frees all garbage.
    pub(crate) fn collect(&mut self) {
        // SAFETY: no call is in progress, and with no finalizers a collection raises no error.
        unsafe {
            ffi::lua_settop(self.state, 0);
            ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0);
        }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both were made in `new`, and closing the state is the last use of `shared`.
        unsafe {
            ffi::lua_close(self.state);
            drop(Box::from_raw(self.shared));
        }
    }
}

/// Roughly where the thread's stack stands.
#[inline]
pub(super) fn stack_address() -> usize {
    let marker = 0_u8;
    ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// Lua's memory bypasses the global allocator's count, so that, as in Redis, garbage that waits for the
/// collector does not count towards `maxmemory`.
unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    /// Lua's values hold doubles and pointers.
    const ALIGN: usize = 8;
    // SAFETY: this is the pointer given to `lua_newstate`.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let used = (shared.used.get() - old_size).saturating_add(new_size);
    if new_size > old_size && used > shared.limit.get() && shared.in_lua.get() {
        return ptr::null_mut();
    }
    shared.used.set(used);
    // SAFETY: Lua passes null, or a block of ours with its exact size. A new size is within the
    // limit, or near that of something Rust already holds, so it makes a valid layout.
    unsafe {
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGN);
        let moved = match (block.is_null(), new_size) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                Heap.dealloc(block.cast(), layout(old_size));
                return ptr::null_mut();
            }
            (true, _) => Heap.alloc(layout(new_size)),
            (false, _) => Heap.realloc(block.cast(), layout(old_size), new_size),
        };
        if moved.is_null() {
            handle_alloc_error(layout(new_size));
        }
        moved.cast()
    }
}
