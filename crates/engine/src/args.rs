//! A command's arguments, taken from the front with their parsing and its errors.

use redoubt_resp::Request;
use redoubt_resp::number::{parse_double, parse_integer};
use redoubt_store::Key;

use crate::{Error, Result};

#[derive(Clone, Copy)]
pub struct Args<'a> {
    request: Request<'a>,
    next: usize,
    /// The first key's index and hash, which were worked out for the prefetch.
    first_key: Option<(usize, Key<'static>)>,
    slotted: bool,
}

impl<'a> Args<'a> {
    #[inline]
    pub(crate) fn new(
        request: Request<'a>,
        next: usize,
        first_key: Option<(usize, Key<'static>)>,
        slotted: bool,
    ) -> Args<'a> {
        Args { request, next, first_key, slotted }
    }

    /// The whole request, with the command's name.
    pub fn request(&self) -> Request<'a> {
        self.request
    }

    /// How many arguments are left.
    #[inline]
    pub fn len(&self) -> usize {
        self.request.len() - self.next
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.request.get(self.next)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let Some(argument) = self.peek() else { return Err(Error::SYNTAX) };
        self.next += 1;
        Ok(argument)
    }

    // A key that is returned through memory stalls the load that follows.
    #[inline(always)]
    pub fn key(&mut self) -> Result<Key<'a>> {
        let index = self.next;
        let bytes = self.bytes()?;
        Ok(match self.first_key {
            Some((known, key)) if known == index => key.attach(bytes),
            _ => Key::new(bytes, self.slotted),
        })
    }

    /// The next `count` arguments as keys.
    pub fn keys(&mut self, count: usize) -> Result<Vec<Key<'a>>> {
        if count > self.len() {
            return Err(Error::SYNTAX);
        }
        (0..count).map(|_| self.key()).collect()
    }

    #[inline]
    pub fn parse<T: FromArg>(&mut self) -> Result<T> {
        T::from_arg(self.bytes()?)
    }

    /// Like `parse`, with a command's own wording for a bad value.
    pub fn parse_or<T: FromArg>(&mut self, message: &str) -> Result<T> {
        T::from_arg(self.bytes()?).map_err(|_| Error::new(message))
    }

    #[inline]
    pub fn optional<T: FromArg>(&mut self) -> Result<Option<T>> {
        if self.is_empty() { Ok(None) } else { self.parse().map(Some) }
    }

    /// Takes the next argument if it is `word`, in any letter case.
    #[inline]
    pub fn flag(&mut self, word: &str) -> bool {
        let matches = self.peek().is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.next += usize::from(matches);
        matches
    }

    /// Takes the next argument as an option's name: `while let Some(option) = args.keyword()`.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.bytes().ok().map(Keyword::new)
    }

    /// Takes all that are left.
    #[inline]
    pub fn rest(&mut self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let skipped = std::mem::replace(&mut self.next, self.request.len());
        self.request.tail(skipped).iter()
    }

    /// A syntax error unless all have been taken.
    #[inline]
    pub fn end(&self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}

/// An option's name, to be matched in capitals.
pub struct Keyword<'a> {
    pub original: &'a [u8],
    capitals: [u8; 32],
}

impl<'a> Keyword<'a> {
    fn new(original: &'a [u8]) -> Keyword<'a> {
        let mut capitals = [0; 32];
        capitals
            .iter_mut()
            .zip(original)
            .for_each(|(capital, byte)| *capital = byte.to_ascii_uppercase());
        Keyword { original, capitals }
    }

    /// Empty if the argument is too long or too odd to be any option.
    pub fn as_str(&self) -> &str {
        self.capitals
            .get(..self.original.len())
            .and_then(|bytes| str::from_utf8(bytes).ok())
            .unwrap_or_default()
    }
}

pub trait FromArg: Sized {
    fn from_arg(argument: &[u8]) -> Result<Self>;
}

impl FromArg for i64 {
    #[inline]
    fn from_arg(argument: &[u8]) -> Result<i64> {
        parse_integer(argument).ok_or(Error::NOT_INTEGER)
    }
}

impl FromArg for f64 {
    #[inline]
    fn from_arg(argument: &[u8]) -> Result<f64> {
        parse_double(argument).ok_or(Error::NOT_FLOAT)
    }
}

/// An integer that is not negative.
#[derive(Clone, Copy, Debug)]
pub struct Count(pub usize);

impl FromArg for Count {
    fn from_arg(argument: &[u8]) -> Result<Count> {
        parse_integer(argument)
            .and_then(|count| count.try_into().ok())
            .map(Count)
            .ok_or(Error::NOT_POSITIVE)
    }
}

/// How long a command may block. As an argument it is in seconds, and 0 is for ever.
#[derive(Clone, Copy, Debug)]
pub struct Timeout {
    pub(crate) millis: Option<i64>,
}

impl Timeout {
    pub fn from_millis(argument: &[u8]) -> Result<Timeout> {
        Timeout::new(
            parse_integer(argument)
                .ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?,
        )
    }

    fn new(millis: i64) -> Result<Timeout> {
        // Leaves room to add the present time.
        const LONGEST_MS: i64 = i64::MAX - (1 << 42);
        match millis {
            ..0 => Err(Error::new("timeout is negative")),
            0 => Ok(Timeout { millis: None }),
            1..=LONGEST_MS => Ok(Timeout { millis: Some(millis) }),
            _ => Err(Error::new("timeout is out of range")),
        }
    }

    /// When it runs out, if it starts at `now`.
    pub fn deadline(self, now: i64) -> Option<i64> {
        self.millis.map(|millis| now.saturating_add(millis))
    }
}

impl FromArg for Timeout {
    fn from_arg(argument: &[u8]) -> Result<Timeout> {
        let seconds = parse_double(argument)
            .ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        Timeout::new((seconds * 1000.0).ceil() as i64)
    }
}
