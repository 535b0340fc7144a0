//! Error replies.

use std::borrow::Cow;
use std::fmt::{self, Display};

pub type Result<T> = std::result::Result<T, Error>;

/// An error as a client sees it, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, str>);

impl Error {
    pub const SYNTAX: Error = Error::fixed("ERR syntax error");
    pub const WRONG_TYPE: Error =
        Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Error = Error::fixed("ERR value is out of range, must be positive");
    pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
    pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
    pub const CROSS_SLOT: Error =
        Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
    pub const OUT_OF_MEMORY: Error =
        Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const READ_ONLY: Error =
        Error::fixed("READONLY You can't write against a read only replica.");
    pub const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");

    /// `text` starts with its code.
    pub const fn fixed(text: &'static str) -> Error {
        Error(Cow::Borrowed(text))
    }

    /// An error with the code `ERR`.
    #[cold]
    pub fn new(message: impl Display) -> Error {
        Error::coded("ERR", message)
    }

    #[cold]
    pub fn coded(code: &str, message: impl Display) -> Error {
        Error(Cow::Owned(format!("{code} {message}")))
    }

    /// `text` starts with its code.
    pub fn whole(text: String) -> Error {
        Error(Cow::Owned(text))
    }

    /// Too many arguments for a subcommand.
    pub fn subcommand_arity(request: redoubt_resp::Request) -> Error {
        let [parent, name] =
            [0, 1].map(|index| Error::excerpt(request.get(index).unwrap_or_default()));
        Error::new(format_args!(
            "unknown subcommand or wrong number of arguments for '{name}'. Try {} HELP.",
            parent.to_uppercase()
        ))
    }

    pub fn arity(command: &str) -> Error {
        Error::new(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// The start of a client's argument, for quoting in a message.
    pub fn excerpt(argument: &[u8]) -> Cow<'_, str> {
        String::from_utf8_lossy(&argument[..argument.len().min(128)])
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
