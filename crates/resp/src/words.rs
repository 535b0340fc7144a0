//! Splits a line into words with Redis's quoting, as in inline commands and `redis.conf`.

#[derive(Debug, PartialEq, Eq)]
pub struct UnbalancedQuotes;

pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    std::iter::from_fn(|| next_word(&mut line).transpose()).collect()
}

/// Takes the first word off `line`.
pub fn next_word(line: &mut &[u8]) -> Result<Option<Vec<u8>>, UnbalancedQuotes> {
    *line = line.trim_ascii_start();
    if line.is_empty() {
        return Ok(None);
    }
    let mut word = Vec::new();
    while let Some(&byte) = line.split_off_first() {
        match byte {
            b'"' | b'\'' => {
                read_quoted(line, byte, &mut word)?;
                if line.first().is_some_and(|next| !next.is_ascii_whitespace()) {
                    return Err(UnbalancedQuotes);
                }
                break;
            }
            _ if byte.is_ascii_whitespace() => break,
            _ => word.push(byte),
        }
    }
    Ok(Some(word))
}

fn read_quoted(line: &mut &[u8], quote: u8, word: &mut Vec<u8>) -> Result<(), UnbalancedQuotes> {
    let hex = |digit: u8| (digit as char).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, used) = match **line {
            [] => return Err(UnbalancedQuotes),
            [first, ..] if first == quote => {
                *line = &line[1..];
                return Ok(());
            }
            [b'\\', b'\'', ..] => (b'\'', 2),
            [b'\\', b'x', high, low, ..]
                if quote == b'"'
                    && let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                (high << 4 | low, 4)
            }
            [b'\\', escaped, ..] if quote == b'"' => match escaped {
                b'n' => (b'\n', 2),
                b'r' => (b'\r', 2),
                b't' => (b'\t', 2),
                b'b' => (8, 2),
                b'a' => (7, 2),
                other => (other, 2),
            },
            [first, ..] => (first, 1),
        };
        word.push(byte);
        *line = &line[used..];
    }
}

/// Writes any bytes as one printable word in double quotes, which [`split`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in word {
        match byte {
            b'\'' => text.push('\''),
            7 => text.push_str("\\a"),
            8 => text.push_str("\\b"),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split(br#" set  "a b\x41\n" 'it\'s \n' "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n", b"it's \\n", b""]);
    }

    #[test]
    fn an_open_or_run_on_quote_is_refused() {
        for line in [r#"a "b"#, "a 'b", r#""a"b"#, r#""a\""#] {
            assert_eq!(split(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn every_byte_survives_quoting() {
        let word: Vec<u8> = (0..=u8::MAX).collect();
        assert_eq!(split(quote(&word).as_bytes()), Ok(vec![word]));
    }
}
