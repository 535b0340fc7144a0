//! The syntax of `redis.conf`: a directive and its arguments on each line.

use redoubt_resp::words::{self, UnbalancedQuotes};

/// A line's words, without its comment. A blank line has none.
pub fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut rest = line;
    let mut found: Vec<Vec<u8>> = Vec::new();
    loop {
        rest = trim_start(rest);
        if starts_comment(rest, &found) {
            return Ok(found);
        }
        let Some(mut word) = words::next_word(&mut rest)? else { return Ok(found) };
        if found.is_empty()
            && let Some(at) = memchr::memmem::find(&word, NO_BREAK_SPACE)
        {
            rest = &trim_start(line)[at..];
            word.truncate(at);
        }
        found.push(word);
    }
}

/// Text copied from a web page has these where it shows spaces.
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();

fn trim_start(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = text.trim_ascii_start().strip_prefix(NO_BREAK_SPACE) {
        text = rest;
    }
    text.trim_ascii_start()
}

/// Redis has no comments after values, so a `#` that could begin a value there is not one here.
fn starts_comment(rest: &[u8], before: &[Vec<u8>]) -> bool {
    let Some(after) = rest.strip_prefix(b"#") else { return false };
    let word = after.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    match before {
        [] => true,
        [_] => word.is_empty() && !after.trim_ascii().is_empty(),
        [name, ..] => !(name.eq_ignore_ascii_case(b"user") && word.len() == 64),
    }
}

/// A value as one word that [`split_line`] reads back, whatever its bytes.
pub fn quote_if_needed(value: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'#\\".contains(byte);
    if !value.is_empty() && value.iter().all(is_plain) {
        String::from_utf8_lossy(value).into()
    } else {
        words::quote(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text;

    fn read(file: &[u8]) -> Vec<Vec<Vec<u8>>> {
        let file = text::normalise(file);
        text::lines(&file)
            .map(|line| split_line(line).unwrap())
            .filter(|words| !words.is_empty())
            .collect()
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = "port 7000\nsave 60 1\n";
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for saved in [
            b"\xef\xbb\xbfport 7000\r\nsave 60 1".to_vec(),
            b"# caf\xe9's\r\tport\t \"7000\"  # it's fine\rsave '60' 1 #no space\r".to_vec(),
            "\u{a0}port\u{a0}7000\nsave 60 1".into(),
            utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
        ] {
            assert_eq!(read(&saved), read(clean.as_bytes()), "{}", saved.escape_ascii());
        }
    }

    #[test]
    fn a_value_may_start_with_a_hash_sign() {
        assert_eq!(split_line(b"requirepass #abc # note").unwrap()[1..], [b"#abc"]);
        assert_eq!(
            split_line(format!("user a on #{}", "0".repeat(64)).as_bytes()).unwrap().len(),
            4
        );
    }

    #[test]
    fn a_written_value_cannot_add_a_directive() {
        for value in [&b""[..], b"a b", b"x\nport 1", b"#", b"\"", b"\xff\x00"] {
            assert_eq!(
                read(format!("dir {}\n", quote_if_needed(value)).as_bytes()),
                [[&b"dir"[..], value]]
            );
        }
    }
}
