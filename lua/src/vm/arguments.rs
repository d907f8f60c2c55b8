//! A native function's arguments, converted and refused as by Lua's own libraries.

use mlua::ffi;

use super::{Fault, Kind, Result, Slot, Stack};

impl Kind {
    /// The name that `type` gives.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

impl<'a> Stack<'a> {
    pub(crate) fn argument_count(&self) -> usize {
        self.arguments
    }

    fn argument_kind(&self, slot: Slot) -> Kind {
        if slot <= self.arguments { self.kind(slot) } else { Kind::Absent }
    }

    /// Whether an argument is there, and not `nil`.
    pub(crate) fn is_given(&self, slot: Slot) -> bool {
        !matches!(self.argument_kind(slot), Kind::Absent | Kind::Nil)
    }

    fn mismatch(&self, slot: Slot, wanted: Kind) -> Fault {
        let found = self.argument_kind(slot);
        Fault::argument(slot, format!("{} expected, got {}", wanted.name(), found.name()))
    }

    pub(crate) fn require(&self, slot: Slot, kind: Kind) -> Result {
        if self.argument_kind(slot) == kind { Ok(()) } else { Err(self.mismatch(slot, kind)) }
    }

    /// A string, or a number, which becomes one.
    #[inline]
    pub(crate) fn bytes_argument(&self, slot: Slot) -> Result<&'a [u8]> {
        match self.argument_kind(slot) {
            // SAFETY: an argument cannot be popped before the function returns.
            Kind::String | Kind::Number => Ok(unsafe { self.text(slot) }),
            _ => Err(self.mismatch(slot, Kind::String)),
        }
    }

    /// A number, or a string that reads as one.
    pub(crate) fn number_argument(&self, slot: Slot) -> Result<f64> {
        // SAFETY: the slot is in use.
        if self.is_given(slot) && unsafe { ffi::lua_isnumber(self.state, self.index(slot)) } != 0 {
            return Ok(self.number(slot));
        }
        Err(self.mismatch(slot, Kind::Number))
    }

    /// A number, cut to an `int` exactly as Lua's own functions will cut it.
    pub(crate) fn int_argument(&self, slot: Slot) -> Result<i32> {
        self.number_argument(slot)?;
        // SAFETY: the slot is in use.
        Ok(unsafe { ffi::lua_tointeger_(self.state, self.index(slot)) } as i32)
    }

    pub(crate) fn int_argument_or(&self, slot: Slot, default: i32) -> Result<i32> {
        if self.is_given(slot) { self.int_argument(slot) } else { Ok(default) }
    }
}
