//! Commands and replies as plain values, for tools and tests that talk to a server.

mod reply;
mod request;

pub use reply::Reply;
pub use request::Request;
