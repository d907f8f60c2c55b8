//! Listening and connecting.

mod connect;
mod listen;
mod places;
mod stream;

pub use connect::{connect, connect_to_any};
pub use listen::{BindAddress, ListenError, Listener};
pub use places::{Place, Places};
pub use stream::{Endpoint, Stream};
