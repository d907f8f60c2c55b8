//! The forms in which a caller can write a command.

/// A command: a line to be split at spaces, or a list of arguments to be sent as they are.
pub trait Request {
    /// The command's name, then its arguments.
    fn words(&self) -> Vec<&[u8]>;
}

impl Request for str {
    fn words(&self) -> Vec<&[u8]> {
        self.split_ascii_whitespace().map(str::as_bytes).collect()
    }
}

impl Request for String {
    fn words(&self) -> Vec<&[u8]> {
        self.as_str().words()
    }
}

impl<T: AsRef<[u8]>> Request for [T] {
    fn words(&self) -> Vec<&[u8]> {
        self.iter().map(AsRef::as_ref).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> Request for [T; N] {
    fn words(&self) -> Vec<&[u8]> {
        self.as_slice().words()
    }
}

impl<T: AsRef<[u8]>> Request for Vec<T> {
    fn words(&self) -> Vec<&[u8]> {
        self.as_slice().words()
    }
}

impl<T: Request + ?Sized> Request for &T {
    fn words(&self) -> Vec<&[u8]> {
        (**self).words()
    }
}
