//! SORT and SORT_RO.

use std::cmp::Ordering;

use redoubt_resp::Request;
use redoubt_store::collections::{Collection, End, List};
use redoubt_store::{Key, ValueRef, slot_of};

use super::collections::expired_fields::Clock;
use super::collections::store;
use crate::Db;
use crate::command::prelude::*;

/// The keys that BY and GET read cannot be told from the request.
const PATTERN_KEYS: KeySpec = found_keys(|_, _| {}, Access::READS);

pub static GROUP: Group = Group {
    name: "generic",
    category: Category::SET.union(Category::SORTEDSET).union(Category::LIST).union(Category::DANGEROUS),
    commands: &[
        Command::new("sort", -2, WRITE | GROWS, |cx, args| sort(cx, args, true))
            .keys(&[key(1, Access::READS), found_keys(destination, Access::OVERWRITES)])
            .doc(
                "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA] [STORE destination]",
                "Sorts the elements of a list, set or sorted set.",
            ),
        Command::new("sort_ro", -2, READ, |cx, args| sort(cx, args, false)).keys(&[key(1, Access::READS), PATTERN_KEYS]).doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]",
            "Like SORT, without STORE.",
        ),
    ],
};

fn destination(request: Request, visit: &mut dyn FnMut(usize)) {
    let (mut index, mut last) = (2, None);
    while let Some(word) = request.get(index) {
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        if is("STORE") && index + 1 < request.len() {
            last = Some(index + 1);
        }
        index +=
            if is("LIMIT") { 3 } else { 1 + usize::from(is("GET") || is("BY") || is("STORE")) };
    }
    last.into_iter().for_each(visit);
}

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// BY was given a pattern without a `*`.
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    offset: i64,
    count: Option<i64>,
    descending: bool,
    alphabetic: bool,
    destination: Option<Key<'a>>,
}

/// In a cluster, a pattern must be sure to name only keys in the sorted key's slot.
fn pattern<'a>(cx: &Context, args: &mut Args<'a>, key: Key, option: &str) -> Result<&'a [u8]> {
    let pattern = args.bytes()?;
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else { return Ok(pattern) };
    let fixed = &pattern[..star];
    let tag = fixed.iter().position(|&byte| byte == b'{').map(|open| &fixed[open + 1..]);
    let has_tag =
        tag.and_then(|tag| tag.iter().position(|&byte| byte == b'}')).is_some_and(|len| len > 0);
    if !cx.may_read_any_key(args.request()) {
        return Err(Error::new(format_args!(
            "{option} option of SORT denied due to insufficient ACL permissions."
        )));
    }
    if cx.config.cluster_enabled && !(has_tag && slot_of(fixed) == key.slot()) {
        return Err(Error::new(format_args!(
            "{option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
        )));
    }
    Ok(pattern)
}

fn options<'a>(cx: &Context, mut args: Args<'a>, key: Key, may_store: bool) -> Result<Options<'a>> {
    let mut options = Options::default();
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "ASC" => options.descending = false,
            "DESC" => options.descending = true,
            "ALPHA" => options.alphabetic = true,
            "LIMIT" if args.len() >= 2 => {
                (options.offset, options.count) = (args.parse()?, Some(args.parse()?))
            }
            "STORE" if may_store => options.destination = Some(args.key()?),
            "BY" => {
                let by = pattern(cx, &mut args, key, "BY")?;
                options.keeps_order |= !by.contains(&b'*');
                options.by = Some(by);
            }
            "GET" => options.gets.push(pattern(cx, &mut args, key, "GET")?),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}

/// The string, or after `->` the hash field, that `pattern` names with `element` for its `*`.
fn look_up<'a>(db: &'a Db, pattern: &[u8], element: &'a [u8]) -> Option<&'a [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    let rest = &pattern[star + 1..];
    let arrow = rest.windows(2).position(|pair| pair == b"->").filter(|at| at + 2 < rest.len());
    let name = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    match (db.read_entry(db.key(&name))?.value(), arrow) {
        (ValueRef::String(value), None) => Some(value),
        (ValueRef::Collection(Collection::Hash(hash)), Some(at)) => {
            Clock::of(db).get(hash, &rest[at + 2..])
        }
        _ => None,
    }
}

fn number(text: &[u8]) -> Result<f64> {
    let parsed = if text.is_empty() {
        Some(0.0)
    } else {
        redoubt_resp::number::parse_double(text.trim_ascii_start())
    };
    parsed.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
}

fn arrange<'a>(db: &'a Db, elements: Vec<&'a [u8]>, options: &Options) -> Result<Vec<&'a [u8]>> {
    let weigh = |element: &'a [u8]| {
        let weight = options.by.map_or(Some(element), |by| look_up(db, by, element));
        Ok(match weight {
            _ if options.alphabetic => (0.0, weight, element),
            Some(text) => (number(text)?, None, element),
            None => (0.0, None, element),
        })
    };
    let mut weighed = elements.into_iter().map(weigh).collect::<Result<Vec<_>>>()?;
    // The element itself settles ties, so that every replica stores the same order.
    weighed.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    Ok(weighed.into_iter().map(|(_, _, element)| element).collect())
}

fn sort(cx: &mut Context, mut args: Args, may_store: bool) -> Result<()> {
    let key = args.key()?;
    let options = options(cx, args, key, may_store)?;
    let mut elements: Vec<&[u8]> = match cx.db.read_entry(key).map(|entry| entry.value()) {
        None => Vec::new(),
        Some(ValueRef::Collection(Collection::List(list))) => list.iter().collect(),
        Some(ValueRef::Collection(Collection::SortedSet(set))) => {
            set.iter().map(|(member, _)| member).collect()
        }
        Some(ValueRef::Collection(Collection::Set(set))) => {
            let mut members: Vec<_> = set.iter().collect();
            // A set's own order differs from server to server.
            if options.keeps_order {
                members.sort_unstable();
            }
            members
        }
        Some(_) => return Err(Error::WRONG_TYPE),
    };
    if !options.keeps_order {
        elements = arrange(&cx.db, elements, &options)?;
    }
    if options.descending {
        elements.reverse();
    }
    let count = options.count.and_then(|count| count.try_into().ok()).unwrap_or(usize::MAX);
    let chosen = elements.into_iter().skip(options.offset.max(0) as usize).take(count);
    let gets = if options.gets.is_empty() { &[&b"#"[..]] } else { &options.gets[..] };
    let (len, db) = (chosen.len() * gets.len(), &cx.db);
    let results =
        chosen.flat_map(|element| gets.iter().map(move |pattern| look_up(db, pattern, element)));
    let Some(destination) = options.destination else {
        cx.reply.array(len);
        results.for_each(|result| cx.reply.bulk_or_null(result));
        return Ok(());
    };
    let mut list = List::default();
    results.for_each(|result| list.push(End::Back, result.unwrap_or_default(), &cx.config.packing));
    store(cx, destination, list, Event::LIST, "sortstore")
}
