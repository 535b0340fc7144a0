//! HSCAN, SSCAN and ZSCAN.

use redoubt_resp::number::DoubleText;
use redoubt_store::collections::Kind;

use super::random::{Detail, Element};
use crate::command::prelude::*;
use crate::glob;

const DEFAULT_COUNT: usize = 10;

/// `step` visits the elements at a cursor and returns the next cursor.
pub fn scan<T: Kind>(
    cx: &mut Context,
    mut args: Args,
    has_values: bool,
    step: impl for<'a> Fn(&'a T, u64, &mut dyn FnMut(Element<'a>)) -> u64,
) -> Result<()> {
    let key = args.key()?;
    let cursor = str::from_utf8(args.bytes()?).ok().and_then(|text| text.parse().ok());
    let mut cursor: u64 = cursor.ok_or(Error::fixed("ERR invalid cursor"))?;
    let Some(source) = cx.db.read::<T>(key)? else {
        cx.reply.array(2);
        cx.reply.bulk("0");
        cx.reply.array(0);
        return Ok(());
    };
    let (mut pattern, mut count, mut with_details) = (None, DEFAULT_COUNT, true);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "MATCH" => pattern = Some(args.bytes()?),
            "COUNT" => {
                count = usize::try_from(args.parse::<i64>()?)
                    .ok()
                    .filter(|&n| n > 0)
                    .ok_or(Error::SYNTAX)?
            }
            "NOVALUES" if has_values => with_details = false,
            "NOVALUES" => return Err(Error::new("NOVALUES option can only be used in HSCAN")),
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut found = Vec::new();
    // Bounding the steps too keeps a call short when they find nothing.
    for _ in 0..count.saturating_mul(10) {
        cursor = step(source, cursor, &mut |element| found.push(element));
        if cursor == 0 || found.len() >= count {
            break;
        }
    }
    found.retain(|(name, _)| pattern.is_none_or(|pattern| glob::matches(pattern, name)));
    let with_details = with_details && !matches!(found.first(), Some((_, Detail::Nothing)));
    cx.reply.array(2);
    cx.reply.bulk(itoa::Buffer::new().format(cursor));
    cx.reply.array(if with_details { found.len() * 2 } else { found.len() });
    for (name, detail) in found {
        cx.reply.bulk(name);
        match detail {
            Detail::Value(value) if with_details => cx.reply.bulk(value),
            Detail::Score(score) => cx.reply.bulk(DoubleText::new(score).as_bytes()),
            _ => {}
        }
    }
    Ok(())
}
