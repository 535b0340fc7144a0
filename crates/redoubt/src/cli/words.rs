//! Splits a typed line into arguments, with the quoting that Redis users know.

type Bytes<'a> = std::slice::Iter<'a, u8>;

pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut bytes = line.iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b'"' | b'\'' => read_quoted(&mut bytes, byte, word.get_or_insert_default())?,
            _ if byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    Ok(words)
}

fn read_quoted(bytes: &mut Bytes, quote: u8, word: &mut Vec<u8>) -> Result<(), &'static str> {
    loop {
        let byte = *bytes.next().ok_or("a quote is not closed")?;
        let (meaning, skipped) = match (byte, quote, bytes.as_slice()) {
            _ if byte == quote => break,
            (b'\\', b'\'', [b'\'', ..]) => (b'\'', 1),
            (b'\\', b'"', [b'x', high, low, ..]) if let Some(value) = hex(*high, *low) => {
                (value, 3)
            }
            (b'\\', b'"', [escaped, ..]) => (unescape(*escaped), 1),
            _ => (byte, 0),
        };
        word.push(meaning);
        *bytes = bytes.as_slice()[skipped..].iter();
    }
    match bytes.as_slice().first() {
        Some(next) if !next.is_ascii_whitespace() => {
            Err("a closing quote must be followed by a space")
        }
        _ => Ok(()),
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    u8::try_from(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?).ok()
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split(br#"  set "a b\x00\n\"\xzz" 'it\'s \n' "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a b\0\n\"xzz", b"it's \\n", b""]);
        assert_eq!(split(b"ping\r").unwrap(), [b"ping"]);
    }

    #[test]
    fn a_stray_quote_is_refused() {
        for line in ["get \"a", "get 'a", "get \"a\"b", "get \"a\\"] {
            assert!(split(line.as_bytes()).is_err(), "{line}");
        }
    }
}
