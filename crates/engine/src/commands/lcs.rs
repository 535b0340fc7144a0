//! The longest common subsequence of two strings.

use std::ops::Range;

use redoubt_resp::Reply;

use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "string",
    category: Category::STRING,
    commands: &[Command::new("lcs", -3, READ, lcs).keys(&[key_range(1, 2, 1, Access::READS)]).doc(
        "key key [LEN] [IDX] [MINMATCHLEN len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    )],
};

/// Redis keeps a 32-bit length for each pair of positions, and limits that table. The same limit
/// here bounds the time.
const BYTES_PER_PAIR: usize = 4;

/// A run of bytes that both strings have.
struct Match {
    first: Range<usize>,
    second: Range<usize>,
}

/// From the last to the first.
fn matches(first: &[u8], second: &[u8]) -> Vec<Match> {
    // One bit for each pair of prefixes: whether dropping a byte of `first` beats dropping one of `second`.
    let mut drops_first = vec![0u64; (first.len() * second.len()).div_ceil(64)];
    let mut lens = vec![0u32; second.len()];
    for (row, byte) in first.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (column, (other, len)) in second.iter().zip(&mut lens).enumerate() {
            let (above, pair) = (*len, row * second.len() + column);
            drops_first[pair / 64] |= u64::from(above > left) << (pair % 64);
            *len = if byte == other { diagonal + 1 } else { above.max(left) };
            (diagonal, left) = (above, *len);
        }
    }
    let (mut found, mut i, mut j) = (Vec::new(), first.len(), second.len());
    while i > 0 && j > 0 {
        let backwards = first[..i].iter().rev().zip(second[..j].iter().rev());
        let pair = (i - 1) * second.len() + j - 1;
        match backwards.take_while(|(a, b)| a == b).count() {
            0 if drops_first[pair / 64] >> (pair % 64) & 1 == 1 => i -= 1,
            0 => j -= 1,
            run => {
                found.push(Match { first: i - run..i, second: j - run..j });
                (i, j) = (i - run, j - run);
            }
        }
    }
    found
}

fn write_match(reply: &mut Reply, found: &Match, with_len: bool) {
    reply.array(2 + usize::from(with_len));
    for range in [&found.first, &found.second] {
        reply.array(2);
        reply.count(range.start);
        reply.count(range.end - 1);
    }
    if with_len {
        reply.count(found.first.len());
    }
}

fn lcs(cx: &mut Context, mut args: Args) -> Result<()> {
    const NOT_STRINGS: Error = Error::fixed("ERR The specified keys must contain string values");
    let mut string =
        || Ok(cx.db.read_string(args.key()?).map_err(|_| NOT_STRINGS)?.unwrap_or_default());
    let (first, second): (&[u8], &[u8]) = (string()?, string()?);
    let (mut len_only, mut indexes, mut with_lens, mut min_len) = (false, false, false, 0);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "LEN" => len_only = true,
            "IDX" => indexes = true,
            "WITHMATCHLEN" => with_lens = true,
            "MINMATCHLEN" => min_len = args.parse::<i64>()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if len_only && indexes {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    let pairs = (first.len() + 1).saturating_mul(second.len() + 1);
    if pairs > cx.config.proto_max_bulk_len / BYTES_PER_PAIR {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut found = matches(first, second);
    let len = found.iter().map(|found| found.first.len()).sum();
    if indexes {
        found.retain(|found| found.first.len() >= min_len);
        cx.reply.map(2);
        cx.reply.bulk("matches");
        cx.reply.array(found.len());
        found.iter().for_each(|found| write_match(&mut cx.reply, found, with_lens));
        cx.reply.bulk("len");
    }
    if indexes || len_only {
        cx.reply.count(len);
    } else {
        let runs = found.into_iter().rev().map(|found| &first[found.first]);
        cx.reply.bulk(runs.collect::<Vec<_>>().concat());
    }
    Ok(())
}
