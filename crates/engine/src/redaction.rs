//! Requests as MONITOR and SLOWLOG show them.

use redoubt_resp::Request;

use crate::command::{Registered, SECRET};
use crate::config::Setting;

/// A request's words, without any that could be a password.
pub(crate) fn shown_words<'a>(
    command: &Registered,
    request: Request<'a>,
) -> impl Iterator<Item = &'a [u8]> {
    let is = move |index: usize, name: &str| {
        request.get(index).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    // A misspelt name may still be followed by a password.
    let is_secret_name =
        move |index| request.get(index).and_then(Setting::named).is_none_or(Setting::is_secret);
    let is_secret = move |index: usize| match &command.full_name[..] {
        _ if !command.has(SECRET) || index < command.name_words => false,
        "config|set" => {
            index % 2 == 1 && is_secret_name(index - 1) || !request.len().is_multiple_of(2)
        }
        "migrate" => {
            index > 6 && (is(index - 1, "AUTH") || is(index - 1, "AUTH2") || is(index - 2, "AUTH2"))
        }
        "hello" => index > 2 || index == 2 && !is(index, "AUTH") && !is(index, "SETNAME"),
        _ => true,
    };
    request
        .iter()
        .enumerate()
        .map(move |(index, word)| if is_secret(index) { b"(redacted)" } else { word })
}
