//! Listening and connecting.

mod connect;
mod listen;
mod stream;

pub use connect::connect;
pub use listen::{BindAddress, ListenError, Listener};
pub use stream::{Endpoint, Stream};
