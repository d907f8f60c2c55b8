//! A library for `LD_PRELOAD` that fails a server's operations on the files of its log.
//!
//! `$FAULTS` names a file that holds the rule in force: `KINDS SKIP COUNT ERRNO`. Of the operations
//! of those kinds, it lets SKIP pass and fails the next COUNT. A failing write stores half of its
//! bytes first. Every operation is added to `$FAULTS.trace` as `OUTCOME KIND SIZE PATH`.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::fs::{self, File};
use std::io::Write;
use std::sync::Mutex;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn __errno_location() -> *mut c_int;
}

const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;

/// The rule that was last read, and how many operations it has matched.
static MATCHED: Mutex<(String, usize)> = Mutex::new((String::new(), 0));

thread_local! {
    /// The shim's own use of files passes through it too.
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// The error that an operation must fail with, if any.
fn fault(kind: &str, path: impl FnOnce() -> Option<String>) -> Option<c_int> {
    if IS_INSIDE.replace(true) {
        return None;
    }
    let error = path().filter(|path| path.contains("appendonly")).and_then(|it| decide(kind, &it));
    IS_INSIDE.set(false);
    error
}

fn decide(kind: &str, path: &str) -> Option<c_int> {
    let (control, mut matched) = (std::env::var("FAULTS").ok()?, MATCHED.lock().ok()?);
    let rule = fs::read_to_string(&control).unwrap_or_default();
    if matched.0 != rule {
        *matched = (rule.clone(), 0);
    }
    let error = match rule.split(' ').collect::<Vec<_>>()[..] {
        [kinds, skip, count, errno] if kinds == "all" || kinds.contains(kind) => {
            let (skip, count) = (skip.parse::<usize>().ok()?, count.parse::<usize>().ok()?);
            matched.1 += 1;
            errno.parse().ok().filter(|_| matched.1 > skip && matched.1 - skip <= count)
        }
        _ => None,
    };
    let size = fs::metadata(path).map_or(0, |facts| facts.len());
    let line = format!("{} {kind} {size} {path}\n", if error.is_some() { "failed" } else { "ok" });
    let trace = File::options().create(true).append(true).open(format!("{control}.trace"));
    trace.and_then(|mut trace| trace.write_all(line.as_bytes())).ok()?;
    error
}

fn path_of(descriptor: c_int) -> Option<String> {
    fs::read_link(format!("/proc/self/fd/{descriptor}")).ok()?.into_os_string().into_string().ok()
}

fn text(path: *const c_char) -> Option<String> {
    // SAFETY: the C library's callers pass a string that ends in a zero.
    unsafe { CStr::from_ptr(path) }.to_str().ok().map(Into::into)
}

/// Defines a function of the C library. `half` gives the arguments of the call that a failure makes.
macro_rules! intercept {
    ($name:ident($($arg:ident: $type:ty),*) -> $result:ty, $kind:literal, $path:expr $(, half $half:tt)?) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($arg: $type),*) -> $result {
            // SAFETY: the next definition of the name has this signature, and gets what we were given.
            unsafe {
                let real = dlsym(RTLD_NEXT, concat!(stringify!($name), "\0").as_ptr().cast());
                let real: unsafe extern "C" fn($($type),*) -> $result = std::mem::transmute(real);
                let Some(errno) = fault($kind, || $path) else { return real($($arg),*) };
                $(real $half;)?
                *__errno_location() = errno;
                -1
            }
        }
    };
}

intercept!(open64(path: *const c_char, flags: c_int, mode: c_int) -> c_int, "open", text(path));
intercept!(mkdir(path: *const c_char, mode: u32) -> c_int, "mkdir", text(path));
intercept!(rename(from: *const c_char, to: *const c_char) -> c_int, "rename", text(to));
intercept!(unlink(path: *const c_char) -> c_int, "unlink", text(path));
intercept!(fsync(file: c_int) -> c_int, "sync", path_of(file));
intercept!(fdatasync(file: c_int) -> c_int, "sync", path_of(file));
intercept!(ftruncate64(file: c_int, size: i64) -> c_int, "truncate", path_of(file));
intercept!(write(file: c_int, bytes: *const u8, count: usize) -> isize,
    "write", path_of(file), half(file, bytes, count / 2));
intercept!(pwrite64(file: c_int, bytes: *const u8, count: usize, at: i64) -> isize,
    "write", path_of(file), half(file, bytes, count / 2, at));
intercept!(copy_file_range(from: c_int, a: *mut i64, to: c_int, b: *mut i64, count: usize, flags: u32) -> isize,
    "write", path_of(to));
