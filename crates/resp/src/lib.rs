//! RESP2 and RESP3: requests parsed in place, and replies.

pub mod number;
mod reply;
mod request;
mod value;
pub mod words;

pub use reply::{Deferred, Protocol, Reply, ReplyLimit};
pub use request::{
    Limits, OwnedRequest, Parsed, Parser, ProtocolError, Request, Span, encode_request,
};
pub use value::{MalformedReply, ReplyScanner, Value, without_arguments};
