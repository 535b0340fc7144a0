//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.
//!
//! Only the latest `*` is ever retried, so matching takes at most pattern × text steps.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern, mut text) = (pattern, text);
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => {
                pattern = rest;
                retry = Some((rest, text));
                continue;
            }
            ([_, ..], [byte, rest @ ..]) => {
                if let Some(after) = match_one(pattern, *byte) {
                    (pattern, text) = (after, rest);
                    continue;
                }
            }
            _ => {}
        }
        let Some((after_star, [_, skipped @ ..])) = retry else { return false };
        (pattern, text) = (after_star, skipped);
        retry = Some((pattern, text));
    }
}

pub fn matches_ignoring_case(pattern: &[u8], text: &str) -> bool {
    matches(&pattern.to_ascii_lowercase(), text.to_ascii_lowercase().as_bytes())
}

/// The pattern after its first element, if that matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

fn match_class(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found == wanted).then_some(class),
            [b']', rest @ ..] => return (found == wanted).then_some(rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [first, b'-', last, rest @ ..] => (first.min(last), first.max(last), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_matches_what_it_should() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("a*b*c", "a-b-b-c", true),
            ("a*b*c", "a-b-b-", false),
            ("h?llo", "hllo", false),
            ("[a-c]x", "bx", true),
            ("[c-a]x", "bx", true),
            ("[^a-c]x", "bx", false),
            (r"\*", "a", false),
            (r"[\]]", "]", true),
            ("[ab", "b", true),
            ("a**", "a", true),
        ] {
            assert_eq!(
                matches(pattern.as_bytes(), text.as_bytes()),
                expected,
                "{pattern} on {text}"
            );
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), "a".repeat(5000).as_bytes()));
    }
}
