//! Listing, searching and summing the elements in a range of an array.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::{Add, BitAnd, BitOr, BitXor};

use redoubt_resp::Reply;
use redoubt_resp::number::parse_integer;
use redoubt_store::collections::Array;
use regex::bytes::{Regex, RegexBuilder};

use super::indexes::{Index, Span};
use crate::command::prelude::*;
use crate::extended::Extended;
use crate::{FromArg, glob};

const MAX_PREDICATES: usize = 250;
const MAX_PATTERN_BYTES: usize = 2048;
const MAX_COMPILED_PATTERN_BYTES: usize = 256 << 10;
const KEY: &[KeySpec] = &[key(1, Access::READS)];

pub static GROUP: Group = Group {
    name: "array",
    category: Category::ARRAY,
    commands: &[
        Command::new("arscan", -4, READ, arscan)
            .keys(KEY)
            .doc("key start end [LIMIT limit]", "Returns the elements in a range, with their indexes."),
        Command::new("argrep", -6, READ, argrep).keys(KEY).doc(
            "key start end (EXACT text|MATCH text|GLOB pattern|RE pattern)... [AND|OR] [LIMIT limit] \
             [WITHVALUES] [NOCASE]",
            "Finds the elements in a range that match.",
        ),
        Command::new("arop", -5, READ, arop).keys(KEY).doc(
            "key start end (SUM|MIN|MAX|AND|OR|XOR|USED|MATCH value)",
            "Sums up the elements in a range.",
        ),
    ],
};

fn limit(args: &mut Args) -> Result<usize> {
    match args.parse::<i64>()? {
        limit @ 1.. => Ok(limit as usize),
        _ => Err(Error::new("LIMIT must be positive")),
    }
}

fn write_elements<'a>(
    reply: &mut Reply,
    elements: impl Iterator<Item = (u64, &'a [u8])>,
    with_values: bool,
) {
    let start = reply.defer();
    let write = |(index, value): (u64, &[u8])| {
        if !with_values {
            return reply.unsigned(index);
        }
        reply.array(2);
        reply.unsigned(index);
        reply.bulk(value);
    };
    let count = elements.map(write).count();
    reply.finish(start, |reply| reply.array(count));
}

fn arscan(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, span) = (args.key()?, Span::take(&mut args)?);
    let limit = match args.len() {
        0 => usize::MAX,
        2 if args.flag("LIMIT") => limit(&mut args)?,
        2 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity("arscan")),
    };
    write_elements(&mut cx.reply, span.elements(cx.db.read(key)?).take(limit), true);
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Exact,
    Part,
    Glob,
    Expression,
}

/// All but an expression are in lower case if case is ignored, and so must the value be.
enum Predicate {
    Exact(Vec<u8>),
    Part(Box<memchr::memmem::Finder<'static>>),
    Glob(Vec<u8>),
    Expression(Regex),
}

impl Predicate {
    fn new(kind: Kind, text: &[u8], ignores_case: bool) -> Result<Predicate> {
        let folded = if ignores_case { text.to_ascii_lowercase() } else { text.to_vec() };
        Ok(match kind {
            Kind::Exact => Predicate::Exact(folded),
            Kind::Part => Predicate::Part(memchr::memmem::Finder::new(&folded).into_owned().into()),
            Kind::Glob => Predicate::Glob(folded),
            Kind::Expression => Predicate::Expression(compile(text, ignores_case)?),
        })
    }

    fn holds(&self, value: &[u8]) -> bool {
        match self {
            Predicate::Exact(text) => value == text,
            Predicate::Part(finder) => finder.find(value).is_some(),
            Predicate::Glob(pattern) => glob::matches(pattern, value),
            Predicate::Expression(expression) => expression.is_match(value),
        }
    }
}

fn compile(pattern: &[u8], ignores_case: bool) -> Result<Regex> {
    if pattern.is_empty() {
        return Err(Error::new("regular expression is empty"));
    }
    let spell = |&byte: &u8| match byte {
        ..0x80 => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let mut builder = RegexBuilder::new(&String::from_iter(pattern.iter().map(spell)));
    builder.unicode(false).dot_matches_new_line(true).case_insensitive(ignores_case);
    builder.size_limit(MAX_COMPILED_PATTERN_BYTES).build().map_err(|error| {
        let text = error.to_string();
        match text.rsplit("error: ").next().unwrap_or_default() {
            reason if reason.starts_with("backreferences") => {
                Error::new("regular expression backreferences are not supported")
            }
            reason => Error::new(format_args!("invalid regular expression: {reason}")),
        }
    })
}

/// `None` stands for the highest index in use.
fn bound(args: &mut Args) -> Result<Option<u64>> {
    match args.bytes()? {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        word => Ok(Some(Index::from_arg(word)?.0)),
    }
}

fn argrep(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, bounds) = (args.key()?, [bound(&mut args)?, bound(&mut args)?]);
    let (mut asked, mut most) = (Vec::new(), usize::MAX);
    let (mut needs_all, mut with_values, mut ignores_case) = (false, false, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "EXACT" => asked.push((Kind::Exact, args.bytes()?)),
            "MATCH" => asked.push((Kind::Part, args.bytes()?)),
            "GLOB" => asked.push((Kind::Glob, args.bytes()?)),
            "RE" if args.peek().is_some_and(|pattern| pattern.len() > MAX_PATTERN_BYTES) => {
                return Err(Error::new(format_args!(
                    "regular expression is too long, maximum is {MAX_PATTERN_BYTES} bytes"
                )));
            }
            "RE" => asked.push((Kind::Expression, args.bytes()?)),
            name @ ("AND" | "OR") => needs_all = name == "AND",
            "LIMIT" => most = limit(&mut args)?,
            "WITHVALUES" => with_values = true,
            "NOCASE" => ignores_case = true,
            _ => return Err(Error::SYNTAX),
        }
        if asked.len() > MAX_PREDICATES {
            return Err(Error::new(format_args!(
                "too many predicates, maximum is {MAX_PREDICATES}"
            )));
        }
    }
    if asked.is_empty() {
        return Err(Error::SYNTAX);
    }
    let predicates = asked.into_iter().map(|(kind, text)| Predicate::new(kind, text, ignores_case));
    let (predicates, array) = (predicates.collect::<Result<Vec<_>>>()?, cx.db.read::<Array>(key)?);
    let [start, end] = bounds.map(|bound| bound.or(array.map(|it| it.end() - 1)).unwrap_or(0));
    let mut folded = Vec::new();
    let is_match = |&(_, value): &(u64, &[u8])| {
        folded.clear();
        folded.extend(value.iter().filter(|_| ignores_case).map(u8::to_ascii_lowercase));
        let holds =
            |predicate: &Predicate| predicate.holds(if ignores_case { &folded } else { value });
        if needs_all { predicates.iter().all(holds) } else { predicates.iter().any(holds) }
    };
    let found = Span { start, end }.elements(array).filter(is_match).take(most);
    write_elements(&mut cx.reply, found, with_values);
    Ok(())
}

enum Operation<'a> {
    Sum,
    /// The number that is this way from all others.
    Extreme(Ordering),
    Bitwise(fn(i64, i64) -> i64),
    Count,
    CountEqual(&'a [u8]),
}

fn operation<'a>(args: &mut Args<'a>) -> Result<Operation<'a>> {
    let operation = match args.keyword().ok_or(Error::SYNTAX)?.as_str() {
        "SUM" => Operation::Sum,
        "MIN" => Operation::Extreme(Ordering::Less),
        "MAX" => Operation::Extreme(Ordering::Greater),
        "AND" => Operation::Bitwise(i64::bitand),
        "OR" => Operation::Bitwise(i64::bitor),
        "XOR" => Operation::Bitwise(i64::bitxor),
        "USED" => Operation::Count,
        "MATCH" if args.len() == 1 => Operation::CountEqual(args.bytes()?),
        "MATCH" => return Err(Error::new("MATCH requires a value argument")),
        _ => return Err(Error::new("unknown operation")),
    };
    args.end().map_err(|_| Error::arity("arop")).map(|()| operation)
}

/// An `Extended` holds any 64-bit integer exactly. So while the values and the result are such, integers give the same
/// result, and much sooner.
fn join_numbers<'a>(
    mut values: impl Iterator<Item = &'a [u8]>,
    join_integers: impl Fn(i64, i64) -> Option<i64>,
    join: impl Fn(Extended, Extended) -> Extended,
) -> Option<String> {
    let mut whole = None;
    let first_other = values.find(|value| {
        let joined = parse_integer(value)
            .and_then(|it| whole.map_or(Some(it), |sum| join_integers(sum, it)));
        whole = joined.or(whole);
        joined.is_none()
    });
    let others = first_other.into_iter().chain(values).filter_map(|it| Extended::from_arg(it).ok());
    whole.map(Extended::from).into_iter().chain(others).reduce(join).map(Extended::short_text)
}

/// Values that are no numbers are left out.
fn arop(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, span, operation) = (args.key()?, Span::take(&mut args)?, operation(&mut args)?);
    let array = cx.db.read::<Array>(key)?.map_or_else(Cow::default, Cow::Borrowed);
    let values = array.range(span.indexes()).map(|(_, value)| value);
    match operation {
        Operation::Count => cx.reply.count(values.len()),
        Operation::CountEqual(wanted) => cx.reply.count(values.filter(|it| *it == wanted).count()),
        Operation::Sum => cx.reply.bulk_or_null(join_numbers(values, i64::checked_add, Add::add)),
        Operation::Extreme(way) => cx.reply.bulk_or_null(join_numbers(
            values,
            |a, b| Some(if b.cmp(&a) == way { b } else { a }),
            |a, b| if b.partial_cmp(&a) == Some(way) { b } else { a },
        )),
        Operation::Bitwise(join) => {
            let integer = |value| {
                parse_integer(value).or_else(|| Extended::from_arg(value).ok()?.truncated())
            };
            match values.filter_map(integer).reduce(join) {
                Some(result) => cx.reply.integer(result),
                None => cx.reply.null(),
            }
        }
    }
    Ok(())
}
