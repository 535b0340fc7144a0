//! Prints replies: with their types for a person, or bare for a script.

use redis::Value;

pub fn typed(reply: &Value) -> String {
    match reply {
        Value::Nil => "(nil)".into(),
        Value::Int(number) => format!("(integer) {number}"),
        Value::Double(number) => format!("(double) {number}"),
        Value::Boolean(truth) => format!("({truth})"),
        Value::BulkString(bytes) => quoted(bytes),
        Value::ServerError(_) => format!("(error) {}", bare(reply)),
        Value::Attribute { data, .. } => typed(data),
        Value::Array(items) | Value::Set(items) | Value::Push { data: items, .. } => {
            numbered(items.iter().map(typed), ')')
        }
        Value::Map(pairs) => numbered(
            pairs.iter().map(|(key, value)| hang(&format!("{} => ", typed(key)), &typed(value))),
            '#',
        ),
        _ => bare(reply),
    }
}

fn numbered(items: impl ExactSizeIterator<Item = String>, mark: char) -> String {
    let width = items.len().to_string().len();
    let lines: Vec<_> = (1..)
        .zip(items)
        .map(|(number, item)| hang(&format!("{number:>width$}{mark} "), &item))
        .collect();
    if lines.is_empty() { "(empty)".into() } else { lines.join("\n") }
}

/// Puts a label before the text, and lines the rest up after it.
fn hang(label: &str, text: &str) -> String {
    format!("{label}{}", text.replace('\n', &format!("\n{}", " ".repeat(label.chars().count()))))
}

/// Stored text cannot reach the terminal as control characters.
fn quoted(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '"' || c == '\\' {
                text += &c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii().to_string();
            } else {
                text.push(c);
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text + "\""
}

fn bare(reply: &Value) -> String {
    match reply {
        Value::Okay => "OK".into(),
        Value::Nil => String::new(),
        Value::Int(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Boolean(truth) => u8::from(*truth).to_string(),
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.clone(),
        Value::ServerError(error) => {
            format!("{} {}", error.code(), error.details().unwrap_or_default())
        }
        other => format!("{other:?}"),
    }
}

/// One line for each value, with nesting flattened.
pub fn raw(reply: &Value) -> Vec<u8> {
    match reply {
        Value::BulkString(bytes) => [bytes, &b"\n"[..]].concat(),
        Value::Attribute { data, .. } => raw(data),
        Value::Array(items) | Value::Set(items) | Value::Push { data: items, .. } => {
            items.iter().flat_map(raw).collect()
        }
        Value::Map(pairs) => {
            pairs.iter().flat_map(|(key, value)| [raw(key), raw(value)].concat()).collect()
        }
        _ => (bare(reply) + "\n").into_bytes(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply() -> Value {
        let inner = Value::Array(vec![Value::Int(7), Value::Nil]);
        Value::Array(vec![Value::BulkString("é\x1b\"\n".into()), inner, Value::Array(vec![])])
    }

    #[test]
    fn nested_replies_line_up_and_control_characters_are_escaped() {
        assert_eq!(
            typed(&reply()),
            "1) \"é\\x1b\\\"\\n\"\n2) 1) (integer) 7\n   2) (nil)\n3) (empty)"
        );
    }

    #[test]
    fn raw_replies_are_the_bytes_themselves() {
        assert_eq!(raw(&reply()), "é\x1b\"\n\n7\n\n".as_bytes());
    }
}
