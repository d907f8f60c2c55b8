//! Random operations on a [`Stack`], against a model. A debug build of Lua checks each use of its
//! API, so a miscounted slot aborts the test.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::ffi;
use picket_resp::Reply;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::*;
use crate::context::{Context, Purpose};
use crate::libraries::random::Rand48;

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Nil,
    Null,
    Boolean(bool),
    Number(i32),
    String(Vec<u8>),
    Table(Vec<Value>, BTreeMap<Vec<u8>, Value>),
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::Boolean),
        any::<i32>().prop_map(Value::Number),
        vec(any::<u8>(), 0..40).prop_map(Value::String),
    ];
    let present = leaf.prop_recursive(3, 12, 4, |inner| {
        (vec(inner.clone(), 0..4), btree_map(vec(any::<u8>(), 0..4), inner, 0..4))
            .prop_map(|(elements, fields)| Value::Table(elements, fields))
    });
    prop_oneof![1 => Just(Value::Nil), 9 => present]
}

fn push(stack: &mut Stack, value: &Value) -> Result<Slot> {
    match value {
        Value::Nil => stack.push_nil(),
        Value::Null => stack.push_null(),
        Value::Boolean(it) => stack.push_bool(*it),
        Value::Number(it) => stack.push_number((*it).into()),
        Value::String(it) => stack.push_bytes(it),
        Value::Table(elements, fields) => {
            let table = stack.push_table(0, 0)?;
            for (index, element) in elements.iter().enumerate() {
                push(stack, element)?;
                stack.set_element(table, index + 1)?;
            }
            for (name, field) in fields {
                stack.push_bytes(name)?;
                push(stack, field)?;
                stack.set(table)?;
            }
            Ok(table)
        }
    }
}

fn read(stack: &mut Stack, slot: Slot) -> Result<Value> {
    Ok(match stack.kind(slot) {
        Kind::Nil => Value::Nil,
        Kind::Null => Value::Null,
        Kind::Boolean => Value::Boolean(stack.is_true(slot)),
        Kind::Number => Value::Number(stack.number(slot) as i32),
        Kind::String => Value::String(stack.bytes(slot).unwrap().to_vec()),
        Kind::Table => {
            let (mut elements, mut fields) = (Vec::new(), BTreeMap::new());
            for position in 1..=stack.length(slot) {
                let element = stack.element(slot, position)?;
                elements.push(read(stack, element)?);
                stack.truncate(element - 1);
            }
            stack.for_each(slot, |stack, key, value| {
                if let Some(name) = stack.bytes(key).map(<[u8]>::to_vec) {
                    fields.insert(name, read(stack, value)?);
                }
                Ok(())
            })?;
            Value::Table(elements, fields)
        }
        other => panic!("nothing pushed {other:?}"),
    })
}

/// Calls `source` with `arguments`, after a native function that returns copies of its own.
fn call(stack: &mut Stack, source: &str, arguments: &[Value]) -> Result<(Ending, Slot)> {
    let copy: Native = |stack, _| {
        for slot in 1..=stack.argument_count() {
            let value = read(stack, slot)?;
            push(stack, &value)?;
        }
        Ok(Return::Values(stack.argument_count()))
    };
    let handler = stack.push_native(|_, _| Ok(Return::Values(1)))?;
    let function = stack.compile(source.as_bytes(), c"=test")?;
    stack.push_native(copy)?;
    arguments.iter().try_for_each(|argument| push(stack, argument).map(drop))?;
    let mut reply = Reply::default();
    let mut context = Context::new(Purpose::Setup, &mut reply, Rand48::new(0));
    Ok((stack.call(function, handler, &mut context), function))
}

#[derive(Clone, Debug)]
enum Step {
    Push(Value),
    /// Enough copies of a slot to make the stack grow.
    Copy(prop::sample::Index, usize),
    Truncate(prop::sample::Index),
    Keep,
    Recall,
    Collect,
    /// Passes a value through Lua and a native function, which return it or raise it.
    Call(Value, bool),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        value().prop_map(Step::Push),
        (any::<prop::sample::Index>(), 1..40_usize).prop_map(|(at, n)| Step::Copy(at, n)),
        any::<prop::sample::Index>().prop_map(Step::Truncate),
        Just(Step::Keep),
        Just(Step::Recall),
        Just(Step::Collect),
        (value(), any::<bool>()).prop_map(|(value, fails)| Step::Call(value, fails)),
    ]
}

#[derive(Default)]
struct Model {
    slots: Vec<Value>,
    kept: Vec<(Ref, Value)>,
}

impl Model {
    fn apply(&mut self, stack: &mut Stack, step: Step) -> Result {
        let top = self.slots.len();
        match step {
            Step::Push(value) => {
                assert_eq!(push(stack, &value)?, top + 1);
                self.slots.push(value);
            }
            Step::Copy(at, count) if top > 0 => {
                (0..count).try_for_each(|_| stack.push_copy(at.index(top) + 1).map(drop))?;
                self.slots.resize(top + count, at.get(&self.slots).clone());
            }
            Step::Truncate(at) => {
                stack.truncate(at.index(top + 1));
                self.slots.truncate(at.index(top + 1));
            }
            Step::Keep if top > 0 => self.kept.push((stack.keep()?, self.slots.remove(top - 1))),
            Step::Recall if !self.kept.is_empty() => {
                let (reference, value) = self.kept.remove(0);
                stack.push_ref(reference)?;
                stack.release(reference);
                self.slots.push(value);
            }
            Step::Collect => {
                call(stack, "collectgarbage()", &[])?;
                stack.truncate(top);
            }
            Step::Call(value, fails) => {
                let end = if fails { "error(copy(value), 0)" } else { "return copy(value)" };
                let source = format!("local copy, value = ... {end}");
                let (ending, result) = call(stack, &source, std::slice::from_ref(&value))?;
                assert_eq!(ending, if fails { Ending::Failed } else { Ending::Returned });
                match (read(stack, result)?, value) {
                    // `error` may give a number as text.
                    (Value::String(text), Value::Number(number)) if fails => {
                        assert_eq!(text, number.to_string().as_bytes());
                    }
                    (found, value) => assert_eq!(found, value),
                }
                stack.truncate(top);
            }
            Step::Copy(..) | Step::Keep | Step::Recall => {}
        }
        Ok(())
    }
}

fn true_top(stack: &Stack) -> Slot {
    // SAFETY: this only reads the state of a live stack.
    unsafe { ffi::lua_gettop(stack.state) as Slot }
}

/// The message with which `misuse` panics, on a new interpreter.
fn panic_of(misuse: impl FnOnce(&mut Stack) -> Result) -> String {
    let mut vm = Vm::new();
    let panic = catch_unwind(AssertUnwindSafe(|| misuse(&mut vm.stack()))).unwrap_err();
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap()
}

#[test]
fn no_table_can_change_during_an_iteration() {
    let changes: [fn(&mut Stack, Slot, Ref) -> Result; 6] = [
        |stack, table, _| stack.set_field(table, "new", Stack::push_null),
        |stack, table, _| stack.set_element(table, 9),
        |stack, table, _| {
            stack.clear_field(table, "old");
            Ok(())
        },
        |stack, _, _| stack.keep().map(drop),
        |stack, _, kept| {
            stack.release(kept);
            Ok(())
        },
        |stack, _, _| call(stack, "return", &[]).map(drop),
    ];
    for change in changes {
        let message = panic_of(|stack| {
            let table = stack.push_table(0, 0)?;
            stack.set_field(table, "old", Stack::push_null)?;
            let kept = stack.push_null().and_then(|_| stack.keep())?;
            stack.for_each(table, |stack, _, _| {
                // The end of an inner iteration does not lift the outer one's protection.
                stack.for_each(table, |_, _, _| Ok(()))?;
                let alias = stack.push_copy(table)?;
                change(stack, alias, kept)
            })
        });
        assert_eq!(message, "changed a table during an iteration");
    }
}

#[test]
fn a_stack_cannot_be_swapped_during_an_iteration() {
    let (mut one, mut other) = (Vm::new(), Vm::new());
    let (mut stack, mut other) = (one.stack(), other.stack());
    let globals = stack.push_globals().unwrap();
    let iteration = catch_unwind(AssertUnwindSafe(|| {
        stack.for_each(globals, |stack, _, _| {
            std::mem::swap(stack, &mut other);
            Ok(())
        })
    }));
    assert_eq!(iteration.unwrap_err().downcast_ref(), Some(&"the stack was replaced"));
}

#[test]
fn only_a_c_function_with_no_upvalues_can_be_guarded() {
    const PASS: Native = |_, _| Ok(Return::Guarded);
    let refused: [fn(&mut Stack) -> Result<Slot>; 4] = [
        |stack| stack.push_globals().and_then(|globals| stack.field(globals, "pairs")),
        |stack| stack.push_native(PASS),
        |stack| stack.compile(b"return", c"=test"),
        |stack| stack.push_number(1.0),
    ];
    for push in refused {
        let message = panic_of(|stack| push(stack).and_then(|_| stack.guard(PASS)).map(drop));
        assert_eq!(message, "only a C function with no upvalues can be guarded");
    }
}

#[test]
fn truncating_cannot_grow_the_stack() {
    let message = panic_of(|stack| {
        stack.truncate(1);
        Ok(())
    });
    assert_eq!(message, "cannot truncate to slot 1");
}

#[test]
fn no_code_can_make_a_finalizer() {
    let mut vm = Vm::new();
    let stack = &mut vm.stack();
    let (ending, result) = call(stack, "return newproxy", &[]).unwrap();
    assert_eq!((ending, stack.kind(result)), (Ending::Returned, Kind::Nil));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn the_stack_holds_what_the_model_does(steps in vec(step(), 0..30)) {
        let (mut vm, mut model) = (Vm::new(), Model::default());
        let stack = &mut vm.stack();
        for step in steps {
            model.apply(stack, step).unwrap();
            prop_assert_eq!([stack.top(), true_top(stack)], [model.slots.len(); 2]);
        }
        for (index, expected) in model.slots.iter().enumerate() {
            prop_assert_eq!(&read(stack, index + 1).unwrap(), expected);
        }
    }

    /// Memory runs out in Rust, in the parser, in Lua or in a native function, as `room` has it.
    #[test]
    fn running_out_of_memory_anywhere_is_an_error_and_leaks_nothing(
        values in vec(value(), 1..6),
        room in 0..6000_usize,
    ) {
        let mut vm = Vm::new();
        let source = "local copy = ... return (copy(copy(select(2, ...))))";
        let settle = |vm: &mut Vm| {
            vm.set_memory_limit(MAX_MEMORY_LIMIT);
            let stack = &mut vm.stack();
            let (ending, result) = call(stack, source, &values).unwrap();
            assert_eq!((ending, &read(stack, result).unwrap()), (Ending::Returned, &values[0]));
            (0..3).for_each(|_| vm.collect());
            vm.memory()
        };
        let before = settle(&mut vm);
        vm.set_memory_limit(before + room);
        let stack = &mut vm.stack();
        match call(stack, source, &values) {
            Ok((Ending::Returned, result)) => prop_assert_eq!(&read(stack, result).unwrap(), &values[0]),
            Ok((_, error)) => prop_assert!(stack.bytes(error).unwrap().ends_with(b"not enough memory")),
            Err(fault) => prop_assert_eq!(fault.text(), "not enough memory"),
        }
        prop_assert_eq!(stack.top(), true_top(stack));
        // Lua's buffer for joining strings shrinks only to 64 bytes.
        prop_assert!(settle(&mut vm) <= before + 64);
    }
}
